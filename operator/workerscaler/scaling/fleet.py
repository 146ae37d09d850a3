"""A target's pods, set beside the consumers that hold work."""

import time
from dataclasses import dataclass

from workerscaler.kube.pods import Pod
from workerscaler.kube.workloads import Target, Workload
from workerscaler.policy import holders
from workerscaler.policy.observation import Floor
from workerscaler.policy.stalls import Signs
from workerscaler.scaling.observe import Reading
from workerscaler.scaling.report import PodsView
from workerscaler.streams.replies import id_text


@dataclass(slots=True)
class Fleet:
    target: Target
    workload: Workload
    pods: list[Pod]
    holdings: holders.Holdings

    @classmethod
    def of(cls, target: Target, workload: Workload, pods: list[Pod], reading: Reading) -> "Fleet":
        def match(consumers: list[holders.Holder]) -> holders.Holdings:
            name, now = target.key.name, time.time()
            return holders.match(consumers, pods, kind=target.kind, workload=name, now=now)

        holdings = match([holder for stream in reading.streams for holder in stream.holders])
        # Ignored entries keep no pod, but ones that nobody will ever finish are still news.
        if ignored := [holder for stream in reading.streams for holder in stream.ignored_holders]:
            holdings.gone |= match(ignored).gone
        return cls(target, workload, pods, holdings)

    @property
    def active(self) -> list[Pod]:
        return [pod for pod in self.pods if not pod.terminating]

    @property
    def rolling(self) -> bool:
        return self.workload.rolling or len({pod.revision for pod in self.active}) > 1

    @property
    def view(self) -> PodsView:
        busy = self.holdings.busy
        idle = [pod.name for pod in self.active if pod.ready and pod.name not in busy]
        return PodsView(sorted(busy), sorted(idle), sorted(self.holdings.unmatched))

    @property
    def busy(self) -> int:
        """An unmatched consumer may stand for all pods, or for one slot: any may be busy."""
        busy = self.holdings.busy
        if self.holdings.unmatched:
            return max(1, sum(pod.ready or pod.name in busy for pod in self.pods))
        return len(busy)

    @property
    def keep(self) -> Floor:
        replicas, first = self.workload.replicas, self.workload.first_ordinal
        floor = holders.keep_floor(
            self.holdings,
            self.pods,
            replicas=replicas,
            rolling=self.rolling,
            first_ordinal=first if self.target.kind == "StatefulSet" else None,
        )
        if not self.workload.one_by_one:
            return floor
        step = holders.step_floor(self.pods, replicas=replicas, first_ordinal=first)
        return step if step.replicas > floor.replicas else floor

    @property
    def doubtful(self) -> bool:
        """Whether there is a sign that the cached pods are behind the cluster."""
        counted, active = self.workload.counted, len(self.active)
        miscounted = active != self.workload.replicas or counted not in (None, active)
        return bool(self.holdings.gone) or miscounted

    def signs(self, reading: Reading, hung_for: float) -> Signs:
        active, waiting = self.active, [s for s in reading.streams if s.backlog.lag]
        return Signs(
            self.holdings,
            idle_pods=sum(pod.ready and pod.name not in self.holdings.busy for pod in active),
            crashing={pod.name: pod.crash for pod in active if pod.crash},
            unschedulable={pod.name: pod.unschedulable for pod in active if pod.unschedulable},
            refused=self.workload.refused,
            unread={
                f"group {s.ref.group!r} of {s.ref.name!r}": id_text(s.backlog.cursor)
                for s in waiting
            },
            missing_group=next((s.absence for s in waiting if s.absence), None),
            trimmed={s.ref.name: s.trimmed for s in reading.streams if s.trimmed},
            hung_for=hung_for,
        )
