"""The life of a shared unit task, with one operator."""

import json
import re
import sys

import pytest

from e2e.localcluster import tools
from e2e.localcluster.api import ApiError, path_of
from e2e.localcluster.processes import Process
from e2e.tests.unit_tasks import (
    APP,
    CHILDREN,
    DEFINITION,
    INSTANCE,
    PORTS,
    UnitTasks,
    name_of,
    task,
    template,
)

NAME = name_of(task())


@pytest.fixture
def operator(lab):
    return lab.operator()


@pytest.fixture
def scene(lab, operator):
    yield (scene := UnitTasks(lab))
    scene.assert_no_crash()


def image(lab, name=NAME):
    return lab.get("Deployment", name)["spec"]["template"]["spec"]["containers"][0]["image"]


def test_two_apps_share_one_worker_as_the_docs_say(lab, scene, operator, tmp_path):
    page = (tools.ROOT / "docs" / "sharing.md").read_text()
    start, leave = (block.splitlines() for block in re.findall("```sh\n(.*?)```", page, re.S))
    (program,) = re.findall("```python\n(.*?)```", page, re.S)
    kubeconfig = lab.cluster.admin_kubeconfig(lab.namespace)

    def kubectl(line):
        words = [tools.ROOT / word if "manifests/" in word else word for word in line.split()[1:]]
        return lab.cluster.run(tools.kubectl(), *words, kubeconfig=kubeconfig).stdout

    lab.secret("redis", url=lab.redis_server.url)
    *_, table = map(kubectl, start)
    name, definition, refcount, holders, phase, _ = table.splitlines()[1].split()
    assert (definition, refcount, phase) == ("encoder", "2", "Running")
    assert json.loads(holders) == ["captions", "search"]
    assert len(table.splitlines()) == 2
    stream = scene.wait_ready("search")["stream"]
    scene.wait(lambda: operator.metric("workerscaler_unit_task_refcount", name=name) == 2)

    (pod,) = scene.all("Pod")
    worker = lab.cluster.node.process(lab.namespace, pod["metadata"]["name"])
    worker.freeze()  # or, on a slow machine, it could finish before the scaler has looked
    env = lab.cluster.env(kubeconfig) | {"REDIS_URL": lab.redis_server.url}
    gateway = Process([sys.executable, "-c", program], tmp_path / "gateway.log", env).start()
    gateway.wait_log(f"added 24 entries to {stream}")
    scene.wait(lambda: any("-> 3" in event["message"] for event in lab.events(name)), "3 pods")
    worker.thaw()
    assert gateway.popen.wait(60) == 0

    kubectl(leave[0])
    scene.wait_instance(name, holders=["captions"], usageRefcount=1)
    kubectl(leave[1])
    scene.wait_nothing_remains()
    (group,) = lab.redis.xinfo_groups(stream)
    assert (group["entries-read"], group["pending"]) == (24, 0)


def test_deploy_share_release_and_teardown_are_each_reported(lab, scene, operator):
    scene.define(container={"ports": PORTS})
    scene.app("first")
    scene.wait_ready("first")
    scene.app("second", task(name="one"), task(name="two"))
    assert scene.wait_ready("second")["instance"] == NAME
    assert lab.status(NAME, INSTANCE)["usageRefcount"] == 2
    assert lab.get("Service", NAME)["spec"]["ports"][0]["targetPort"] == 8000
    assert not lab.get("WorkerScaler", NAME)
    lab.delete(APP, "second")
    key = f"{lab.namespace}/{NAME}"
    assert scene.wait_event(NAME, "Released") == f"released {key} from second (refcount 1)"
    lab.delete(APP, "first")
    for reason, line in {
        "Deployed": f"deployed {key} for first",
        "Shared": f"shared {key} with second (refcount 2)",
        "TornDown": f"tore down {key}: it has no users",
    }.items():
        assert scene.wait_event(NAME, reason) == line
        operator.wait_log(line)
    scene.wait_nothing_remains()


def test_an_app_says_which_task_waits_and_why(lab, scene):
    scene.app("app", task(name="embed") | {"executionDescriptorName": "gpu"})
    message = scene.wait_reason("app", "DefinitionNotFound")
    assert message.startswith("task embed: UnitTaskDefinition encoder does not exist")
    scene.define()
    assert "no execution descriptor gpu" in scene.wait_reason("app", "UnknownDescriptor")
    assert not scene.all(INSTANCE)

    def describe(variant):
        lab.patch(DEFINITION, "encoder", {"spec": {"executionDescriptors": {"gpu": variant}}})

    describe(template(comand=["misspelt"]))
    assert "comand" in scene.wait_reason("app", "DeploymentRefused")
    describe({"spec": template()["spec"] | {"nodeSelector": {"accelerator": "a100"}}})
    scene.wait_reason("app", "PodsNotReady")
    describe({"spec": {"nodeSelector": None}})
    scene.wait_ready("app")


