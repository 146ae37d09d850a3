"""One run of a scaler over a workload, and what came of it."""

import math
import random
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

from workerscaler.api.scaler import ScalingSettings
from workerscaler.runtime.errors import UserError
from workerscaler.runtime.text import duration
from workerscaler.simulation.control import Operator, resting_replicas
from workerscaler.simulation.pods import SimulatedPods, Workload

MOST_TICKS = 1_000_000
STILL_FOR = 3700.0  # longer than any window or period: what has not moved by then never will
_WEEK = 7 * 86400


class Scaler(Protocol):
    minimum: int

    def next_turn(self, fleet: SimulatedPods) -> float: ...
    def act(self, fleet: SimulatedPods) -> None: ...


@dataclass(frozen=True, slots=True)
class Outcome:
    waits: list[float]  # from arrival to delivery, shortest first; infinite if never delivered
    completions: list[float]
    changes: list[tuple[float, int]]  # the replicas from each time on
    pod_seconds: float
    seconds: float

    @classmethod
    def of(cls, fleet: SimulatedPods) -> "Outcome":
        never = [math.inf] * (len(fleet.workload.times) - len(fleet.waits))
        waits = sorted(fleet.waits) + never
        return cls(waits, fleet.completions, fleet.changes, fleet.pod_seconds, fleet.now)

    def wait(self, percentile: float) -> float:
        return self.waits[max(0, math.ceil(len(self.waits) * percentile / 100) - 1)]

    @property
    def mean_wait(self) -> float:
        return math.fsum(self.waits) / len(self.waits)

    @property
    def pod_hours(self) -> float:
        return self.pod_seconds / 3600

    @property
    def peak(self) -> int:
        return max(replicas for _, replicas in self.changes)

    @property
    def scale_ups(self) -> int:
        return sum(after > before for (_, before), (_, after) in pairwise(self.changes))

    @property
    def scale_downs(self) -> int:
        return len(self.changes) - 1 - self.scale_ups


def run(
    scaler: Scaler,
    fleet: SimulatedPods,
    *,
    deadline: float = math.inf,
    still_for: float = STILL_FOR,
) -> SimulatedPods:
    """Go on until the work is done and the pods are back at the minimum, or nothing moves."""
    last_arrival = fleet.workload.times[-1]
    while fleet.now < last_arrival or not _at_rest(fleet, scaler.minimum, still_for):
        if fleet.now > deadline:
            raise UserError(f"the work is not done after {duration(deadline)}: add pods or slots")
        fleet.advance(scaler.next_turn(fleet))
        scaler.act(fleet)
    return fleet


def _at_rest(fleet: SimulatedPods, minimum: int, still_for: float) -> bool:
    times, done = fleet.workload.times, fleet.completions
    if len(done) < len(times) and fleet.replicas + fleet.busy:
        return False
    if len(done) == len(times) and fleet.replicas <= minimum:
        return True
    return fleet.now - max(times[-1], fleet.changes[-1][0], *done[-1:]) > still_for


def _longest_wait(spec: ScalingSettings) -> float:
    before_zero = spec.scale_to_zero.after_seconds if spec.scale_to_zero else 0
    return STILL_FOR + before_zero + (_WEEK if spec.schedules else 0)


def compare(
    specs: Mapping[str, ScalingSettings],
    workload: Workload,
    *,
    period: float = 10.0,
    replicas: int | None = None,
    seed: int = 0,
    began: float = 0.0,
) -> dict[str, Outcome]:
    """Replay each spec. All are charged for the same time: until the last has come to rest."""
    longest = MOST_TICKS * period
    most_slots = min(spec.max_replicas for spec in specs.values()) * workload.slots
    work = max(math.fsum(workload.services) / most_slots, max(workload.services))
    for what, seconds in (("the arrivals span", workload.times[-1]), ("the work takes", work)):
        if seconds + workload.startup > longest:
            raise UserError(
                f"{what} {duration(seconds + workload.startup)}, and the limit is"
                f" {duration(longest)} ({MOST_TICKS:,} sync periods): check the times and units"
            )
    # Arrivals know nothing of the timer, so the first falls anywhere between two ticks.
    first_tick = random.Random(f"timer {seed}").uniform(0, period)
    fleets = {
        name: run(
            Operator(spec, period=period, first_tick=first_tick, began=began),
            SimulatedPods(
                workload, resting_replicas(spec, began) if replicas is None else replicas
            ),
            deadline=2 * longest,
            still_for=min(_longest_wait(spec), longest / 2),
        )
        for name, spec in specs.items()
    }
    end = max(fleet.now for fleet in fleets.values())
    for fleet in fleets.values():
        fleet.advance(end)
    return {name: Outcome.of(fleet) for name, fleet in fleets.items()}
