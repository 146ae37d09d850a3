"""A definition's pod template, with an execution descriptor merged over it."""

from typing import Any

from pydantic import Field, ValidationError

from workerscaler.api.base import Json, Model, problems
from workerscaler.api.sharing import DefinitionSpec, UnitTask
from workerscaler.runtime.text import clip, some
from workerscaler.sharing.naming import Unusable

# The lists that merge, and the field that tells their items apart. Any other list is replaced.
_IDENTITY = {
    "containers": "name",
    "initContainers": "name",
    "env": "name",
    "volumes": "name",
    "imagePullSecrets": "name",
    "volumeMounts": "mountPath",
}
# Merging two variables or two volumes could give one with two sources.
_ITEMS_MERGE = ("containers", "initContainers")


class _Variable(Model):
    name: str


class Port(Model):
    container_port: int
    name: str | None = None
    protocol: str = "TCP"


class _Container(Model):
    name: str
    env: list[_Variable] | None = None
    ports: list[Port] | None = None


class _Pod(Model):
    containers: list[_Container] = Field(min_length=1)
    init_containers: list[_Container] | None = None


class _Metadata(Model):
    labels: dict[str, str] | None = None
    annotations: dict[str, str] | None = None


class _Template(Model):
    """The parts that we read or add to. The API server checks the rest, in the Deployment."""

    metadata: _Metadata | None = None
    spec: _Pod


def merge(base: Any, over: Any, field: str = "") -> Any:
    if isinstance(base, dict) and isinstance(over, dict):
        merged = base | {name: merge(base.get(name), item, name) for name, item in over.items()}
        return {name: item for name, item in merged.items() if item is not None}
    identity = _IDENTITY.get(field)
    if not (identity and _all_have(base, identity) and _all_have(over, identity)):
        return over
    items = {item[identity]: item for item in base}
    for item in over:
        before = items.get(item[identity]) if field in _ITEMS_MERGE else None
        items[item[identity]] = merge(before, item)
    return list(items.values())


def _all_have(items: Any, field: str) -> bool:
    return isinstance(items, list) and all(
        isinstance(item, dict) and isinstance(item.get(field), str) for item in items
    )


def pod_template(definition: DefinitionSpec, task: UnitTask) -> Json:
    """Raises Unusable."""
    name, variants = task.execution_descriptor_name, definition.execution_descriptors or {}
    what = f"UnitTaskDefinition {task.definition_ref}"
    if name is not None and name not in variants:
        message = f"{what} has no execution descriptor {clip(name, 80)}"
        raise Unusable("UnknownDescriptor", f"{message} (it has {some(variants, 8) or 'none'})")
    variant = variants[name] if name else {}
    template: Json = merge(definition.template, variant)
    try:
        _Template.model_validate(template)
    except ValidationError as error:
        raise Unusable("InvalidDefinition", f"{what}: {problems(error, 'template')}") from None
    return template


def ports_of(template: Json) -> list[Port]:
    """The ports of its containers and sidecars, each once."""
    pod = template["spec"]
    sidecars = [c for c in pod.get("initContainers") or () if c.get("restartPolicy") == "Always"]
    listed = (port for c in pod["containers"] + sidecars for port in c.get("ports") or ())
    ports = map(Port.model_validate, listed)
    return list({(port.container_port, port.protocol): port for port in ports}.values())
