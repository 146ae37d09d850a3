"""Short ways to write KEDA's manifests."""

import base64

from workerscaler.keda.convert import convert_all

PASSWORD = "hunter2"
PAUSED = "autoscaling.keda.sh/paused"
AUTH = {"name": "auth"}


def manifest(kind, name, namespace="shop", **body):
    return {"kind": kind, "metadata": {"name": name, "namespace": namespace}, **body}


def trigger(kind="redis-streams", auth=None, **metadata):
    usual = {"address": "r.shop:6379", "stream": "s", "consumerGroup": "g"}
    return {"type": kind, "metadata": usual | metadata, "authenticationRef": auth}


def listed(name="jobs", kind="redis", auth=None, **metadata):
    return trigger(kind, auth, stream=None, consumerGroup=None, listName=name, **metadata)


def cron(start="0 8 * * *", end="0 18 * * *", **metadata):
    usual = {"start": start, "end": end, "timezone": "Europe/Paris", "desiredReplicas": "4"}
    return {"type": "cron", "metadata": usual | metadata}


def scaled(*triggers, annotations=None, **spec):
    spec = {"scaleTargetRef": {"name": "worker"}, "triggers": list(triggers or [trigger()])} | spec
    found = manifest("ScaledObject", "orders", spec=spec)
    found["metadata"]["annotations"] = annotations
    return found


def worker(*containers, **env):
    plain = {"name": "main", "env": [{"name": key, "value": value} for key, value in env.items()]}
    pod = {"containers": list(containers or [plain])}
    return manifest("Deployment", "worker", spec={"template": {"spec": pod}})


def authentication(kind="TriggerAuthentication", **keys):
    refs = [{"parameter": name, "name": "login", "key": key} for name, key in keys.items()]
    namespace = "shop" if kind == "TriggerAuthentication" else None
    return manifest(kind, "auth", namespace, spec={"secretTargetRef": refs})


def secret(**data):
    encoded = {key: base64.b64encode(value.encode()).decode() for key, value in data.items()}
    return manifest("Secret", "login", data=encoded)


def hpa(**behavior):
    return {"advanced": {"horizontalPodAutoscalerConfig": {"behavior": behavior}}}


def convert(*objects):
    [outcome] = convert_all(list(objects))
    assert PASSWORD not in repr(outcome)
    return outcome.scaler and outcome.scaler["spec"], "\n".join(outcome.notes)
