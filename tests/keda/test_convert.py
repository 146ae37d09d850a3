import base64
import copy

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from workerscaler.keda.convert import convert_all

PASSWORD = "hunter2"
PAUSED = "autoscaling.keda.sh/paused"
NEW_PASSWORD = {"name": "orders-redis", "key": "password"}


def manifest(kind, name, namespace="shop", **body):
    return {"kind": kind, "metadata": {"name": name, "namespace": namespace}, **body}


def trigger(kind="redis-streams", auth=None, **metadata):
    usual = {"address": "r.shop:6379", "stream": "s", "consumerGroup": "g"}
    return {"type": kind, "metadata": usual | metadata, "authenticationRef": auth}


def scaled(*triggers, annotations=None, **spec):
    spec = {"scaleTargetRef": {"name": "worker"}, "triggers": list(triggers or [trigger()])} | spec
    found = manifest("ScaledObject", "orders", spec=spec)
    found["metadata"]["annotations"] = annotations
    return found


def worker(*containers, **env):
    plain = {"name": "main", "env": [{"name": key, "value": value} for key, value in env.items()]}
    pod = {"containers": list(containers or [plain])}
    return manifest("Deployment", "worker", spec={"template": {"spec": pod}})


def authentication(kind="TriggerAuthentication", **keys):
    refs = [{"parameter": name, "name": "login", "key": key} for name, key in keys.items()]
    namespace = "shop" if kind == "TriggerAuthentication" else None
    return manifest(kind, "auth", namespace, spec={"secretTargetRef": refs})


def secret(**data):
    encoded = {key: base64.b64encode(value.encode()).decode() for key, value in data.items()}
    return manifest("Secret", "login", data=encoded)


def hpa(**behavior):
    return {"advanced": {"horizontalPodAutoscalerConfig": {"behavior": behavior}}}


def convert(*objects):
    [outcome] = convert_all(list(objects))
    assert PASSWORD not in repr(outcome)
    return outcome.scaler and outcome.scaler["spec"], "\n".join(outcome.notes)


AUTH = {"name": "auth"}


def test_kedas_defaults_are_written_out():
    assert convert(scaled())[0] == {
        "scaleTargetRef": {"kind": "Deployment", "name": "worker"},
        "redis": {"url": "redis://r.shop:6379/0"},
        "streams": [{"name": "s", "group": "g"}],
        "tasksPerPod": 5,
        "minReplicas": 0,
        "maxReplicas": 100,
    }


@pytest.mark.parametrize(
    ("metadata", "tasks", "note"),
    [
        ({"pendingEntriesCount": "7"}, 7, "counts waiting ones too"),
        ({"lagCount": "3", "pendingEntriesCount": "7"}, 3, "metadata.pendingEntriesCount"),
        ({"lagCount": "0", "pendingEntriesCount": 7}, 7, "counts waiting ones too"),
        ({"streamLength": "50"}, 5, "dropped: spec.triggers[0].metadata.streamLength"),
        ({"consumerGroup": None, "streamLength": "50"}, 50, "the stream's length"),
        ({"lagCount": "3", "activationLagCount": "9"}, 3, "dropped: activationLagCount 9"),
    ],
)
def test_the_target_is_the_one_that_keda_would_use(metadata, tasks, note):
    spec, notes = convert(scaled(trigger(**metadata)))
    assert spec["tasksPerPod"] == tasks
    assert note in notes


@pytest.mark.parametrize(
    "metadata",
    [
        {"address": " a.b:1 "},
        {"addresses": "a.b:1"},
        {"host": "a.b", "port": 1},
        {"hosts": "a.b", "ports": "1"},
        {"addressFromEnv": "ADDRESS"},
        {"addressesFromEnv": "ADDRESS"},
        {"hostFromEnv": "HOST", "portFromEnv": "PORT"},
        {"hostsFromEnv": "HOST", "ports": "1"},
    ],
)
def test_every_spelling_of_the_address(metadata):
    source = scaled(trigger(**{"address": None, "databaseIndex": "2"} | metadata))
    spec, _ = convert(source, worker(ADDRESS="a.b:1", HOST="a.b", PORT="1"))
    assert spec["redis"] == {"url": "redis://a.b:1/2"}


