"""The kinds of queue, and the one way in which any of them is read."""

import importlib

from workerscaler.api.queues import QueueRef, StreamRef
from workerscaler.queues.reader import QueueReading, Reader, Request
from workerscaler.queues.streams.reader import StreamReader
from workerscaler.redis.replies import understood
from workerscaler.redis.server import Server

# Each `type`, with the module and the class of its reader, which takes a QueueRef.
KINDS = {
    "arq": "arq:ArqReader",
    "bull": "bull:BullReader",
    "bullmq": "bullmq:BullMQReader",
    "celery": "celery:CeleryReader",
    "dramatiq": "dramatiq:DramatiqReader",
    "due": "due:DueReader",
    "laravel": "laravel:LaravelReader",
    "list": "lists:ListReader",
    "rq": "rq:RQReader",
    "sidekiq": "sidekiq:SidekiqReader",
}


def reader_for(ref: StreamRef | QueueRef) -> Reader:
    if isinstance(ref, StreamRef):
        return StreamReader(ref)
    module, _, name = KINDS[ref.type].partition(":")
    reader: Reader = getattr(importlib.import_module(f"{__package__}.{module}"), name)(ref)
    return reader


async def read_queue(reader: Reader, server: Server, request: Request) -> QueueReading:
    """Raises ReadError."""
    await server.confirm()
    demoted_before = server.demoted_answers
    with understood(server):
        reading = await reader.read(server, request)
        if not request.quick:
            await reader.find_holders(server, reading, request)
    if server.demoted_answers > demoted_before:
        reading.lower_bound = reading.demoted = True
    return reading
