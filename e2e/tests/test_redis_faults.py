"""Redis fails under a real operator, which holds still, says why, and recovers unaided.

The scale-down window is 0 here, so a single read that is taken for zero would show.
"""

import json

import pytest

from e2e.localcluster.certificates import Authority
from e2e.localcluster.processes import free_port, wait_for
from e2e.localcluster.redis_topologies import (
    PATIENCE,
    SYNC_AT_ONCE,
    RedisCluster,
    SentinelGroup,
    wait_replicated,
)
from e2e.localcluster.scenario import GROUP, STEADY_LEAD

NAME = "orders"
MAXIMUM = 8


class Story:
    """One scaler, and every replica count that its Deployment ever has."""

    def __init__(self, lab, watch):
        self.lab, self._watch = lab, watch

    def begin(self, client, *flags, **spec):
        """With 40 entries waiting on `client`'s server, and so 4 replicas."""
        self.add(client, 40)
        self.start(*flags, **spec)
        self.reaches(4)

    def start(self, *flags, **spec):
        self.lab.deployment(NAME)
        self.lab.scaler(NAME, maxReplicas=MAXIMUM, **spec)
        self.operator = self.lab.operator(*STEADY_LEAD, "--breaker-pause", 1, *flags)

    def add(self, client, entries):
        self.lab.redis = client
        self.lab.flood(NAME, entries)

    def reaches(self, replicas):
        self.lab.wait_replicas(NAME, replicas)
        self.lab.wait_condition(NAME, "Ready", "BacklogRead")

    def fails(self, reason, words=""):
        """Wait for the reason, and then for several more reconciles in which to go wrong."""

        def reported():
            return words in self.lab.wait_condition(NAME, "Ready", reason)["message"]

        wait_for(reported, f"Ready to say {words!r}", PATIENCE)
        self.operator.wait_reconciles(4)

    def breaker_is(self, state, server):
        def seen():
            return self.operator.metric("workerscaler_redis_breaker_open", server=server.address)

        wait_for(lambda: seen() == state, f"the breaker's metric to be {state}", every=0.2)

    def ends(self, client, having_had=(1, 4)):
        """A flood takes the scaler to its maximum, after exactly these counts."""
        self.add(client, 200)
        self.reaches(MAXIMUM)
        wait_for(lambda: self._counts()[-1:] == [MAXIMUM], "the watch to catch up")
        assert self._counts() == [*having_had, MAXIMUM]
        assert "Traceback" not in self.operator.logs()

    def published(self):
        """Everything that the operator has let out."""
        objects = [self.lab.get("WorkerScaler", NAME), *self.lab.events(NAME)]
        return self.operator.logs() + self.operator.http("/metrics")[1] + json.dumps(objects)

    def _counts(self):
        ours = [obj for _, obj in list(self._watch.events) if obj["metadata"]["name"] == NAME]
        counts = [obj["spec"]["replicas"] for obj in ours]
        return [now for before, now in zip([None, *counts], counts, strict=False) if now != before]


@pytest.fixture
def story(lab):
    with lab.api.watch("Deployment", lab.namespace) as watch:
        yield Story(lab, watch)


def finish(client, entries):
    ((_, taken),) = client.xreadgroup(GROUP, "worker", {NAME: ">"}, entries)
    client.xack(NAME, GROUP, *(entry for entry, _ in taken))


def test_redis_is_killed(story, redis_server):
    story.begin(redis_server.client())
    redis_server.client().save()
    redis_server.kill()
    story.fails("RedisUnreachable", "circuit breaker is open")
    story.breaker_is(1, redis_server)

    redis_server.start()
    story.reaches(4)
    story.breaker_is(0, redis_server)
    story.ends(redis_server.client())


def test_redis_is_frozen_while_another_goes_on(story, lab, redis_server, start_redis):
    story.begin(redis_server.client(), "--redis-timeout", 1, "--breaker-failures", 2)
    other = start_redis()
    lab.deployment("other")
    lab.scaler("other", redis={"url": other.url})
    redis_server.freeze()
    story.fails("RedisUnreachable", "no answer within 1 s")
    story.breaker_is(1, redis_server)

    lab.redis = other.client()
    lab.flood("other", 70)
    lab.wait_replicas("other", 7)
    for probe in ("/health", "/readiness"):
        wait_for(lambda probe=probe: story.operator.http(probe)[0] == 200, f"{probe} to pass")
    redis_server.thaw()
    story.ends(redis_server.client())


def test_redis_is_still_loading(story, start_redis):
    # 50 ms for each of 20,000 keys: it loads until the test takes the delay away.
    slowly = ("key-load-delay 50000", "loading-process-events-interval-bytes 1024")
    server = start_redis(*slowly, "rdbcompression no")
    client = server.client()
    client.eval("for i = 1, 20000 do redis.call('SET', i, string.rep('x', 1024)) end", 0)
    story.begin(client, redis={"url": server.url})
    client.save()
    server.kill()
    server.start()
    story.fails("RedisUnreachable", "still loading its data")

    client = server.client()
    client.config_set("key-load-delay", 0)
    wait_for(lambda: not client.info("persistence")["loading"], "Redis to load")
    story.ends(client)


def test_a_sentinel_failover(story, lab, start_redis):
    group = SentinelGroup(start_redis, password="for-data", sentinel_password="for-sentinel")
    lab.secret("login", data="for-data", sentinel="for-sentinel")
    sentinel = {
        "addresses": [f"127.0.0.1:{free_port()}", group.sentinel.address],
        "masterName": group.name,
        "passwordSecretRef": {"name": "login", "key": "sentinel"},
    }
    redis = {"sentinel": sentinel, "passwordSecretRef": {"name": "login", "key": "data"}}
    story.begin(group.client(), redis=redis)
    group.wait_replicated()
    group.master.kill()
    story.fails("RedisUnreachable", group.master.address)

    group.fail_over()
    story.ends(group.client())