def test_cluster_and_sentinel():
    nodes = {"address": None, "hosts": "a.b, ::1", "ports": "1, 2", "enableTLS": True}
    addresses = ["a.b:1", "[::1]:2"]
    spec, _ = convert(scaled(trigger("redis-cluster-streams", **nodes)))
    assert spec["redis"] == {"cluster": {"addresses": addresses}, "tls": {}}

    more = {"sentinelMaster": "m", "databaseIndex": "3", "sentinelUsername": "u"}
    source = scaled(trigger("redis-sentinel-streams", AUTH, **nodes, **more))
    spec, notes = convert(source, authentication(sentinelPassword="s"))
    assert spec["redis"]["sentinel"] == {
        "addresses": addresses,
        "masterName": "m",
        "database": 3,
        "username": "u",
        "passwordSecretRef": {"name": "login", "key": "s"},
    }
    assert "sentinelUsername" not in notes


def test_an_address_that_the_input_does_not_show_is_asked_for():
    spec, notes = convert(scaled(trigger(address=None, addressFromEnv="A", enableTLS="true")))
    assert spec["redis"] == {"urlSecretRef": {"name": "orders-redis", "key": "url"}}
    assert "Deployment worker" in notes
    assert "rediss://HOST:PORT/0" in notes


@pytest.mark.parametrize(
    "objects",
    [
        [scaled(trigger(password=PASSWORD))],
        [scaled(trigger(passwordFromEnv="P")), worker(P=PASSWORD)],
        [scaled(trigger(passwordFromEnv=PASSWORD))],
        [scaled(trigger(auth=AUTH))],
        [
            scaled(trigger(auth=AUTH)),
            manifest(
                "TriggerAuthentication",
                "auth",
                spec={"hashiCorpVault": {"secrets": [{"parameter": "password"}]}},
            ),
        ],
    ],
)
def test_a_password_that_is_in_no_secret_is_asked_for_and_never_shown(objects):
    spec, notes = convert(*objects)
    assert spec["redis"]["passwordSecretRef"] == NEW_PASSWORD
    assert "to do: put the password" in notes


@pytest.mark.parametrize(
    "container",
    [
        {"env": [{"name": "R_P", "valueFrom": {"secretKeyRef": {"name": "login", "key": "P"}}}]},
        {"envFrom": [{"prefix": "R_", "secretRef": {"name": "login"}}]},
    ],
)
def test_a_variable_is_followed_to_its_secret_in_the_named_container(container):
    target = {"name": "worker", "envSourceContainerName": "second"}
    source = scaled(trigger(passwordFromEnv="R_P"), scaleTargetRef=target)
    spec, _ = convert(source, worker({"name": "first"}, {"name": "second"} | container))
    assert spec["redis"]["passwordSecretRef"] == {"name": "login", "key": "P"}


def test_the_environment_wins_for_the_username_and_the_authentication_for_the_address():
    source = scaled(trigger(auth=AUTH, address=None, addressFromEnv="A", usernameFromEnv="U"))
    spec, notes = convert(
        source,
        worker(A="env.shop:1", U="from-env"),
        authentication(address="a", username="u", password="p"),
        secret(a="auth.shop:1\n", u="from-auth", p=PASSWORD),
    )
    assert spec["redis"] == {
        "url": "redis://auth.shop:1/0",
        "username": "from-env",
        "passwordSecretRef": {"name": "login", "key": "p"},
    }
    assert "dropped: username from key u of Secret login" in notes


def test_objects_of_another_namespace_are_not_used():
    other = authentication(password="p")
    other["metadata"]["namespace"] = "other"
    _, notes = convert(scaled(trigger(auth=AUTH)), other)
    assert "to do: add TriggerAuthentication auth" in notes


