"""All that a reconcile knows of the cluster, fed by watches."""

import contextlib
import json
import sys
from collections.abc import Sequence
from typing import NamedTuple

from pydantic import ValidationError

from workerscaler.api.base import Json, problems
from workerscaler.api.budget import BudgetSpec
from workerscaler.api.scaler import ScalerSpec
from workerscaler.kube import kinds
from workerscaler.kube.client import Kube
from workerscaler.kube.discovery import group_of
from workerscaler.kube.events import Subject
from workerscaler.kube.finalizers import without_finalizer
from workerscaler.kube.index import Index
from workerscaler.kube.informer import Informer, Informers
from workerscaler.kube.kinds import Key, key_of
from workerscaler.kube.pod_index import PodsByLabels
from workerscaler.kube.pods import Pod, trim_any_pod
from workerscaler.kube.selectors import parse_selector
from workerscaler.kube.workloads import Target, Workload, trim_workload
from workerscaler.scaling.custom_targets import CustomTargets

_CUSTOM = "*"  # heads the scalers of a namespace that have custom targets; no budget has this name
_PAUSED = {
    "paused": True,
    "redis": {"url": "redis://unused"},
    "streams": [{"name": "unused", "group": "unused"}],
    "tasksPerPod": 1,
    "minReplicas": 0,
    "maxReplicas": 1,
}


class Scaler(NamedTuple):
    key: Key
    uid: str
    generation: int
    created: str
    spec: ScalerSpec
    target: Target
    status: str  # as JSON, which takes a fifth of the memory

    @property
    def subject(self) -> Subject:
        return Subject(kinds.SCALER, self.key, self.uid)

    @property
    def budget(self) -> Key | None:
        return Key(self.key.namespace, self.spec.budget.name) if self.spec.budget else None


class Invalid(NamedTuple):
    """A scaler that the API server took and we can't, as under a CRD of another release."""

    key: Key
    uid: str
    generation: int
    problem: str
    status: str
    stand_in: Scaler | None = None  # a paused scaler that keeps its pods counted in its budget

    @property
    def subject(self) -> Subject:
        return Subject(kinds.SCALER, self.key, self.uid)


class Budget(NamedTuple):
    uid: str
    generation: int
    spec: BudgetSpec
    status: Json


def _trim_scaler(body: Json) -> Scaler | Invalid | None:
    metadata, key = body["metadata"], key_of(body)
    if "deletionTimestamp" in metadata:
        return None
    identity = (key, metadata["uid"], metadata["generation"])
    status = json.dumps(body.get("status") or {}, separators=(",", ":"))

    def scaler(given: Json) -> Scaler:
        spec = ScalerSpec.model_validate(given)
        ref = spec.scale_target_ref
        group = sys.intern(group_of(ref.api_version))
        target = Target(ref.kind, Key(key.namespace, ref.name), group)
        return Scaler(*identity, metadata["creationTimestamp"], spec, target, status)

    given = body.get("spec") or {}
    try:
        return scaler(given)
    except ValidationError as error:
        invalid = Invalid(*identity, problems(error), status)
    with contextlib.suppress(ValidationError, KeyError):
        kept = {name: given[name] for name in ("scaleTargetRef", "budget")}
        return invalid._replace(stand_in=scaler(_PAUSED | kept))
    return invalid


def _trim_budget(body: Json) -> Budget | None:
    try:
        spec = BudgetSpec.model_validate(body.get("spec"))
    except ValidationError:
        return None
    metadata = body["metadata"]
    return Budget(metadata["uid"], metadata["generation"], spec, body.get("status") or {})


def _trim_autoscaler(body: Json) -> Target:
    ref = body["spec"]["scaleTargetRef"]
    group = group_of(ref.get("apiVersion", ""))
    if ref["kind"] in kinds.WORKLOADS and group in ("", "extensions"):
        group = "apps"
    return Target(ref["kind"], Key(body["metadata"]["namespace"], ref["name"]), group)


def target_of(key: Key, pod: Pod) -> Target:
    return Target(pod.kind, Key(key.namespace, pod.workload))


