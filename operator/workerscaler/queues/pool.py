"""The servers in use. Connections are shared only among identical endpoints and logins."""

from collections.abc import Hashable
from dataclasses import dataclass, field

from workerscaler.queues.key_changes import KeyChanges
from workerscaler.queues.streams.arrivals import Arrivals
from workerscaler.queues.watchers import Watchers
from workerscaler.redis.endpoint import Endpoint
from workerscaler.redis.lane import Network
from workerscaler.redis.server import Server
from workerscaler.runtime.tasks import Tasks


@dataclass(eq=False)
class Shared:
    server: Server
    arrivals: Arrivals
    users: set[Hashable] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.watchers = Watchers(self.arrivals, KeyChanges(self.server))


class Pool:
    def __init__(self, network: Network) -> None:
        self.network = network
        self._by_endpoint: dict[Endpoint, Shared] = {}
        self._by_user: dict[Hashable, Shared] = {}
        self._closing = Tasks()

    def use(self, user: Hashable, endpoint: Endpoint) -> Shared:
        """The server for `endpoint`, in place of any that `user` had before."""
        shared = self._by_endpoint.get(endpoint)
        if shared is None or user not in shared.users:
            self.release(user)
            if shared is None:
                server = Server(endpoint, self.network)
                shared = self._by_endpoint[endpoint] = Shared(server, Arrivals(server))
            shared.users.add(user)
            self._by_user[user] = shared
        return shared

    def release(self, user: Hashable) -> None:
        if (shared := self._by_user.pop(user, None)) is None:
            return
        shared.users.remove(user)
        if not shared.users:
            del self._by_endpoint[shared.server.endpoint]
            shared.server.retire()
            self._closing.spawn(shared.watchers.close())
            used = {a for other in self._by_endpoint.values() for a in other.server.addresses}
            for key in [key for key in self.network.breakers if key[0] not in used]:
                del self.network.breakers[key]

    async def close(self) -> None:
        for user in list(self._by_user):
            self.release(user)
        await self._closing.close(grace=2)
