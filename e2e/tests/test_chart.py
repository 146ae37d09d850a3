"""The chart's life with real Helm. The operator's pods run under the chart's own account."""

import json
import shutil

import pytest

from e2e.localcluster import released
from e2e.localcluster.api import ApiError
from e2e.localcluster.cluster import Cluster
from e2e.localcluster.processes import wait_for
from e2e.localcluster.scenario import Scenario
from e2e.localcluster.tools import CHART
from e2e.tests import rollouts
from workerscaler.api.base import FINALIZER
from workerscaler.api.conditions import condition

SYSTEM = "operators"
ACCOUNT = f"system:serviceaccount:{SYSTEM}:workerscaler"
pytestmark = pytest.mark.timeout(900)


@pytest.fixture
def bare(tmp_path):
    """A cluster without the CRDs, and a namespace that admits only restricted pods."""
    with Cluster(tmp_path, crds=False) as cluster:
        labels = {"pod-security.kubernetes.io/enforce": "restricted"}
        cluster.api.create({"kind": "Namespace", "metadata": {"name": SYSTEM, "labels": labels}})
        yield cluster
        for log in cluster.folder.glob("pod-*.log"):
            print(f"--- {log.name}\n{log.read_text()[-5000:]}")


def helm(cluster, action, *options):
    cluster.helm(action, "workerscaler", *options, "-n", SYSTEM, "--wait", "--timeout=280s")


def may(cluster, user, verb, resource, namespace):
    command = ("auth", "can-i", verb, resource, "-n", namespace, "--as", user)
    return cluster.kubectl(*command, check=False).stdout.strip() == "yes"


def ready_replicas(cluster):
    return cluster.api.get("Deployment", SYSTEM, "workerscaler")["status"].get("readyReplicas")


def operator_image(cluster):
    pod = cluster.api.get("Deployment", SYSTEM, "workerscaler")["spec"]["template"]["spec"]
    return pod["containers"][0]["image"]


def scale_orders(lab):
    lab.deployment("orders")
    lab.scaler("orders")
    lab.flood("orders", 47)
    lab.wait_replicas("orders", 5)


def finalizers(lab, name="orders"):
    return lab.get("WorkerScaler", name)["metadata"].get("finalizers", [])


def older_chart(folder):
    """A copy of the chart from before WorkerScalers had `dryRun`."""
    crd = shutil.copytree(CHART, folder) / "templates/crds/workerscalers.workerscaler.io.yaml"
    crd.write_text(crd.read_text().replace(" dryRun:", " rehearse:"))
    return folder


def accepts_dry_run(lab):
    try:
        return lab.scaler("trial", dryRun=True)
    except ApiError as error:
        assert "spec.dryRun" in str(error)
        return None


def test_install_upgrade_and_uninstall(bare, redis_server, tmp_path):
    helm(bare, "install", older_chart(tmp_path / "older"))
    wait_for(lambda: ready_replicas(bare) == 2, "both replicas")  # one slow probe makes it 1
    lab = Scenario(bare, redis_server)
    scale_orders(lab)
    wait_for(lambda: any(e["reason"] == "ScaledUp" for e in lab.events("orders")), "the Event")
    assert not accepts_dry_run(lab)

    helm(bare, "upgrade", CHART, "--set=settings.logFormat=json")
    wait_for(lambda: accepts_dry_run(lab), "the new CRD")
    lab.flood("orders", 30)
    lab.wait_replicas("orders", 8)
    logs = ("logs", "-n", SYSTEM, "-l", "app.kubernetes.io/name=workerscaler", "--tail=-1")
    wait_for(lambda: '"leading, with' in bare.kubectl(*logs, check=False).stdout, "a JSON log")

    spec = lab.get("WorkerScaler", "orders")["spec"]
    helm(bare, "uninstall")
    wait_for(lambda: not bare.api.list("Pod", SYSTEM), "the pods to go")
    wait_for(lambda: "workerscaler" not in bare.kubectl("get", "clusterroles").stdout, "the roles")
    assert lab.get("WorkerScaler", "orders")["spec"] == spec
    assert lab.replicas("orders") == 8
    lab.delete("WorkerScaler", "orders")
    assert lab.get("WorkerScaler", "orders") is None


