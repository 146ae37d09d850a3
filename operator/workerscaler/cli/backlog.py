"""`workerscaler backlog`: one read with the operator's own reader."""

import argparse
import json
import math
import sys
from typing import TYPE_CHECKING

from workerscaler.cli.connection import connection_settings, endpoint_from
from workerscaler.runtime.errors import UserError
from workerscaler.runtime.text import printable, some, table

if TYPE_CHECKING:
    from workerscaler.queues.streams.backlog import Backlog


def configure(parser: argparse.ArgumentParser) -> None:
    where = "redis://[user:password@]host[:port][/db]; left out where flags name the server"
    parser.add_argument("address", metavar="URL", nargs="?", help=where)
    parser.add_argument("stream", metavar="STREAM", type=_name, help="the stream's key")
    parser.add_argument("group", metavar="GROUP", type=_name, help="the consumer group")
    parser.add_argument("-o", "--output", choices=("text", "json"), default="text", help="format")
    parser.add_argument("--exact", action="store_true", help="count to the end, however long")
    connection_settings(parser)


def _name(text: str) -> str:
    if text != text.encode(errors="replace").decode():
        raise argparse.ArgumentTypeError("not valid UTF-8")
    return text


async def _read(args: argparse.Namespace) -> "Backlog":
    from workerscaler.queues.streams.backlog import GroupReader
    from workerscaler.queues.streams.counting import Limits
    from workerscaler.redis.lane import Network
    from workerscaler.redis.server import Server

    limits = Limits(math.inf, sys.maxsize) if args.exact else Limits()
    server = Server(endpoint_from(args), Network(timeout=args.redis_timeout))
    try:
        return await GroupReader(args.stream, args.group, limits).read(server)
    finally:
        server.close()


def _note(backlog: "Backlog", args: argparse.Namespace) -> str | None:
    if backlog.demoted:
        return "the server is a replica and no longer the master, so these are lower bounds"
    if backlog.missing == "stream":
        return f"stream {args.stream!r} does not exist"
    if backlog.missing == "group":
        others = f" (it has {some(backlog.other_groups)})" if backlog.other_groups else ""
        return f"the stream has no group {args.group!r}{others}, so all its entries count"
    if backlog.lower_bound:
        way_out = "an entry is too large to fetch" if args.exact else "--exact counts to the end"
        return f"counting stopped early, so lag and backlog are lower bounds; {way_out}"
    return None


def run(args: argparse.Namespace) -> None:
    import asyncio

    from workerscaler.queues.streams.backlog import MISSING_REASONS
    from workerscaler.redis.failures import ReadError

    if args.address is None and "://" in args.stream:
        raise UserError("give a STREAM and a GROUP after the URL")
    args.url = args.address or args.url
    try:
        backlog = asyncio.run(_read(args))
    except ReadError as error:
        message = str(error).replace("use redis.cluster", "use --cluster")
        raise UserError(f"{error.reason}: {message}") from None
    counts = {"lag": backlog.lag, "pending": backlog.pending}
    counts["backlog"] = backlog.lag + backlog.pending
    if args.output == "json":
        reason = MISSING_REASONS[backlog.missing] if backlog.missing else None
        rest = {"backlogIsLowerBound": backlog.lower_bound, "reason": reason}
        print(json.dumps({**counts, **rest}))
    else:
        print("\n".join(table(list(counts.items()))))
    if note := _note(backlog, args):
        print(printable(note), file=sys.stderr)
