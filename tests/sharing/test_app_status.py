from workerscaler.api.conditions import Finding
from workerscaler.api.sharing import AppStatus
from workerscaler.kube.kinds import Key
from workerscaler.sharing.apps.status import assess, describe
from workerscaler.sharing.records import Instance, trim_app

SERVES, WAITS = Finding(True, "Available"), Finding(False, "PodsNotReady", "no pod")


def app(*definitions, status=None, config=None, **metadata):
    tasks = [
        {"name": f"t{n}", "definitionRef": name, "config": config}
        for n, name in enumerate(definitions)
    ]
    metadata |= {"namespace": "team", "name": "app", "uid": "u", "resourceVersion": "1"}
    return trim_app(
        {"metadata": metadata | {"generation": 1}, "spec": {"tasks": tasks}, "status": status}
    )


def held(found):
    return sorted(name.split("-")[0] for name in found.uses)


def test_an_app_names_each_task_that_waits():
    status = describe(app("a", "b", "c"), [WAITS, SERVES, WAITS], 0)
    assert AppStatus.model_validate(status).manifest() == status
    assert status["state"] == "NOT_READY"
    assert status["conditions"][0]["message"] == "task t0: no pod; task t2: no pod"


def test_an_app_is_not_ready_on_an_instance_that_has_not_counted_it():
    found = app("a")
    (claim,) = found.claims
    status = {"holders": ["other"], "conditions": [{"type": "Ready", "status": "True"}]}
    instance = Instance(Key("team", claim.instance), "i", "1", claim.task, False, status)
    assert not assess(found, claim, instance, None).holds
    status["holders"].append("app")
    assert assess(found, claim, instance, None).holds
    assert not assess(found, claim, instance._replace(deleting=True), None).holds


def test_what_served_is_held_through_edits_until_the_new_tasks_serve():
    second = app("b", status=describe(app("a"), [SERVES], 0))
    assert held(second) == ["a", "b"]
    third = app("c", status=describe(second, [WAITS], 0))
    waiting = app("c", status=describe(third, [WAITS], 0))
    assert held(waiting) == ["a", "c"]
    assert held(app("c", status=describe(waiting, [SERVES], 0))) == ["c"]


def test_an_app_that_is_being_deleted_lets_go_only_once_it_is_not_ready():
    going = app("a", status=describe(app("a"), [SERVES], 0), deletionTimestamp="now")
    assert held(going) == ["a"]
    status = describe(going, [], 0)
    assert (status["state"], held(going._replace(status=status))) == ("NOT_READY", [])


def test_a_config_past_the_limit_holds_nothing_and_says_why():
    found = app("a", config={"a": "x" * 70_000})
    finding = assess(found, found.claims[0], None, None)
    assert (finding.reason, held(found)) == ("InvalidConfig", [])
