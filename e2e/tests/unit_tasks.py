"""Setting scenes of shared unit tasks, for their tests and their benchmark."""

from e2e.localcluster.processes import wait_for
from e2e.localcluster.scenario import PATIENCE
from workerscaler.api.sharing import UnitTask
from workerscaler.sharing.naming import INSTANCE_LABEL, LEASE_LABEL, instance_name

APP, DEFINITION, INSTANCE = "AppInstance", "UnitTaskDefinition", "UnitTaskInstance"
CHILDREN = ("Deployment", "Service", "WorkerScaler")
PORTS = [{"containerPort": 8000}]


def task(definition="encoder", name="work", **config):
    return {"name": name, "definitionRef": definition, "config": config}


def name_of(task):
    return instance_name(UnitTask.model_validate(task))


def template(**container):
    return {"spec": {"containers": [{"name": "worker", "image": "example/one"} | container]}}


def is_ready(app):
    status = app.get("status", {})
    current = status.get("observedGeneration") == app["metadata"]["generation"]
    return current and status["state"] == "READY"


class UnitTasks:
    def __init__(self, lab):
        self.lab = lab

    def scaling(self, **overrides):
        behavior = {"scaleDown": {"stabilizationWindowSeconds": 0}}
        redis = {"url": self.lab.redis_server.url}
        usual = {"redis": redis, "tasksPerPod": 10, "maxReplicas": 5, "behavior": behavior}
        return usual | overrides

    def define(self, name="encoder", container=None, **spec):
        return self.lab.create(DEFINITION, name, {"template": template(**container or {})} | spec)

    def app(self, name, *tasks, **spec):
        return self.lab.create(APP, name, {"tasks": list(tasks) or [task()]} | spec)

    def edit(self, name, *tasks):
        return self.lab.patch(APP, name, {"spec": {"tasks": list(tasks)}})

    def all(self, kind, **params):
        return self.lab.api.list(kind, self.lab.namespace, **params)

    def leases(self, purpose="task"):
        return self.all("Lease", labelSelector=f"{LEASE_LABEL}={purpose}")

    def uid(self, kind, name):
        return (self.lab.get(kind, name) or {}).get("metadata", {}).get("uid")

    def wait_ready(self, name):
        """Returns the status of its first task."""
        app = self.wait(lambda: is_ready(app := self.lab.get(APP, name)) and app, f"{name} READY")
        return app["status"]["tasks"][0]

    def wait_reason(self, name, reason):
        """Returns the message."""
        return self.lab.wait_condition(name, "Ready", reason, APP)["message"]

    def wait_instance(self, name, **fields):
        self.wait(lambda: fields.items() <= self.lab.status(name, INSTANCE).items(), str(fields))

    def wait_event(self, name, reason):
        """Returns the message."""

        def found():
            return [event for event in self.lab.events(name) if event["reason"] == reason]

        return self.wait(found, f"the Event {reason}")[-1]["message"]

    def assert_no_crash(self):
        for operator in self.lab.operators:
            assert "workerscaler/sharing/" not in operator.logs(), "a traceback"

    def remains(self):
        children = [self.all(kind, labelSelector=INSTANCE_LABEL) for kind in CHILDREN]
        leases = self.all("Lease", labelSelector=LEASE_LABEL)
        return sum(children, self.all(INSTANCE) + leases)

    def wait_nothing_remains(self):
        self.wait(lambda: not self.remains(), "every instance, child and Lease to go")

    def wait(self, condition, what="the condition"):
        try:
            return wait_for(condition, what, PATIENCE, every=0.1)
        except TimeoutError as error:
            found = self.all(APP) + self.all(INSTANCE)
            lines = [f"{item['metadata']['name']}: {item.get('status')}" for item in found[:30]]
            raise TimeoutError("\n".join([str(error), *lines])) from None
