"""The module paths of release 0.1.0, which stay importable."""

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

# Where an old module's name is now a package's, that package's `__getattr__` is `forwarding`.
MOVED = {
    "scaling.budgets": "scaling.budgets.controller",
    "scaling.ledger": "scaling.budgets.allocator",
    "scaling.report": "scaling.status",
    "scaling.reporter": "scaling.status_writer",
    "scaling.usage": "scaling.budgets.usage",
    "sharing.app_status": "sharing.apps.status",
    "sharing.apps": "sharing.apps.controller",
    "sharing.children": "sharing.instances.children",
    "sharing.draining": "sharing.instances.draining",
    "sharing.environment": "sharing.instances.environment",
    "sharing.expiry": "sharing.apps.expiry",
    "sharing.instance_status": "sharing.instances.status",
    "sharing.instances": "sharing.instances.controller",
    "sharing.locks": "sharing.instances.locks",
    "sharing.manifests": "sharing.instances.manifests",
    "sharing.template": "sharing.instances.template",
    "simulation.fleet": "simulation.pods",
    "streams.arrivals": "queues.streams.arrivals",
    "streams.backlog": "queues.streams.backlog",
    "streams.blocking": "redis.blocking",
    "streams.breaker": "redis.breaker",
    "streams.counting": "queues.streams.counting",
    "streams.credentials": "redis.credentials",
    "streams.endpoint": "redis.endpoint",
    "streams.failures": "redis.failures",
    "streams.group": "queues.streams.group",
    "streams.guard": "redis.guard",
    "streams.lane": "redis.lane",
    "streams.meter": "redis.meter",
    "streams.pending": "queues.streams.pending",
    "streams.pool": "queues.pool",
    "streams.replies": "redis.replies",
    "streams.server": "redis.server",
    "streams.wire": "redis.wire",
}
_ROOT = "workerscaler"
_EMPTIED = f"{_ROOT}.streams"


def _present(old: str) -> ModuleType:
    return importlib.import_module(f"{_ROOT}.{MOVED[old.removeprefix(f'{_ROOT}.')]}")


def forwarding(package: str) -> Callable[[str], Any]:
    def attribute(name: str) -> Any:
        # `from package import module` asks here first, and must then go on to the module.
        if name.startswith("__") or find_spec(f"{package}.{name}"):
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(_present(package), name)

    return attribute


class Finder:
    """Comes last, so it is asked only for modules that don't exist. An old path gives the very
    module that the new one gives."""

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        if name != _EMPTIED and not (name.startswith(_ROOT) and name.partition(".")[2] in MOVED):
            return None
        return ModuleSpec(name, self, is_package=name == _EMPTIED)  # type: ignore[arg-type]

    def create_module(self, _: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ != _EMPTIED:
            sys.modules[module.__name__] = _present(module.__name__)
