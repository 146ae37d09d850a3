import pytest

from workerscaler.kube.kinds import SECRET
from workerscaler.kube.pods import BUSY_COST, COST, MARK, trim_pod
from workerscaler.kube.workloads import pod_cost, selector_text


def pod(status=None, **metadata):
    owner = {"kind": "ReplicaSet", "name": "web-app-5d4f"}
    usual = {
        "name": "web-app-5d4f-x2x2x",
        "creationTimestamp": "2026-01-01T00:00:00Z",
        "labels": {"pod-template-hash": "5d4f"},
        "ownerReferences": [owner],
    }
    return trim_pod({"metadata": usual | metadata, "status": status or {}})


def test_a_pod_belongs_to_the_deployment_of_its_replica_set():
    assert (pod().kind, pod().workload) == ("Deployment", "web-app")


def test_pods_that_no_scaler_could_have_are_dropped():
    assert pod(ownerReferences=[{"kind": "Job", "name": "x"}]) is None
    assert pod({"phase": "Failed"}) is None


@pytest.mark.parametrize(
    ("annotations", "marked", "foreign"),
    [
        ({}, False, False),
        ({COST: BUSY_COST, MARK: "true"}, True, False),
        ({COST: "5"}, False, True),
        ({COST: "5", MARK: "true"}, False, True),
    ],
)
def test_a_users_cost_is_told_from_ours(annotations, marked, foreign):
    found = pod(annotations=annotations)
    assert (found.marked, found.foreign_cost) == (marked, foreign)


FAILED = {"terminated": {"reason": "Error", "exitCode": 1}}


@pytest.mark.parametrize(
    ("container", "crashing"),
    [
        ({"state": {"waiting": {"reason": "ContainerCreating"}}}, False),
        ({"state": {"waiting": {"reason": "ImagePullBackOff"}}}, True),
        ({"state": FAILED, "restartCount": 3}, True),
        ({"state": {"running": {}}, "lastState": FAILED, "restartCount": 3, "ready": True}, False),
    ],
)
def test_crashes(container, crashing):
    assert bool(pod({"containerStatuses": [{"name": "c"} | container]}).crash) == crashing


def asks(cpu, **more):
    return {"resources": {"requests": {"cpu": cpu}}} | more


@pytest.mark.parametrize(
    ("spec", "cost"),
    [
        ({"containers": [{}]}, {}),
        ({"containers": [asks("250m"), asks("1")]}, {"cpu": 1250}),
        ({"containers": [{"resources": {"limits": {"x.io/gpu": "2"}}}]}, {"x.io/gpu": 2000}),
        ({"containers": [asks("1")], "initContainers": [asks("3"), asks("2")]}, {"cpu": 3000}),
        (
            {"containers": [asks("1")], "initContainers": [asks("1", restartPolicy="Always")]},
            {"cpu": 2000},
        ),
        ({"containers": [asks("1")], **asks("4")}, {"cpu": 4000}),
        ({"containers": [asks("500m")], "resources": {"limits": {"cpu": 4}}}, {"cpu": 500}),
        ({"containers": [{}], "resources": {"limits": {"cpu": 4}}}, {"cpu": 4000}),
        ({"containers": [asks("1")], "overhead": {"cpu": "250m"}}, {"cpu": 1250}),
    ],
)
def test_a_pod_costs_what_the_scheduler_sets_aside(spec, cost):
    assert pod_cost(spec) == cost | {"pods": 1000}


def test_a_name_stays_one_part_of_the_path():
    assert SECRET.path("a", "../b?c") == "/api/v1/namespaces/a/secrets/..%2Fb%3Fc"


def test_a_selector_keeps_its_expressions():
    terms = [
        {"key": "b", "operator": "NotIn", "values": ["x", "y"]},
        {"key": "c", "operator": "DoesNotExist"},
    ]
    selector = {"matchLabels": {"a": "1"}, "matchExpressions": terms}
    assert selector_text(selector) == "a=1,b notin (x,y),!c"
