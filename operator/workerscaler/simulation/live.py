"""Arrivals from a live stream: an id that Redis made begins with the time of its XADD."""

import time

from workerscaler.queues.streams.counting import LARGEST_PAGE, PAGE_BYTES
from workerscaler.redis.endpoint import parse_url
from workerscaler.redis.failures import ReadError, TooLarge
from workerscaler.redis.lane import Network
from workerscaler.redis.replies import checked, entry_id
from workerscaler.redis.server import Server
from workerscaler.runtime.errors import UserError
from workerscaler.runtime.text import plural
from workerscaler.simulation.trace import Trace

_YEAR_2017 = 1_483_228_800  # before there were streams
_CLOCK_SLACK = 86400


async def _newest_ids(server: Server, stream: str, most: int) -> list[bytes]:
    """Replies carry the payloads too, so pages are sized by their bytes."""
    ids: list[bytes] = []
    end, page = "+", 1
    while size := min(page, most - len(ids)):
        command = ("XREVRANGE", stream, end, "-", "COUNT", size)
        try:
            answer = await server.call(stream, command, heavy=True)
        except TooLarge:
            if size == 1:
                raise
            page = 1
            continue
        entries = checked(answer.replies[0], server, "XREVRANGE", stream)
        ids += [entry[0] for entry in entries]
        if len(entries) < size:
            break
        end = f"({ids[-1].decode()}"
        page = max(1, min(size * 8, LARGEST_PAGE, PAGE_BYTES * size // answer.size))
    return ids


async def read_stream(url: str, stream: str, *, most: int) -> Trace:
    """The newest `most` entries. Nothing is consumed."""
    try:
        server = Server(parse_url(url), Network())
        try:
            ids = await _newest_ids(server, stream, most)
        finally:
            server.close()
    except ReadError as error:
        raise UserError(str(error)) from None
    if not ids:
        raise UserError(f"stream {stream!r} in Redis at {server} is empty or does not exist")
    for end in (ids[0], ids[-1]):
        if not _YEAR_2017 < entry_id(end)[0] / 1000 < time.time() + _CLOCK_SLACK:
            raise UserError(
                f"the id {end.decode()} of stream {stream!r} is not a time, since its producer"
                " chose it: export the times of arrival, and use --trace"
            )
    source = f"stream {stream!r}"
    if len(ids) == most:
        source += f" (its newest {plural(most, 'entry', 'entries')})"
    return Trace.of(source, [entry_id(raw)[0] / 1000 for raw in ids])
