"""Making pods busy, and seeing which of them are left."""

from e2e.localcluster.processes import wait_for
from e2e.localcluster.scenario import GROUP, PATIENCE
from workerscaler.kube.pods import COST


def live(lab, name):
    """The pods that are not being removed, each with its deletion cost."""
    return {
        pod["metadata"]["name"]: pod["metadata"].get("annotations", {}).get(COST)
        for pod in lab.pods(name)
        if "deletionTimestamp" not in pod["metadata"]
    }


def settled(lab, name, count, kind="Deployment"):
    """The pods' names, once the workload has this many and its controller sees them all ready."""

    def pods():
        workload, names = lab.get(kind, name), sorted(live(lab, name))
        status = workload["status"]
        counts = [status.get(field, 0) for field in ("replicas", "readyReplicas")]
        current = status.get("observedGeneration") == workload["metadata"]["generation"]
        return (
            current and {workload["spec"]["replicas"], len(names), *counts} == {count} and [names]
        )

    return wait_for(pods, f"{name} to settle at {count} pods", PATIENCE)[0]


def hold(lab, stream, *consumers):
    """Give each consumer a new entry, all at one moment. Returns the ids by consumer."""
    lab.flood(stream, 0)
    with lab.redis.pipeline(transaction=True) as pipeline:
        for consumer in consumers:
            pipeline.xadd(stream, {"for": consumer})
            pipeline.xreadgroup(GROUP, consumer, {stream: ">"}, count=1)
        return dict(zip(consumers, pipeline.execute()[::2], strict=True))


def set_spec(lab, name, **fields):
    """Change a scaler, and wait until its status describes the change."""
    generation = lab.patch("WorkerScaler", name, {"spec": fields})["metadata"]["generation"]
    wait_for(
        lambda: lab.status(name).get("observedGeneration") == generation,
        f"{name} to notice {fields}",
        PATIENCE,
    )


def rise_and_fall(lab, name="jobs"):
    """Only a tick scales down."""
    lab.deployment(name)
    lab.flood(name, 30)
    lab.scaler(name)
    lab.wait_replicas(name, 3)
    lab.redis.delete(name)
    lab.wait_replicas(name, 1)
