"""Scalers on lists and sorted sets. The timer is slow here, so only a wake can scale up."""

import time

import pytest

from e2e.localcluster.api import ApiError
from workerscaler.api.conditions import condition

SLOW = ("--sync-period", 3600)
RECONCILES = "workerscaler_reconcile_seconds_count"


def queue_scaler(lab, name, *queues, **spec):
    lab.deployment(name, 0)
    lab.scaler(name, **{"streams": None, "queues": queues, "minReplicas": 0} | spec)


@pytest.mark.parametrize("rights", ["+@all", "+@read"])
def test_a_push_wakes_a_scaler_and_a_stream_beside_the_list_adds_up(lab, rights):
    lab.redis.execute_command("ACL", "SETUSER", "scaler", "on", ">word", "~*", rights)
    streams = [{"name": "w", "group": "workers"}]
    url = lab.redis_server.url.replace("//", "//scaler:word@")
    queue_scaler(lab, "w", {"type": "list", "name": "jobs"}, streams=streams, redis={"url": url})
    lab.flood("w", 0)
    lab.operator(*SLOW)
    lab.wait_condition("w", "Ready", "BacklogRead")
    lab.redis.rpush("jobs", *range(30))
    lab.wait_replicas("w", 3)
    lab.flood("w", 20)
    lab.wait_replicas("w", 5)
    assert lab.redis.llen("jobs") == 30
    explained = lab.cli("explain", "w", "--lease-namespace", lab.namespace).stdout
    assert "list queue 'jobs'" in explained


def test_a_job_that_falls_due_wakes_a_pod_and_one_due_next_week_none(lab):
    lab.redis.zadd("later", {"next week": time.time() + 7 * 86400})
    queue_scaler(lab, "w", {"type": "due", "name": "later"})
    lab.operator(*SLOW)
    lab.wait_condition("w", "Ready", "BacklogRead")
    assert (lab.status("w")["backlog"], lab.replicas("w")) == (0, 0)
    due_at = time.time() + 3
    lab.redis.zadd("later", {"soon": due_at})
    lab.wait_replicas("w", 1)
    assert time.time() >= due_at


def test_a_list_that_is_written_without_pause_costs_a_bounded_number_of_reads(lab):
    queue_scaler(lab, "w", {"type": "list", "name": "jobs"})
    operator = lab.operator(*SLOW)
    lab.wait_condition("w", "Ready", "BacklogRead")
    began, before = time.monotonic(), operator.metric(RECONCILES)
    while time.monotonic() - began < 3:
        lab.redis.pipeline(transaction=True).rpush("jobs", "job").lpop("jobs").execute()
    reads = operator.metric(RECONCILES) - before
    assert 0 < reads < 30 + 20 * (time.monotonic() - began)
    assert condition(lab.status("w"), "Ready")["status"] == "True"


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ({"streams": None}, "set streams, queues or both"),
        ({"queues": [{"type": "kafka", "name": "a"}]}, "Unsupported value"),
        ({"queues": [{"type": "rq", "name": "a", "processing": "b"}]}, "only for the type list"),
        ({"queues": [{"type": "rq", "name": "a", "separator": ":"}]}, "only for the type celery"),
    ],
)
def test_a_wrong_queue_is_refused_at_apply(lab, spec, words):
    with pytest.raises(ApiError, match=words):
        lab.scaler("w", **spec)
