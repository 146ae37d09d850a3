import copy

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.keda.manifests import (
    AUTH,
    PASSWORD,
    PAUSED,
    authentication,
    convert,
    cron,
    hpa,
    listed,
    manifest,
    scaled,
    secret,
    trigger,
    worker,
)
from workerscaler.keda.convert import convert_all

NEW_PASSWORD = {"name": "orders-redis", "key": "password"}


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
        ({"consumerGroup": None, "lagCount": "3"}, 5, "to do: name the group that reads 's'"),
        ({}, 5, "to do: make sure that the workers read 's' with the group 'g'"),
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
    triggers = trigger(lagCount="8"), trigger(), trigger(stream="t"), listed(listLength="6")
    spec, notes = convert(scaled(*triggers))
    assert [stream["name"] for stream in spec["streams"]] == ["s", "t"]
    assert spec["tasksPerPod"] == 5
    assert "added up" in notes
    assert spec["queues"] == [{"type": "list", "name": "jobs"}]


def window(seconds):
    return {"scaleDown": {"stabilizationWindowSeconds": seconds}}


def fallback(**more):
    return {"fallback": {"failureThreshold": 2, "replicas": 6} | more}


LIMITED = {"policies": [{"type": "Pods", "value": 2, "periodSeconds": 30}], "selectPolicy": "Min"}
DISABLED = {"selectPolicy": "Disabled"}


@pytest.mark.parametrize(
    ("source", "expected", "note"),
    [
        (hpa(**window(20)), {"behavior": window(20)}, "default limit on scaling up"),
        (hpa(scaleUp=LIMITED), {"behavior": {"scaleUp": LIMITED}}, "10% tolerance"),
        (hpa(scaleUp={"tolerance": 0.2}), {"behavior": None}, "scaleUp.tolerance"),
        (fallback(), fallback(), "fallback is a floor"),
        (fallback(behavior="currentReplicasIfHigher"), fallback(), "failureThreshold"),
        (fallback(behavior="currentReplicasIfLower"), {"fallback": None}, "dropped: fallback"),
        ({"annotations": {PAUSED: "true"}}, {"paused": True}, ""),
        ({"annotations": {PAUSED: "false"}}, {"paused": None}, ""),
        (
            {"annotations": {f"{PAUSED}-replicas": "0", PAUSED: "true"}},
            {"holdReplicas": 0, "paused": None},
            "",
        ),
        (
            {"annotations": {f"{PAUSED}-scale-in": "true"}},
            {"behavior": {"scaleDown": DISABLED}},
            "",
        ),
        ({"annotations": {f"{PAUSED}-scale-out": "1"}}, {"behavior": {"scaleUp": DISABLED}}, ""),
        ({"annotations": {"team": PASSWORD}}, {}, "dropped: metadata.annotations.team"),
        ({"advanced": {"restoreToOriginalReplicaCount": True}}, {}, "to do: turn off restore"),
        ({"initialCooldownPeriod": 5}, {}, "dropped: initialCooldownPeriod"),
        ({"pollingInterval": 5}, {}, "dropped: pollingInterval"),
        ({"triggers": [trigger(address="redis:6379")]}, {}, "the scaler's namespace"),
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
        (scaled(scaleTargetRef={"kind": "Rollout", "name": "w"}), "group of a Rollout"),
        (scaled(scaleTargetRef={"apiVersion": "v1", "name": "w"}), "must be apps/v1"),
        (scaled(listed(None)), "metadata.listName is missing"),
        (scaled(listed(), listed(databaseIndex="1")), "reads one Redis"),
        (scaled(*(listed(address=None, addressFromEnv=n) for n in "AB")), "reads one Redis"),
        (scaled(listed()) | {"apiVersion": "keda.k8s.io/v1alpha1"}, "KEDA 1"),
        (scaled(cron()), "skipped: it has no Redis trigger, only cron"),
        (scaled(minReplicaCount=5, maxReplicaCount=2), "minReplicas must not be greater"),
        (scaled({"type": "kafka"}), "skipped: it has no Redis trigger, only kafka"),
        (scaled() | {"metadata": {"name": "My Orders"}}, "metadata.name"),
        (scaled() | {"apiVersion": "keda.sh/v1alpha1", "kind": "scaledobject"}, "spelling"),
    ],
)
def test_what_cannot_be_converted_says_why(source, cause):
    spec, notes = convert(source)
    assert spec is None
    assert cause in notes


def formula(text, **more):
    return {"advanced": {"scalingModifiers": {"formula": text, "target": "8"} | more}}


NAMED = [listed("a", listLength="2") | {"name": "a"}, listed("b") | {"name": "b"}]


