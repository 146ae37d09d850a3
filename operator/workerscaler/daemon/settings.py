"""The flags of `workerscaler run`. cli/run.py has their defaults and meanings."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Settings:
    namespace: list[str]
    context: str | None
    sync_period: float
    listen: str
    lease_namespace: str | None
    lease_name: str
    lease_duration: int
    redis_timeout: float
    breaker_failures: int
    breaker_pause: float
    allow_redis: list[str]
    write_rate: float
    write_burst: int
    stall_seconds: float
    stalled_condition: bool = False
