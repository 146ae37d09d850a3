"""`make smoke`: install the chart, scale the lab and uninstall, in kubectl's current context.

It needs only kubectl, Helm and Python's own library. It refuses a cluster that has workerscaler
already, so all that it removes at the end is what it made.
"""

import argparse
import json
import re
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
SYSTEM, LAB, WORKER = "workerscaler-system", "worker-scaler", "deployment/redis-worker"
STREAM, TASKS = "orders_stream", 1500  # a minute of arrivals, so that the faults meet work
PATIENCE = 300
TIMEOUT = f"--timeout={PATIENCE}s"


class Failed(Exception):
    pass


def call(*command, input=None, check=True):
    done = subprocess.run(list(map(str, command)), input=input, capture_output=True, text=True)
    if check and done.returncode:
        raise Failed(f"{shlex.join(done.args)} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


class Smoke:
    def __init__(self, image, helm_options):
        self._image, self._helm_options = image, helm_options
        self._began = time.monotonic()

    def kubectl(self, *words, **options):
        return call("kubectl", *words, **options)

    def helm(self, action, *words, **options):
        return call("helm", action, "workerscaler", *words, "-n", SYSTEM, TIMEOUT, **options)

    def say(self, text):
        print(f"{time.monotonic() - self._began:4.0f} s  {text}", flush=True)

    def wait(self, what, condition):
        deadline = time.monotonic() + PATIENCE
        while not (value := condition()):
            if time.monotonic() > deadline:
                raise Failed(f"waited {PATIENCE} s for {what}")
            time.sleep(1)
        return value

    def get(self, namespace, name):
        return json.loads(self.kubectl("get", "-n", namespace, name, "-o", "json"))

    def replicas(self):
        return self.get(LAB, WORKER)["spec"]["replicas"]

    def leader(self):
        holder = self.get(SYSTEM, "lease/workerscaler")["spec"].get("holderIdentity") or ""
        return holder.rpartition("_")[0]

    def redis(self, *command):
        cli = ("exec", "-n", LAB, "deployment/redis", "--", "redis-cli", "--json")
        return json.loads(self.kubectl(*cli, *command))

    def counts(self):
        """From Redis itself, so that nothing rests on what the operator says."""
        (group,) = self.redis("XINFO", "GROUPS", STREAM)
        return group["entries-read"] or 0, group["pending"]

    def check_cluster(self):
        for program in ("kubectl", "helm"):
            if not shutil.which(program):
                raise Failed(f"{program} is not on PATH")
        self.say(f"using the context {self.kubectl('config', 'current-context').strip()}")
        for kind, *names in (("namespace", SYSTEM, LAB), ("crd", "workerscalers.workerscaler.io")):
            if found := self.kubectl("get", kind, *names, "--ignore-not-found", "-o", "name"):
                raise Failed(f"this cluster has {found.split()[0]}: use one without workerscaler")

    def install(self):
        values = []
        if self._image:
            repository, tag = re.fullmatch(r"(.+?)(?::([\w.-]+))?", self._image).groups()
            values = ["--set-string", f"image.repository={repository},image.tag={tag or 'latest'}"]
        chart = ROOT / "charts" / "workerscaler"
        self.helm("install", chart, "--create-namespace", "--wait", *values, *self._helm_options)
        self.say("the chart is installed")
        self.helm("test")
        self.say("helm test passed")

    def scale(self):
        lab = self.kubectl("kustomize", ROOT / "manifests" / "lab")
        lab = re.sub(r"--count=\d+", f"--count={TASKS}", lab)
        if self._image:
            lab = re.sub(r"image: workerscaler:.*", f"image: {self._image}", lab)
        self.kubectl("apply", "-f", "-", input=lab)
        peak = self.wait("a scale-up", lambda: (count := self.replicas()) > 1 and count)
        self.say(f"the workers went 1 -> {peak}")

        self.wait("the workers to hold tasks", lambda: self.redis("EXISTS", STREAM) and self.busy())
        self.kubectl("rollout", "restart", "-n", LAB, WORKER)
        first = self.leader()
        self.kubectl("delete", "pod", "-n", SYSTEM, first, "--wait=false")
        self.wait("a new leader", lambda: self.leader() not in ("", first))
        self.say(f"deleted the leader {first}, and {self.leader()} took over")
        self.kubectl("rollout", "status", "-n", LAB, WORKER, TIMEOUT)
        self.say(f"the workers were replaced, with {self.counts()[0]} of {TASKS} tasks taken")

        self.wait("every task to be acknowledged", lambda: self.counts() == (TASKS, 0))
        if dead := self.redis("XLEN", f"{STREAM}:dead"):
            raise Failed(f"{dead} tasks failed")
        self.wait("the scale-down", lambda: self.replicas() == 1)
        self.say(f"all {TASKS} tasks were acknowledged, and the workers are back at 1")

    def busy(self):
        return any(group["pending"] for group in self.redis("XINFO", "GROUPS", STREAM))

    def uninstall(self):
        self.helm("uninstall", "--wait")
        self.kubectl("delete", "namespace", LAB, TIMEOUT)
        self.say("the chart is uninstalled, and the lab's namespace has gone")

    def show_state(self):
        print(self.kubectl("get", "pods,workerscalers", "-A", "-o", "wide", check=False))
        logs = ("logs", "-n", SYSTEM, "-l", "app.kubernetes.io/name=workerscaler", "--prefix")
        print(self.kubectl(*logs, "--tail=40", check=False))

    def clean_up(self):
        self.helm("uninstall", "--ignore-not-found", check=False)
        leftovers = ("delete", "--ignore-not-found", TIMEOUT)
        self.kubectl(*leftovers, "namespace", LAB, SYSTEM, check=False)
        self.kubectl(*leftovers, "-f", ROOT / "crds", check=False)

    def run(self):
        self.check_cluster()
        try:
            self.install()
            self.scale()
            self.uninstall()
        except Failed:
            self.show_state()
            raise
        finally:
            self.clean_up()
        self.say("passed")


def main():
    parser = argparse.ArgumentParser(prog="python -m e2e.tests.smoke", description=__doc__)
    parser.add_argument("--image", help="one that the cluster can pull; default: the chart's")
    parser.add_argument("helm_options", nargs="*", help="for helm install, after --")
    args = parser.parse_args()
    try:
        Smoke(args.image, args.helm_options).run()
    except Failed as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