def test_a_formula_that_adds_up_the_triggers_is_carried_over():
    [outcome] = convert_all([scaled(*NAMED, **formula("(b + a)", activationTarget="3"))])
    spec = outcome.scaler["spec"]
    assert (spec["tasksPerPod"], spec["scaleToZero"]["activationBacklog"]) == (8, 3)
    assert not outcome.incomplete
    assert all("HPA" in note for note in outcome.notes)


@pytest.mark.parametrize(
    ("source", "note"),
    [
        (scaled(listed(), {"type": "cpu", "metadata": {"value": "70"}}), "of type cpu"),
        (scaled(listed() | {"metricType": "Value"}), "triggers[0].metricType"),
        (scaled(listed(), cron() | {"metricType": "Value"}), "triggers[1].metricType"),
        (scaled(*NAMED, **formula("a")), "scalingModifiers"),
        (scaled(*NAMED, **formula("(a + b) / 2")), "scalingModifiers"),
        (scaled(*NAMED, **formula("a + b", target="0.5")), "scalingModifiers"),
        (scaled(*NAMED, **formula("a + b", metricType="Value")), "scalingModifiers"),
        (scaled(*NAMED, cron(), **formula("a + b")), "scalingModifiers"),
        (scaled(idleReplicaCount=1, minReplicaCount=3), "idleReplicaCount 1"),
        (scaled(annotations={f"{PAUSED}-replicas": "9"}, maxReplicaCount=4), "raise that from 4"),
    ],
)
def test_a_lost_part_of_the_rule_is_a_to_do_and_marks_the_result(source, note):
    [outcome] = convert_all([source])
    assert outcome.scaler and outcome.incomplete
    assert any(line.startswith("to do:") and note in line for line in outcome.notes)


@pytest.mark.parametrize(
    ("metadata", "scheme"),
    [
        ({"tls": "enable"}, "rediss"),
        ({"tls": True}, "rediss"),
        ({"enableTls": "true"}, "rediss"),
        ({"ssl": "true", "enableTLS": "false"}, "rediss"),
        ({"tls": "disable"}, "redis"),
    ],
)
def test_tls_under_a_key_that_keda_ignores_never_becomes_plain_text(metadata, scheme):
    spec, notes = convert(scaled(listed(**metadata)))
    assert spec["redis"] == {"url": f"{scheme}://r.shop:6379/0"}
    assert ("asks for TLS" in notes) == (scheme == "rediss")


def test_two_tls_switches_that_disagree_are_refused():
    source = scaled(listed(auth=AUTH, enableTLS="true"))
    spec, notes = convert(source, authentication(tls="tls"), secret(tls="disable"))
    assert spec is None
    assert "enableTLS contradicts key tls of Secret login" in notes


def test_an_authentications_variable_is_in_the_first_container_unless_it_names_one():
    target = {"name": "worker", "envSourceContainerName": "second"}
    pod = worker(*({"name": n, "env": [{"name": "U", "value": n}]} for n in ("first", "second")))
    given = {"env": [{"parameter": "username", "name": "U"}], "filePath": "login.json"}
    login = manifest("TriggerAuthentication", "auth", spec=given)
    spec, notes = convert(scaled(listed(auth=AUTH), scaleTargetRef=target), pod, login)
    assert spec["redis"]["username"] == "first"
    assert "to do: TriggerAuthentication/auth.spec.filePath" in notes


def test_the_marks_of_deployment_tools_are_not_copied():
    source = scaled(annotations={"argocd.argoproj.io/tracking-id": "shop"})
    own = {"team": "shop", "app.kubernetes.io/name": "orders"}
    marks = [
        "app.kubernetes.io/managed-by",
        "app.kubernetes.io/instance",
        "helm.sh/chart",
        "argocd.argoproj.io/instance",
        "kustomize.toolkit.fluxcd.io/name",
        "applyset.kubernetes.io/part-of",
    ]
    source["metadata"]["labels"] = own | dict.fromkeys([*marks, "scaledobject.keda.sh/name"], "x")
    [outcome] = convert_all([source])
    assert outcome.scaler["metadata"] == {"name": "orders", "namespace": "shop", "labels": own}
    [note] = [line for line in outcome.notes if "replace it there" in line]
    assert all(mark in note for mark in [*marks, "tracking-id"])


def test_a_setting_that_has_slipped_out_of_the_spec_is_named():
    assert "dropped: maxReplicaCount" in convert(scaled() | {"maxReplicaCount": 3})[1]


