"""Finding where the API server keeps a kind that can be scaled."""

from workerscaler.api.base import Json
from workerscaler.kube.kinds import Kind


class NotScalable(Exception):
    """The message says why."""


def group_of(api_version: str) -> str:
    return api_version.rpartition("/")[0]


def discovery_path(api_version: str) -> str:
    return f"/{'apis' if '/' in api_version else 'api'}/{api_version}"


def scalable_kind(api_version: str, name: str, discovered: Json | None) -> Kind:
    """`discovered` is what `discovery_path` gave, or None for 404. Raises NotScalable."""
    resources = {item["name"]: item for item in (discovered or {}).get("resources") or ()}
    for plural, item in resources.items():
        if item["kind"] != name or "/" in plural:
            continue
        if not item["namespaced"]:
            raise NotScalable(f"{name} of {api_version} is not in a namespace")
        if f"{plural}/scale" not in resources:
            raise NotScalable(f"{name} of {api_version} has no /scale subresource")
        return Kind(api_version, name, plural)
    raise NotScalable(f"this cluster has no {name} in {api_version}")
