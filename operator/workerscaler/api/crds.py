"""CustomResourceDefinitions, generated from the models."""

from dataclasses import dataclass
from typing import Any

from workerscaler.api.base import GROUP, VERSION, Json, Model
from workerscaler.api.budget import BudgetSpec, BudgetStatus
from workerscaler.api.scaler import ScalerSpec
from workerscaler.api.scaler_status import ScalerStatus
from workerscaler.api.sharing import (
    AppSpec,
    AppStatus,
    DefinitionSpec,
    InstanceSpec,
    InstanceStatus,
)


def _column(name: str, kind: str, path: str, *, wide: bool = False) -> Json:
    return {"name": name, "type": kind, "jsonPath": path} | ({"priority": 1} if wide else {})


_READY = '.status.conditions[?(@.type=="Ready")]'
_REASON = _column("Reason", "string", f"{_READY}.reason", wide=True)


@dataclass(frozen=True)
class Kind:
    name: str
    short_name: str
    description: str
    spec: type[Model]
    status: type[Model] | None
    columns: tuple[Json, ...]

    @property
    def plural(self) -> str:
        return f"{self.name.lower()}s"


KINDS = (
    Kind(
        "WorkerScaler",
        "ws",
        "Scales a Deployment, or anything with /scale, from the backlog of queues in Redis.",
        ScalerSpec,
        ScalerStatus,
        (
            _column("Target", "string", ".spec.scaleTargetRef.name"),
            _column("Backlog", "integer", ".status.backlog"),
            _column("Current", "integer", ".status.currentReplicas"),
            _column("Desired", "integer", ".status.desiredReplicas"),
            _column("Min", "integer", ".spec.minReplicas"),
            _column("Max", "integer", ".spec.maxReplicas"),
            _column("Ready", "string", f"{_READY}.status"),
            _REASON,
            _column("Explanation", "string", ".status.explanation", wide=True),
        ),
    ),
    Kind(
        "ScalingBudget",
        "sb",
        "Limits what the pods of several WorkerScalers may request together.",
        BudgetSpec,
        BudgetStatus,
        (
            _column("Usage", "string", ".status.usage"),
            _column("Ready", "string", f"{_READY}.status"),
            _column("Reason", "string", f"{_READY}.reason"),
        ),
    ),
    Kind(
        "UnitTaskDefinition",
        "utd",
        "A worker that apps can share. Writing one amounts to creating Deployments.",
        DefinitionSpec,
        None,
        (
            _column("Image", "string", ".spec.template.spec.containers[0].image"),
            _column("Max", "integer", ".spec.scaler.maxReplicas"),
        ),
    ),
    Kind(
        "AppInstance",
        "appi",
        "An app's claim on the unit tasks that it needs.",
        AppSpec,
        AppStatus,
        (
            _column("State", "string", ".status.state"),
            _column("Reason", "string", f"{_READY}.reason"),
            _column("Message", "string", f"{_READY}.message", wide=True),
        ),
    ),
    Kind(
        "UnitTaskInstance",
        "uti",
        "One running unit task and its users. The operator makes and removes these.",
        InstanceSpec,
        InstanceStatus,
        (
            _column("Definition", "string", ".spec.definitionRef"),
            _column("Refcount", "integer", ".status.usageRefcount"),
            _column("Holders", "string", ".status.holders"),
            _column("Phase", "string", ".status.phase"),
            _REASON,
        ),
    ),
)


def _structural(node: Json, definitions: Json) -> Json:
    """Kubernetes takes no references, no null alternatives and no open objects."""
    node = dict(node)
    if "anyOf" in node:
        (only,) = [option for option in node.pop("anyOf") if option.get("type") != "null"]
        node = only | node
    if "$ref" in node:
        node = definitions[node.pop("$ref").rpartition("/")[2]] | node
    node.pop("title", None)
    if node.get("default", ...) is None:
        del node["default"]
    if "description" in node:
        node["description"] = " ".join(node["description"].split())
    if node.get("additionalProperties") is True:
        node["x-kubernetes-preserve-unknown-fields"] = node.pop("additionalProperties")
    for key in ("items", "additionalProperties"):
        if key in node:
            node[key] = _structural(node[key], definitions)
    if "properties" in node:
        fields = node["properties"].items()
        node["properties"] = {name: _structural(field, definitions) for name, field in fields}
    return node


def schema(model: type[Model]) -> Json:
    full = model.model_json_schema()
    return _structural(full, full.pop("$defs", {}))


def crd(kind: Kind) -> Json:
    properties: Json = {"spec": schema(kind.spec) | {"description": "What is wanted."}}
    version: dict[str, Any] = {"name": VERSION, "served": True, "storage": True}
    if kind.status:
        properties["status"] = schema(kind.status) | {"description": "What the operator found."}
        version["subresources"] = {"status": {}}
    age = _column("Age", "date", ".metadata.creationTimestamp")
    version["additionalPrinterColumns"] = [*kind.columns, age]
    version["schema"] = {
        "openAPIV3Schema": {
            "description": kind.description,
            "type": "object",
            "required": ["spec"],
            "properties": properties,
        }
    }
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": f"{kind.plural}.{GROUP}"},
        "spec": {
            "group": GROUP,
            "scope": "Namespaced",
            "names": {
                "kind": kind.name,
                "plural": kind.plural,
                "singular": kind.name.lower(),
                "shortNames": [kind.short_name],
            },
            "versions": [version],
        },
    }
