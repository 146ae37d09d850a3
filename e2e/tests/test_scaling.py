import json

from e2e.localcluster.processes import free_port, wait_for
from e2e.localcluster.scenario import GROUP, STEADY_LEAD
from workerscaler.runtime.text import epoch_of

NO_TICKS = ("--sync-period", 10**9)


def scale_events(lab, name):
    return [event for event in lab.events(name) if event["type"] == "Normal"]


def test_each_change_gives_one_line_one_event_and_a_status(lab):
    lab.deployment("orders")
    lab.flood("orders", 47)
    lab.redis.xreadgroup(GROUP, "someone", {"orders": ">"}, count=7)
    lab.scaler("orders")
    operator = lab.operator(*STEADY_LEAD)

    line = (
        f"scaled {lab.namespace}/orders: Deployment/orders 1 -> 5"
        " (backlog 47 = lag 40 + pending 7, 10 per pod, bounds 1..20)"
    )
    lab.wait_replicas("orders", 5)
    operator.wait_log(line)
    wait_for(lambda: scale_events(lab, "orders"))
    wait_for(lambda: lab.status("orders").get("currentReplicas") == 5)
    operator.wait_reconciles(3)
    assert operator.logs().count(" scaled ") == 1
    assert [(e["reason"], e["message"]) for e in scale_events(lab, "orders")] == [
        ("ScaledUp", line)
    ]
    status = lab.status("orders")
    assert [status[k] for k in ("lag", "pending", "backlog", "desiredReplicas")] == [40, 7, 47, 5]
    row = lab.cluster.kubectl("get", "ws", "-n", lab.namespace).stdout.splitlines()[1].split()
    assert row[:8] == ["orders", "orders", "47", "5", "5", "1", "20", "True"]

    lab.redis.delete("orders")
    lab.wait_replicas("orders", 1)
    lab.wait_condition("orders", "Ready", "StreamNotFound")
    wait_for(lambda: operator.metric("workerscaler_scale_events_total", direction="down") == 1)


def test_a_statefulset_follows_the_sum_of_its_streams_up_to_the_maximum(lab):
    lab.deployment("set", kind="StatefulSet")
    lab.flood("a", 25)
    lab.flood("b", 15)
    streams = [{"name": name, "group": GROUP} for name in "ab"]
    target = {"kind": "StatefulSet", "name": "set"}
    lab.scaler("set", scaleTargetRef=target, streams=streams, maxReplicas=6)
    operator = lab.operator(*STEADY_LEAD, "--log-format", "json")
    lab.wait_replicas("set", 4, "StatefulSet")

    lab.flood("b", 500)
    lab.wait_replicas("set", 6, "StatefulSet")
    assert lab.wait_condition("set", "ScalingLimited", "MaxReplicas")["status"] == "True"
    operator.wait_log("4 -> 6")
    lines = [json.loads(line) for line in operator.logs().splitlines()]
    assert [(line["from"], line["to"]) for line in lines if "to" in line] == [(1, 4), (4, 6)]


def test_an_arrival_scales_up_with_no_tick_and_never_down(lab):
    lab.deployment("burst", replicas=0)
    lab.flood("burst", 0)
    lab.scaler("burst", minReplicas=0, maxReplicas=1000)
    operator = lab.operator(*STEADY_LEAD, *NO_TICKS)
    lab.wait_condition("burst", "Ready", "BacklogRead")

    lab.flood("burst", 1)
    lab.wait_replicas("burst", 1)
    # A stream with lag is watched from its end, so an entry can slip in before the watch does.
    wait_for(lambda: lab.flood("burst", 10) and lab.replicas("burst") >= 5, every=0.3)
    reached = lab.replicas("burst")
    done = operator.metric("workerscaler_reconcile_seconds_count")

    def read_again():
        lab.redis.xtrim("burst", 0, approximate=False)
        lab.flood("burst", 1)
        return operator.metric("workerscaler_reconcile_seconds_count") > done + 3

    wait_for(read_again, every=0.3)
    assert lab.replicas("burst") >= reached


def test_a_spec_change_needs_no_tick(lab):
    lab.deployment("web")
    lab.flood("web", 40)
    lab.scaler("web", wakeOnArrival=False)
    lab.operator(*STEADY_LEAD, *NO_TICKS)
    lab.wait_replicas("web", 4)
    lab.patch("WorkerScaler", "web", {"spec": {"tasksPerPod": 5}})
    lab.wait_replicas("web", 8)
    wait_for(lambda: lab.status("web").get("observedGeneration") == 2)


def test_the_window_starts_from_the_present_replicas_and_policies_limit_the_rate(lab):
    lab.deployment("held", replicas=6)
    lab.scaler("held", behavior=None)
    lab.deployment("slow")
    lab.flood("slow", 200)
    policies = [{"type": "Pods", "value": 2, "periodSeconds": 1800}]
    lab.scaler("slow", behavior={"scaleUp": {"policies": policies}})
    operator = lab.operator(*STEADY_LEAD)

    lab.wait_condition("held", "ScalingLimited", "ScaleDownWindow")
    lab.wait_condition("slow", "ScalingLimited", "ScaleUpPolicy")
    operator.wait_reconciles(6)
    assert (lab.replicas("held"), lab.replicas("slow")) == (6, 3)
    assert lab.status("held")["scaleDownTime"] > lab.status("held")["observedTime"]

    lab.patch("WorkerScaler", "held", {"spec": {"maxReplicas": 4}})
    lab.wait_replicas("held", 4)


