"""What a reconcile notices beside the backlog: stalls, hints, and rivals for the replicas."""

from workerscaler.api.conditions import Finding
from workerscaler.kube.workloads import Workload
from workerscaler.policy.decision import Decision
from workerscaler.policy.hoarding import Held, advise
from workerscaler.policy.stalls import NOT_STALLED, diagnose
from workerscaler.queues.reader import Hint
from workerscaler.scaling.caches import Scaler
from workerscaler.scaling.fleet import Fleet
from workerscaler.scaling.memory import Memory
from workerscaler.scaling.observe import Reading
from workerscaler.scaling.status import UNCONTESTED

RESETS_TO_CONTEST, RESETS_REMEMBERED_FOR = 3, 600.0


def note_signs(
    scaler: Scaler,
    memory: Memory,
    fleet: Fleet,
    reading: Reading,
    decision: Decision,
    now: float,
    stall_seconds: float,
) -> None:
    """After a look at who holds work."""
    memory.pods, memory.oldest_waiting = fleet.view, reading.oldest_waiting
    memory.traceless = fleet.traceless
    if not (memory.skips or decision.rates) and _at_rest(fleet, reading):
        memory.stall, memory.suspicions, memory.hoarding = NOT_STALLED, {}, {}
        memory.hints = tuple(reading.hints)
        return
    skips = {queue: skip for (queue, skip), woke in memory.skips.items() if woke}
    hung_for = decision.rates.hung_for if decision.rates else 0.0
    signs = fleet.signs(reading, hung_for, stall_seconds, skips)
    memory.stall, memory.suspicions = diagnose(
        signs, memory.suspicions, now=now, stall_seconds=stall_seconds
    )
    held = [Held(q.label, q.holders, q.untouched, q.listening) for q in reading.queues if q.holders]
    crew = fleet.crew(scaler.spec.tasks_per_pod)
    hints, memory.hoarding = advise(
        held, crew, memory.hoarding, now=now, stall_seconds=stall_seconds
    )
    skipped = (Hint("EntriesSkipped", skip.describe(queue)) for queue, skip in skips.items())
    untold = (hint for hint in skipped if hint != memory.stall[1:])
    memory.hints = (*untold, *map(Hint._make, hints), *reading.hints)


def _at_rest(fleet: Fleet, reading: Reading) -> bool:
    """With no work and no failing pod there is nothing to look into, as at most ticks."""
    work = any(q.lag or q.pending or q.holders or q.ignored_holders for q in reading.queues)
    failing = any(pod.crash or pod.unschedulable for pod in fleet.pods)
    return not (work or failing or fleet.workload.refused)


def note_skips(scaler: Scaler, memory: Memory, workload: Workload, reading: Reading) -> None:
    """To skip old jobs is a fault only if they had pods started for them."""
    if reading.load and (memory.skips or any(queue.skip for queue in reading.queues)):
        spec = scaler.spec
        at_rest = 0 if spec.scale_to_zero else spec.min_replicas
        woke = workload.replicas > at_rest and not spec.dry_run and spec.hold_replicas is None
        skips = ((queue.label, queue.skip) for queue in reading.queues if queue.skip)
        memory.skips = {skip: memory.skips.get(skip, woke) for skip in skips}


def note_resets(scaler: Scaler, memory: Memory, workload: Workload, now: float) -> Finding:
    """Notice when something else keeps changing the replicas."""
    left_at, memory.left_at = memory.left_at, (workload.uid, workload.replicas)
    if left_at and left_at[0] == workload.uid and left_at[1] != workload.replicas:
        memory.resets = (*memory.resets, now)[-RESETS_TO_CONTEST:]
    if len(memory.resets) < RESETS_TO_CONTEST:
        return UNCONTESTED
    recent = sum(now - at < RESETS_REMEMBERED_FOR for at in memory.resets)
    if scaler.spec.dry_run or recent < RESETS_TO_CONTEST:
        return UNCONTESTED
    message = (
        f"something else keeps changing the replicas of {scaler.target};"
        " if it is a GitOps sync, remove spec.replicas from the manifest"
    )
    return Finding(True, "ReplicasReset", message)
