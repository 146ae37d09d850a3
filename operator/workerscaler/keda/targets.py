"""From KEDA's `scaleTargetRef` to ours."""

import re

from workerscaler.api.base import Json
from workerscaler.keda.fields import Fields, Unconvertible
from workerscaler.keda.notes import Notes

_APPS = "apps/v1"
_GRANTED = ("Deployment", "StatefulSet")  # by the chart as it comes
_IN_APPS = {kind.lower(): kind for kind in (*_GRANTED, "ReplicaSet")}


def convert(ref: Fields, notes: Notes) -> Json:
    api_version, kind = ref.text("apiVersion", _APPS), ref.text("kind", "Deployment")
    group, built_in = api_version.rpartition("/")[0], _IN_APPS.get(kind.lower())
    if api_version == _APPS and not built_in:
        raise Unconvertible(f"{ref.at('apiVersion')} must name the group of a {kind}")
    if api_version != _APPS and built_in and "." not in group:
        raise Unconvertible(f"{ref.at('apiVersion')} must be {_APPS} for a {built_in}")
    target = {"kind": built_in or kind, "name": ref.name("name")}
    if api_version != _APPS or built_in not in _GRANTED:
        notes.to_do(
            f'let the operator scale a {kind}: add {{apiGroup: "{group}", resource:'
            f" {_plural(kind)}}} to the chart's extraTargets, if it is not there"
        )
    return target if api_version == _APPS else {"apiVersion": api_version, **target}


def _plural(kind: str) -> str:
    """As nearly every resource is named. The operator's TargetForbidden has the real name."""
    stem = re.sub("(?<=[^aeiou])y$", "ie", kind.lower())
    return stem + ("es" if stem.endswith(("s", "x", "ch", "sh")) else "s")
