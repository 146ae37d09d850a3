"""`workerscaler import-keda`."""

import argparse
import sys
from typing import TYPE_CHECKING

from workerscaler.cli.connection import connection_settings, endpoint_from
from workerscaler.runtime.errors import UserError
from workerscaler.runtime.text import printable

if TYPE_CHECKING:
    from workerscaler.keda.check import Flags
    from workerscaler.keda.convert import Outcome

INCOMPLETE = 3


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        metavar="FILE",
        nargs="+",
        help="YAML or JSON, or - for standard input: the ScaledObjects, with the"
        " TriggerAuthentications and workloads that they refer to",
    )
    parser.add_argument(
        "--dry-run", action="store_true", help="set dryRun, so that the scalers can run beside KEDA"
    )
    parser.add_argument(
        "--check",
        action="store_true",
        help="read each queue from Redis, and show the replicas by KEDA's rule and by ours. The"
        " flags below are for this, and replace what the triggers say",
    )
    connection_settings(parser, default="the triggers' own")
    parser.epilog = (
        "WorkerScalers go to standard output. What changed meaning, was dropped or is left to do"
        " goes to standard error. The exit code is 1 if a ScaledObject could not be converted or"
        f" checked, and {INCOMPLETE} if one has lost a part of its rule, such as a CPU trigger."
    )


def _flags(args: argparse.Namespace) -> "Flags":
    import os
    from dataclasses import replace

    from workerscaler.keda.check import Flags

    endpoint = endpoint_from(args)
    if not (args.url or args.sentinel or args.cluster):
        user, password = (
            os.fsencode(text or "") or None
            for text in (args.sentinel_username, args.sentinel_password)
        )
        endpoint = replace(
            endpoint, addresses=(), sentinel_username=user, sentinel_password=password
        )
    return Flags(endpoint, args.database, args.redis_timeout)


def _check(outcome: "Outcome", flags: "Flags") -> bool:
    import asyncio

    from workerscaler.keda.check import check

    checked = asyncio.run(check(outcome, flags))
    print(*(printable(f"  {line}") for line in checked.lines), sep="\n", file=sys.stderr)
    return not checked.failed


def run(args: argparse.Namespace) -> int:
    from workerscaler.keda.convert import convert_all
    from workerscaler.runtime.files import label, read_manifests
    from workerscaler.runtime.output import to_yaml

    flags = _flags(args) if args.check else None
    objects = [item for path in args.files for item in read_manifests(path)]
    outcomes = list(convert_all(objects, dry_run=args.dry_run))
    scalers = [outcome.scaler for outcome in outcomes if outcome.scaler]
    print(to_yaml(scalers), end="", flush=True)
    failed = any(outcome.failed for outcome in outcomes)
    for outcome in outcomes:
        lines = [f"{outcome.subject}:", *(f"  {note}" for note in outcome.notes)]
        print(*map(printable, lines), sep="\n", file=sys.stderr)
        if flags and outcome.scaler:
            failed |= not _check(outcome, flags)
    if failed:
        return 1
    if not scalers:
        names = ", ".join(map(label, args.files))
        raise UserError(f"found no ScaledObject with a Redis trigger in {names}")
    return INCOMPLETE if any(outcome.incomplete for outcome in outcomes) else 0
