"""One listed namespace that is deleted or forbidden stops no other."""

from e2e.localcluster.processes import wait_for
from e2e.localcluster.scenario import Scenario
from e2e.tests.holding import rise_and_fall
from e2e.tests.unit_tasks import UnitTasks


def watched(operator, namespace):
    return operator.metric("workerscaler_namespace_watched", served_namespace=namespace)


def test_a_deleted_namespace_goes_is_reported_and_is_served_again_when_it_returns(lab):
    with Scenario(lab.cluster, lab.redis_server) as other:
        name = other.namespace
        other.scaler("doomed")
        operator = lab.operator("--namespace", name)
        other.wait_condition("doomed", "Ready", "TargetNotFound")
        wait_for(lambda: operator.metric("workerscaler_timers") == 1, "its timer")
        lab.api.delete("Namespace", None, name)
        wait_for(lambda: not lab.api.get("Namespace", None, name), "the namespace to go", 120)
        operator.wait_log(f"can't watch pods in {name}")
        rise_and_fall(lab, "before")

        operator.stop()
        operator.start().wait_ready()
        rise_and_fall(lab, "after")
        scene = UnitTasks(lab)
        scene.define()
        scene.app("app")
        scene.wait_ready("app")
        assert (watched(operator, lab.namespace), watched(operator, name)) == (1, 0)
        check = lab.cli("check", f"http://127.0.0.1:{operator.port}", "--wait", 0)
        assert (check.returncode, f"in {name}: " in check.stderr) == (1, True), check

        lab.api.create({"kind": "Namespace", "metadata": {"name": name}})
        lab.cluster.wait_namespace(name)
        lab.grant(name)
        rise_and_fall(other)
        assert lab.cli("check", f"http://127.0.0.1:{operator.port}").returncode == 0
        assert watched(operator, name) == 1


def test_a_scaler_whose_pods_may_not_be_watched_holds_still_and_says_so(lab):
    with Scenario(lab.cluster, lab.redis_server) as other:
        lab.grant(other.namespace)
        rules = other.get("Role", lab.namespace)["rules"]
        other.patch(
            "Role", lab.namespace, {"rules": [r for r in rules if r["resources"] != ["pods"]]}
        )
        other.deployment("blind", 4)
        other.scaler("blind")
        lab.operator("--namespace", other.namespace)
        assert (
            "can't watch pods" in other.wait_condition("blind", "Ready", "WatchRefused")["message"]
        )
        rise_and_fall(lab)
        assert other.replicas("blind") == 4
        other.patch("Role", lab.namespace, {"rules": rules})
        other.wait_replicas("blind", 1)
