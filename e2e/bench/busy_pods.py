"""Scale-downs with a known set of busy pods: by the operator, and with no deletion costs.

Both sides get the same rounds. Ten ready pods, of which some hold an entry, are scaled down to a
random count. The second side only patches the replicas, as a HorizontalPodAutoscaler does.
"""

import argparse
import collections
import random

from e2e.bench.rig import fresh_lab, target
from e2e.localcluster.scenario import GROUP
from e2e.tests.holding import hold, set_spec, settled

PODS = 10


def rounds(lab, name, scale, count):
    chance, totals = random.Random(1), collections.Counter()
    for _ in range(count):
        scale(PODS)
        pods = settled(lab, name, PODS)
        busy = set(chance.sample(pods, chance.randint(1, 6)))
        entries = hold(lab, name, *(f"{pod}#1" for pod in busy))
        replicas = chance.randint(1, PODS - 1)
        scale(replicas)
        left = set(settled(lab, name, replicas))
        needless = min(len(busy - left), len(left - busy))  # an idle pod could have gone instead
        totals.update(removed=PODS - replicas, needless=needless, wrong=int(needless > 0))
        lab.redis.xack(name, GROUP, *entries.values())
    return totals


def show(label, totals, count):
    print(
        f"{label}: in {totals['wrong']} of {count} scale-downs a busy pod went while an idle one"
        f" stayed ({totals['needless']} of the {totals['removed']} pods removed)",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=100)
    count = parser.parse_args().rounds
    with fresh_lab(node=True) as lab:

        def by_hand(replicas):
            lab.api.patch("Deployment", lab.namespace, "plain", {"spec": {"replicas": replicas}})

        lab.deployment("plain", PODS)
        lab.deployment("scaled", PODS)
        lab.scaler("scaled", minReplicas=PODS, tasksPerPod=100)
        lab.operator()
        ours = rounds(lab, "scaled", lambda n: set_spec(lab, "scaled", minReplicas=n), count)
        show("With deletion costs", ours, count)
        show("Without", rounds(lab, "plain", by_hand, count), count)
        target("busy pods removed while an idle one stayed", ours["needless"], 0)


if __name__ == "__main__":
    main()
