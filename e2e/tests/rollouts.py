"""A custom resource with /scale that is shaped like an Argo Rollout, and a controller for it."""

import contextlib
import threading

from e2e.localcluster.api import UNREACHABLE, VERSIONS, ApiError
from e2e.localcluster.processes import wait_for

API_GROUP = "delivery.test"
API_VERSION = f"{API_GROUP}/v1alpha1"
KIND = "Rollout"
_SCALE = {
    "specReplicasPath": ".spec.replicas",
    "statusReplicasPath": ".status.HPAReplicas",
    "labelSelectorPath": ".status.selector",
}


def install(cluster, kind=KIND, scale=_SCALE):
    """Install the CRD, or change it. With no `scale`, it has no such subresource."""
    VERSIONS[kind], plural = API_VERSION, f"{kind.lower()}s"
    anything = {"type": "object", "x-kubernetes-preserve-unknown-fields": True}
    version = {"name": "v1alpha1", "served": True, "storage": True}
    version["schema"] = {"openAPIV3Schema": anything}
    version["subresources"] = {"status": {}} | ({"scale": scale} if scale else {})
    spec = {"group": API_GROUP, "scope": "Namespaced", "versions": [version]}
    spec["names"], name = {"kind": kind, "plural": plural}, f"{plural}.{API_GROUP}"
    if cluster.api.get("CustomResourceDefinition", None, name):
        cluster.api.patch("CustomResourceDefinition", None, name, {"spec": spec})
    else:
        crd = {"kind": "CustomResourceDefinition", "metadata": {"name": name}, "spec": spec}
        cluster.api.create(crd)

    def served():
        with contextlib.suppress(ApiError):
            return cluster.api.list(kind) is not None

    wait_for(served, f"{plural} to be served")


def grant(lab, kind=KIND, scale_verbs=("get", "patch")):
    """What the chart's extraTargets gives, to the operators of this scenario."""
    plural, groups = f"{kind.lower()}s", {"apiGroups": [API_GROUP]}
    rules = [
        groups | {"resources": [plural], "verbs": ["list", "watch"]},
        groups | {"resources": [f"{plural}/scale"], "verbs": list(scale_verbs)},
    ]
    lab.grant(lab.namespace)
    kept = [r for r in lab.get("Role", lab.namespace)["rules"] if r["apiGroups"] != [API_GROUP]]
    lab.patch("Role", lab.namespace, {"rules": kept + rules})


def target(name, kind=KIND):
    """For scaleTargetRef."""
    return {"apiVersion": API_VERSION, "kind": kind, "name": name}


@contextlib.contextmanager
def rollout(lab, name, replicas=1, kind=KIND, *, template=True, **container):
    """Create one, and while entered keep a ReplicaSet at its replicas, as Argo's controller does.

    Without `template` it names none, like a Rollout with a workloadRef.
    """
    labels = {"app": name, "rollouts-pod-template-hash": "7d4b9c6f5"}
    containers = [{"name": "worker", "image": "example/worker"} | container]
    pods = {"metadata": {"labels": labels}, "spec": {"containers": containers}}
    lab.create(kind, name, {"replicas": replicas} | ({"template": pods} if template else {}))
    owned = f"{name}-7d4b9c6f5"
    spec = {"replicas": replicas, "selector": {"matchLabels": labels}, "template": pods}
    lab.create("ReplicaSet", owned, spec)

    def sync():
        if not (found := lab.get(kind, name)):
            return
        replica_set, wanted = lab.get("ReplicaSet", owned), found["spec"]["replicas"]
        if replica_set["spec"]["replicas"] != wanted:
            lab.patch("ReplicaSet", owned, {"spec": {"replicas": wanted}})
        status = {
            "HPAReplicas": replica_set["status"]["replicas"],
            "selector": f"app={name}",
            "observedGeneration": str(found["metadata"]["generation"]),
        }
        if found.get("status") != status:
            lab.api.patch(kind, lab.namespace, name, {"status": status}, "status")

    def control():
        while not stopped.wait(0.1):
            with contextlib.suppress(ApiError, *UNREACHABLE):
                sync()

    stopped, controller = threading.Event(), threading.Thread(target=control, daemon=True)
    sync()
    controller.start()
    try:
        yield
    finally:
        stopped.set()
        controller.join()
