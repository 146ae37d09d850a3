import io
import json
from pathlib import Path

import pytest
import yaml

from workerscaler.cli import main

SAMPLE = (Path(__file__).parents[1] / "keda" / "orders.yaml").read_text(encoding="utf-8")
AS_LIST = {"apiVersion": "v1", "kind": "List", "items": list(yaml.safe_load_all(SAMPLE))}


@pytest.fixture
def run(monkeypatch, capsys):
    def run(data, *flags):
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(data)))
        return main(["import-keda", "-", *flags]), *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    "data",
    [
        SAMPLE.encode(),
        SAMPLE.replace("\n", "\r\n").encode("utf-8-sig"),
        SAMPLE.encode("utf-16"),
        yaml.safe_dump(AS_LIST).encode(),
        json.dumps(AS_LIST, indent="\t").encode(),
    ],
    ids=["plain", "windows", "utf-16", "list", "json"],
)
def test_scalers_go_to_standard_output_and_notes_to_standard_error(run, data):
    code, out, err = run(data, "--dry-run")
    assert code == 0
    assert yaml.safe_load(out)["spec"] == {
        "scaleTargetRef": {"kind": "Deployment", "name": "worker"},
        "redis": {
            "url": "rediss://redis.shop.svc:6380/0",
            "passwordSecretRef": {"name": "redis-login", "key": "password"},
        },
        "streams": [{"name": "commandes-reçues", "group": "packers"}],
        "tasksPerPod": 10,
        "minReplicas": 0,
        "maxReplicas": 20,
        "scaleToZero": {"afterSeconds": 120},
        "dryRun": True,
    }
    assert err.startswith("ScaledObject shop/orders:\n  changed: ")


def test_one_failure_sets_the_exit_code_and_keeps_the_rest(run):
    code, out, err = run(f"{SAMPLE}---\n{SAMPLE}".encode())
    assert code == 1
    assert yaml.safe_load(out)["metadata"] == {"name": "orders", "namespace": "shop"}
    assert "not converted: it is in the input twice" in err


def test_a_trigger_that_is_lost_has_an_exit_code_of_its_own(run):
    code, out, err = run(SAMPLE.replace("triggers:", "triggers:\n    - type: cpu").encode())
    assert code == 3
    assert yaml.safe_load(out)["kind"] == "WorkerScaler"
    assert "to do: spec.triggers[0], of type cpu" in err


@pytest.mark.parametrize("name", ["1e3", "y", "0o17", "089", "on"])
def test_a_name_that_kubectl_would_read_as_a_number_or_boolean_is_quoted(run, name):
    _, out, _ = run(SAMPLE.replace("packers", f'"{name}"').encode())
    assert f"group: '{name}'" in out


@pytest.mark.parametrize(
    ("data", "cause"),
    [(b"", "found no ScaledObject"), (b'password: "hunter2\n', "not valid YAML")],
)
def test_bad_input_is_named(run, data, cause):
    code, out, err = run(data)
    assert (code, out) == (1, "")
    assert cause in err
    assert "hunter2" not in err
