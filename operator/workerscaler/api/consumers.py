"""Consumers that stand for no process. The worker runtime parks entries under them."""

RETRYING = "workerscaler:retrying"  # failed, and waiting out a backoff
RETURNED = "workerscaler:returned"  # handed back by a worker that was stopping
FAILED = "workerscaler:failed"  # failed for good, and waiting until Redis takes its dead letter
PARKED = (RETRYING, RETURNED, FAILED)
