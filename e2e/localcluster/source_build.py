"""The control plane, kubectl and Helm, built with Go as e2e/tools/go.mod pins them."""

import hashlib
import os
import re
import shutil
import subprocess
import time

from e2e.localcluster import packages
from e2e.localcluster.packages import ROOT, MissingTool, say
from e2e.localcluster.processes import Process

PINS = ROOT / "e2e" / "tools"
# Each tool's package, and the minutes that a cold build takes on two cores, in this order.
SOURCES = {
    "etcd": ("go.etcd.io/etcd/server/v3", 2),
    "kube-apiserver": ("k8s.io/kubernetes/cmd/kube-apiserver", 7),
    "kube-controller-manager": ("k8s.io/kubernetes/cmd/kube-controller-manager", 2),
    "kubectl": ("k8s.io/kubernetes/cmd/kubectl", 1),
    "helm": ("helm.sh/helm/v4/cmd/helm", 3),
}


def _pinned(pattern):
    return re.search(pattern, (PINS / "go.mod").read_text(), re.MULTILINE).groups()


RELEASE, MINOR = _pinned(r"k8s\.io/kubernetes (v1\.(\d+)\.\d+)")


def cache():
    """A change of any pin gives a new folder."""
    return packages.CACHE / hashlib.sha256((PINS / "go.mod").read_bytes()).hexdigest()[:12]


def built(name):
    path = cache() / name
    if not path.exists():
        with packages.locked(cache()):
            if not path.exists():
                _build(name, path)
    return path


def _go():
    """The machine's Go if it is new enough, else conda-forge's."""
    (least,) = _pinned(r"^go 1\.(\d+)")
    if go := shutil.which("go"):
        version = subprocess.run([go, "version"], capture_output=True, text=True, cwd="/").stdout
        if (minor := re.search(r"go1\.(\d+)", version)) and int(minor[1]) >= int(least):
            return go
    packages.install(spec := f"go-nocgo=1.{least}")
    if not (folder := packages.installed(spec)):
        raise MissingTool(f"building the control plane needs Go 1.{least} or later: install it")
    return folder / "go"


def _build(name, path):
    package, minutes = SOURCES[name]
    # Without these the server calls itself v0.0.0, which kubectl and Helm refuse.
    stamps = {"gitVersion": RELEASE, "gitMajor": 1, "gitMinor": MINOR}
    link = " ".join(f"-X k8s.io/component-base/version.{k}={v}" for k, v in stamps.items())
    partial = path.with_suffix(".partial")
    command = [_go(), "build", "-C", PINS, "-v", "-buildvcs=false", "-ldflags", f"-s -w {link}"]
    say(f"Building {name} into {path.parent}: once only, about {minutes} minutes on two cores")
    env = {key: value for key, value in os.environ.items() if key != "GOROOT"}
    _run(f"build {name}", [*command, "-o", partial, package], env | {"CGO_ENABLED": "0"})
    partial.rename(path)


def _run(what, command, env):
    log = cache() / "build.log"
    log.unlink(missing_ok=True)
    process, began = Process(command, log, env).start(), time.monotonic()
    try:
        while process.alive:
            try:
                process.popen.wait(20)
            except subprocess.TimeoutExpired:
                steps = process.logs().count("\n")
                say(f"  {time.monotonic() - began:.0f} s, {steps} packages fetched or compiled")
    finally:
        if process.alive:
            os.killpg(process.popen.pid, 9)  # with its compilers
    if process.popen.returncode:
        ending = "\n".join(process.logs().splitlines()[-4:])
        raise MissingTool(
            f"could not {what}:\n{ending}\n"
            "The first run needs the network (the Go module proxy) and 5 GB of disk."
            f" Without them, set KUBEBUILDER_ASSETS to a folder with {', '.join(SOURCES)}."
        )
