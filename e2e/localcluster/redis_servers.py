"""Real Redis servers on loopback."""

import contextlib
import functools
import os
import shutil
import socket
import subprocess
from pathlib import Path

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from e2e.localcluster.processes import Process, free_port, wait_for
from e2e.localcluster.tools import MissingTool, packaged

# How each flavour answers --version.
FLAVOURS = {
    "redis6.2": "Redis server v=6.2.",
    "redis7": "Redis server v=7.",
    "redis8": "Redis server v=8.",
    "valkey": "Valkey server",
}


@functools.cache
def binary(flavour):
    """The server's path, or None: conda-forge's build, else the machine's."""
    name = "valkey-server" if flavour == "valkey" else "redis-server"
    with contextlib.suppress(MissingTool):
        if folder := packaged(flavour):
            return str(folder / name)
    for folder in (*os.get_exec_path(), "/usr/bin"):
        if path := shutil.which(name, path=folder):
            version = subprocess.run([path, "--version"], capture_output=True, text=True).stdout
            if version.startswith(FLAVOURS[flavour]):
                return path
    return None


class RedisServer(Process):
    """`settings` are lines of redis.conf, and come after the defaults."""

    def __init__(self, folder, *settings, flavour="valkey", sentinel=False, port=None):
        self.port = port or free_port()
        self.folder = Path(folder) / f"redis-{self.port}"
        self.folder.mkdir(parents=True, exist_ok=True)
        self.address = f"127.0.0.1:{self.port}"
        self.url = f"redis://{self.address}/0"
        lines = ["bind 127.0.0.1", f"port {self.port}", f'dir "{self.folder}"']
        lines += [] if sentinel else ['save ""']
        (self.folder / "redis.conf").write_text("\n".join([*lines, *settings, ""]))
        if not binary(flavour):
            raise MissingTool(f"{flavour} could not be installed from conda-forge: put it on PATH")
        command = [binary(flavour), self.folder / "redis.conf", *["--sentinel"] * sentinel]
        super().__init__(command, self.folder / "log")

    def start(self):
        super().start()
        wait_for(self._listening, f"Redis on port {self.port}", every=0.01)
        return self

    def _listening(self):
        if not self.alive:
            raise RuntimeError(f"Redis did not start:\n{self.logs()}")
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def client(self, **options):
        defaults = {"protocol": 2, "decode_responses": True, "socket_timeout": 60}
        return redis.Redis(
            "127.0.0.1", self.port, retry=Retry(NoBackoff(), 1), **defaults | options
        )
