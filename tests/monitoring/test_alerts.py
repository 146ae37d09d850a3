"""The chart's alerts, under promtool. Each series has one sample a minute."""

import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

RULES = Path(__file__).parents[2] / "charts" / "workerscaler" / "files" / "alerts.yaml"
SCALER = {"namespace": "shop", "name": "orders"}
SERVED = {"served_namespace": "shop"}
ON, OFF = "1x60", "0x60"


def series(metric, values, **labels):
    pairs = ",".join(f'{key}="{value}"' for key, value in labels.items())
    return {"series": f"workerscaler_{metric}{{{pairs}}}", "values": values}


def scaler(metric, values, **labels):
    return series(metric, values, **SCALER, **labels)


def full(replicas, lag):
    return [scaler("replicas", replicas), scaler("max_replicas", "9x60"), scaler("lag", lag)]


def leaders(*values):
    return [series("leader", one, job="operator", pod=n) for n, one in enumerate(values)]


FAILOVER = [
    scaler("ready", "0 0 0 stale", reason="RedisUnreachable", pod="old"),
    scaler("ready", "_ _ _ 0x60", reason="RedisAuthFailed", pod="new"),
]
# The alert, the minute at which it starts, its labels, and the input.
FIRING = [
    ("RedisUnreadable", 5, SCALER, FAILOVER),
    ("NotReady", 15, SCALER, [scaler("ready", OFF, reason="TargetConflict")]),
    ("Stalled", 10, SCALER, [scaler("stalled", ON, reason="PodsCrashing")]),
    ("AtMaximum", 30, SCALER, full("9x60", ON)),
    ("OldEntries", 21, SCALER, [scaler("oldest_waiting_seconds", "0+60x60")]),
    ("NamespaceUnwatched", 10, SERVED, [series("namespace_watched", OFF, **SERVED)]),
    ("NoLeader", 2, {"job": "operator"}, leaders(OFF, OFF)),
    ("NoLeader", 2, {}, []),
]
QUIET = {
    "a group that doesn't exist yet": [scaler("ready", ON, reason="GroupNotFound")],
    "a short outage": [scaler("ready", "0 0 0 stale", reason="RedisUnreachable")],
    "progress": [scaler("stalled", OFF, reason="Progressing")],
    "at the maximum with nothing waiting": full("9x60", OFF),
    "below the maximum": full("8x60", ON),
    "a short wait": [scaler("oldest_waiting_seconds", "600x60")],
}


@pytest.fixture
def check(tmp_path, require):
    promtool = require(shutil.which("promtool"), "promtool")

    def check(inputs, expected):
        """`expected` maps each minute to the labels of the alerts that fire then."""
        query = 'count without (alertstate, severity) (ALERTS{alertstate="firing"})'
        moments = [
            {
                "expr": query,
                "eval_time": f"{minute}m",
                "exp_samples": [{"labels": labels, "value": 1} for labels in firing],
            }
            for minute, firing in expected.items()
        ]
        test = {"interval": "1m", "input_series": inputs, "promql_expr_test": moments}
        (tmp_path / "test.yaml").write_text(
            yaml.safe_dump({"rule_files": [str(RULES)], "tests": [test]})
        )
        command = [promtool, "test", "rules", tmp_path / "test.yaml"]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr

    return check


@pytest.mark.parametrize(("alert", "minute", "labels", "inputs"), FIRING)
def test_an_alert_fires_alone_and_no_sooner_than_it_should(check, alert, minute, labels, inputs):
    labels = labels | {"alertname": f"WorkerScaler{alert}"}
    text = "{" + ",".join(f'{key}="{value}"' for key, value in labels.items()) + "}"
    running = [] if alert == "NoLeader" else leaders(ON, OFF)
    check(inputs + running, {minute - 1: [], minute: [text]})


@pytest.mark.parametrize("case", QUIET)
def test_ordinary_life_raises_no_alert(check, case):
    check(QUIET[case] + leaders("1 1 0x60", "0 0 0 1x60"), {minute: [] for minute in range(50)})


def test_every_alert_is_tested_and_documented():
    names = {rule["alert"] for rule in yaml.safe_load(RULES.read_text())["groups"][0]["rules"]}
    assert names == {f"WorkerScaler{alert}" for alert, *_ in FIRING}
    manual = (RULES.parents[3] / "docs" / "observability.md").read_text()
    assert [name for name in names if f"| `{name}` |" not in manual] == []
