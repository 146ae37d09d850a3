"""From a resource's `redis` field to a connection that it may share."""

from collections.abc import Hashable

from workerscaler.api.redis import RedisSpec
from workerscaler.kube.kinds import Key
from workerscaler.kube.secrets import FRESH_FOR, SecretCache, SecretUnavailable
from workerscaler.queues.pool import Pool, Shared
from workerscaler.queues.streams.backlog import GroupReader
from workerscaler.redis.credentials import Secrets, endpoint_of, secret_names
from workerscaler.redis.failures import ReadError
from workerscaler.runtime.renamed import also_takes

DOUBTED_FOR = 1.0  # scalers that fail together share one read of their Secret


class Connections:
    def __init__(self, pool: Pool, secrets: SecretCache) -> None:
        self.pool, self._secrets = pool, secrets
        self._known: dict[Hashable, tuple[RedisSpec, Secrets, Shared]] = {}

    @also_takes(doubt="reload_secrets")
    async def open(
        self, user: Hashable, spec: RedisSpec, namespace: str, *, reload_secrets: bool
    ) -> Shared:
        """`reload_secrets` is for when the last read failed or the spec is new."""
        age = DOUBTED_FOR if reload_secrets else FRESH_FOR
        try:
            secrets = {
                name: await self._secrets.get(Key(namespace, name), max_age=age)
                for name in secret_names(spec)
            }
        except SecretUnavailable as error:
            self.close(user)
            raise ReadError("SecretNotFound", str(error)) from None
        known = self._known.get(user)
        if known is None or known[:2] != (spec, secrets):
            self.close(user)
            shared = self.pool.use(user, endpoint_of(spec, namespace, secrets))
            known = self._known[user] = (spec, secrets, shared)
        elif known[0] is not spec:
            self._known[user] = (spec, secrets, known[2])  # the same object compares at once
        return known[2]

    def close(self, user: Hashable) -> None:
        self._known.pop(user, None)
        self.pool.release(user)

    async def backlog(self, spec: RedisSpec, namespace: str, stream: str, group: str) -> int | None:
        """One read, for those who ask only whether work is left. None if that is not known."""
        user = object()
        try:
            shared = await self.open(user, spec, namespace, reload_secrets=True)
            found = await GroupReader(stream, group).read(shared.server, quick=True)
        except ReadError:
            return None
        finally:
            self.close(user)
        total = found.lag + found.pending
        return None if found.lower_bound and not total else total
