"""Finding pods whatever owns them."""

from workerscaler.kube.informer import Informer
from workerscaler.kube.kinds import Key
from workerscaler.kube.pods import Pod
from workerscaler.kube.selectors import Labels, parse_selector


class PodNames:
    """Those of one namespace, without a copy."""

    def __init__(self, pods: Informer[Pod], namespace: str) -> None:
        self._pods, self._namespace = pods, namespace

    def __contains__(self, name: object) -> bool:
        return self._pods.get(Key(self._namespace, str(name))) is not None


class PodsByLabels:
    """Pods that share their labels are tried once."""

    def __init__(self, pods: Informer[Pod]) -> None:
        self._namespaces: dict[str, dict[Labels, dict[str, Pod]]] = {}
        pods.listeners.append(self._changed)

    def select(self, namespace: str, selector: str) -> list[Pod]:
        selects, groups = parse_selector(selector), self._namespaces.get(namespace, {})
        chosen = (pods for labels, pods in groups.items() if selects and selects(labels))
        return [pod for pods in chosen for pod in pods.values()]

    def _changed(self, key: Key, old: Pod | None, new: Pod | None) -> None:
        groups = self._namespaces.setdefault(key.namespace, {})
        if old:
            del groups[old.labels][key.name]
            if not groups[old.labels]:
                del groups[old.labels]
        if new:
            groups.setdefault(new.labels, {})[key.name] = new
        if not groups:
            del self._namespaces[key.namespace]