def test_any_kind_with_scale_is_a_target_whose_environment_is_read():
    target = {"apiVersion": "argoproj.io/v1alpha1", "kind": "Rollout", "name": "worker"}
    source = scaled(listed(address=None, addressFromEnv="A"), scaleTargetRef=target)
    spec, notes = convert(source, worker(A="a.b:1") | {"kind": "Rollout"})
    assert (spec["scaleTargetRef"], spec["redis"]) == (target, {"url": "redis://a.b:1/0"})
    assert '{apiGroup: "argoproj.io", resource: rollouts} to the chart' in notes


def test_a_built_in_kind_may_be_in_lower_case():
    spec, notes = convert(scaled(scaleTargetRef={"kind": "statefulset", "name": "w"}))
    assert spec["scaleTargetRef"] == {"kind": "StatefulSet", "name": "w"}
    assert "extraTargets" not in notes


def test_a_scaled_job_gets_a_recipe_and_no_scaler():
    job = {"activeDeadlineSeconds": 900, "template": worker(A="a.b:1")["spec"]["template"]}
    given = listed("rq:queue:renders", address=None, addressFromEnv="A", listLength="1")
    spec = {"jobTargetRef": job, "maxReplicaCount": 7, "triggers": [given], "rollout": {"a": 1}}
    scaler, notes = convert(manifest("ScaledJob", "renders", spec=spec))
    steps, recipe = notes.split("to do: then apply\n")
    assert scaler is None
    assert "activeDeadlineSeconds put at 900" in steps
    assert "dropped: spec.rollout" in steps
    assert yaml.safe_load(recipe)["spec"] == {
        "scaleTargetRef": {"kind": "Deployment", "name": "renders"},
        "redis": {"url": "redis://a.b:1/0"},
        "queues": [{"type": "rq", "name": "renders"}],
        "tasksPerPod": 1,
        "minReplicas": 0,
        "maxReplicas": 7,
        "busyPods": "Keep",
        "behavior": window(60),
    }


def places(node):
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    for key in keys:
        yield node, key
        yield from places(node[key])


@settings(max_examples=600)
@given(st.data(), st.sampled_from([None, "", "x", -1, 1.5, True, [], [[1]], {}, {1: {}}]))
def test_a_value_of_any_type_in_any_place_neither_crashes_nor_leaks(data, junk):
    source = trigger(auth=AUTH, passwordFromEnv="P", enableTLS="true")
    objects = copy.deepcopy(
        [
            scaled(source, annotations={PAUSED: "true"}, **fallback(), **hpa(scaleUp=LIMITED)),
            scaled(*NAMED, cron("0 0 1 1 *", "0 0 2 1 *"), **formula("a + b"))
            | {"metadata": {"name": "lists", "labels": {"release": "a"}}},
            scaled(listed()) | {"kind": "ScaledJob"},
            worker(P=PASSWORD),
            authentication(username="u", password="p", ca="ca.crt"),
            secret(u="user", p=PASSWORD),
        ]
    )
    spots = [spot for item in objects for spot in places(item)]
    node, key = spots[data.draw(st.integers(0, len(spots) - 1))]
    node[key] = junk
    assert PASSWORD not in repr(list(convert_all(objects)))


@pytest.mark.parametrize(
    ("metadata", "note"),
    [
        ({"port": "1"}, "dropped: the port from spec.triggers[0].metadata.port"),
        ({"hostFromEnv": "H"}, "dropped: the host from a variable"),
        ({"hostFromEnv": "H", "portFromEnv": "P"}, "dropped: every address but the first"),
    ],
)
def test_beside_an_address_a_host_or_a_port_does_not_count(metadata, note):
    spec, notes = convert(scaled(listed(**metadata)))
    assert spec["redis"] == {"url": "redis://r.shop:6379/0"}
    assert note in notes


@pytest.mark.parametrize("key", ["port", "portFromEnv"])
def test_two_ports_of_a_host_that_the_input_does_not_show_are_two_servers(key):
    def on(*ports):
        given = [listed(address=None, hostFromEnv="H", **{key: port}) for port in ports]
        return convert(scaled(*given))

    assert on("1", "1")[0]
    assert "reads one Redis" in on("1", "2")[1]


def test_an_address_may_be_in_an_authentication_that_the_input_lacks():
    spec, notes = convert(scaled(listed(address=None, auth=AUTH)))
    assert spec["redis"]["urlSecretRef"] == {"name": "orders-redis", "key": "url"}
    assert "to do: the address comes from TriggerAuthentication auth" in notes
    spec, notes = convert(scaled(listed(kind="redis-sentinel", auth=AUTH)))
    assert spec is None
    assert "the master's name comes from TriggerAuthentication auth" in notes