def test_a_slot_migration_and_then_a_cluster_failover(story, start_redis):
    cluster = RedisCluster(start_redis)
    story.begin(cluster.client(NAME), redis={"cluster": {"addresses": cluster.addresses}})
    with cluster.migrating(NAME) as on_target:
        on_target("XADD", NAME, "*", "n", 1)
        story.reaches(5)
    story.add(cluster.client(NAME), 10)
    story.reaches(6)

    replica, master = cluster.add_replica(NAME), cluster.owner(NAME)
    master.kill()
    story.fails("RedisUnreachable", master.address)
    cluster.promote(replica, NAME)
    story.ends(replica.client(), having_had=(1, 4, 5, 6))


def test_a_replica_is_promoted_while_behind(story, start_redis):
    # Redis 7.0 does not replicate the counter behind `lag`.
    master = start_redis(SYNC_AT_ONCE, flavour="redis7")
    replica = start_redis(f"replicaof 127.0.0.1 {master.port}", flavour="redis7").client()
    client = master.client()
    wait_replicated(client, replica)
    story.add(client, 80)
    finish(client, 20)
    wait_replicated(client, replica)
    replica.replicaof("NO", "ONE")  # it has 60 waiting, and misses all that follows
    finish(client, 30)
    story.add(client, 10)
    story.start(redis={"url": master.url})
    story.reaches(4)

    master.kill()
    story.fails("RedisUnreachable")
    replica.config_set("port", master.port)  # as when a Service is pointed at it
    story.reaches(6)
    story.ends(replica, having_had=(1, 4, 6))


def test_a_wrong_and_then_a_rotated_password(story, lab, redis_server):
    wrong, first, second = "hunter2-wrong", "hunter2 p@ss/é?#", "hunter2-second"
    client = redis_server.client()

    def require(password):
        rules = ("reset", "on", f">{password}", "~*", "+@read")
        client.execute_command("ACL", "SETUSER", "ada", *rules)
        client.client_kill_filter(user="ada")

    def store(password):
        lab.secret("login", url=f"redis://ada:{password}@{redis_server.address}\n")

    require(first)
    store(wrong)
    story.add(client, 40)
    story.start("--log-level", "debug", redis={"urlSecretRef": {"name": "login", "key": "url"}})
    story.fails("RedisAuthFailed")
    published = story.published()
    store(first)
    story.reaches(4)

    require(second)
    story.fails("RedisAuthFailed")
    published += story.published()
    store(second)
    story.ends(client)
    published += story.published()
    assert "RedisAuthFailed" in published
    assert "hunter2" not in published and "cmVkaXM6Ly9hZGE6" not in published  # nor as base64


def test_an_untrusted_certificate(story, lab, start_redis, tmp_path):
    old, new, port = Authority(tmp_path, "old"), Authority(tmp_path, "new"), free_port()
    client = start_redis(*old.redis_settings(port, mutual=True), flavour="redis7").client()
    certificate, key = (path.read_text() for path in old.issue("operator"))
    lab.secret("tls", **{"ca.crt": old.certificate.read_text(), "tls.crt": certificate})
    lab.secret("tls", **{"tls.key": key})
    story.begin(client, redis={"url": f"rediss://127.0.0.1:{port}", "tls": {"secretName": "tls"}})

    renewed = new.issue("redis")
    files = ("tls-cert-file", str(renewed.certificate), "tls-key-file", str(renewed.key))
    client.config_set(*files)
    client.client_kill_filter(_type="normal", skipme=True)
    story.fails("RedisTLSFailed", "certificate")
    assert key.splitlines()[1] not in story.published()

    lab.secret("tls", **{"ca.crt": new.certificate.read_text()})
    story.ends(client)


def test_fallback_is_a_floor_that_never_lowers(story, lab, redis_server):
    story.begin(redis_server.client(), fallback={"failureThreshold": 2, "replicas": 2})
    redis_server.client().save()
    redis_server.kill()
    lab.wait_condition(NAME, "Fallback", "BacklogUnknown")
    story.operator.wait_reconciles(4)
    lab.patch("WorkerScaler", NAME, {"spec": {"fallback": {"replicas": 6}}})
    lab.wait_replicas(NAME, 6)

    redis_server.start()
    story.reaches(4)
    lab.wait_condition(NAME, "Fallback", "NotNeeded")
    story.ends(redis_server.client(), having_had=(1, 4, 6, 4))


def test_one_unreadable_stream_holds_the_whole_scaler(story, lab, redis_server):
    client = redis_server.client()
    story.begin(client)
    client.set("extra", "not a stream")
    streams = [{"name": name, "group": GROUP} for name in (NAME, "extra")]
    lab.patch("WorkerScaler", NAME, {"spec": {"streams": streams}})
    story.fails("WrongKeyType", "'extra'")
    finish(client, 40)
    story.operator.wait_reconciles(4)

    story.add(client, 40)
    story.operator.wait_reconciles(2)  # a read that saw the empty stream has ended
    with client.pipeline() as together:
        together.delete("extra").xgroup_create("extra", GROUP, "0", mkstream=True).execute()
    story.ends(client)


def test_denied_watching_is_reported_once_and_the_timer_scales(story, redis_server):
    client = redis_server.client()
    client.execute_command("ACL", "SETUSER", "ada", "on", "nopass", "~*", "+@read", "-xread")
    story.begin(client, redis={"url": redis_server.url, "username": "ada"})
    wait_for(lambda: client.info("stats")["acl_access_denied_cmd"] >= 2, "XREAD to be retried")
    story.ends(client)
    assert story.operator.wait_log("can't watch for arrivals") == 1