def test_an_absurd_config_holds_up_only_its_own_app(lab, scene):
    scene.define()
    scene.app("large", task(text="x" * 70_000))
    assert "larger than 64 KiB" in scene.wait_reason("large", "InvalidConfig")
    manifest = {"apiVersion": "workerscaler.io/v1alpha1", "kind": APP, "metadata": {"name": "deep"}}
    text = json.dumps(manifest | {"spec": {"tasks": [task(a="DEEP")]}})
    text = text.replace('"DEEP"', "[" * 1500 + "]" * 1500)
    lab.cluster.kubectl("create", "--raw", path_of(APP, lab.namespace), "-f", "-", input=text)
    try:
        scene.app("plain", task(nothing=None, large=1e30, text="é\u2028$(A)"))
        scene.wait_ready("plain")
        message = "-ojsonpath={.status.conditions[0].message}"
        ask = ("get", "-n", lab.namespace, APP, "deep", message)
        scene.wait(lambda: "32 levels" in lab.cluster.kubectl(*ask).stdout)
    finally:
        lab.cluster.kubectl("delete", "-n", lab.namespace, APP, "deep")


def test_an_edited_app_takes_the_new_task_before_it_releases_the_old(lab, scene):
    scene.define()
    scene.app("app")
    scene.wait_ready("app")
    uid = scene.uid(INSTANCE, NAME)
    scene.edit("app", task("later"))
    scene.wait_reason("app", "DefinitionNotFound")
    scene.app("passer-by")  # its passes would drop a holder that no longer counted
    scene.wait_instance(NAME, holders=["app", "passer-by"])
    lab.delete(APP, "passer-by")
    scene.wait_instance(NAME, holders=["app"])
    assert (lab.status("app", APP)["retained"], scene.uid(INSTANCE, NAME)) == ([NAME], uid)
    scene.define("later")
    scene.wait_ready("app")
    scene.wait(lambda: not lab.get(INSTANCE, NAME), "the old instance to go")


def test_instances_follow_their_definition_and_outlive_it(lab, scene):
    def redefine(**spec):
        lab.patch(DEFINITION, "encoder", {"spec": spec})

    scene.define(container={"ports": PORTS}, scaler=scene.scaling(minReplicas=2))
    scene.app("app")
    scene.wait_ready("app")
    uid = scene.uid("Deployment", NAME)
    redefine(template=template(image="example/two"), scaler=None)
    scene.wait(lambda: image(lab) == "example/two", "the new image")
    scene.wait(lambda: not lab.get("Service", NAME) and not lab.get("WorkerScaler", NAME))
    lab.wait_replicas(NAME, 1)
    scene.wait_event(NAME, "Updated")

    redefine(template=template(image=""))
    lab.wait_condition(NAME, "Synced", "DeploymentRefused", INSTANCE)
    scene.wait_ready("app")
    lab.delete(DEFINITION, "encoder")
    lab.wait_condition(NAME, "Synced", "DefinitionNotFound", INSTANCE)
    scene.app("late")
    scene.wait_ready("late")
    assert (image(lab), scene.uid("Deployment", NAME)) == ("example/two", uid)
    lab.delete(APP, None)
    scene.wait_nothing_remains()


def test_what_is_changed_by_hand_is_restored_but_replicas_are_the_scalers(lab, scene):
    scene.define(container={"ports": PORTS}, scaler=scene.scaling())
    scene.app("app")
    lab.flood(scene.wait_ready("app")["stream"], 30)
    lab.wait_replicas(NAME, 3)
    restart = {"annotations": {"kubectl.kubernetes.io/restartedAt": "2026-01-01T00:00:00Z"}}
    with lab.api.watch("Deployment", lab.namespace) as watch:
        edit = {"template": template(image="example/other") | {"metadata": restart}}
        lab.patch("Deployment", NAME, {"spec": edit})
        scene.wait(lambda: image(lab) == "example/one", "the image to be restored")
        scene.wait(lambda: len({seen["metadata"]["generation"] for _, seen in watch.events}) > 1)
    assert {seen["spec"]["replicas"] for _, seen in watch.events} == {3}
    assert restart.items() <= lab.get("Deployment", NAME)["spec"]["template"]["metadata"].items()
    scene.wait_event(NAME, "Restored")

    lab.patch("WorkerScaler", NAME, {"spec": {"maxReplicas": 50}})
    lab.patch("Service", NAME, {"metadata": {"labels": None}, "spec": {"selector": {"a": "b"}}})
    scene.wait(lambda: lab.get("WorkerScaler", NAME)["spec"]["maxReplicas"] == 5)
    scene.wait(lambda: "a" not in lab.get("Service", NAME)["spec"]["selector"])
    assert lab.get("Service", NAME)["metadata"]["labels"]

    for kind in (*CHILDREN, INSTANCE):
        old = scene.uid(kind, NAME)
        lab.delete(kind, NAME)
        scene.wait(lambda: scene.uid(kind, NAME) not in (old, None), f"a new {kind}")  # noqa: B023

    def owners():
        found = [lab.get(kind, NAME) for kind in CHILDREN]
        return [child["metadata"]["ownerReferences"][0]["uid"] for child in found if child]

    scene.wait(lambda: owners() == [scene.uid(INSTANCE, NAME)] * 3, "new children")
    scene.wait_ready("app")


