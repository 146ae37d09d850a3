"""`workerscaler worker` and `workerscaler produce`, as processes and as users mistype them."""

import pytest

from e2e.localcluster.processes import free_port, http_get, wait_for
from workerscaler.api.consumers import RETURNED
from workerscaler.cli import main

SLEEP = "workerscaler.worker.samples:sleep"


def test_sigterm_drains_and_the_probes_follow(launch, redis_server, source, metrics, tmp_path):
    client, port, gate = redis_server.client(), free_port(), tmp_path / "gate"
    listen = f"127.0.0.1:{port}"
    worker = launch("worker", "handlers:gated", *source, "--listen", listen, POD_NAME="pod-7")
    wait_for(lambda: http_get(port, "/readiness")[0] == 200)
    wait_for(lambda: metrics(port).get(("state", "online")))
    client.xadd("jobs", {"gate": str(tmp_path)})
    wait_for(lambda: metrics(port)["tasks_total", "succeeded"] == 1)
    assert metrics(port)["run_seconds_count",] == metrics(port)["wait_seconds_count",] == 1

    client.xadd("jobs", {"gate": str(gate)})
    worker.wait_log("began", times=2)
    assert metrics(port)["state", "busy"] == 1
    assert client.xinfo_consumers("jobs", "g")[0]["name"].startswith("pod-7#")
    worker.popen.terminate()
    wait_for(lambda: http_get(port, "/readiness")[0] == 503)
    assert (http_get(port, "/health")[0], metrics(port)["state", "draining"]) == (200, 1)
    gate.touch()
    assert worker.popen.wait(60) == 0
    assert client.xpending("jobs", "g")["pending"] == 0
    assert client.xinfo_consumers("jobs", "g") == []


def test_a_hung_thread_does_not_outlast_the_grace_period(launch, redis_server, source, tmp_path):
    client = redis_server.client()
    client.xadd("jobs", {"gate": str(tmp_path / "never")})
    worker = launch("worker", "handlers:gated", *source, "--grace", "0.1")
    worker.wait_log("began")
    assert worker.stop(grace=60) == 0
    assert client.xpending("jobs", "g")["consumers"] == [{"name": RETURNED, "pending": 1}]


def test_sigterm_while_the_handler_loads_ends_the_worker(launch, source, tmp_path):
    # Short sleeps: Python leaves a signal that comes just before one unhandled until it ends.
    module = "import time\nprint('loading', flush=True)\nwhile True: time.sleep(0.05)"
    (tmp_path / "slow.py").write_text(module)
    worker = launch("worker", "slow:run", *source, PYTHONPATH=str(tmp_path))
    worker.wait_log("loading")
    assert worker.stop(grace=60) == 0


def test_health_fails_when_every_slot_is_stuck(launch, redis_server, source, metrics, tmp_path):
    port = free_port()
    redis_server.client().xadd("jobs", {"gate": str(tmp_path / "never")})
    launch("worker", "handlers:gated", *source, "--timeout", "0.1", "--listen", f"127.0.0.1:{port}")
    wait_for(lambda: http_get(port, "/health")[0] == 503)
    assert metrics(port)["stuck",] == 1


def test_a_killed_workers_task_goes_to_a_peer(launch, redis_server, source, tmp_path):
    entry = redis_server.client().xadd("jobs", {"gate": str(tmp_path / "never")})
    first = launch("worker", "handlers:gated", *source)
    first.wait_log("began")
    first.kill()
    peer = launch("worker", "handlers:gated", *source, "--reclaim-after", "0.2")
    assert peer.wait_log(f"began {entry} on attempt 2") == 1


def test_the_environment_is_enough_and_kubernetes_is_not_loaded(launch, start_redis):
    server = start_redis("user app on >s3cret ~jobs* +@stream +select")
    server.client(db=2).xadd("jobs", {"n": 1})
    settings = {
        "URL": server.url,
        "USERNAME": "app",
        "PASSWORD": "s3cret\n",
        "DATABASE": "2",
        "STREAM": "jobs",
        "GROUP": "g",
        "CONFIG": '{"model": "clip"}',
        "LISTEN": f"127.0.0.1:{free_port()}",
    }
    variables = {f"WORKERSCALER_{name}": value for name, value in settings.items()}
    worker = launch("worker", "handlers:introspect", **variables)
    worker.wait_log("heavy modules")
    assert worker.stop(grace=60) == 0
    assert "config {'model': 'clip'}, heavy modules []" in worker.logs()
    assert "WARNING" not in worker.logs()


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["handlers"], "must be MODULE:FUNCTION"),
        (["handlers.py:gated"], "name the module, not its file: handlers:gated"),
        (["absent:run"], "can't import absent: ModuleNotFoundError"),
        (["handlers:absent"], "module handlers has no absent"),
        (["handlers:needs_two"], "takes one argument"),
        (["handlers:generator"], "is a generator"),
        ([SLEEP, "--config", "[1]"], "must be a JSON object"),
        ([SLEEP, "--url", "http://:hunter2@127.0.0.1"], "--url must be like"),
        ([SLEEP, "--cluster", "127.0.0.1"], "only one of"),
        ([SLEEP, "--sentinel-master", "main"], "go together"),
        ([SLEEP, "--tls-ca", "absent.pem"], "can't read absent.pem"),
        ([SLEEP, "--tls-ca=-----BEGIN hunter2"], "not PEM"),
        ([SLEEP, "--listen", "nowhere"], "HOST:PORT"),
        ([SLEEP, "--username", "app", "--password", "hunter2"], "refused the username or password"),
        ([SLEEP, "--username", "reader", "--password", "pw"], "denies XGROUP CREATE"),
        ([SLEEP, "--stream", "text"], "is not a stream"),
    ],
)
def test_a_mistake_ends_the_worker_with_its_cause(launch, redis_server, source, words, complaint):
    client = redis_server.client()
    client.set("text", "x")
    client.execute_command("ACL", "SETUSER", "reader", "on", ">pw", "~*", "+@read")
    worker = launch("worker", *source, *words)
    assert worker.popen.wait(60) in (1, 2)
    assert complaint in worker.logs()
    assert "Traceback" not in worker.logs()
    assert "hunter2" not in worker.logs()


def test_produced_tasks_suit_the_sample_handler(launch, redis_server, source, capsys):
    client = redis_server.client()
    assert main(["produce", *source[:4], "--count", "2500", "--duration", "0.001..0.002"]) == 0
    assert capsys.readouterr().out == "added 2500 tasks to 'jobs'\n"
    entries = [fields for _, fields in client.xrange("jobs")]
    assert [int(entry["number"]) for entry in entries] == list(range(2500))
    assert all(0.001 <= float(entry["duration"]) <= 0.002 for entry in entries)

    client.xadd("jobs", {"duration": "soon"})
    worker = launch("worker", SLEEP, *source, "--concurrency", "500")
    wait_for(lambda: client.xlen("jobs:dead"))
    assert worker.stop(grace=60) == 0
    assert "stopped: 1 dead, 2500 succeeded" in worker.logs()


def test_produce_holds_back_what_its_rate_does_not_allow_yet(launch, redis_server, source):
    client = redis_server.client()
    producer = launch("produce", *source[:4], "--count", "50", "--rate", "0.001")
    assert wait_for(lambda: client.xlen("jobs")) == 1
    assert producer.alive


def test_produce_names_an_unreachable_redis(capsys):
    assert main(["produce", "--url", f"redis://127.0.0.1:{free_port()}", "--stream", "s"]) == 1
    assert "is unreachable: connection refused" in capsys.readouterr().err
