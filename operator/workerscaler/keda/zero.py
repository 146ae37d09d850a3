"""From activation values, `idleReplicaCount` and `cooldownPeriod` to `scaleToZero`."""

from workerscaler.api.base import Json
from workerscaler.keda.fields import Fields
from workerscaler.keda.notes import Notes
from workerscaler.keda.rule import Rule

_DEFAULT_COOLDOWN = 300


def convert(spec: Fields, notes: Notes, rule: Rule) -> Json:
    """Empty if KEDA never takes the workload to zero."""
    if spec.text("idleReplicaCount"):
        rule.idle = spec.number("idleReplicaCount", 0)
    if rule.idle:
        notes.no_equal(
            f"idleReplicaCount {rule.idle} has no equal, and KEDA too supports only 0: an idle"
            f" workload now has minReplicas, {rule.least}. Set that to what should stay"
        )
    if spec.number("initialCooldownPeriod", 0):
        notes.dropped("initialCooldownPeriod: a new scaler waits as long as after any other job")
    cooldown = spec.number("cooldownPeriod", _DEFAULT_COOLDOWN)
    activations = {each.activation for each in ([rule.summed] if rule.summed else rule.measures)}
    if rule.least and rule.idle != 0:
        if "cooldownPeriod" in spec:
            notes.dropped(
                "cooldownPeriod: it only delays scaling to zero, and minReplicas is above"
            )
        if any(activations):
            notes.dropped("the activation value: it only acts at zero, and minReplicas is above")
        return {}
    if not rule.summed and len(rule.measures) > 1 and any(activations):
        notes.changed(
            "KEDA wakes when one trigger is above its activation value; now the sum must be above"
            f" the lowest, {rule.activation}"
        )
    wakes = {"activationBacklog": rule.activation} if rule.activation else {}
    return {"afterSeconds": cooldown, **wakes}
