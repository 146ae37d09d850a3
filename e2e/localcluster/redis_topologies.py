"""Replicas, Sentinel and Cluster, made of real servers.

Nothing here fails over on a timeout, which a loaded machine would trigger at random: tests order
each failover, or the election that leads to one. `start` is a function that starts a RedisServer,
such as the `start_redis` fixture.
"""

import contextlib

import redis
from redis.crc import key_slot

from e2e.localcluster.processes import free_port, wait_for

PATIENCE = 180  # a Sentinel that was kept off the CPU does nothing for 30 s
NEVER_MS = 3_600_000
DOWN_AFTER_MS = 1000
SYNC_AT_ONCE = "repl-diskless-sync-delay 0"


def wait_replicated(master, replica):
    """Wait until the replica has all that the master has now."""
    wait_for(
        lambda: replica.info("replication").get("master_link_status") == "up",
        "the replica's first copy",
        PATIENCE,
    )
    offset = master.info("replication")["master_repl_offset"]
    wait_for(
        lambda: replica.info("replication")["master_repl_offset"] >= offset,
        "the replica to catch up",
        PATIENCE,
    )


class SentinelGroup:
    """A master, a replica and its sentinels, of which `elect` needs three or more."""

    name = "jobs"

    def __init__(self, start, *, password=None, sentinel_password=None, sentinels=1):
        login = [f"requirepass {password}", f"masterauth {password}"] if password else []
        self._password, self._sentinel_password = password, sentinel_password
        self.master = start(SYNC_AT_ONCE, *login)
        self.replica = start(f"replicaof 127.0.0.1 {self.master.port}", SYNC_AT_ONCE, *login)
        self.wait_replicated()
        settings = [
            f"sentinel monitor {self.name} 127.0.0.1 {self.master.port} {sentinels // 2 + 1}",
            f"sentinel down-after-milliseconds {self.name} {NEVER_MS}",
        ]
        settings += [f"sentinel auth-pass {self.name} {password}"] if password else []
        settings += [f"requirepass {sentinel_password}"] if sentinel_password else []
        self.sentinels = [start(*settings, sentinel=True) for _ in range(sentinels)]
        self.sentinel = self.sentinels[0]

    @property
    def addresses(self):
        return [sentinel.address for sentinel in self.sentinels]

    def client(self):
        return self.master.client(password=self._password)

    def wait_replicated(self):
        wait_replicated(self.client(), self.replica.client(password=self._password))

    def fail_over(self):
        """Have the sentinel promote the replica, whether the master lives or not."""
        sentinel = self.sentinel.client(password=self._sentinel_password)

        def promoted():
            # Asked first, or a failover that ends between the two calls would be ordered again.
            under_way = "failover_in_progress" in sentinel.sentinel_master(self.name)["flags"]
            _, port = sentinel.execute_command("SENTINEL", "GET-MASTER-ADDR-BY-NAME", self.name)
            if int(port) == self.replica.port:
                return True
            if not under_way:
                with contextlib.suppress(redis.ResponseError):  # until it has met the replica
                    sentinel.execute_command("SENTINEL", "FAILOVER", self.name)
            return False

        wait_for(promoted, "the sentinel to promote the replica", PATIENCE, every=0.2)
        self.master, self.replica = self.replica, self.master

    def elect(self):
        """Kill the master, and wait until the sentinels have noticed, voted and promoted.

        They are quick to give up on a master only in here. What the replica had not been sent by
        the time of the kill is lost, as in any failover.
        """
        sentinels = [each.client(password=self._sentinel_password) for each in self.sentinels]

        def ready(sentinel):
            peers = sentinel.sentinel_master(self.name)["num-other-sentinels"]
            replicas = sentinel.sentinel_slaves(self.name)
            linked = any(
                r["master-link-status"] == "ok" and r["flags"] == "slave" for r in replicas
            )
            return linked and peers == len(sentinels) - 1

        def promoted(sentinel):
            return sentinel.sentinel_master(self.name)["port"] == self.replica.port

        def give_up_after(milliseconds):
            for sentinel in sentinels:
                sentinel.sentinel_set(self.name, "down-after-milliseconds", milliseconds)
                # A split vote is repeated after twice this.
                sentinel.sentinel_set(self.name, "failover-timeout", 4 * DOWN_AFTER_MS)

        wait_for(lambda: all(map(ready, sentinels)), "the sentinels to meet", PATIENCE)
        self.master.kill()
        give_up_after(DOWN_AFTER_MS)
        wait_for(lambda: all(map(promoted, sentinels)), "the sentinels to elect", PATIENCE)
        give_up_after(NEVER_MS)
        self.master, self.replica = self.replica, self.master

    def revive(self):
        """Start the master that `elect` killed as the replica, so that there can be another."""
        with (self.replica.folder / "redis.conf").open("a") as settings:
            settings.write(f"\nreplicaof 127.0.0.1 {self.master.port}\n")
        self.replica.start()
        self.wait_replicated()