def test_a_cluster_authentications_secret_must_be_copied():
    kind = "ClusterTriggerAuthentication"
    source = scaled(trigger(auth=AUTH | {"kind": kind}))
    spec, notes = convert(source, authentication(kind, password="p"))
    assert spec["redis"]["passwordSecretRef"] == {"name": "login", "key": "p"}
    assert "to do: copy Secret login" in notes


@pytest.mark.parametrize(
    ("keys", "name", "note"),
    [
        ({"ca": "ca.crt", "cert": "tls.crt", "key": "tls.key"}, "login", "TLS is taken to be on"),
        ({"ca": "root"}, "orders-redis-tls", "ca.crt from key root of Secret login"),
        ({"ca": "ca.crt", "keyPassword": "k"}, "login", "to do: keyPassword"),
    ],
)
def test_tls_files(keys, name, note):
    source = scaled(trigger(auth=AUTH, unsafeSsl="true"))
    spec, notes = convert(source, authentication(tls="tls", **keys))
    assert spec["redis"]["url"].startswith("rediss://")
    assert spec["redis"]["tls"] == {"secretName": name, "insecureSkipVerify": True}
    assert note in notes


def test_tls_files_are_dropped_when_tls_is_off():
    objects = authentication(tls="tls", ca="ca.crt"), secret(tls="disable")
    spec, notes = convert(scaled(trigger(auth=AUTH)), *objects)
    assert spec["redis"] == {"url": "redis://r.shop:6379/0"}
    assert "dropped: the parameter ca" in notes


def test_several_triggers_become_one_sum():
    triggers = trigger(lagCount="8"), trigger(), trigger(stream="t"), {"type": "cron"}
    spec, notes = convert(scaled(*triggers))
    assert [stream["name"] for stream in spec["streams"]] == ["s", "t"]
    assert spec["tasksPerPod"] == 5
    assert "added up" in notes
    assert "dropped: spec.triggers[3], of type cron" in notes


def window(seconds):
    return {"scaleDown": {"stabilizationWindowSeconds": seconds}}


def fallback(**more):
    return {"fallback": {"failureThreshold": 2, "replicas": 6} | more}


LIMITED = {"policies": [{"type": "Pods", "value": 2, "periodSeconds": 30}], "selectPolicy": "Min"}
DISABLED = {"selectPolicy": "Disabled"}


