"""Workers behind Sentinel, in a Cluster, and over TLS."""

import pytest

from e2e.localcluster.certificates import Authority
from e2e.localcluster.processes import free_port, wait_for
from e2e.localcluster.redis_topologies import RedisCluster, SentinelGroup
from workerscaler.cli import main

WORKER = ("worker", "workerscaler.worker.samples:sleep", "--stream", "jobs", "--group", "g")


def worked_off(client):
    """Whether the group has had the stream's last entry, and nothing is pending."""
    last = client.xinfo_stream("jobs")["last-generated-id"]
    groups = client.xinfo_groups("jobs")
    return [(group["last-delivered-id"], group["pending"]) for group in groups] == [(last, 0)]


def produce(*where):
    assert main(["produce", "--stream", "jobs", "--count", "3", "--duration", "0", *where]) == 0


def test_a_worker_follows_a_sentinel_failover(launch, start_redis):
    group = SentinelGroup(start_redis, password="data", sentinel_password="watch")
    where = ["--sentinel", group.sentinel.address, "--sentinel-master", group.name]
    where += ["--password", "data", "--sentinel-password", "watch"]
    produce(*where)
    worker = launch(*WORKER, *where)
    wait_for(lambda: worked_off(group.client()))
    group.wait_replicated()
    group.master.kill()
    group.fail_over()
    produce(*where)
    wait_for(lambda: worked_off(group.client()))
    assert worker.stop(grace=60) == 0
    assert "stopped: 6 succeeded" in worker.logs()


def test_a_worker_follows_its_slot_and_dead_letters_to_another_node(launch, start_redis):
    cluster = RedisCluster(start_redis)
    dead = next(key for key in "abcd" if cluster.owner(key) is not cluster.owner("jobs"))
    where = ["--cluster", cluster.owner(dead).address]
    produce(*where)
    cluster.client("jobs").xadd("jobs", {"duration": "never"})
    worker = launch(*WORKER, *where, "--dead-letter", dead)
    wait_for(lambda: worked_off(cluster.client("jobs")))
    assert cluster.client(dead).xlen(dead) == 1
    with cluster.migrating("jobs"):
        pass
    produce(*where)
    wait_for(lambda: worked_off(cluster.client("jobs")))
    assert worker.stop(grace=60) == 0
    assert "stopped: 1 dead, 6 succeeded" in worker.logs()


def test_a_worker_settles_its_tasks_in_the_middle_of_a_slot_migration(
    launch, start_redis, tmp_path
):
    cluster, gate = RedisCluster(start_redis), tmp_path / "gate"
    entry = cluster.client("jobs").xadd("jobs", {"gate": str(gate)})
    where = ["--cluster", cluster.owner("jobs").address, "--stream", "jobs", "--group", "g"]
    worker = launch("worker", "handlers:gated", *where, "--reclaim-after", "0.4")
    worker.wait_log("began")
    with cluster.migrating("jobs") as run:

        def pending():
            return run(b"XPENDING", "jobs", "g", "-", "+", 1)  # as bytes, redis-py leaves it raw

        ((_, consumer, _, _),) = pending()
        run("XCLAIM", "jobs", "g", consumer, 0, entry, "IDLE", 10**6, "JUSTID")
        wait_for(lambda: pending()[0][2] < 10**6, "a heartbeat")
        late = launch("worker", "handlers:gated", *where)
        wait_for(lambda: "online" in late.logs() or "is moving" in late.logs() or not late.alive)
        gate.touch()
        wait_for(lambda: not pending())
    late.wait_log("online")
    assert (worker.stop(grace=60), late.stop(grace=60)) == (0, 0)
    assert "stopped: 1 succeeded" in worker.logs()


@pytest.mark.parametrize("form", ["files", "text"])
def test_mutual_tls(launch, start_redis, tmp_path, form):
    authority, port = Authority(tmp_path), free_port()
    client = start_redis(*authority.redis_settings(port, mutual=True), flavour="redis7").client()
    client.xadd("jobs", {"duration": 0})
    paths = zip(("CA", "CERT", "KEY"), (authority.certificate, *authority.issue("w")), strict=True)
    variables = {
        f"WORKERSCALER_TLS_{name}": str(path) if form == "files" else path.read_text()
        for name, path in paths
    }
    worker = launch(*WORKER, "--url", f"redis://127.0.0.1:{port}", **variables)
    wait_for(lambda: worked_off(client))
    assert worker.stop(grace=60) == 0


def test_a_worker_waits_while_its_server_is_a_replica(launch, redis_server):
    client = redis_server.client()
    worker = launch(*WORKER, "--url", redis_server.url)
    worker.wait_log("online")
    client.replicaof("127.0.0.1", free_port())
    wait_for(lambda: "errorstat_READONLY" in client.info("errorstats"))
    client.replicaof("NO", "ONE")
    client.xadd("jobs", {"duration": 0})
    wait_for(lambda: worked_off(client))
    assert worker.stop(grace=60) == 0
