"""`make image-test`: build the Dockerfile with buildah, and run the operator from the image.

It needs root, buildah and debootstrap, but no daemon and no image registry: the base is a minimal
Debian made here, and pip finds its packages in a folder that is mounted for the build.
"""

import argparse
import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil

from e2e.demo.playground import run
from e2e.localcluster.cluster import Cluster
from e2e.localcluster.operator_process import Operator
from e2e.localcluster.processes import wait_for
from e2e.localcluster.redis_servers import RedisServer
from e2e.localcluster.scenario import ACCOUNT, IMAGE, Scenario
from e2e.localcluster.tools import ROOT, MissingTool, say

# Pods see it under /var/run, which is a link that buildah does not follow inside the image.
ACCOUNT_MOUNT = "/run/secrets/kubernetes.io/serviceaccount"


def call(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{(done.stdout + done.stderr)[-3000:]}")
    return done.stdout.strip()


def download_wheels(folder, machine):
    """Fails if some dependency would have to be compiled on that machine."""
    platforms = [f"--platform=manylinux_2_{glibc}_{machine}" for glibc in (17, 28, 34)]
    target = ["--python-version=3.11", "--only-binary=:all:", *platforms]
    # pip reads markers for the Python that runs it, but the base's 3.11.2 needs async-timeout.
    wanted = ["--constraint", ROOT / "constraints.txt", ROOT, "hatchling", "async-timeout"]
    call(sys.executable, "-m", "pip", "download", "--dest", folder, *target, *wanted)


def build(buildah, folder):
    say("Making a base with debootstrap: some minutes")
    packages = "--include=python3,python3-venv,ca-certificates"
    call("debootstrap", "--variant=minbase", packages, "bookworm", folder / "base")
    shutil.rmtree(folder / "base/var/cache/apt/archives")
    container = call(*buildah, "from", "scratch")
    call(*buildah, "add", container, folder / "base", "/")
    call(*buildah, "config", "--env=PIP_NO_INDEX=1", "--env=PIP_FIND_LINKS=/mnt", container)
    call(*buildah, "commit", "--rm", container, "base")
    for machine in ("x86_64", "aarch64"):
        download_wheels(folder / "wheels", machine)
        say(f"Every dependency has a wheel for {machine}")
    say("Building the image")
    options = ["--isolation=chroot", "--pull-never", f"--volume={folder / 'wheels'}:/mnt:ro"]
    call(*buildah, "build", *options, "--build-arg=BASE=localhost/base", "--tag", IMAGE, ROOT)
    sizes = {
        image["names"][0]: image["size"] for image in json.loads(call(*buildah, "images", "--json"))
    }
    say(f"Sizes: {sizes}")


def mount_account(lab, folder):
    """The files that a kubelet mounts, so that the operator logs in as it does in a pod."""
    folder.mkdir(mode=0o755)
    shutil.copy(lab.cluster.certificate, folder / "ca.crt")
    (folder / "token").write_text(lab.cluster.token(lab.namespace, ACCOUNT))
    (folder / "namespace").write_text(lab.namespace)
    return [
        f"--volume={folder}:{ACCOUNT_MOUNT}:ro",
        "--env=KUBERNETES_SERVICE_HOST=127.0.0.1",
        f"--env=KUBERNETES_SERVICE_PORT={lab.cluster.port}",
    ]


def scale_from_image(buildah, lab, folder):
    container = call(*buildah, "from", "--pull-never", IMAGE)
    config = json.loads(call(*buildah, "inspect", container))["OCIv1"]["config"]
    options = ["--isolation=chroot", *mount_account(lab, folder / "account")]
    program = [*buildah, "run", *options, container, "--", *config["Entrypoint"]]
    lab.grant(lab.namespace)
    operator = Operator(lab.cluster, "--namespace", lab.namespace, program=program)
    lab.operators.append(operator.start())
    operator.wait_ready()
    inside = psutil.Process(operator.popen.pid).children(recursive=True)[-1]
    try:
        lab.deployment("orders")
        lab.flood("orders", 47)
        lab.scaler("orders")
        lab.wait_replicas("orders", 5)
        operator.wait_log("1 -> 5")
        uid = inside.uids().effective
        inside.terminate()
        wait_for(lambda: not operator.alive, "the operator to exit")
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            inside.kill()
    outcome = f"ran as uid {uid}, scaled 1 -> 5, and exited {operator.popen.returncode} on SIGTERM"
    if uid == 0 or operator.popen.returncode:
        raise RuntimeError(f"the image {outcome}")
    print(f"{operator.logs()}The image {outcome}.")


def main():
    argparse.ArgumentParser(prog="python -m e2e.tests.image", description=__doc__).parse_args()
    if os.geteuid() != 0 or not all(map(shutil.which, ("buildah", "debootstrap"))):
        raise MissingTool("this needs root, buildah and debootstrap")
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as stack:
        folder = Path(name)
        folder.chmod(0o755)
        storage = [f"--root={folder}/images", f"--runroot={folder}/run", "--storage-driver=vfs"]
        build(["buildah", *storage], folder)
        redis = RedisServer(folder).start()
        stack.callback(redis.kill)
        lab = stack.enter_context(Scenario(stack.enter_context(Cluster(folder)), redis))
        scale_from_image(["buildah", *storage], lab, folder)


if __name__ == "__main__":
    run(main)
