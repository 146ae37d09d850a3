"""`import-keda --check`, on real servers."""

import re
from datetime import UTC, datetime, timedelta

import pytest
import rq
import yaml

from e2e.localcluster.certificates import Authority
from e2e.localcluster.processes import free_port
from e2e.localcluster.redis_topologies import RedisCluster, SentinelGroup
from tests.keda.manifests import (
    AUTH,
    PASSWORD,
    PAUSED,
    authentication,
    cron,
    listed,
    scaled,
    secret,
    trigger,
)
from workerscaler.cli import main


@pytest.fixture
def check(tmp_path, capsys):
    def run(*objects, flags=("--check",)):
        (tmp_path / "keda.yaml").write_text(yaml.safe_dump_all(objects))
        code = main(["import-keda", str(tmp_path / "keda.yaml"), *flags])
        out, err = capsys.readouterr()
        assert yaml.safe_load(out)["kind"] == "WorkerScaler"
        assert PASSWORD not in out + err
        return code, err

    return run


def row(text, label):
    [line] = [line.strip() for line in text.splitlines() if line.startswith(f"    {label}")]
    return re.split(" {3,}", line)[1:]


def test_redis_is_left_alone_unless_asked(check, redis_server):
    client = redis_server.client()
    before = client.info("stats")["total_connections_received"]
    assert check(scaled(listed(address=redis_server.address)), flags=())[0] == 0
    assert client.info("stats")["total_connections_received"] == before


def test_due_jobs_that_keda_misses_show_side_by_side(check, redis_server):
    queue = rq.Queue("mail", connection=redis_server.client(decode_responses=False))
    queue.enqueue("os.getpid")
    for _ in range(4):
        queue.enqueue_at(datetime.now(UTC) - timedelta(minutes=1), "os.getpid")
    code, text = check(scaled(listed(queue.key, address=redis_server.address, listLength="2")))
    assert code == 0
    assert row(text, "rq queue") == ["1", "5 (5 waiting, 0 held)"]
    assert row(text, "replicas") == ["1", "3"]


OPEN = cron("0 0 1 1 *", "* * * * *")  # to KEDA, for which an end always comes next
SUM = {"scalingModifiers": {"formula": "a + b", "target": "2"}}
PRODUCT = {"scalingModifiers": {"formula": "a * b", "target": "2"}}


@pytest.mark.parametrize(
    ("activation", "more", "settings", "replicas"),
    [
        ("0", [], {}, ["2", "3"]),
        ("7", [], {}, ["0", "3"]),
        ("13", [], {}, ["0", "0"]),
        ("0", [], {"advanced": SUM}, ["7", "7"]),
        ("0", [], {"advanced": PRODUCT}, ["unknown, with scalingModifiers", "3"]),
        ("0", [{"type": "cpu"}], {}, ["2, or more by cpu", "3"]),
        ("0", [OPEN], {"maxReplicaCount": 3}, ["3", "3"]),
        ("0", [], {"annotations": {f"{PAUSED}-replicas": "9"}}, ["9", "9"]),
        ("0", [], {"annotations": {PAUSED: "true"}}, ["paused", "paused"]),
    ],
)
def test_each_side_follows_its_own_rule(check, redis_server, activation, more, settings, replicas):
    redis_server.client().rpush("a", *range(7))
    redis_server.client().sadd("b", *range(6))
    given = {"address": redis_server.address, "activationListLength": activation}
    triggers = [listed(name, **given) | {"name": name} for name in "ab"]
    assert row(check(scaled(*triggers, *more, **settings))[1], "replicas") == replicas


def test_each_measure_of_a_stream(check, any_redis, fill):
    fill(any_redis.client(), 30, delivered=12).xack("jobs", "crew", "1-0", "2-0")

    def counts(**metadata):
        given = {"address": any_redis.address, "stream": "jobs", "consumerGroup": "crew"}
        text = check(scaled(trigger(**given | metadata)))[1]
        assert ("to do: stream 'jobs' has no group" in text) == ("consumerGroup" in metadata)
        return [cell.split(" (")[0] for cell in row(text, "group")]

    assert counts() == ["10", "28"]
    assert counts(lagCount="5") == ["18" if any_redis.has_lag else "an error", "28"]
    assert counts(consumerGroup=None) == ["30", "30"]
    assert counts(consumerGroup="typo") == ["an error", "30"]
    assert counts(consumerGroup="typo", lagCount="5") == ["30", "30"]


def test_the_login_comes_from_the_input_or_from_flags(check, start_redis):
    server = start_redis(f"requirepass {PASSWORD}")
    server.client(password=PASSWORD, db=2).rpush("jobs", *range(6))
    given = {"address": server.address, "databaseIndex": "2"}
    source = scaled(listed(auth=AUTH, **given)), authentication(password="p")
    unseen = scaled(listed(address=None, addressFromEnv="A", databaseIndex="2", password=PASSWORD))

    for code, text in (
        check(*source, secret(p=PASSWORD)),
        check(*source, flags=["--check", "--password", PASSWORD]),
        check(*source, flags=["--check", "--url", f"redis://:{PASSWORD}@{server.address}"]),
        check(scaled(listed(password=PASSWORD, **given))),
        check(unseen, flags=["--check", "--url", f"redis://{server.address}"]),
    ):
        assert (code, row(text, "replicas")) == (0, ["2", "2"])
    for (code, text), cause in (
        (check(*source), "key p of Secret login: add it, or give --password"),
        (check(*source, secret(p="wrong")), "not checked: RedisAuthFailed"),
        (check(unseen), "or give --url"),
    ):
        assert code == 1
        assert cause in text


@pytest.mark.parametrize("scheme", ["redis", "rediss"])
def test_through_a_forwarded_port_tls_still_verifies_the_triggers_host(
    check, start_redis, tmp_path, scheme
):
    authority, port = Authority(tmp_path), free_port()
    server = start_redis(*authority.redis_settings(port, hosts=["r.shop"]))
    server.client().rpush("jobs", *range(6))
    login = authentication(ca="ca.crt"), secret(**{"ca.crt": authority.certificate.read_text()})
    flags = ["--check", "--url", f"{scheme}://127.0.0.1:{port}"]

    def through(address):
        return check(
            scaled(listed(auth=AUTH, address=address, enableTLS="true")), *login, flags=flags
        )

    assert row(through("r.shop:6379")[1], "replicas") == ["2", "2"]
    code, text = through("other.shop:6379")
    assert code == 1
    assert "certificate" in text
    flags += ["--tls-server-name", "r.shop"]
    assert row(through("other.shop:6379")[1], "replicas") == ["2", "2"]


def test_a_server_that_does_not_answer_fails_the_check_and_not_the_import(check, silent_port):
    source = scaled(listed(address=f"127.0.0.1:{silent_port}"))
    code, text = check(source, flags=["--check", "--redis-timeout", "0.2"])
    assert code == 1
    assert "forward a port and give --url" in text


def test_sentinel_and_cluster(check, start_redis):
    group, cluster = SentinelGroup(start_redis), RedisCluster(start_redis)
    for client, kind, addresses in (
        (group.client(), "redis-sentinel", group.addresses),
        (cluster.client("jobs"), "redis-cluster", cluster.addresses),
    ):
        client.rpush("jobs", *range(11))
        given = listed(kind=kind, address=",".join(addresses), sentinelMaster=group.name)
        assert row(check(scaled(given))[1], "replicas") == ["3", "3"]
