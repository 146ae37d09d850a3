"""How KEDA would size the workload. The conversion fills this in as it reads a ScaledObject."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from workerscaler.api.base import Json
from workerscaler.api.schedules import Schedule
from workerscaler.keda.cron import keda_is_open


class Measure(NamedTuple):
    """One Redis trigger."""

    what: Literal["size", "length", "lag", "pending"]  # the first of a list, the rest of a stream
    key: str
    group: str
    target: int
    activation: int


class Sum(NamedTuple):
    """A formula that adds up all the triggers, and replaces their own values."""

    target: int
    activation: int


@dataclass
class Rule:
    measures: list[Measure] = field(default_factory=list)
    counted_by: list[Json] = field(default_factory=list)  # each one's entry in the scaler
    windows: list[Schedule] = field(default_factory=list)
    summed: Sum | None = None
    other_triggers: list[str] = field(default_factory=list)  # their types
    unknown: str = ""  # the setting that keeps `replicas` from being worked out
    least: int = 0
    most: int = 100
    idle: int | None = None
    held: int | None = None
    forced: bool = False
    current: int | None = None  # the workload's replicas, if the input has it

    @property
    def activation(self) -> int:
        """With the lowest, a sum wakes the workload no later than any one trigger did."""
        if self.summed:
            return self.summed.activation
        return min((measure.activation for measure in self.measures), default=0)

    def replicas(self, values: Sequence[int], now: float) -> int:
        """Where KEDA settles while its measures have these values."""
        if self.held is not None:
            return self.held
        parts: list[tuple[int, Measure | Sum]] = list(zip(values, self.measures, strict=True))
        if self.summed:
            parts = [(sum(values), self.summed)]
        floors = [window.min_replicas for window in self.windows if keda_is_open(window, now)]
        if not (self.forced or floors or any(value > part.activation for value, part in parts)):
            if self.idle is not None:
                return self.idle
            if not self.least:
                return 0
        wanted = [-(-value // part.target) for value, part in parts]
        return min(max(*wanted, *floors, self.least, 1), self.most)
