"""Bounds, HPA behavior, fallback and pausing."""

import json

from workerscaler.api.base import Json
from workerscaler.api.scaler import DEFAULT_DOWN_WINDOW
from workerscaler.keda import zero
from workerscaler.keda.fields import Fields, Unconvertible
from workerscaler.keda.notes import Notes
from workerscaler.keda.rule import Rule

_WINDOW = "stabilizationWindowSeconds"
_FORCED = "autoscaling.keda.sh/force-activation"
_PAUSED = "autoscaling.keda.sh/paused"


def convert(spec: Fields, annotations: Fields, notes: Notes, rule: Rule | None = None) -> Json:
    """`rule` has what the triggers said, and gets the bounds."""
    rule = rule or Rule()
    rule.least, rule.most = spec.number("minReplicaCount", 0), spec.number("maxReplicaCount", 100)
    limits: Json = {"minReplicas": rule.least, "maxReplicas": rule.most}
    if spec.text("pollingInterval"):
        notes.dropped("pollingInterval: arrivals wake the scaler, beside the operator's own timer")
    behavior = _behavior(spec, annotations, notes)
    to_zero = zero.convert(spec, notes, rule)
    if annotations.switch(_FORCED):
        rule.forced, limits["minReplicas"], to_zero = True, max(rule.least, 1), {}
        notes.changed(f"force-activation is now minReplicas {max(rule.least, 1)}, with no zero")
    elif to_zero and any(annotations.switch(f"{_PAUSED}-scale-{way}") for way in ("in", "out")):
        notes.to_do(
            f"when the pause ends, add scaleToZero: {json.dumps(to_zero)}. It would overrule the"
            " pause, so until then minReplicas and the scale-down window stand in for it"
        )
        to_zero = {}
    elif not (behavior or rule.least) and to_zero == {"afterSeconds": DEFAULT_DOWN_WINDOW}:
        to_zero = {}  # minReplicas 0 and the default window do just that
    if rule.windows and (to_zero or "scaleUp" in behavior):
        notes.changed(
            "a schedule raises the replicas at once, whatever behavior.scaleUp says; with"
            " scaleToZero, an idle workload goes to zero as it ends, and not a cooldown later"
        )
    optional = {
        "scaleToZero": to_zero,
        "behavior": behavior,
        "fallback": _fallback(spec.child("fallback"), notes),
    }
    limits |= {key: value for key, value in optional.items() if value}
    return limits | _pause(annotations, notes, rule)


def _behavior(spec: Fields, annotations: Fields, notes: Notes) -> Json:
    given = spec.child("advanced").child("horizontalPodAutoscalerConfig").child("behavior")
    up, down = _direction(given.child("scaleUp")), _direction(given.child("scaleDown"))
    if "policies" in up:
        notes.changed("the HPA's 10% tolerance no longer applies")
    else:
        notes.changed(
            "the HPA's default limit on scaling up (4 pods or 100% in 15 s) and its 10% tolerance"
            " no longer apply"
        )
    for direction, word in ((up, "out"), (down, "in")):
        if annotations.switch(f"{_PAUSED}-scale-{word}"):
            direction["selectPolicy"] = "Disabled"
            notes.changed(f"paused-scale-{word} is now selectPolicy: Disabled, under behavior")
    return {key: value for key, value in (("scaleUp", up), ("scaleDown", down)) if value}


def _direction(given: Fields) -> Json:
    direction: Json = {}
    if _WINDOW in given:
        direction[_WINDOW] = given.number(_WINDOW, 0)
    if policies := given.children("policies"):
        direction["policies"] = [
            {
                "type": policy.text("type"),
                "value": policy.number("value", 0),
                "periodSeconds": policy.number("periodSeconds", 0),
            }
            for policy in policies
        ]
    if select := given.text("selectPolicy"):
        direction["selectPolicy"] = select
    return direction


def _fallback(given: Fields, notes: Notes) -> Json:
    if not given:
        return {}
    threshold, replicas = max(1, given.number("failureThreshold", 3)), given.number("replicas", 0)
    behavior = given.text("behavior", "static")
    if behavior in ("currentReplicas", "currentReplicasIfLower"):
        notes.dropped(f"fallback ({behavior}): the replicas are held while Redis can't be read")
        return {}
    if behavior not in ("static", "currentReplicasIfHigher"):
        raise Unconvertible(f"{given.at('behavior')} is not one that this version knows")
    if behavior == "static":
        notes.changed(f"fallback is a floor: it raises the replicas to {replicas}, never lowers")
    notes.changed("fallback.failureThreshold now counts the operator's ticks (10 s by default)")
    return {"failureThreshold": threshold, "replicas": replicas}


def _pause(annotations: Fields, notes: Notes, rule: Rule) -> Json:
    paused = annotations.switch(_PAUSED)
    if not annotations.text(f"{_PAUSED}-replicas"):
        return {"paused": True} if paused else {}
    rule.held = annotations.number(f"{_PAUSED}-replicas", 0)
    if rule.held > rule.most:
        notes.no_equal(
            f"paused-replicas is {rule.held}, and holdReplicas never passes maxReplicas:"
            f" raise that from {rule.most}"
        )
    return {"holdReplicas": rule.held}
