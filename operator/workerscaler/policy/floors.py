"""The fewest pods that a scaler may have now: by `minReplicas`, `schedules` and `scaleToZero`."""

import functools
import math
from typing import NamedTuple

from workerscaler.api.scaler import ScaleToZero, ScalingSettings
from workerscaler.policy.decision import Step
from workerscaler.policy.observation import Observation
from workerscaler.policy.schedules import highest_open


class Quiet(NamedTuple):
    """The backlog has not been seen above `activationBacklog` since then."""

    since: float
    added: int | None  # the queues' count of arrivals, where they have one


class Least(NamedTuple):
    floor: Step
    asleep: Step | None = None  # scaleToZero has the last word
    sleeps_at: float | None = None


def quiet_after(
    settings: ScaleToZero | None, observation: Observation, before: Quiet | None, now: float
) -> Quiet | None:
    """What could not be counted in full is not known to be quiet."""
    load = observation.load
    if not settings or not load or load.backlog > settings.activation_backlog:
        return None
    if load.lower_bound and not observation.up_only:  # an arrival's quick read skips by design
        return None
    if not observation.replicas:
        return Quiet(-math.inf, load.added)
    # A job that came and went between two looks was a backlog of one.
    unseen = before and not settings.activation_backlog and before.added != load.added
    return Quiet(now, load.added) if unseen or observation.stirred or not before else before


@functools.lru_cache(maxsize=256)
def _plain(low: int) -> Least:
    return Least(Step("MinReplicas", low, f"raised to minReplicas {low}"))


def least(
    spec: ScalingSettings, observation: Observation, quiet: Quiet | None, now: float
) -> Least:
    low, settings = spec.min_replicas, spec.scale_to_zero
    plain = _plain(low)
    floor = plain.floor
    if spec.schedules and (window := highest_open(spec.schedules, observation.calendar)):
        if window.replicas > low:
            detail = f"raised to {window.replicas} by a schedule, until {window.until}"
            floor = Step("Schedule", window.replicas, detail)
        return Least(floor)
    if settings is None:
        return plain

    load, activation = observation.load, settings.activation_backlog
    if not observation.replicas and not (load and load.backlog > activation):
        why = f"at zero until the backlog is known to be above {activation}"
        return Least(floor._replace(replicas=0), Step("ScaleToZero", 0, why))
    rested = f"the backlog has been at most {activation} for {settings.after_seconds} s"
    held = bool(load and load.pending) or bool(observation.busy)
    sleeps_at = quiet.since + settings.after_seconds if quiet and not held else None
    if sleeps_at is not None and now >= sleeps_at:
        return Least(floor._replace(replicas=0), Step("ScaleToZero", 0, f"to zero, as {rested}"))
    if not low:
        floor = Step("NotYetIdle", 1, f"kept at 1 until nothing is held and {rested}")
    return Least(floor, sleeps_at=sleeps_at)
