"""What `explain` reads from the cluster. Only the scaler itself is a must."""

import contextlib
import difflib
from dataclasses import dataclass

from workerscaler.api.base import Json
from workerscaler.api.conditions import condition
from workerscaler.kube.discovery import NotScalable, discovery_path, group_of, scalable_kind
from workerscaler.kube.kinds import (
    APP,
    BUDGET,
    EVENT,
    INSTANCE,
    POD,
    SCALER,
    WORKLOADS,
    Key,
    key_of,
)
from workerscaler.kube.pods import Pod, trim_any_pod, trim_pod
from workerscaler.kube.workloads import Target, selector_text
from workerscaler.report.cluster import Cluster, Refused
from workerscaler.report.leader import Presence, presence
from workerscaler.runtime.errors import UserError


@dataclass(frozen=True)
class Evidence:
    scaler: Json
    operator: Presence
    pods: list[Pod] | None  # None: not allowed to read them
    events: list[Json] | None
    now: float


def collect(cluster: Cluster, key: Key, lease_namespace: str | None) -> Evidence:
    scaler = cluster.get(SCALER, key) or _missing(cluster, key)
    pods = events = None
    with contextlib.suppress(Refused):
        pods = _pods(cluster, scaler)
    with contextlib.suppress(Refused):
        about = f"involvedObject.uid={scaler['metadata']['uid']}"
        events = cluster.list(EVENT, key.namespace, fieldSelector=about)
    operator = presence(cluster, lease_namespace, key.namespace)
    return Evidence(scaler, operator, pods, events, cluster.now)


def _missing(cluster: Cluster, key: Key) -> Json:
    hint = _other_kind(cluster, key) or _near_miss(cluster, key)
    raise UserError(f"no WorkerScaler {key.name} in namespace {key.namespace}; {hint}")


def _other_kind(cluster: Cluster, key: Key) -> str | None:
    for kind in (APP, BUDGET, INSTANCE):
        with contextlib.suppress(Refused):
            if other := cluster.get(kind, key):
                ready = condition(other.get("status"), "Ready")
                state = ": ".join(filter(None, (ready.get("reason"), ready.get("message"))))
                command = f"kubectl describe {kind.name.lower()} -n {key.namespace} {key.name}"
                return f"for the {kind.name} ({state or 'no status yet'}), see `{command}`"
    return None


def _near_miss(cluster: Cluster, key: Key) -> str:
    names = [key_of(other).name for other in cluster.list(SCALER, key.namespace)]
    close = difflib.get_close_matches(key.name, names, 1)
    return f"did you mean {close[0]}?" if close else "`workerscaler status -A` lists them all"


def _pods(cluster: Cluster, scaler: Json) -> list[Pod]:
    namespace, ref = scaler["metadata"]["namespace"], scaler["spec"]["scaleTargetRef"]
    key, api_version = Key(namespace, ref["name"]), ref.get("apiVersion", "apps/v1")
    if Target(ref["kind"], key, group_of(api_version)).custom:
        selector = _scale_selector(cluster, api_version, ref["kind"], key)
        found = cluster.list(POD, namespace, labelSelector=selector) if selector else []
        return list(filter(None, map(trim_any_pod, found)))
    selector = ""
    with contextlib.suppress(Refused):  # the labels only shorten the list
        if target := cluster.get(WORKLOADS[ref["kind"]], key):
            selector = selector_text(target["spec"]["selector"])
    pods = filter(None, map(trim_pod, cluster.list(POD, namespace, labelSelector=selector)))
    return [pod for pod in pods if (pod.kind, pod.workload) == (ref["kind"], ref["name"])]


def _scale_selector(cluster: Cluster, api_version: str, name: str, key: Key) -> str:
    try:
        kind = scalable_kind(api_version, name, cluster.fetch(discovery_path(api_version)))
    except NotScalable:
        return ""  # the scaler's status says so
    scale = cluster.fetch(kind.path(*key, "scale")) or {}
    return str((scale.get("status") or {}).get("selector") or "")