def test_objects_of_the_same_name_are_never_adopted_scaled_or_removed(lab, scene):
    theirs = lab.deployment(NAME, replicas=0)["metadata"]
    stray = lab.create(INSTANCE, "hand-made", {"definitionRef": "encoder"})
    scene.define(scaler=scene.scaling())
    scene.app("app")
    assert f"Deployment {NAME} exists" in scene.wait_reason("app", "NameConflict")
    assert not lab.get("WorkerScaler", NAME)
    lab.delete(APP, "app")
    scene.wait_event(NAME, "TornDown")
    scene.app("app")
    scene.wait_reason("app", "NameConflict")
    now = lab.get("Deployment", NAME)["metadata"]
    assert (now["uid"], now["generation"], now.get("ownerReferences")) == (theirs["uid"], 1, None)
    assert lab.get(INSTANCE, "hand-made") == stray
    lab.delete("Deployment", NAME)
    scene.wait_ready("app")
    with pytest.raises(ApiError, match="can't change"):
        lab.patch(INSTANCE, NAME, {"spec": {"definitionRef": "other"}})


def test_an_instance_at_zero_serves_and_keeps_serving_while_it_wakes(lab, scene):
    stuck = {"spec": template()["spec"] | {"nodeSelector": {"accelerator": "a100"}}}
    scene.define(template=stuck, scaler=scene.scaling(minReplicas=0))
    scene.app("app")
    stream = scene.wait_ready("app")["stream"]
    assert lab.replicas(NAME) == 0
    lab.flood(stream, 1)
    assert lab.wait_condition(NAME, "Ready", "Waking", INSTANCE)["status"] == "True"
    assert lab.status("app", APP)["state"] == "READY"


def test_teardown_waits_for_the_delay_and_the_backlog_and_yields_to_a_new_user(lab, scene):
    scene.define(scaler=scene.scaling(), teardownDelaySeconds=3600, drainTimeoutSeconds=3600)
    scene.app("app")
    stream, uid = scene.wait_ready("app")["stream"], scene.uid(INSTANCE, NAME)
    lab.delete(APP, "app")
    scene.wait_instance(NAME, phase="Idle", usageRefcount=0)
    lab.flood(stream, 30)
    lab.patch(DEFINITION, "encoder", {"spec": {"teardownDelaySeconds": 1}})
    scene.wait_instance(NAME, phase="Draining")
    lab.wait_replicas(NAME, 3)
    scene.app("late")
    scene.wait_ready("late")
    assert scene.uid(INSTANCE, NAME) == uid

    lab.delete(DEFINITION, "encoder")
    lab.delete(APP, "late")
    scene.wait_instance(NAME, phase="Draining")
    lab.redis.xtrim(stream, 0, approximate=False)
    assert scene.wait_event(NAME, "TornDown").endswith("no users and no backlog")
    scene.wait_nothing_remains()


def test_a_backlog_that_stays_or_cannot_be_read_holds_teardown_until_the_timeout(lab, scene):
    absent = {"urlSecretRef": {"name": "absent", "key": "url"}}
    scene.define(scaler=scene.scaling(), drainTimeoutSeconds=1)
    scene.define("blind", scaler=scene.scaling(redis=absent), drainTimeoutSeconds=1)
    scene.app("app", task(), task("blind", "other"))
    lab.flood(scene.wait_ready("app")["stream"], 1)
    lab.delete(APP, "app")
    assert "drainTimeoutSeconds ran out" in scene.wait_event(NAME, "TornDown")
    assert scene.wait_event(name_of(task("blind")), "TornDown").endswith("its backlog unknown")


def test_apps_that_cannot_be_listed_are_not_taken_for_none(lab, scene, operator):
    scene.define()
    scene.app("app")
    scene.wait_ready("app")
    rules = lab.get("Role", lab.namespace)["rules"]
    others = [
        rule | {"resources": rest}
        for rule in rules
        if (rest := [name for name in rule["resources"] if name != "appinstances"])
    ]
    watch = {"apiGroups": ["workerscaler.io"], "resources": ["appinstances"], "verbs": ["watch"]}
    lab.patch("Role", lab.namespace, {"rules": [*others, watch]})
    account = f"--as=system:serviceaccount:{lab.namespace}:operator"
    ask = ("auth", "can-i", "list", "appinstances", "-n", lab.namespace, account)
    scene.wait(lambda: lab.cluster.kubectl(*ask, check=False).stdout.startswith("no"))
    lab.delete(APP, "app")
    operator.wait_log(f"can't update instance {lab.namespace}/{NAME}")
    assert lab.status(NAME, INSTANCE)["holders"] == ["app"]
    lab.patch("Role", lab.namespace, {"rules": rules})
    scene.wait_nothing_remains()
