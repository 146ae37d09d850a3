"""One WorkerScaler for each ScaledObject that reads Redis, and a recipe for each ScaledJob."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from pydantic import ValidationError

from workerscaler.api.base import API_VERSION, Json, Model, ObjectName, problems
from workerscaler.api.scaler import ScalerSpec
from workerscaler.keda import limits, modifiers, ownership, scaled_jobs, targets, triggers
from workerscaler.keda.connection import Login
from workerscaler.keda.fields import Fields, Unconvertible
from workerscaler.keda.inputs import Inputs, Workload
from workerscaler.keda.notes import Notes
from workerscaler.keda.rule import Rule
from workerscaler.runtime.output import to_yaml
from workerscaler.runtime.text import some

_LOGINS = ("TriggerAuthentication", "ClusterTriggerAuthentication")
_LAST_APPLIED = "kubectl.kubernetes.io/last-applied-configuration"
_NO_JOBS = "skipped: a WorkerScaler doesn't start Jobs"


class _Names(Model):
    name: ObjectName
    namespace: ObjectName | None = None


@dataclass(frozen=True)
class Outcome:
    subject: str
    notes: list[str]
    scaler: Json | None = None
    failed: bool = False
    incomplete: bool = False  # the scaler lacks a part of KEDA's rule
    rule: Rule = field(default_factory=Rule)
    login: Login = field(default_factory=Login, repr=False)


def convert_all(objects: list[Json], *, dry_run: bool = False) -> Iterator[Outcome]:
    inputs = Inputs(objects)
    seen = set()
    for position, item in enumerate(objects, 1):
        if item.get("kind") not in ("ScaledObject", "ScaledJob"):
            if item.get("apiVersion") == "keda.sh/v1alpha1" and item.get("kind") not in _LOGINS:
                note = "not converted: its kind is not one of KEDA's; check the spelling"
                yield Outcome(f"object {position}", [note], failed=True)
            continue
        source, subject = Fields(item), f"{item['kind']} in object {position}"
        try:
            meta = source.child("metadata")
            path = [meta.name("namespace", required=False), meta.name("name")]
            subject = f"{item['kind']} {'/'.join(filter(None, path))}"
            if subject in seen:
                raise Unconvertible("it is in the input twice, and only the first was read")
            seen.add(subject)
            yield _outcome(subject, source, inputs, dry_run=dry_run)
        except Unconvertible as error:
            yield Outcome(subject, [f"not converted: {error}"], failed=True)


def _outcome(subject: str, source: Fields, inputs: Inputs, *, dry_run: bool) -> Outcome:
    given = source.child("spec").children("triggers")
    if not any(map(triggers.reads_redis, given)):
        kinds = some({trigger.text("type") for trigger in given} - {""})
        only = f", only {kinds}" if kinds else ""
        return Outcome(subject, [f"skipped: it has no Redis trigger{only}"])
    if source.text("apiVersion").startswith("keda.k8s.io/"):
        raise Unconvertible("it is for KEDA 1, whose fields mean other things: move it to KEDA 2")
    conversion = _Conversion(source, inputs)
    notes = conversion.notes
    if source.text("kind") == "ScaledJob":
        try:
            recipe = to_yaml([conversion.of_job()]).splitlines()
        except Unconvertible as error:
            return Outcome(subject, [f"{_NO_JOBS}. See Long jobs in docs/recipes.md", str(error)])
        lines = [f"{_NO_JOBS}. This is the recipe for long jobs", *sorted(notes.lines)]
        return Outcome(subject, [*lines, "to do: then apply", *(f"  {line}" for line in recipe)])
    scaler = conversion.of_object(dry_run=dry_run)
    return Outcome(
        subject,
        sorted(notes.lines),
        scaler,
        incomplete=notes.incomplete,
        rule=conversion.rule,
        login=conversion.login,
    )


class _Conversion:
    def __init__(self, source: Fields, inputs: Inputs) -> None:
        self.notes, self.rule, self.login = Notes(), Rule(), Login()
        self._source, self._inputs, self._spec = source, inputs, source.child("spec")
        meta = source.child("metadata")
        self._name, self._namespace = meta.name("name"), meta.text("namespace")
        self._annotations = meta.child("annotations")

    def of_object(self, *, dry_run: bool) -> Json:
        ref, advanced = self._spec.child("scaleTargetRef"), self._spec.child("advanced")
        target = targets.convert(ref, self.notes)
        workload = self._workload(target["kind"], target["name"], ref)
        self.rule.current = workload.replicas()
        given = self._spec.children("triggers")
        modifiers.convert(advanced.child("scalingModifiers"), given, self.notes, self.rule)
        if advanced.flag("restoreToOriginalReplicaCount"):
            self.notes.to_do(
                "turn off restoreToOriginalReplicaCount before you delete the ScaledObject,"
                " or KEDA resets the replicas; deleting a WorkerScaler leaves them as they are"
            )
        return self._scaler(
            {
                "scaleTargetRef": target,
                **self._triggers(given, workload),
                **limits.convert(self._spec, self._annotations, self.notes, self.rule),
                **({"dryRun": True} if dry_run else {}),
            }
        )

    def of_job(self) -> Json:
        workload = self._workload("ScaledJob", self._name, self._spec)
        spec = self._triggers(self._spec.children("triggers"), workload)
        spec |= scaled_jobs.settings(self._spec, spec.get("queues", []), self.notes, self.rule)
        return self._scaler({"scaleTargetRef": {"kind": "Deployment", "name": self._name}, **spec})

    def _workload(self, kind: str, name: str, owner: Fields) -> Workload:
        container = owner.text("envSourceContainerName")
        return Workload(self._inputs, kind, name, self._namespace, container)

    def _triggers(self, given: list[Fields], workload: Workload) -> Json:
        secret = f"{self._name}-redis"
        return triggers.convert(
            given, workload, self.notes, new_secret=secret, rule=self.rule, login=self.login
        )

    def _scaler(self, spec: Json) -> Json:
        meta = self._source.child("metadata")
        labels = ownership.own_labels(meta, self.notes)
        metadata = {"name": self._name, "namespace": self._namespace, "labels": labels}
        metadata = {key: value for key, value in metadata.items() if value}
        for root, model, data in (("metadata", _Names, metadata), ("spec", ScalerSpec, spec)):
            try:
                model.model_validate(data)
            except ValidationError as error:
                invalid = problems(error, root)
                raise Unconvertible(f"the result would be invalid: {invalid}") from None
        self._annotations.take(_LAST_APPLIED)
        self._source.take("status")
        annotations = list(self._annotations.unread())
        meta.dismiss()  # the rest is the API server's
        for path in (*self._source.unread(), *annotations):
            self.notes.dropped(path)
        kind = "WorkerScaler"
        return {"apiVersion": API_VERSION, "kind": kind, "metadata": metadata, "spec": spec}