def test_paused_and_dry_run_write_nothing_to_the_target(lab):
    for name, setting in (("paused", {"paused": True}), ("dry", {"dryRun": True})):
        lab.deployment(name)
        lab.flood(name, 30)
        lab.scaler(name, **setting)
    operator = lab.operator(*STEADY_LEAD)

    lab.wait_condition("paused", "Ready", "Paused")
    wait_for(lambda: lab.status("dry").get("desiredReplicas") == 3)
    operator.wait_log("would scale")
    operator.wait_reconciles(6)
    assert operator.logs().count("would scale") == 1
    assert [lab.get("Deployment", n)["metadata"]["generation"] for n in ("paused", "dry")] == [1, 1]

    lab.patch("WorkerScaler", "paused", {"spec": {"paused": False}})
    lab.wait_replicas("paused", 3)


def test_a_rival_gives_a_conflict_and_no_fight(lab):
    lab.deployment("first")
    lab.flood("first", 30)
    lab.flood("second", 90)
    lab.scaler("first")
    lab.scaler("second", scaleTargetRef={"name": "first"})
    lab.operator(*STEADY_LEAD)
    assert (
        "WorkerScaler first" in lab.wait_condition("second", "Ready", "TargetConflict")["message"]
    )
    lab.wait_replicas("first", 3)

    target = {"apiVersion": "apps/v1", "kind": "Deployment", "name": "first"}
    lab.create("HorizontalPodAutoscaler", "hpa", {"scaleTargetRef": target, "maxReplicas": 5})
    assert "hpa" in lab.wait_condition("first", "Ready", "TargetConflict")["message"]
    lab.delete("WorkerScaler", "first")
    wait_for(lambda: lab.get("WorkerScaler", "first") is None)
    assert lab.replicas("first") == 3

    lab.delete("HorizontalPodAutoscaler", "hpa")
    lab.wait_replicas("first", 9)


def test_replicas_that_keep_being_reset_are_reported(lab):
    lab.deployment("synced")
    lab.flood("synced", 30)
    lab.scaler("synced")
    operator = lab.operator(*STEADY_LEAD)
    for _ in range(3):
        lab.wait_replicas("synced", 3)
        lab.patch("Deployment", "synced", {"spec": {"replicas": 1}})
    assert "GitOps" in lab.wait_condition("synced", "Contested", "ReplicasReset")["message"]
    assert operator.wait_log("is contested") == 1


def test_each_failure_has_its_reason_holds_the_replicas_and_is_logged_once(lab, silent_port):
    url = lab.redis_server.url
    lab.redis.execute_command("ACL", "SETUSER", "blind", "on", ">sesame", "~*", "+xlen")
    lab.redis.set("type", "a string")
    lab.secret("login", right="sesame", wrong="hunter2", url="http://hunter2@nowhere")

    def login(key, secret="login"):
        return {"url": url, "username": "blind", "passwordSecretRef": {"name": secret, "key": key}}

    cases = {
        "closed": ("RedisUnreachable", {"url": f"redis://127.0.0.1:{free_port()}"}),
        "silent": ("RedisUnreachable", {"url": f"redis://127.0.0.1:{silent_port}"}),
        "login": ("RedisAuthFailed", login("wrong")),
        "denied": ("RedisPermissionDenied", login("right")),
        "key": ("SecretNotFound", login("absent")),
        "url": ("InvalidSpec", {"urlSecretRef": {"name": "login", "key": "url"}}),
        "type": ("WrongKeyType", {"url": url}),
        "secret": ("SecretNotFound", {"urlSecretRef": {"name": "later", "key": "url"}}),
    }
    for name, (_, redis) in cases.items():
        lab.deployment(name, replicas=2)
        lab.scaler(name, redis=redis)
    lab.scaler("lost")
    operator = lab.operator(*STEADY_LEAD)

    for name, (reason, _) in [*cases.items(), ("lost", ("TargetNotFound", None))]:
        assert lab.wait_condition(name, "Ready", reason)["status"] == "False"
        operator.wait_log(f"/{name} is not ready: {reason}")
        assert "backlog" not in lab.status(name)
    operator.wait_reconciles(20)
    assert {lab.replicas(name) for name in cases} == {2}
    assert operator.logs().count("/secret is not ready") == 1
    wait_for(lambda: [e for e in lab.events("login") if e["reason"] == "RedisAuthFailed"])
    told = [operator.logs(), operator.http("/metrics")[1], lab.api.list("Event", lab.namespace)]
    told += [lab.status(name) for name in cases]
    assert "hunter2" not in str(told)

    lab.secret("later", url=url + "\n")
    lab.wait_replicas("secret", 1)
    operator.wait_log("/secret is ready again")


def test_status_is_not_written_for_counts_alone_and_metrics_go_with_the_scaler(lab):
    lab.deployment("calm")
    lab.flood("calm", 2)
    lab.scaler("calm")
    operator = lab.operator(*STEADY_LEAD)
    lab.wait_condition("calm", "Ready", "BacklogRead")
    first = lab.status("calm")
    lab.flood("calm", 3)
    wait_for(lambda: operator.metric("workerscaler_lag", name="calm") == 5)
    operator.wait_reconciles(3)
    now = lab.status("calm")
    assert now == first or epoch_of(now["observedTime"]) - epoch_of(first["observedTime"]) >= 59
    assert operator.metric("workerscaler_oldest_waiting_seconds", name="calm") > 0

    lab.delete("WorkerScaler", "calm")
    wait_for(lambda: lab.get("WorkerScaler", "calm") is None)
    wait_for(lambda: 'name="calm"' not in operator.http("/metrics")[1])
    wait_for(lambda: len(lab.redis.client_list()) == 1, "the operator to hang up")
