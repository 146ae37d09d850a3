"""What deployment tools make of our statuses: Helm's kstatus, and Argo CD's Lua."""

import json
import subprocess

import pytest
import yaml

from e2e.localcluster import tools
from e2e.localcluster.processes import wait_for
from e2e.tests.holding import hold, settled
from e2e.tests.unit_tasks import UnitTasks
from workerscaler.api.conditions import condition
from workerscaler.api.crds import KINDS

CHECKS = yaml.safe_load((tools.ROOT / "manifests/argocd/health.yaml").read_text())["data"]


def lua_of(value):
    if isinstance(value, dict):
        return "{" + ",".join(f"[{lua_of(k)}]={lua_of(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "{" + ",".join(map(lua_of, value)) + "}"
    return "nil" if value is None else json.dumps(value, ensure_ascii=False)


@pytest.fixture
def argo(require):
    """Argo CD runs Lua 5.1, and leaves out most of its library, `string` included."""
    lua = require(tools.optional("lua"), "lua")

    def health(obj):
        script = CHECKS[f"resource.customizations.health.workerscaler.io_{obj['kind']}"]
        program = (
            f"local check = assert(loadstring([==[{script}]==]))\n"
            f"local found = setfenv(check, {{obj = {lua_of(obj)}, ipairs = ipairs}})()\n"
            "io.write(found.status, ' ', found.message)"
        )
        done = subprocess.run([lua, "-"], input=program, capture_output=True, text=True)
        assert not done.stderr
        return done.stdout

    return health


def told(kind, *conditions, seen=2):
    listed = [dict(zip(("type", "status", "reason"), c.split(), strict=True)) for c in conditions]
    status = {"observedGeneration": seen, "conditions": listed}
    return {"kind": kind, "metadata": {"generation": 2}, "status": status}


@pytest.mark.parametrize(
    ("obj", "health"),
    [
        ({"kind": "WorkerScaler", "metadata": {"generation": 1}}, "Progressing"),
        (told("WorkerScaler", "Ready True BacklogRead", seen=1), "Progressing"),
        (told("WorkerScaler", "Ready True BacklogRead"), "Healthy"),
        (told("WorkerScaler", "Ready False RedisUnreachable"), "Degraded"),
        (told("WorkerScaler", "Ready True Paused"), "Suspended"),
        (told("ScalingBudget", "Ready False BudgetTooSmall"), "Degraded"),
        (told("AppInstance", "Ready False Deploying"), "Progressing"),
        (told("AppInstance", "Ready False DefinitionNotFound"), "Degraded"),
        (told("UnitTaskInstance", "Ready True Available", seen=None), "Healthy"),
    ],
)
def test_argo_cd_health(argo, obj, health):
    assert argo(obj).split()[0] == health


def test_every_kind_with_a_status_has_a_check():
    assert {key.rpartition("_")[2] for key in CHECKS} == {k.name for k in KINDS if k.status}


def test_a_stall_fails_no_release_unless_the_old_name_is_asked_for(lab, argo, tmp_path):
    lab.deployment("w")
    (pod,) = settled(lab, "w", 1)
    hold(lab, "w", pod[:-5] + ("bbbbb" if pod.endswith("ccccc") else "ccccc"))
    lab.create("ScalingBudget", "pods", {"limits": {"pods": 5}})
    lab.scaler("w", budget={"name": "pods"})
    scene = UnitTasks(lab)
    scene.define()
    scene.app("app")
    operator = lab.operator("--stall-seconds", 0.1)
    lab.wait_condition("w", "WorkStalled", "ConsumersGone")
    lab.wait_condition("pods", "Ready", "MinimumsFit", "ScalingBudget")
    scene.wait_ready("app")
    assert not condition(lab.status("w"), "Stalled")

    # A user's chart that takes over one object of each kind.
    objects = [obj for kind in KINDS for obj in lab.api.list(kind.name, lab.namespace)]
    assert len(objects) == len(KINDS)
    (tmp_path / "app/templates").mkdir(parents=True)
    (tmp_path / "app/Chart.yaml").write_text("{apiVersion: v2, name: app, version: 1.0.0}")
    for obj in objects:
        manifest = {key: obj[key] for key in ("apiVersion", "kind", "spec")}
        manifest["metadata"] = {"name": obj["metadata"]["name"]}
        (tmp_path / f"app/templates/{obj['kind']}.yaml").write_text(yaml.safe_dump(manifest))
        assert "status" not in obj or argo(obj).startswith("Healthy")
    assert "ConsumersGone" in argo(lab.get("WorkerScaler", "w"))

    def upgrade(timeout):
        flags = ("--install", "--take-ownership", "--wait", f"--timeout={timeout}s")
        return lab.cluster.helm(
            "upgrade", "app", tmp_path / "app", "-n", lab.namespace, *flags, check=False
        )

    assert (done := upgrade(120)).returncode == 0, done.stderr
    operator.stop()
    lab.operator("--stall-seconds", 0.1, "--stalled-condition")
    lab.wait_condition("w", "Stalled", "ConsumersGone")
    wait_for(lambda: condition(lab.status("w"), "WorkStalled")["status"] == "True")
    assert "Failed" in upgrade(10).stderr
