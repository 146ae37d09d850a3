"""A target's pods, set beside the consumers that hold work."""

import time
from collections.abc import Container, Mapping
from dataclasses import dataclass

from workerscaler.kube.pods import Pod
from workerscaler.kube.workloads import Target, Workload
from workerscaler.policy import holders
from workerscaler.policy.hoarding import Crew
from workerscaler.policy.observation import Floor
from workerscaler.policy.stalls import Signs, Skip
from workerscaler.queues.reader import QueueReading
from workerscaler.scaling.observe import Reading
from workerscaler.scaling.status import PodsView


@dataclass(slots=True)
class Fleet:
    target: Target
    workload: Workload
    pods: list[Pod]
    holdings: holders.Holdings
    traceless: bool = False  # a pod may be at work with no sign of it

    @classmethod
    def of(
        cls,
        target: Target,
        workload: Workload,
        pods: list[Pod],
        reading: Reading,
        neighbours: Container[str] = (),
    ) -> "Fleet":
        """`neighbours` are the names of all pods in the namespace."""
        if not any(q.holders or q.ignored_holders or q.anonymous for q in reading.queues):
            traceless = any(queue.traceless for queue in reading.queues)
            return cls(target, workload, pods, holders.Holdings(), traceless)

        def match(consumers: list[holders.Holder]) -> holders.Holdings:
            name, now = target.key.name, time.time()
            found = holders.match(consumers, pods, kind=target.kind, workload=name, now=now)
            # Another kind's selector may leave out live pods, as those of a Rollout's preview.
            for consumer in list(found.gone) if target.custom else ():
                if holders.pod_of(consumer, neighbours):
                    del found.gone[consumer]
                    found.unmatched.add(consumer)
            return found

        holdings = match([holder for queue in reading.queues for holder in queue.holders])
        # Ignored entries keep no pod, but ones that nobody will ever finish are still news.
        if ignored := [holder for queue in reading.queues for holder in queue.ignored_holders]:
            holdings.gone |= match(ignored).gone
        holdings.anonymous = next((q.anonymous for q in reading.queues if q.anonymous), None)
        if target.custom and not workload.selector and any(q.holders for q in reading.queues):
            holdings = holders.Holdings(anonymous=f"the /scale of {target} names no pods")
        return cls(target, workload, pods, holdings, any(q.traceless for q in reading.queues))

    @property
    def active(self) -> list[Pod]:
        return [pod for pod in self.pods if not pod.terminating]

    @property
    def rolling(self) -> bool:
        return self.workload.rolling or len({pod.revision for pod in self.active}) > 1

    @property
    def idle(self) -> list[str]:
        """The ready pods that are known to hold nothing."""
        if self.traceless or self.holdings.anonymous:
            return []
        return [pod.name for pod in self.active if pod.ready and pod.name not in self.holdings.busy]

    @property
    def view(self) -> PodsView:
        holdings = self.holdings
        return PodsView(sorted(holdings.busy), sorted(self.idle), sorted(holdings.unmatched))

    @property
    def busy(self) -> int:
        """An unmatched consumer may stand for all pods, or for one slot: any may be busy."""
        busy = self.holdings.busy
        if self.holdings.uncertain:
            return max(1, sum(pod.ready or pod.name in busy for pod in self.pods))
        return len(busy)

    @property
    def keep(self) -> Floor:
        replicas, first = self.workload.replicas, self.workload.first_ordinal
        busy = [pod for pod in self.active if pod.name in self.holdings.busy]
        if self.target.custom and not all(pod.ranked for pod in busy):
            return Floor(replicas, f"pods hold work, and {self.target} chooses which one goes")
        by_ordinal = self.target.kind == "StatefulSet" and not self.target.custom
        floor = holders.keep_floor(
            self.holdings,
            self.pods,
            replicas=replicas,
            rolling=self.rolling,
            first_ordinal=first if by_ordinal else None,
        )
        if not self.workload.one_by_one:
            return floor
        step = holders.step_floor(self.pods, replicas=replicas, first_ordinal=first)
        return step if step.replicas > floor.replicas else floor

    @property
    def doubtful(self) -> bool:
        """Whether there is a sign that the cached pods are behind the cluster."""
        if self.target.custom and not self.workload.selector:
            return False  # there are none to read
        counted, active = self.workload.counted, len(self.active)
        miscounted = active != self.workload.replicas or counted not in (None, active)
        return bool(self.holdings.gone) or miscounted

    def crew(self, tasks_per_pod: int) -> Crew:
        return Crew({pod.name for pod in self.pods}, len(self.idle), self.holdings, tasks_per_pod)

    def signs(
        self,
        reading: Reading,
        hung_for: float,
        stall_seconds: float = 60.0,
        skips: Mapping[str, Skip] | None = None,
    ) -> Signs:
        positions = {queue.label: queue.position for queue in reading.queues}
        active, waiting = self.active, [queue for queue in reading.queues if queue.lag]
        return Signs(
            self.holdings,
            idle_pods=len(self.idle),
            crashing={pod.name: pod.crash for pod in active if pod.crash},
            unschedulable={pod.name: pod.unschedulable for pod in active if pod.unschedulable},
            refused=self.workload.refused,
            unread={queue.label: queue.position for queue in waiting if queue.position is not None},
            missing_group=next((queue.state.message for queue in waiting if queue.state), None),
            trimmed={
                queue.label: queue.trimmed
                for queue in reading.queues
                if queue.trimmed and not self._runs_trimmed(queue, stall_seconds)
            },
            hung_for=hung_for,
            skips={q: skip for q, skip in (skips or {}).items() if skip.position == positions[q]},
        )

    def _runs_trimmed(self, queue: QueueReading, stall_seconds: float) -> bool:
        """A pod that had the job before it was trimmed can still finish it."""
        holder = queue.trimmed_holder
        if holder is None or holder.idle >= stall_seconds:
            return False
        return holders.pod_of(holder.name, {pod.name for pod in self.pods}) is not None
