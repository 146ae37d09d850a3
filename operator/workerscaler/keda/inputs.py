"""The objects beside the ScaledObjects: workloads, Secrets, ConfigMaps and authentications."""

import base64
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from workerscaler.api.base import Json
from workerscaler.keda.fields import Fields, Unconvertible


@dataclass(frozen=True)
class Value:
    """A parameter that is set, though the input may not show to what."""

    origin: str
    text: str | None = field(default=None, repr=False)
    secret: Json | None = None  # name and key
    variable: str = field(default="", repr=False)  # tells apart values that the input doesn't show


class Inputs:
    def __init__(self, objects: Iterable[Json]) -> None:
        self._objects: dict[tuple[str, str], dict[str, Json]] = {}
        for item in objects:
            meta = item.get("metadata")
            if isinstance(meta, dict):
                words = (item.get("kind"), meta.get("name"), meta.get("namespace"))
                kind, name, namespace = (word if isinstance(word, str) else "" for word in words)
                self._objects.setdefault((kind, name), {})[namespace] = item

    def find(self, kind: str, name: str, namespace: str) -> Fields:
        """An object with no namespace is in whichever one the file is applied to."""
        named = self._objects.get((kind, name), {})
        found = named.get(namespace) or named.get("")
        if not namespace and len(named) == 1:
            [found] = named.values()
        return Fields(found, f"{kind}/{name}")

    def stored(self, kind: str, name: str, key: str, namespace: str) -> Value:
        """One key of a Secret or a ConfigMap."""
        found = self.find(kind, name, namespace)
        text = found.child("data").text(key)
        if kind == "Secret":
            try:
                text = found.child("stringData").text(key) or base64.b64decode(text).decode()
            except ValueError:
                text = ""  # binary, or encrypted for a repository
        secret = {"name": name, "key": key} if kind == "Secret" else None
        return Value(f"key {key} of {kind} {name}", text.strip() or None, secret)


@dataclass(frozen=True)
class Workload:
    """The scale target, in whose environment KEDA looks up `...FromEnv`."""

    inputs: Inputs
    kind: str
    name: str
    namespace: str
    container: str

    def variable(self, name: str, container: str = "") -> Value | None:
        """None if the workload is known not to set it."""
        unknown = Value(f"a variable of {self.kind} {self.name}", variable=name)
        found = self._container(container or self.container)
        if not found:
            return unknown
        for entry in reversed(found.children("env")):
            if entry.text("name") == name:
                return self._entry(entry, unknown)
        return self._from_sources(found.children("envFrom"), name)

    def command(self) -> str:
        """What its container runs, as far as the manifest says."""
        found = self._container(self.container) or Fields(None)
        parts = (found.take("command"), found.take("args"))
        return " ".join(str(word) for part in parts if isinstance(part, list) for word in part)

    def replicas(self) -> int | None:
        count = self._spec().take("replicas")
        return count if isinstance(count, int) and count >= 0 else None

    def _spec(self) -> Fields:
        spec = self.inputs.find(self.kind, self.name, self.namespace).child("spec")
        return spec.child("jobTargetRef") if self.kind == "ScaledJob" else spec

    def _container(self, name: str) -> Fields | None:
        containers = self._spec().child("template").child("spec").children("containers")
        named = [item for item in containers if name in ("", item.text("name"))]
        if containers and not named:
            raise Unconvertible(f"{self.kind} {self.name} has no container {name}")
        return named[0] if named else None

    def _entry(self, entry: Fields, unknown: Value) -> Value | None:
        source = entry.child("valueFrom")
        for kind, key in (("Secret", "secretKeyRef"), ("ConfigMap", "configMapKeyRef")):
            if ref := source.child(key):
                return self.inputs.stored(kind, ref.name("name"), ref.name("key"), self.namespace)
        text = entry.text("value")
        if source or "$(" in text:
            return unknown
        return replace(unknown, text=text) if text else None

    def _from_sources(self, sources: list[Fields], name: str) -> Value | None:
        unseen = []
        for source in reversed(sources):  # the last one wins
            kind = "Secret" if "secretRef" in source else "ConfigMap"
            owner = source.child("secretRef" if kind == "Secret" else "configMapRef").name("name")
            prefix = source.text("prefix")
            if name.startswith(prefix):
                value = self.inputs.stored(kind, owner, name[len(prefix) :], self.namespace)
                if value.text is not None:
                    return value
                if not self.inputs.find(kind, owner, self.namespace):
                    unseen.append(value)
        if len(unseen) > 1:
            return Value(" or ".join(value.origin for value in unseen), variable=name)
        return unseen[0] if unseen else None
