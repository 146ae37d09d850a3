from e2e.localcluster.processes import wait_for
from e2e.localcluster.scenario import PATIENCE

SLOTS, TASK_SECONDS = 2, 0.5


def test_throughput_learns_from_real_workers_and_shows_its_rates(lab):
    lab.flood("orders", 0)
    lab.worker("orders", "--concurrency", SLOTS)
    lab.scaler("orders", tasksPerPod=1000, maxReplicas=2, throughput={"drainSeconds": 5})
    operator = lab.operator()
    wait_for(lambda: "still learning" in lab.status("orders").get("explanation", ""), "a status")

    def fed(probe, what):
        """Keep a queue standing for as long as the wait takes, however slow the machine is."""

        def attempt():
            lag = lab.redis.xinfo_groups("orders")[0]["lag"]
            lab.flood("orders", 100 - lag, duration=TASK_SECONDS)
            return probe()

        return wait_for(attempt, what, 2 * PATIENCE, every=0.2)

    def shown():
        status = lab.status("orders")
        rates = status.get("throughput", {})
        return rates.get("podCapacityPerSecond") and rates["arrivalsPerSecond"] and status

    # The formula would never ask for a second pod.
    fed(lambda: lab.replicas("orders") == 2, "a second pod")
    status = fed(shown, "the rates in the status")
    assert f"{status['throughput']['podCapacityPerSecond']:g}/s per pod" in status["explanation"]
    assert "/s arriving" in status["explanation"]
    fed(lambda: operator.metric("workerscaler_arrival_rate", name="orders"), "the arrival rate")

    def capacity_is_plausible():
        # A busy machine can make a pod slower than its tasks allow, but never faster.
        capacity = operator.metric("workerscaler_pod_capacity", name="orders")
        return capacity and 0.2 < capacity / (SLOTS / TASK_SECONDS) < 1.2

    fed(capacity_is_plausible, "the capacity in the metrics")