@pytest.mark.parametrize(
    ("source", "expected", "note"),
    [
        ({"cooldownPeriod": 0}, {"behavior": window(0)}, "one window of 0 s"),
        ({"cooldownPeriod": 9000}, {"behavior": window(3600)}, "cooldownPeriod of 9000 s"),
        (hpa(**window(20)), {"behavior": window(20)}, "cooldownPeriod of 300 s"),
        ({"cooldownPeriod": 9, "minReplicaCount": 2}, {"behavior": None}, "dropped: cooldown"),
        (hpa(scaleUp=LIMITED), {"behavior": {"scaleUp": LIMITED}}, "from and to zero"),
        (hpa(scaleUp={"tolerance": 0.2}), {"behavior": None}, "scaleUp.tolerance"),
        ({"idleReplicaCount": 0, "minReplicaCount": 3}, {"minReplicas": 3}, "idleReplicaCount"),
        (fallback(), fallback(), "fallback is a floor"),
        (fallback(behavior="currentReplicasIfHigher"), fallback(), "failureThreshold"),
        (fallback(behavior="currentReplicasIfLower"), {"fallback": None}, "dropped: fallback"),
        ({"annotations": {PAUSED: "true"}}, {"paused": True}, ""),
        ({"annotations": {PAUSED: "false"}}, {"paused": None}, ""),
        ({"annotations": {f"{PAUSED}-replicas": "0"}}, {"paused": True}, "paused-replicas"),
        (
            {"annotations": {f"{PAUSED}-scale-in": "true"}},
            {"behavior": {"scaleDown": DISABLED}},
            "",
        ),
        ({"annotations": {f"{PAUSED}-scale-out": "1"}}, {"behavior": {"scaleUp": DISABLED}}, ""),
        ({"annotations": {"team": PASSWORD}}, {}, "dropped: metadata.annotations.team"),
        ({"advanced": {"restoreToOriginalReplicaCount": True}}, {}, "to do: turn off restore"),
        ({"advanced": {"scalingModifiers": {"formula": "a"}}}, {}, "scalingModifiers"),
        ({"initialCooldownPeriod": 5}, {}, "dropped: spec.initialCooldownPeriod"),
        ({"pollingInterval": 5}, {}, "dropped: pollingInterval"),
        ({"triggers": [trigger(address="redis:6379")]}, {}, "the scaler's namespace"),
        ({"triggers": [trigger() | {"metricType": "Value"}]}, {}, "metricType"),
        ({"triggers": [trigger(**{f"password:{PASSWORD}": ""})]}, {}, "metadata.password..."),
    ],
)
def test_settings_are_carried_over_or_named(source, expected, note):
    spec, notes = convert(scaled(**source))
    assert {key: spec.get(key) for key in expected} == expected
    assert note in notes


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (scaled(trigger(address=f"redis://:{PASSWORD}@r:1")), "must be host:port"),
        (scaled(trigger(address="r:70000")), "must be host:port"),
        (scaled(trigger(address=None)), "no address"),
        (scaled(trigger(hosts="a,b", ports="1")), "same length"),
        (scaled(trigger(stream=None)), "metadata.stream is missing"),
        (scaled(trigger(stream=8)), "put it in quotes"),
        (scaled(trigger(lagCount="1,5")), "lagCount must be a whole number"),
        (scaled(trigger(enableTLS="maybe")), "enableTLS must be true or false"),
        (scaled(trigger("redis-sentinel-streams")), "sentinelMaster is missing"),
        (scaled(trigger("redis-cluster-streams", address=None, addressFromEnv="A")), "Deployment"),
        (scaled(trigger(), trigger(address="other.shop:1")), "reads one Redis"),
        (scaled(scaleTargetRef={"kind": "Rollout", "name": "w"}), "a Rollout"),
        (scaled(minReplicaCount=5, maxReplicaCount=2), "minReplicas must not be greater"),
        (scaled({"type": "kafka"}), "skipped: it has no Redis Streams trigger"),
        (scaled() | {"metadata": {"name": "My Orders"}}, "metadata.name"),
        (scaled() | {"apiVersion": "keda.sh/v1alpha1", "kind": "scaledobject"}, "spelling"),
        (scaled() | {"kind": "ScaledJob"}, "skipped"),
    ],
)
def test_what_cannot_be_converted_says_why(source, cause):
    spec, notes = convert(source)
    assert spec is None
    assert cause in notes


def places(node):
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    for key in keys:
        yield node, key
        yield from places(node[key])


@settings(max_examples=300)
@given(st.data(), st.sampled_from([None, "", "x", -1, 1.5, True, [], [[1]], {}, {1: {}}]))
def test_a_value_of_any_type_in_any_place_neither_crashes_nor_leaks(data, junk):
    source = trigger(auth=AUTH, passwordFromEnv="P", enableTLS="true")
    objects = copy.deepcopy(
        [
            scaled(source, annotations={PAUSED: "true"}, **fallback(), **hpa(scaleUp=LIMITED)),
            worker(P=PASSWORD),
            authentication(username="u", password="p", ca="ca.crt"),
            secret(u="user", p=PASSWORD),
        ]
    )
    spots = [spot for item in objects for spot in places(item)]
    node, key = spots[data.draw(st.integers(0, len(spots) - 1))]
    node[key] = junk
    assert PASSWORD not in repr(list(convert_all(objects)))
