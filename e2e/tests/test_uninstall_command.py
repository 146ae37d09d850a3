from e2e.localcluster.container import WORKERSCALER
from e2e.localcluster.operator_process import Operator
from e2e.localcluster.processes import Process
from workerscaler.api.base import FINALIZER

OTHERS = "example.com/keep"


def finalizers(lab, name):
    return lab.get("WorkerScaler", name)["metadata"].get("finalizers", [])


def test_it_refuses_while_the_operator_runs_and_can_wait_for_it_to_stop(lab, tmp_path):
    for name in ("orders", "shared"):
        lab.scaler(name)
    # It leads, and leaves these scalers alone, as one of release 0.1.0 would.
    scope = ("--namespace", "kube-public", "--lease-namespace", lab.namespace)
    lab.operators.append(operator := Operator(lab.cluster, *scope).start())
    lab.patch("WorkerScaler", "orders", {"metadata": {"finalizers": [FINALIZER]}})
    lab.patch("WorkerScaler", "shared", {"metadata": {"finalizers": [OTHERS, FINALIZER]}})
    operator.wait_log("leading, with Lease")

    refused = lab.cli("uninstall", "--namespace", lab.namespace)
    assert refused.returncode == 1
    assert "the operator is still running" in refused.stderr
    assert finalizers(lab, "orders") == [FINALIZER]

    flags = ["--namespace", lab.namespace, "--lease-namespace", lab.namespace, "--wait", 300]
    waiting = Process([*WORKERSCALER, "uninstall", *flags], tmp_path / "out", lab.cluster.env())
    try:
        waiting.start().wait_log("checking", timeout=120)
        operator.stop()
        assert waiting.popen.wait(120) == 0, waiting.logs()
    finally:
        waiting.kill()
    assert finalizers(lab, "orders") == []
    assert finalizers(lab, "shared") == [OTHERS]


def test_the_lease_of_a_dead_operator_whose_clock_was_ahead_is_no_obstacle(lab):
    ahead = "2999-01-01T00:00:00.000000Z"
    lab.create(
        "Lease", "old", {"holderIdentity": "x", "leaseDurationSeconds": 1, "renewTime": ahead}
    )
    lab.scaler("orders")
    lab.patch("WorkerScaler", "orders", {"metadata": {"finalizers": [FINALIZER]}})
    lab.delete("WorkerScaler", "orders")

    lease = ("--lease-namespace", lab.namespace, "--lease-name", "old")
    done = lab.cli("uninstall", "--namespace", lab.namespace, *lease)
    assert "removed the finalizer from 1 WorkerScaler" in done.stdout
    assert lab.get("WorkerScaler", "orders") is None
