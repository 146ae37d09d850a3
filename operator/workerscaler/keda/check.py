"""One read of a converted scaler's queues, and the replicas that each side would then settle on."""

import ipaddress
import time
from dataclasses import replace
from typing import NamedTuple

from workerscaler.api.queues import QueueRef, StreamRef
from workerscaler.api.redis import RedisSpec
from workerscaler.api.scaler import Behavior, Direction, ScalerSpec
from workerscaler.keda.connection import Login
from workerscaler.keda.convert import Outcome
from workerscaler.keda.measuring import measured
from workerscaler.keda.rule import Rule
from workerscaler.policy.decide import History, decide
from workerscaler.policy.observation import Load, Observation
from workerscaler.queues.kinds import read_queue, readers_for
from workerscaler.queues.reader import QueueReading, Request
from workerscaler.redis.credentials import endpoint_of
from workerscaler.redis.endpoint import Endpoint, TlsFiles
from workerscaler.redis.failures import ReadError
from workerscaler.redis.lane import Network
from workerscaler.redis.server import Server
from workerscaler.runtime.text import some, table

_AT_ONCE = Behavior(scale_down=Direction(stabilization_window_seconds=0))


class Flags(NamedTuple):
    """What the user gave in place of what the triggers say."""

    endpoint: Endpoint  # perhaps with no address
    database: int | None
    timeout: float


class Checked(NamedTuple):
    lines: list[str]
    failed: bool = False


async def check(outcome: Outcome, flags: Flags) -> Checked:
    assert outcome.scaler
    spec, rule, now = ScalerSpec.model_validate(outcome.scaler["spec"]), outcome.rule, time.time()
    namespace = outcome.scaler["metadata"].get("namespace", "default")
    try:
        endpoint = _endpoint(spec.redis, namespace, outcome.login, flags.endpoint)
        if flags.database is not None:
            endpoint = replace(endpoint, database=flags.database)
        # The addresses come from a file, so they are screened as a tenant's are.
        server = Server(endpoint, Network(timeout=flags.timeout, tenants=True))
        try:
            readers = readers_for(spec.sources)
            readings = [await read_queue(reader, server, Request(now)) for reader in readers]
            values = [await measured(measure, server) for measure in rule.measures]
        finally:
            server.close()
    except ReadError as error:
        elsewhere = error.reason == "RedisUnreachable" and not flags.endpoint.addresses
        way_out = ". From outside the cluster, forward a port and give --url" if elsewhere else ""
        return Checked([f"not checked: {error.reason}: {error}{way_out}"], failed=True)

    rows: list[tuple[str, str, str]] = [("", "KEDA", "WorkerScaler")]
    for source, reading in zip(spec.sources, readings, strict=True):
        rows.append((reading.label, _keda_counts(source, rule, values), _our_counts(reading)))
    keda, ours = _keda_replicas(rule, values, now), _our_replicas(spec, readings, rule.current, now)
    if spec.paused:
        keda = ours = "paused"
    rows.append(("replicas", keda, ours))
    heading = (
        f"check: {endpoint}, database {endpoint.database}, once windows and cooldowns are over"
    )
    remarks = [remark for reading in readings for remark in _remarks(reading)]
    return Checked([heading, *(f"  {line}" for line in table(rows)), *remarks])


