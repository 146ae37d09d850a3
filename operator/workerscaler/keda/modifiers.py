"""`scalingModifiers`, of whose formulas a scaler has one: the sum of its queues."""

import re

from workerscaler.keda.fields import Fields
from workerscaler.keda.notes import Notes
from workerscaler.keda.rule import Rule, Sum
from workerscaler.keda.triggers import reads_redis

_NOT_IN_FORMULAS = ("cpu", "memory")


def convert(given: Fields, triggers: list[Fields], notes: Notes, rule: Rule) -> None:
    if not given:
        return
    terms = re.sub(r"[\s()]", "", given.text("formula")).split("+")
    covered = [trigger for trigger in triggers if trigger.text("type") not in _NOT_IN_FORMULAS]
    names = [trigger.text("name") for trigger in covered]
    numbers = [given.text("target"), given.text("activationTarget", "0")]
    whole = [found[1] for text in numbers if (found := re.fullmatch(r"(\d{1,18})(\.0*)?", text))]
    if (
        all(map(reads_redis, covered))
        and all(names)
        and sorted(terms) == sorted(names)
        and len(whole) == len(numbers)
        and given.text("metricType", "AverageValue") == "AverageValue"
    ):
        rule.summed = Sum(*map(int, whole))
        for trigger in covered:
            trigger.take("metricType")
        return
    given.dismiss()
    rule.unknown = "scalingModifiers"
    notes.no_equal(
        f"{given.path} has an equal only as the sum of all triggers, with a whole target. The"
        " triggers' own targets now apply, so check tasksPerPod, scaleToZero and schedules"
    )
