"""From `triggers` to `redis`, `streams`, `queues`, `schedules` and `tasksPerPod`."""

from workerscaler.api.base import Json
from workerscaler.keda import cron, lists
from workerscaler.keda.connection import MODES, Connection, Login
from workerscaler.keda.fields import Fields, Unconvertible
from workerscaler.keda.inputs import Workload
from workerscaler.keda.notes import Notes
from workerscaler.keda.parameters import Parameters
from workerscaler.keda.rule import Measure, Rule

_DEFAULT_TARGET = 5
_NO_GROUP = "no-group"


def reads_redis(trigger: Fields) -> bool:
    return trigger.text("type") in MODES


def reads_streams(trigger: Fields) -> bool:
    return reads_redis(trigger) and trigger.text("type").endswith("-streams")


def convert(
    triggers: list[Fields],
    workload: Workload,
    notes: Notes,
    *,
    new_secret: str,
    rule: Rule | None = None,
    login: Login | None = None,
) -> Json:
    """Also notes KEDA's side in `rule`, and what the input shows of the Secrets in `login`."""
    rule, login, servers = rule or Rule(), login or Login(), []
    for trigger in triggers:
        kind, metadata = trigger.name("type"), trigger.child("metadata")
        trigger.take("name")
        if reads_redis(trigger):
            connection = Connection(Parameters(trigger, workload, notes), notes, new_secret, login)
            servers.append(connection.spec(MODES[kind]))
            measure = _stream(metadata, notes) if reads_streams(trigger) else _list(metadata)
            rule.measures.append(measure)
        elif kind == "cron":
            rule.windows += filter(None, [cron.schedule(metadata, notes)])
        else:
            trigger.dismiss()
            rule.other_triggers.append(kind)
            notes.no_equal(
                f"{trigger.path}, of type {kind}, has no equal, and no HPA can run beside a scaler:"
                " make sure that the backlog alone is enough, or leave this workload to KEDA"
            )
            continue
        if not rule.summed and trigger.text("metricType", "AverageValue") != "AverageValue":
            rule.unknown = "metricType"
            notes.no_equal(
                f"{trigger.at('metricType')} multiplied the present replicas by the value over the"
                " target; the target now counts for each pod, so check it"
            )
    if any(server != servers[0] for server in servers) or len(login.unseen_addresses) > 1:
        raise Unconvertible("its triggers differ in server or login, and a scaler reads one Redis")
    spec = {
        "redis": servers[0],
        **_sources(rule, workload, notes, sharded="cluster" in servers[0]),
        "tasksPerPod": _tasks_per_pod(rule, notes),
    }
    if rule.windows:
        spec["schedules"] = [window.manifest() for window in rule.windows]
    return spec


def _sources(rule: Rule, workload: Workload, notes: Notes, *, sharded: bool) -> Json:
    keys = [measure.key for measure in rule.measures if measure.what == "size"]
    queues = lists.queues_for(keys, workload.command(), notes, sharded=sharded) if keys else {}
    sources: Json = {}
    for measure in rule.measures:
        field, entry = "streams", {"name": measure.key, "group": measure.group}
        if measure.what == "size":
            field, entry = "queues", queues[measure.key]
        if entry not in sources.setdefault(field, []):
            sources[field].append(entry)
        rule.counted_by.append(entry)
    return sources


def _tasks_per_pod(rule: Rule, notes: Notes) -> int:
    if rule.summed:
        return rule.summed.target
    smallest = min(measure.target for measure in rule.measures)
    if len(rule.measures) > 1:
        notes.changed(
            "KEDA follows the trigger that asks for most; the backlogs are now added up,"
            f" and tasksPerPod is the smallest target, {smallest}"
        )
    return smallest


def _list(metadata: Fields) -> Measure:
    target = metadata.number("listLength", _DEFAULT_TARGET)
    activation = metadata.number("activationListLength", 0)
    return Measure("size", metadata.name("listName"), "", target, activation)


def _stream(metadata: Fields, notes: Notes) -> Measure:
    """KEDA measures one of three things, and ignores the targets of the other two."""
    stream, group = metadata.name("stream"), metadata.name("consumerGroup", required=False)
    activation = metadata.number("activationLagCount", 0)
    if not group:
        notes.to_do(
            f"name the group that reads {stream!r}, in place of {_NO_GROUP!r}. Until then the"
            " backlog is the stream's length, as in KEDA, and entries that are done but not"
            " deleted will hold the workload at maxReplicas"
        )
        target = metadata.number("streamLength", _DEFAULT_TARGET)
        return Measure("length", stream, _NO_GROUP, target, activation)
    if lag := metadata.number("lagCount", 0):
        notes.changed(
            "lagCount counted waiting entries; tasksPerPod counts pending ones too. As in KEDA,"
            " the whole stream counts while the group doesn't exist"
        )
        return Measure("lag", stream, group, lag, activation)
    notes.changed(
        "pendingEntriesCount counted pending entries; tasksPerPod counts waiting ones too"
    )
    notes.to_do(
        f"make sure that the workers read {stream!r} with the group {group!r}; --check tells."
        " Without that group KEDA counted nothing, but now the whole stream counts, which can"
        " hold the workload at maxReplicas"
    )
    target = metadata.number("pendingEntriesCount", _DEFAULT_TARGET)
    return Measure("pending", stream, group, target, activation)
