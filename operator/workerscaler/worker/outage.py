"""Riding out the time in which Redis can't be used."""

import logging
import random
from collections.abc import Callable
from typing import Literal

from workerscaler.redis.failures import ReadError
from workerscaler.runtime.logs import Episode

log = logging.getLogger(__name__)

FIRST_PAUSE = 0.05
LONGEST_PAUSE = 2.0

Activity = Literal["reading", "writing"]


class Outage:
    """It lasts until both reading and writing work, since either can fail alone."""

    def __init__(self, noticed: Callable[[], None] = lambda: None) -> None:
        """`noticed` is called at each error, and once more when the outage ends."""
        self._episode, self._noticed = Episode(log), noticed
        self._pause = FIRST_PAUSE
        self._errors: dict[Activity, str] = {}

    @property
    def cause(self) -> str | None:
        return next(iter(self._errors.values()), None)

    def met(self, error: ReadError, activity: Activity = "reading") -> float:
        """Log the error if it is the first, and say how long to wait before trying again."""
        self._errors[activity] = str(error)
        self._noticed()
        self._episode.begin(f"{error}; trying again")
        self._pause = min(self._pause * 2, LONGEST_PAUSE)
        return self._pause * random.uniform(0.5, 1)

    def over(self, activity: Activity = "reading") -> None:
        if self._errors.pop(activity, None) is not None and not self._errors:
            self._noticed()
            self._episode.end("Redis works again")
            self._pause = FIRST_PAUSE
