"""Producers and workers written with Celery, RQ and Dramatiq, behind one interface.

`python -m e2e.tests.job_libraries NAME URL SETTINGS` runs a worker on the queue `jobs`. Its job
does nothing, or, given a path, notes which pod has it and runs until that path exists.
"""

import json
import os
import socket
import sys
import threading
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import redis

QUEUE = "jobs"


def job(gate="", padding=""):
    if gate:
        with open(f"{gate}.pods", "a") as pods:
            print(os.environ["HOSTNAME"], file=pods)
        while not Path(gate).exists():
            time.sleep(0.05)
        Path(f"{gate}.done").touch()


def pods_of(gate):
    """Those that have started the job."""
    notes = Path(f"{gate}.pods")
    return notes.read_text().split() if notes.exists() else []


def _in(seconds):
    return datetime.now(UTC) + timedelta(seconds=seconds)


class Celery:
    main_list = QUEUE

    def __init__(self, url, **settings):
        import celery

        self.app = celery.Celery(broker=url, set_as_current=False)
        self.app.conf.update(task_default_queue=QUEUE, **settings)
        self.task = self.app.task(name="job", shared=False)(job)

    def add(self, gate="", *, delay=None, urgent=False, padding="", **options):
        options |= {"eta": _in(delay)} if delay else {}
        options |= {"priority": 5} if urgent else {}
        return self.task.apply_async((str(gate), padding), **options).id

    def work(self):
        quiet = ["--without-mingle", "--without-gossip"]
        self.app.worker_main(["worker", "--loglevel=INFO", *quiet])

    def close(self):
        self.app.close()


class RQ:
    main_list = f"rq:queue:{QUEUE}"

    def __init__(self, url, queue=QUEUE):
        import rq

        self.redis = redis.Redis.from_url(url)
        self.queue = rq.Queue(queue, connection=self.redis)

    def add(self, gate="", *, delay=None, urgent=False, **options):
        call = (f"{__spec__.name}.job", str(gate))
        if delay:
            return self.queue.enqueue_at(_in(delay), *call, **options)
        return self.queue.enqueue(*call, at_front=urgent, job_timeout=600, **options)

    def work(self):
        import rq

        # As in a real pod. A local one has the machine's host name.
        socket.gethostname = lambda: os.environ["HOSTNAME"]
        socket.gethostbyname = lambda _: "127.0.0.1"
        rq.Worker([self.queue], connection=self.redis).work(with_scheduler=True)

    def close(self):
        self.redis.close()


class Dramatiq:
    main_list = f"dramatiq:{QUEUE}"

    def __init__(self, url, threads=1, **options):
        import dramatiq
        from dramatiq.brokers.redis import RedisBroker

        self.broker, self._threads = RedisBroker(url=url, middleware=[], **options), threads
        self.actor = dramatiq.actor(job, broker=self.broker, queue_name=QUEUE)

    def add(self, gate="", *, delay=None, padding=""):
        millis = delay and int(delay * 1000)
        return self.actor.send_with_options(args=(str(gate), padding), delay=millis)

    def work(self):
        import dramatiq

        dramatiq.Worker(self.broker, worker_threads=self._threads, worker_timeout=100).start()
        threading.Event().wait()

    def close(self):
        self.broker.client.close()


LIBRARIES = {"celery": Celery, "rq": RQ, "dramatiq": Dramatiq}


def command(name, url, **settings):
    return [sys.executable, "-m", __spec__.name, name, url, json.dumps(settings)]


if __name__ == "__main__":
    LIBRARIES[sys.argv[1]](sys.argv[2], **json.loads(sys.argv[3])).work()