class Caches:
    def __init__(self, kube: Kube, namespaces: Sequence[str]) -> None:
        self.finalized: set[Key] = set()  # scalers, deleted ones too, that have our old finalizer
        self.scalers = Informer[Scaler | Invalid](kube, kinds.SCALER, namespaces, self._take_scaler)
        self.budgets = Informer(kube, kinds.BUDGET, namespaces, _trim_budget)
        self.autoscalers = Informer(kube, kinds.HPA, namespaces, _trim_autoscaler)
        self.pods = Informer(kube, kinds.POD, namespaces, trim_any_pod)
        self.workloads = {
            name: Informer(kube, kind, namespaces, trim_workload)
            for name, kind in kinds.WORKLOADS.items()
        }
        self.informers = Informers(
            [self.scalers, self.budgets, self.autoscalers, self.pods, *self.workloads.values()]
        )
        self._scalers_by = Index[Target | Key, Scaler | Invalid](self.scalers, _headings)
        self._autoscalers_by = Index[Target, Target](self.autoscalers, lambda _, target: [target])
        self._pods_by = Index[Target, Pod](self.pods, lambda key, pod: [target_of(key, pod)])
        self._pods_by_labels = PodsByLabels(self.pods)
        self.custom = CustomTargets(kube, namespaces)

    @property
    def current(self) -> bool:
        return self.informers.current

    def deleted(self, key: Key, uid: str, version: int) -> bool:
        """Whether a scaler that stood at this version has gone. Any thread may ask."""
        if not self.scalers.has_seen(key.namespace, version):
            return False
        scaler = self.scalers.get(key)
        return scaler is None or scaler.uid != uid

    def workload(self, target: Target) -> Workload | None:
        if target.custom:
            return self.custom.workload(target)
        return self.workloads[target.kind].get(target.key)

    def put_workload(self, target: Target, version: int, workload: Workload) -> None:
        if target.custom:
            self.custom.put(target, version, workload)
        else:
            self.workloads[target.kind].put_trimmed(target.key, version, workload)

    def current_for(self, target: Target) -> bool:
        watched = not target.custom or self.custom.current(target)
        return watched and self.informers.current_in(target.key.namespace)

    def pods_of(self, target: Target) -> list[Pod]:
        if not target.custom:
            return list(self._pods_by[target].values())
        workload = self.custom.workload(target)
        return self._pods_by_labels.select(
            target.key.namespace, workload.selector if workload else ""
        )

    def scalers_of_pod(self, key: Key, pod: Pod) -> list[Scaler]:
        found = self.scalers_of(target_of(key, pod))
        for scaler in self.scalers_of(Key(key.namespace, _CUSTOM)):
            workload = self.custom.workload(scaler.target)
            if workload and (selects := parse_selector(workload.selector)) and selects(pod.labels):
                found.append(scaler)
        return found

    def scalers_of(self, target_or_budget: Target | Key) -> list[Scaler]:
        found = self._scalers_by[target_or_budget].values()
        usable = (scaler if isinstance(scaler, Scaler) else scaler.stand_in for scaler in found)
        return list(filter(None, usable))

    def rival(self, scaler: Scaler) -> str | None:
        """Who else scales its target. Of two scalers the older goes on; a dry run is no rival."""
        if scaler.spec.dry_run:
            return None
        if autoscalers := self._autoscalers_by[scaler.target]:
            return f"HorizontalPodAutoscaler {min(autoscalers).name}"
        if self._scalers_by[scaler.target].keys() == {scaler.key}:
            return None
        others = [other for other in self.scalers_of(scaler.target) if not other.spec.dry_run]
        first = min(others, key=lambda other: (other.created, other.key), default=scaler)
        return None if first.key == scaler.key else f"WorkerScaler {first.key.name}"

    def _take_scaler(self, body: Json) -> Scaler | Invalid | None:
        if without_finalizer(body):
            self.finalized.add(key_of(body))
        return _trim_scaler(body)


def _headings(_: Key, scaler: Scaler | Invalid) -> list[Target | Key]:
    if isinstance(scaler, Invalid):
        return [scaler.stand_in.budget] if scaler.stand_in and scaler.stand_in.budget else []
    custom = Key(scaler.key.namespace, _CUSTOM) if scaler.target.custom else None
    return [scaler.target, *filter(None, (scaler.budget, custom))]
