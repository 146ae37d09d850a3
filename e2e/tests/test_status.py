import json
import sys

import yaml

from e2e.localcluster.container import WORKERSCALER
from e2e.localcluster.processes import Process, free_port


def report(lab, kind, name, **status):
    lab.api.patch(kind, lab.namespace, name, {"status": status}, "status")


def test_scalers_budgets_and_shared_tasks_are_listed_with_totals(lab):
    for name in ("orders", "unread"):
        lab.scaler(name)
    lab.create("ScalingBudget", "gpus", {"limits": {"pods": 8}})
    lab.create("UnitTaskInstance", "encoder-1", {"definitionRef": "encoder"})
    report(lab, "WorkerScaler", "orders", backlog=47, currentReplicas=3, desiredReplicas=5)
    report(lab, "ScalingBudget", "gpus", used={"pods": "3"})
    report(lab, "UnitTaskInstance", "encoder-1", phase="Running", usageRefcount=1, holders=["app"])
    here = ("--lease-namespace", lab.namespace)

    done = lab.cli("status", "-A", *here)
    text = " ".join(done.stdout.split())
    assert f"{lab.namespace} orders Deployment/orders 47 3 5 1 20" in text
    assert "gpus pods 3/8" in text
    assert "encoder-1 encoder Running 1 app" in text
    assert "\x1b" not in text
    assert "The operator is not running" in done.stderr

    data = json.loads(lab.cli("status", "-o", "json", *here).stdout)
    expected = {"scalers": 2, "backlog": 47, "backlogIsLowerBound": True, "desiredReplicas": 5}
    assert expected.items() <= data["totals"].items()
    assert yaml.safe_load(lab.cli("status", "-o", "yaml", *here).stdout) == data


def test_watch_prints_each_change(lab, tmp_path):
    command = [*WORKERSCALER, "status", "-w", "-n", lab.namespace]
    watch = Process([*command, "--lease-namespace", lab.namespace], tmp_path / "out")
    watch.env = lab.cluster.env()
    try:
        watch.start().wait_log("No scalers", timeout=120)
        lab.scaler("orders")
        watch.wait_log("Total: 1 scaler ")
        assert "Deployment/orders" in watch.logs()
    finally:
        watch.kill()


def test_a_context_with_an_exec_plugin_works_and_a_dead_one_is_named(lab, tmp_path):
    config = json.loads(lab.cluster.kubeconfig.read_text())
    version = "client.authentication.k8s.io/v1"
    answer = {"apiVersion": version, "kind": "ExecCredential", "status": config["users"][0]["user"]}
    plugin = {"apiVersion": version, "command": sys.executable}
    config["users"][0]["user"] = {
        "exec": plugin | {"args": ["-c", f"print({json.dumps(answer)!r})"]}
    }
    server = f"https://127.0.0.1:{free_port()}"
    config["clusters"].append({"name": "dead", "cluster": {"server": server}})
    config["contexts"].append({"name": "dead", "context": {"cluster": "dead", "user": "local"}})
    path = tmp_path / "config"
    path.write_text(json.dumps(config | {"current-context": "dead"}))
    lab.scaler("orders")

    def status(*flags):
        here = ("-n", lab.namespace, "--lease-namespace", lab.namespace)
        return lab.cluster.run(*WORKERSCALER, "status", *here, *flags, kubeconfig=path, check=False)

    assert "Deployment/orders" in status("--context", "local").stdout
    dead = status()
    assert dead.returncode == 1
    assert dead.stderr.startswith(f"workerscaler: can't reach the cluster at {server}: ")