def _endpoint(redis: RedisSpec, namespace: str, login: Login, flags: Endpoint) -> Endpoint:
    secrets = {name: dict(data) for name, data in login.secrets.items()}
    sentinel = redis.sentinel.password_secret_ref if redis.sentinel else None
    past_sentinels = flags.addresses and flags.mode != "sentinel"
    for ref, flag, stand_in in (
        (redis.url_secret_ref, "--url", login.unseen_url.encode() if flags.addresses else None),
        (redis.password_secret_ref, "--password", flags.password or flags.lone_login),
        (sentinel, "--sentinel-password", b"" if past_sentinels else flags.sentinel_password),
    ):
        if ref and stand_in is not None:
            secrets.setdefault(ref.name, {})[ref.key] = stand_in
        elif ref and ref.key not in secrets.get(ref.name, {}):
            raise _not_shown(f"key {ref.key} of Secret {ref.name}", flag)
    if redis.tls and (name := redis.tls.secret_name) and name not in secrets:
        if not flags.tls:
            raise _not_shown(f"Secret {name}", "--tls-ca")
        without_files = redis.tls.model_copy(update={"secret_name": None})
        redis = redis.model_copy(update={"tls": without_files})
    own = endpoint_of(redis, namespace, secrets)
    triggers_use_tls, tls = bool(own.tls), _tls(own.tls, flags.tls)
    own = replace(own, username=flags.username or own.username, tls=tls)
    if not flags.addresses:
        return own
    forwarded = not flags.tls or _is_local(flags.addresses[0].host)
    if tls and triggers_use_tls and forwarded and not (tls.server_name or redis.url_secret_ref):
        tls = replace(tls, server_name=own.addresses[0].host)
    return replace(
        flags,
        database=flags.database or own.database,
        username=own.username,
        password=flags.password or (None if flags.lone_login else own.password),
        sentinel_username=flags.sentinel_username or own.sentinel_username,
        sentinel_password=flags.sentinel_password or own.sentinel_password,
        tls=tls,
    )


def _tls(own: TlsFiles | None, flags: TlsFiles | None) -> TlsFiles | None:
    """A flag replaces only its own part, so a bare rediss:// keeps the trigger's files."""
    if not (own and flags):
        return own or flags
    client = flags if flags.certificate else own
    return replace(
        flags,
        ca=flags.ca or own.ca,
        certificate=client.certificate,
        key=client.key,
        verify=flags.verify and own.verify,
    )


def _is_local(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _not_shown(what: str, flag: str) -> ReadError:
    return ReadError("SecretNotFound", f"the input doesn't show {what}: add it, or give {flag}")


def _keda_counts(source: StreamRef | QueueRef, rule: Rule, values: list[int | None]) -> str:
    entry = source.manifest()
    own = [value for value, by in zip(values, rule.counted_by, strict=True) if by == entry]
    return ", ".join("an error" if value is None else str(value) for value in own)


def _our_counts(reading: QueueReading) -> str:
    least = "at least " if reading.lower_bound else ""
    return f"{least}{reading.lag + reading.pending} ({reading.lag} waiting, {reading.pending} held)"


def _keda_replicas(rule: Rule, values: list[int | None], now: float) -> str:
    if rule.held is not None:
        return str(rule.held)
    counts = [value for value in values if value is not None]
    if len(counts) < len(values):
        return "unknown, as a trigger fails"
    if rule.unknown:
        return f"unknown, with {rule.unknown}"
    more = f", or more by {some(set(rule.other_triggers))}" if rule.other_triggers else ""
    return f"{rule.replicas(counts, now)}{more}"


def _our_replicas(
    spec: ScalerSpec, readings: list[QueueReading], current: int | None, now: float
) -> str:
    """The operator's own decision, with nothing left to wait for."""
    load = Load(
        lag=sum(reading.lag for reading in readings),
        pending=sum(reading.pending for reading in readings),
    )
    to_zero = spec.scale_to_zero and spec.scale_to_zero.model_copy(update={"after_seconds": 0})
    settled = spec.model_copy(update={"behavior": _AT_ONCE, "scale_to_zero": to_zero})
    observation = Observation(1 if current is None else current, load, calendar=now)
    replicas = decide(settled, observation, History(), now)[0].replicas
    partly = any(reading.lower_bound for reading in readings) and spec.hold_replicas is None
    return f"at least {replicas}" if partly and replicas < spec.max_replicas else str(replicas)


def _remarks(reading: QueueReading) -> list[str]:
    found = [hint for hint in reading.hints if hint.reason == "QueueElsewhere"]
    return [
        f"{'to do' if hint.reason == 'GroupNotFound' else 'hint'}: {hint.message}"
        for hint in filter(None, [reading.state, *found])
    ]
