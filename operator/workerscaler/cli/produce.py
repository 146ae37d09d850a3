"""`workerscaler produce`"""

import argparse

from workerscaler.cli.connection import connection_settings, endpoint_from
from workerscaler.cli.options import COUNT_OR_ZERO, SECONDS_OR_ZERO, number, setting
from workerscaler.runtime.errors import UserError
from workerscaler.runtime.text import plural


def _span(text: str) -> tuple[float, float]:
    low, dots, high = text.partition("..")
    shortest, longest = SECONDS_OR_ZERO(low), SECONDS_OR_ZERO(high if dots else low)
    if shortest > longest:
        raise argparse.ArgumentTypeError(f"{text!r} must have the shorter time first")
    return shortest, longest


def configure(parser: argparse.ArgumentParser) -> None:
    setting(parser, "--stream", required=True, help="the stream to add to")
    setting(parser, "--count", type=COUNT_OR_ZERO, default=100, metavar="N", help="tasks to add")
    rate = "tasks a second; all at once unless set"
    setting(parser, "--rate", type=number(float, 0, above=True), metavar="N", help=rate)
    duration = "how long each task takes the sample handler: 0.5, or a range such as 0.1..2"
    setting(parser, "--duration", type=_span, default="1", metavar="SECONDS", help=duration)
    wait = "how long to wait for Redis to come up"
    setting(parser, "--wait", type=SECONDS_OR_ZERO, default=0, metavar="SECONDS", help=wait)
    connection_settings(parser)


def run(args: argparse.Namespace) -> None:
    import asyncio

    from workerscaler.redis.failures import ReadError
    from workerscaler.worker.group import connect
    from workerscaler.worker.load import Load

    endpoint = endpoint_from(args)
    load = Load(args.stream, args.count, args.rate, args.duration)

    async def produce() -> None:
        server = connect(endpoint, args.redis_timeout)
        try:
            await load.produce(server, wait=args.wait)
        finally:
            server.close()

    try:
        asyncio.run(produce())
    except ReadError as error:
        so_far = f" (after {plural(load.added, 'task')})" if load.added else ""
        raise UserError(f"{error}{so_far}") from None
    print(f"added {plural(load.added, 'task')} to {args.stream!r}")
