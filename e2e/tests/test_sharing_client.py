"""The client and its registry, with the rights that the docs give it."""

import asyncio
import math
import re
import sys

import pytest
import yaml

from e2e.localcluster import tools
from e2e.localcluster.processes import Process
from e2e.tests.unit_tasks import APP, INSTANCE, UnitTasks, name_of, task
from workerscaler.kube.client import Kube
from workerscaler.sharing.client import ApiError, AppError, AppTask, connect

WORK = AppTask.model_validate(task())
HOLDER = """
import asyncio
from workerscaler.sharing.client import AppTask, connect

async def main():
    work = AppTask(name="work", definition_ref="encoder")
    async with connect() as client, client.use([work], name="held", lease_seconds=10) as app:
        print("holding", flush=True)
        await app.lost.wait()
        print("lost it", flush=True)

asyncio.run(main())
"""


@pytest.fixture
def scene(lab):
    return UnitTasks(lab)


@pytest.fixture
def kubeconfig(lab, scene, monkeypatch):
    page = (tools.ROOT / "docs" / "sharing.md").read_text()
    role = yaml.safe_load(re.findall("```yaml\n(.*?)```", page, re.S)[-1])
    metadata = {"name": "user", "namespace": lab.namespace}
    account = {"kind": "ServiceAccount", **metadata}
    binding = {"roleRef": {"kind": "Role", "name": "user"}, "subjects": [account]}
    lab.api.create(role | {"metadata": metadata})
    lab.api.create({"kind": "ServiceAccount", "metadata": metadata})
    lab.api.create({"kind": "RoleBinding", "metadata": metadata, **binding})
    path = lab.cluster.service_account_kubeconfig(lab.namespace, "user")
    ask = (tools.kubectl(), "auth", "can-i", "list", "appinstances")
    scene.wait(lambda: lab.cluster.run(*ask, check=False, kubeconfig=path).stdout == "yes\n")
    monkeypatch.setenv("KUBECONFIG", str(path))
    return path


async def eventually(scene, condition):
    await asyncio.to_thread(scene.wait, condition)


async def test_declarations_can_be_repeated_and_a_block_holds_its_tasks(lab, scene, kubeconfig):
    lab.operator()
    scene.define()
    other = AppTask(name="work", definition_ref="encoder", config={"a": None, "b": 2.0})
    async with connect() as client:
        await asyncio.gather(*(client.declare_used("app", [WORK]) for _ in range(3)))
        first = (await client.registry.wait_ready("app", 90)).tasks["work"].instance
        async with client.use([WORK], lease_seconds=120) as app:
            assert app.tasks["work"].stream == f"workerscaler:{lab.namespace}:{first}"
            assert app.tasks["work"].group == "workers"
            assert lab.status(first, INSTANCE)["holders"] == ["app", app.name]
        assert not lab.get(APP, app.name)

        await client.declare_used("app", [other])
        edited = await client.registry.wait_ready("app", 90)
        assert edited.tasks["work"].instance == name_of(other.manifest()) != first
        await client.declare_not_used("app")
        await client.declare_not_used("app")
    scene.wait_nothing_remains()


async def test_what_cannot_be_used_raises_with_the_cause_and_leaves_nothing(lab, scene, kubeconfig):
    async with connect() as client:
        with pytest.raises(AppError, match=r"not ready after 0\.2 s: no operator has looked"):
            async with client.use([WORK], timeout=0.2):
                pass
        with pytest.raises(AppError, match="does not exist"):
            await client.registry.wait_ready("absent")
        with pytest.raises(ApiError, match=r"metadata\.name"):
            await client.declare_used("Not a name", [WORK])
        with pytest.raises(ValueError, match="can't be empty"):
            await client.declare_not_used("")
        for value in (math.nan, {1}):
            with pytest.raises(ValueError, match="task work: its config can't be used"):
                await client.declare_used("app", [WORK.model_copy(update={"config": {"a": value}})])
    assert not scene.all(APP)
    with pytest.raises(ApiError, match="forbidden"):
        async with connect("default"):
            pass


def test_a_process_that_stops_renewing_loses_its_tasks_and_is_told(
    lab, scene, kubeconfig, tmp_path
):
    operator = lab.operator()
    scene.define()
    scene.app("never-renewed", leaseDurationSeconds=11)
    env = lab.cluster.env(kubeconfig)
    holder = Process([sys.executable, "-c", HOLDER], tmp_path / "holder.log", env).start()
    try:
        holder.wait_log("holding")
        scene.wait_event("never-renewed", "LeaseExpired")
        scene.wait_instance(name_of(task()), holders=["held"])
        holder.freeze()
        operator.wait_log(f"ended {lab.namespace}/held: its Lease was not renewed for 10 s")
        scene.wait_nothing_remains()
        holder.thaw()
        holder.wait_log("lost it")
        assert holder.popen.wait(60) == 0
        scene.wait_nothing_remains()
    finally:
        holder.kill()


async def test_the_registry_is_never_behind_a_barrier_and_outlives_its_watch(
    lab, scene, kubeconfig, monkeypatch
):
    scene.app("old")
    real_watch, resume, asked = Kube.watch, asyncio.Event(), []

    async def late_watch(kube, kind, namespace, since, labels, opened):
        """Held back, and then from a version that the API server no longer has."""
        opened()  # `connect` waits for this
        await resume.wait()
        asked.append(since)
        version = since if asked[1:] else "1"
        async for event in real_watch(kube, kind, namespace, version, labels, opened):
            yield event

    monkeypatch.setattr(Kube, "watch", late_watch)
    async with connect() as client:
        registry = client.registry
        scene.app("new")
        assert list(registry.apps()) == ["old"]
        assert (await registry.find("new")).uid == scene.uid(APP, "new")
        assert await registry.find("absent") is None

        scene.app("newer")
        lab.delete(APP, "old")
        await registry.sync()
        assert sorted(registry.apps()) == ["new", "newer"]

        lab.delete(APP, "new")
        resume.set()
        await eventually(scene, lambda: asked[1:] and not registry.get("new"))
        scene.app("newest")
        await eventually(scene, lambda: registry.get("newest"))
