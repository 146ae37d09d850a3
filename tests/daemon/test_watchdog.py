import logging
import time

from workerscaler.daemon.watchdog import Watchdog
from workerscaler.kube.kinds import Key

HEARD, SILENT = Key("a", "heard"), Key("a", "silent")


def test_only_a_silent_timer_is_made_up_for_and_reported_once(caplog, monkeypatch):
    caplog.set_level(logging.INFO)
    ticks = []
    watchdog = Watchdog(
        period=10, scalers=lambda: [HEARD, SILENT], tick=ticks.extend, why=lambda: "no discovery"
    )

    def at(now, *heard):
        monkeypatch.setattr(time, "monotonic", lambda: now)
        watchdog.heard(list(heard))
        ticks.clear()
        watchdog.check(now)
        return list(ticks)

    assert [at(now, HEARD) for now in (0, 10, 20, 30, 40)] == [[], [], *[[SILENT]] * 3]
    assert at(50, HEARD, SILENT) == []
    assert caplog.messages == [
        "ticking for 1 scaler whose timer is silent (a/silent): no discovery",
        "every scaler's timer ticks again",
    ]
