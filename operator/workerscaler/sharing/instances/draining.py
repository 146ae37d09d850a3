"""Whether an unused instance has had its time, and may go."""

from collections.abc import Awaitable, Callable

from workerscaler.api.redis import RedisSpec
from workerscaler.kube.kinds import SCALER
from workerscaler.runtime.text import plural
from workerscaler.sharing.instances.status import teardown_times
from workerscaler.sharing.naming import CONSUMER_GROUP, stream_name
from workerscaler.sharing.records import Instance
from workerscaler.sharing.store import Store, definition_key

# Given Redis, namespace, stream and group: the backlog, or None if it is unreadable or uncertain.
Backlogs = Callable[[RedisSpec, str, str, str], Awaitable[int | None]]


def _redis_of(instance: Instance, store: Store) -> RedisSpec | None:
    """The scaler outlives a definition that is deleted."""
    scaler = store.children[SCALER].get(instance.key)
    if scaler and scaler.owner == instance.uid:
        return RedisSpec.model_validate(scaler.redis)
    namespace, task = instance.key.namespace, instance.task
    definition = store.definitions.get(definition_key(namespace, task)) if task else None
    settings = definition.spec.scaler if definition and definition.spec else None
    return settings.redis if settings else None


async def reason_to_go(
    instance: Instance, store: Store, backlogs: Backlogs, now: float
) -> str | None:
    times = teardown_times(instance.status)
    if not times or instance.status.get("phase") != "Draining":
        return None
    if not (redis := _redis_of(instance, store)):
        return "it has no users"
    key = instance.key
    backlog = await backlogs(redis, key.namespace, stream_name(key), CONSUMER_GROUP)
    if backlog == 0:
        return "it has no users and no backlog"
    if now < times[1]:
        return None
    left = f"{plural(backlog, 'entry', 'entries')} left" if backlog else "its backlog unknown"
    return f"it has no users, and drainTimeoutSeconds ran out with {left}"
