"""A circuit breaker for one server."""

from typing import Literal

State = Literal["closed", "open", "probing"]


class Breaker:
    """Opens after `threshold` failures in a row, then lets one probe through for each `pause`.

    A threshold or a pause of 0 turns it off.
    """

    def __init__(self, threshold: int, pause: float) -> None:
        self._threshold = threshold if pause else 0
        self._pause = pause
        self._failures = 0
        self._retry_at = 0.0
        self.state: State = "closed"
        self.cause = ""

    def allows(self, now: float) -> bool:
        if self.state == "closed":
            return True
        if now < self._retry_at:
            return False
        self.state, self._retry_at = "probing", now + self._pause
        return True

    def answered(self) -> None:
        self.state, self._failures = "closed", 0

    def undecided(self) -> None:
        """A call failed for a reason of its own. If it was the probe, another caller may try."""
        if self.state == "probing":
            self.state, self._retry_at = "open", 0.0

    def failed(self, cause: str, now: float) -> None:
        self._failures += 1
        self.cause = cause
        if self._threshold and self._failures >= self._threshold:
            self.state, self._retry_at = "open", now + self._pause
