"""What to run in place of a ScaledJob: a Deployment whose busy pods are kept."""

from workerscaler.api.base import Json
from workerscaler.keda.fields import Fields
from workerscaler.keda.notes import Notes
from workerscaler.keda.rule import Rule

_DOWN_WINDOW = 60


def settings(spec: Fields, queues: list[Json], notes: Notes, rule: Rule) -> Json:
    """The scaler's own part. The steps that lead to it go to `notes`."""
    job = spec.child("jobTargetRef")
    job.take("template")
    deadline = job.number("activeDeadlineSeconds", 0)
    notes.to_do(
        "make a Deployment of this name from jobTargetRef.template, with no restartPolicy. Its"
        " worker must take one job after another, and finish the one that it has on SIGTERM"
    )
    notes.to_do(
        "set its terminationGracePeriodSeconds above the longest job"
        + (f", which activeDeadlineSeconds put at {deadline}" if deadline else "")
    )
    if any(queue["type"] == "list" for queue in queues):
        notes.to_do(
            "have the worker move each job to a list named after its pod (BLMOVE), and name those"
            " in processing, or a running job can't be seen"
        )
    if any(queue["type"] == "celery" for queue in queues):
        notes.to_do("set task_acks_late, or a running Celery job can't be seen")
    most = spec.number("maxReplicaCount", 100)
    found: Json = {
        "minReplicas": min(spec.number("minReplicaCount", 0), most),
        "maxReplicas": most,
        "busyPods": "Keep",
        "behavior": {"scaleDown": {"stabilizationWindowSeconds": _DOWN_WINDOW}},
    }
    if rule.activation and not found["minReplicas"]:
        found["scaleToZero"] = {"afterSeconds": _DOWN_WINDOW, "activationBacklog": rule.activation}
    return found