def _cluster(node, *words):
    with node.client() as client:
        return client.execute_command("CLUSTER", *words)


class RedisCluster:
    """Two masters with half of the slots each."""

    def __init__(self, start):
        self._start, self._bus, self._moved = start, {}, {}
        self.masters = [self._node(), self._node()]
        for index, node in enumerate(self.masters):
            _cluster(node, "ADDSLOTSRANGE", index * 8192, index * 8192 + 8191)
            _cluster(node, "SET-CONFIG-EPOCH", index + 1)
        self._join(self.masters[1], self.masters[:1])

    @property
    def addresses(self):
        return [node.address for node in self._bus]

    def owner(self, key):
        slot = key_slot(key.encode())
        return self.masters[self._moved.get(slot, slot // 8192)]

    def client(self, key):
        return self.owner(key).client()

    def add_replica(self, key):
        """A replica of the master that has `key`, once it has caught up."""
        replica = self._node()
        self._join(replica, self.masters)
        _cluster(replica, "REPLICATE", _cluster(self.owner(key), "MYID"))
        wait_replicated(self.client(key), replica.client())
        return replica

    def promote(self, replica, key):
        """Put the replica in the place of `key`'s master, with no election."""
        self.masters[self.masters.index(self.owner(key))] = replica
        _cluster(replica, "FAILOVER", "TAKEOVER")

    @contextlib.contextmanager
    def migrating(self, key):
        """Move `key`'s slot. Inside the block the key has moved, and the slot not yet."""
        slot, source = key_slot(key.encode()), self.owner(key)
        index = 1 - self.masters.index(source)
        target = self.masters[index]
        _cluster(target, "SETSLOT", slot, "IMPORTING", _cluster(source, "MYID"))
        _cluster(source, "SETSLOT", slot, "MIGRATING", _cluster(target, "MYID"))
        source.client().migrate("127.0.0.1", target.port, key, 0, PATIENCE * 1000)
        asking = target.client(single_connection_client=True)

        def run(*command):
            asking.execute_command("ASKING")
            return asking.execute_command(*command)

        yield run
        for node in (target, source):
            _cluster(node, "SETSLOT", slot, "NODE", _cluster(target, "MYID"))
        self._moved[slot] = index

    def _node(self):
        bus = free_port()
        timeout = f"cluster-node-timeout {NEVER_MS}"
        node = self._start("cluster-enabled yes", f"cluster-port {bus}", timeout, SYNC_AT_ONCE)
        self._bus[node] = bus
        return node

    def _join(self, node, others):
        for other in others:
            _cluster(node, "MEET", "127.0.0.1", other.port, self._bus[other])
        everyone = [node, *others]
        ids = [_cluster(member, "MYID") for member in everyone]

        def settled(member):
            known = _cluster(member, "NODES")
            whole = "cluster_state:ok" in _cluster(member, "INFO")
            return whole and "handshake" not in known and all(each in known for each in ids)

        wait_for(lambda: all(map(settled, everyone)), "the Cluster to form", PATIENCE)