def test_an_upgrade_from_the_last_release_keeps_the_replicas_and_leaves_no_finalizer(
    bare, redis_server, tmp_path, require
):
    release = require(released.unpack(tmp_path / "released"), "the history of the last release")
    code = json.dumps([{"name": "PYTHONPATH", "value": str(release / "operator")}])
    values = ("--set", "uninstallHook.enabled=true,settings.syncPeriod=1")
    helm(bare, "install", release / "charts/workerscaler", *values, "--set-json", f"env={code}")
    lab = Scenario(bare, redis_server)
    scale_orders(lab)
    lab.wait_condition("orders", "Stalled", "Progressing")
    lab.scaler("leaving")
    for name in ("orders", "leaving"):
        wait_for(lambda name=name: finalizers(lab, name) == [FINALIZER], "the old finalizer")
    lab.patch("WorkerScaler", "leaving", {"metadata": {"finalizers": [FINALIZER, "a.test/keep"]}})
    lab.delete("WorkerScaler", "leaving")
    spec, image = lab.get("WorkerScaler", "orders")["spec"], operator_image(bare)

    with bare.api.watch("Deployment", lab.namespace) as watch:
        helm(bare, "upgrade", CHART, "--reset-then-reuse-values", "--set-json", "env=[]")
        lab.wait_condition("orders", "WorkStalled", "Progressing")
        wait_for(lambda: len(bare.api.list("Pod", SYSTEM)) == 2, "the old pods to go")
        wait_for(lambda: not finalizers(lab), "the finalizer to go")
    assert {obj["spec"]["replicas"] for _, obj in watch.events} <= {5}
    assert operator_image(bare) != image, "or an upgrade with no new values would change no pod"
    spec["scaleTargetRef"]["apiVersion"] = "apps/v1"  # a default that the new CRD shows
    assert (lab.replicas("orders"), lab.get("WorkerScaler", "orders")["spec"]) == (5, spec)
    assert not condition(lab.status("orders"), "Stalled")
    assert finalizers(lab, "leaving") == ["a.test/keep"]

    helm(bare, "uninstall")
    bare.api.delete("Namespace", None, lab.namespace)
    wait_for(lambda: lab.get("WorkerScaler", "orders") is None, "the scaler to go", 120)


def test_listed_namespaces_and_user_roles(bare, redis_server):
    served, other = Scenario(bare, redis_server), Scenario(bare, redis_server)
    values = f"namespaces={{{served.namespace}}},replicas=1,networkPolicy.enabled=true"
    values += f",extraTargets[0].apiGroup={rollouts.API_GROUP},extraTargets[0].resource=rollouts"
    helm(bare, "install", CHART, "--set", values)
    rollouts.install(bare)
    with rollouts.rollout(served, "video"):
        served.flood("video", 25)
        served.scaler("video", scaleTargetRef=rollouts.target("video"))
        served.wait_replicas("video", 3, rollouts.KIND)
    assert not may(bare, ACCOUNT, "patch", f"rollouts.{rollouts.API_GROUP}", served.namespace)
    other.deployment("orders")
    other.scaler("orders")
    scale_orders(served)
    assert (other.replicas("orders"), other.status("orders")) == (1, {})
    assert may(bare, ACCOUNT, "get", "secrets", served.namespace)
    assert not may(bare, ACCOUNT, "list", "secrets", served.namespace)
    assert not may(bare, ACCOUNT, "get", "secrets", other.namespace)
    assert not may(bare, ACCOUNT, "get", "secrets", SYSTEM)

    for role in ("view", "edit", "admin"):
        bare.kubectl("create", "rolebinding", role, "--clusterrole", role, "--user", role)
    wait_for(lambda: may(bare, "view", "list", "workerscalers", "default"), "view")
    wait_for(lambda: may(bare, "edit", "create", "workerscalers", "default"), "edit")
    wait_for(lambda: may(bare, "admin", "create", "scalingbudgets", "default"), "admin")
    assert not may(bare, "view", "create", "workerscalers", "default")
    assert not may(bare, "edit", "create", "scalingbudgets", "default")
    assert not may(bare, "admin", "create", "unittaskinstances", "default")

    helm(bare, "uninstall")
    assert finalizers(served) == []
