"""A tick for each scaler whose timer is silent. Only ticks scale down, so none may go without."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable

from workerscaler.kube.kinds import Key
from workerscaler.runtime.logs import Episode
from workerscaler.runtime.text import plural, some

log = logging.getLogger(__name__)

LATE_BY = 1.0  # beyond the period
REPORT_AFTER = 10.0  # Kopf takes some seconds to start the timers of many scalers


class Watchdog:
    """Timers tick through `heard`. `why` says what is wrong with them, if that is known."""

    def __init__(
        self,
        *,
        period: float,
        scalers: Callable[[], Iterable[Key]],
        tick: Callable[[list[Key]], None],
        why: Callable[[], str | None],
    ) -> None:
        self._period, self._scalers, self._tick, self._why = period, scalers, tick, why
        self._heard_at: dict[Key, float] = {}
        self._trouble = Episode(log)
        self.ticked_at = time.monotonic()

    def heard(self, keys: list[Key]) -> None:
        self.ticked_at = time.monotonic()
        self._heard_at.update(dict.fromkeys(keys, self.ticked_at))
        self._tick(keys)

    async def run(self) -> None:
        while True:
            self.check(time.monotonic())
            await asyncio.sleep(self._period)

    def check(self, now: float) -> None:
        self._heard_at = {key: self._heard_at.get(key, now) for key in self._scalers()}
        overdue = now - self._period - LATE_BY
        silent = [key for key, at in self._heard_at.items() if at < overdue]
        if not silent:
            self._trouble.end("every scaler's timer ticks again")
            return
        self.ticked_at = now
        self._tick(silent)
        if lasting := [str(key) for key in silent if self._heard_at[key] < overdue - REPORT_AFTER]:
            self._trouble.begin(
                f"ticking for {plural(len(lasting), 'scaler')} whose timer is silent"
                f" ({some(lasting)}): {self._why() or 'Kopf is behind, and reports no error'}"
            )
