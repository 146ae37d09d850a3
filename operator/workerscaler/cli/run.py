"""`workerscaler run`: the operator."""

import argparse
import dataclasses
import re
from typing import Any

from workerscaler.cli.options import (
    COUNT,
    COUNT_OR_ZERO,
    SECONDS,
    SECONDS_OR_ZERO,
    logging_settings,
    number,
    setting,
)
from workerscaler.runtime.errors import UserError


def configure(parser: argparse.ArgumentParser) -> None:
    def add(flag: str, text: str, **options: Any) -> None:
        setting(parser, flag, help=text, **options)

    setting(parser, "--namespace", "-n", repeated=True, help="serve only these; repeatable")
    add("--context", "the kubeconfig context")
    add("--sync-period", "seconds between ticks", type=number(float, 0.1), default=10)
    add("--listen", "where to serve /health, /readiness and /metrics", default="0.0.0.0:8080")
    add("--lease-namespace", "where the leader's Lease is; else the operator's own namespace")
    add("--lease-name", "the name of the leader's Lease", default="workerscaler")
    add("--lease-duration", "seconds until a Lease expires", type=number(int, 2), default=15)
    add("--redis-timeout", "seconds that Redis may take to answer", type=SECONDS, default=5)
    text = "connection failures in a row that open a server's breaker; 0 for never"
    add("--breaker-failures", text, type=COUNT_OR_ZERO, default=5)
    add("--breaker-pause", "seconds until an open breaker probes", type=SECONDS_OR_ZERO, default=15)
    add("--allow-redis", "allow only these networks and host patterns; repeatable", repeated=True)
    text = "API writes a second for each namespace; 0 for no limit"
    add("--write-rate", text, type=SECONDS_OR_ZERO, default=100)
    add("--write-burst", "API writes at once for each namespace", type=COUNT, default=1000)
    add("--stall-seconds", "how long a stall lasts until it is reported", type=SECONDS, default=60)
    text = "write WorkStalled as Stalled too, which Helm and Flux take for a failure"
    add("--stalled-condition", text, action="store_true")
    logging_settings(parser)


def run(args: argparse.Namespace) -> int:
    for namespace in filter(None, (*args.namespace, args.lease_namespace)):
        if not re.fullmatch(r"[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?", namespace):
            raise UserError(f"{namespace!r} is not the name of a namespace")

    import asyncio

    from workerscaler.daemon.operator import operate
    from workerscaler.daemon.settings import Settings
    from workerscaler.runtime import logs

    logs.configure(args.log_format, args.log_level)
    flags = {field.name: getattr(args, field.name) for field in dataclasses.fields(Settings)}
    return asyncio.run(operate(Settings(**flags)))
