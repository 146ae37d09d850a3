"""Reading streams and queues as one scaler does, from the entries of its spec."""

import time

from workerscaler.api.queues import QueueRef, StreamRef
from workerscaler.queues.kinds import read_queue, readers_for
from workerscaler.queues.reader import Request

READ_ONLY = "user looker on >sees ~* +@read"


class Sources:
    def __init__(self, server, *entries):
        refs = [(QueueRef if "type" in each else StreamRef)(**each) for each in entries]
        self.server, self.readers = server, readers_for(refs)

    async def read_all(self, **request):
        request = Request(**{"now": time.time()} | request)
        return [await read_queue(reader, self.server, request) for reader in self.readers]

    async def read(self, **request):
        (reading,) = await self.read_all(**request)
        return reading


def reasons(reading):
    return [hint.reason for hint in reading.hints]


def calls(client, command):
    return client.info("commandstats").get(f"cmdstat_{command}", {"calls": 0})["calls"]


def pad(client, count, *command):
    """Run a command for each number below `count`, which stands for # in its words."""
    script = """
        for n = ARGV[1], ARGV[2] - 1 do
            local words = {}
            for i = 3, #ARGV do words[i - 2] = string.gsub(ARGV[i], '#', n) end
            redis.call(unpack(words))
        end
    """
    for done in range(0, count, 50_000):
        client.eval(script, 0, done, min(done + 50_000, count), *command)
