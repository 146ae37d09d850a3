"""What /health, /readiness and /leader answer. No tenant's Redis has a say in any."""

import time
from collections.abc import Sequence
from typing import Any, Protocol

from workerscaler.kube.informer import Informer, Informers
from workerscaler.kube.transport import Transport

TICKS_MISSED, SLACK = 3, 90.0


def stuck_for(*, now: float, ticked_at: float, excused_at: float, period: float) -> float:
    """How long the timers have been silent with no excuse, if that is too long."""
    silence = now - max(ticked_at, excused_at)
    return silence if silence > TICKS_MISSED * period + SLACK else 0.0


class Ticking(Protocol):
    ticked_at: float


class Health:
    def __init__(
        self,
        *,
        transport: Transport,
        informers: Sequence[Informer[Any]],
        scalers: Informer[Any],
        timer: Ticking,
        period: float,
        namespaces: Sequence[str] = (),
    ) -> None:
        self._transport, self._informers, self._scalers = transport, Informers(informers), scalers
        self._scopes: list[str | None] = [*namespaces] or [None]
        self._timer, self._period = timer, period
        self._excused_at = time.monotonic()
        self.stopping = False

    def note_excuses(self) -> None:
        """Timers can't tick without scalers, and a restart would not bring back the API server."""
        if not len(self._scalers) or not self._scalers.current or not self._transport.reachable:
            self._excused_at = time.monotonic()

    def health(self) -> str | None:
        self.note_excuses()
        silence = stuck_for(
            now=time.monotonic(),
            ticked_at=self._timer.ticked_at,
            excused_at=self._excused_at,
            period=self._period,
        )
        return f"no timer has ticked for {silence:.0f} s" if silence else None

    def readiness(self) -> str | None:
        if self.stopping:
            return "shutting down"
        if not self._transport.reachable:
            return "the API server is unreachable"
        # A namespace that refuses us must not keep the others from getting a new release.
        caches = self._informers
        tried = all(caches.filled_in(scope) or caches.refusal_in(scope) for scope in self._scopes)
        return None if tried and self.can_start() else "the caches are not filled yet"

    def can_start(self) -> bool:
        return any(map(self._informers.filled_in, self._scopes))

    def watched(self) -> dict[str, bool]:
        """Whether each listed namespace has all its watches. "" stands for the whole cluster."""
        return {scope or "": self._informers.current_in(scope) for scope in self._scopes}

    def leader(self, *, leading: bool) -> str | None:
        for scope in self._scopes:
            if not self._informers.current_in(scope):
                return self._informers.refusal_in(scope) or "a watch on the cluster is broken"
        return self.readiness() or (None if leading else "this replica does not lead")
