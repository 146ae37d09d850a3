"""What an app's status should say. No I/O, no clock."""

from collections.abc import Sequence

from workerscaler.api.base import Json
from workerscaler.api.conditions import Finding, as_conditions, condition
from workerscaler.kube.kinds import Key
from workerscaler.runtime.text import clip, plural, printable
from workerscaler.sharing.instances.manifests import blueprint
from workerscaler.sharing.naming import CONSUMER_GROUP, Unusable, stream_name
from workerscaler.sharing.records import App, Claim, Definition, Instance


def assess(
    app: App, claim: Claim, instance: Instance | None, definition: Definition | None
) -> Finding:
    """Whether one task can serve this app."""
    if not claim.task:
        return Finding(False, "InvalidConfig", claim.problem)
    if not instance:
        plan = blueprint(Key(app.key.namespace, claim.instance), claim.task, definition)
        if isinstance(plan, Unusable):
            return Finding(False, plan.reason, str(plan))
        return Finding(False, "Deploying", "waiting for its instance")
    if not instance.task:
        message = f"UnitTaskInstance {claim.instance} is not the operator's; delete it"
        return Finding(False, "NameConflict", message)
    if instance.deleting:
        return Finding(False, "Replacing", "its instance is being deleted, and will be made anew")
    if app.key.name not in instance.holders:
        return Finding(False, "Joining", "waiting to be counted among its instance's holders")
    ready = condition(instance.status, "Ready")
    reason = ready.get("reason", "Deploying")
    return Finding(ready.get("status") == "True", reason, ready.get("message", ""))


def task_status(app: App, claim: Claim, finding: Finding) -> Json:
    stream = stream_name(Key(app.key.namespace, claim.instance)) if claim.instance else ""
    entry = {"name": claim.name, "instance": claim.instance, "stream": stream}
    why = {} if finding.holds else {"message": clip(printable(finding.message))}
    return entry | {"group": CONSUMER_GROUP, "ready": finding.holds} | why


def _overall(app: App, findings: Sequence[Finding]) -> Finding:
    if app.deleting:
        return Finding(False, "Deleted", "the app is being deleted, and holds nothing")
    waiting = [(c, found) for c, found in zip(app.claims, findings, strict=True) if not found.holds]
    if not waiting:
        return Finding(True, "Ready", f"{plural(len(findings), 'task')} can serve")
    message = "; ".join(f"task {claim.name}: {found.message}" for claim, found in waiting)
    return Finding(False, waiting[0][1].reason, message)


def _retained(app: App) -> list[str]:
    """What served an earlier spec. What never did would only pile up with each edit."""
    served = {task["instance"] for task in app.status.get("tasks") or () if task["ready"]}
    served.update(app.status.get("retained") or ())
    return sorted(served - {claim.instance for claim in app.claims})


def describe(app: App, findings: Sequence[Finding], now: float) -> Json:
    """`findings` has one entry for each claim."""
    ready = _overall(app, findings)
    status = {
        "state": "READY" if ready.holds else "NOT_READY",
        "observedGeneration": app.generation,
        "tasks": [task_status(app, *pair) for pair in zip(app.claims, findings, strict=True)],
        "conditions": as_conditions(
            {"Ready": ready}, before=app.status, generation=app.generation, now=now
        ),
    }
    retained = [] if ready.holds or app.deleting else _retained(app)
    return status | {"retained": retained} if retained else status
