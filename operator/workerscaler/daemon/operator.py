"""Wires the operator together, starts its parts in order, and stops them in reverse."""

import asyncio
import logging
import sys

from prometheus_client import CollectorRegistry, Gauge, Histogram, ProcessCollector

from workerscaler import __version__
from workerscaler.daemon import garbage
from workerscaler.daemon.health import Health
from workerscaler.daemon.leadership import campaign
from workerscaler.daemon.metrics import OperatorMetrics, TaskCount
from workerscaler.daemon.settings import Settings
from workerscaler.daemon.timer import Timer
from workerscaler.daemon.watchdog import Watchdog
from workerscaler.kube.client import Kube
from workerscaler.kube.config import Access, load_access
from workerscaler.kube.events import Recorder
from workerscaler.kube.kinds import LEADER_LABELS, Key
from workerscaler.kube.lease import Lease, new_identity
from workerscaler.kube.secrets import SecretCache
from workerscaler.kube.throttle import Throttle
from workerscaler.queues.pool import Pool
from workerscaler.redis.guard import AddressGuard
from workerscaler.redis.lane import Network
from workerscaler.runtime.probes import serve_probes
from workerscaler.runtime.tasks import Tasks, on_termination
from workerscaler.scaling.caches import Caches
from workerscaler.scaling.connections import Connections
from workerscaler.scaling.controller import ScalingController
from workerscaler.scaling.finalizers import FinalizerRemover
from workerscaler.sharing.controller import SharingController

log = logging.getLogger(__name__)

FINISH_WRITES_WITHIN = 9.0
HOUSEKEEPING_EVERY = 5.0
FILLED_LOOK_EVERY = 0.05


class Operator:
    def __init__(self, settings: Settings, access: Access) -> None:
        self._settings, namespaces, identity = settings, settings.namespace, new_identity()
        self._kube = kube = Kube(access, Throttle(settings.write_rate, settings.write_burst))
        network = Network(
            tenants=True,
            timeout=settings.redis_timeout,
            guard=AddressGuard(settings.allow_redis),
            breaker_threshold=settings.breaker_failures,
            breaker_pause=settings.breaker_pause,
        )
        self._connections = Connections(Pool(network), SecretCache(kube))
        self._recorder = Recorder(kube)
        self._caches = Caches(kube, namespaces)
        lease = Key(settings.lease_namespace or access.namespace, settings.lease_name)
        self._lease = Lease(
            kube, lease, identity, settings.lease_duration, {"labels": LEADER_LABELS}
        )
        self._registry = registry = CollectorRegistry()
        durations = Histogram(
            "workerscaler_reconcile_seconds", "The time of a reconcile.", registry=registry
        )
        tasks = Gauge("workerscaler_tasks", "asyncio tasks.", registry=registry)
        tasks.set_function(TaskCount(asyncio.get_running_loop()))
        self._scaling = ScalingController(
            kube=kube,
            caches=self._caches,
            recorder=self._recorder,
            connections=self._connections,
            leadership=self._lease,
            stall_seconds=settings.stall_seconds,
            timed=durations.observe,
            stalled_condition=settings.stalled_condition,
        )
        self._sharing = SharingController(
            kube=kube,
            recorder=self._recorder,
            backlogs=self._connections.backlog,
            namespaces=namespaces,
            identity=identity,
            lease_duration=settings.lease_duration,
        )
        self._finalizers = FinalizerRemover(kube, self._caches, self._lease)
        self._watchdog = Watchdog(
            period=settings.sync_period,
            scalers=lambda: (key for key, _ in self._caches.scalers.items()),
            tick=self._scaling.tick,
            why=lambda: self._timer.failure,
        )
        self._timer: Timer = Timer(
            access=lambda: kube.transport.access,
            namespaces=namespaces,
            identity=identity,
            period=settings.sync_period,
            tick=self._watchdog.heard,
            deleted=self._caches.deleted,
        )
        timers = Gauge("workerscaler_timers", "Kopf timers: one a scaler.", registry=registry)
        timers.set_function(lambda: self._timer.running)
        self._informers = [*self._caches.informers, *self._sharing.informers]
        self._health = Health(
            transport=kube.transport,
            informers=self._informers,
            scalers=self._caches.scalers,
            timer=self._watchdog,
            period=settings.sync_period,
            namespaces=namespaces,
        )
        ProcessCollector(registry=registry)
        registry.register(
            OperatorMetrics(
                self._scaling,
                self._sharing,
                self._lease,
                network,
                kube.throttle,
                self._health.watched,
            )
        )

    async def run(self) -> int:
        """Returns the exit code: 1 if a part that should run for ever has ended."""
        stop, parts, health = asyncio.Event(), Tasks(), self._health
        on_termination(stop.set)
        async with serve_probes(
            self._settings.listen,
            health=health.health,
            readiness=health.readiness,
            registry=self._registry,
            leader=lambda: health.leader(leading=self._lease.held),
        ):
            scope = ", ".join(self._settings.namespace) or "all namespaces"
            server = self._kube.transport.access.server
            log.info("workerscaler %s serving %s on %s", __version__, scope, server)
            work = [*(informer.run() for informer in self._informers), self._work(), stop.wait()]
            await asyncio.wait(map(parts.spawn, work), return_when=asyncio.FIRST_COMPLETED)
            health.stopping = True
            await self._shut_down(parts)
        return 0 if stop.is_set() else 1

    async def _work(self) -> None:
        while not self._health.can_start():
            await asyncio.sleep(FILLED_LOOK_EVERY)
        self._timer.start()
        scaling = self._scaling
        async with asyncio.TaskGroup() as group:
            group.create_task(campaign(self._lease, won=self._won, lost=scaling.stand_by))
            group.create_task(self._sharing.run())
            group.create_task(self._watchdog.run())
            group.create_task(self._finalizers.run())
            group.create_task(self._keep_house())
            group.create_task(garbage.sweep())

    def _won(self) -> None:
        if not self._health.stopping:
            self._scaling.lead()

    async def _keep_house(self) -> None:
        while True:
            self._health.note_excuses()
            served = {key.namespace for key, _ in self._caches.scalers.items()}
            self._kube.throttle.forget_except(served)
            await asyncio.sleep(HOUSEKEEPING_EVERY)

    async def _shut_down(self, parts: Tasks) -> None:
        """The Lease is renewed until the last write has been made."""
        log.info("stopping")
        grace = FINISH_WRITES_WITHIN
        await asyncio.gather(self._scaling.close(grace), self._sharing.close(grace))
        await self._recorder.close(grace / 3)
        await parts.close()
        await self._lease.release()
        await self._connections.pool.close()
        await self._kube.close()
        log.info("stopped")


async def operate(settings: Settings) -> int:
    operator = Operator(settings, await load_access(settings.context))
    sys.setswitchinterval(0.0005)  # a burst should not wait 5 ms for Kopf's thread at each step
    garbage.collect_seldom()
    return await operator.run()
