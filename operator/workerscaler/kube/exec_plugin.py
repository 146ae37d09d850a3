"""Credentials from a kubeconfig's exec plugin, which is run as kubectl runs it.

The Python client's runner tells the plugin nothing of the cluster, and goes on anonymously when
the plugin fails.
"""

import asyncio
import base64
import contextlib
import json
import math
import os
import sys
from dataclasses import dataclass, field
from pathlib import Path

from workerscaler.api.base import Json
from workerscaler.runtime.errors import UserError
from workerscaler.runtime.text import epoch_of

UNATTENDED_TIMEOUT = 30.0
_VERSIONS = ("client.authentication.k8s.io/v1", "client.authentication.k8s.io/v1beta1")
_CLUSTER_FIELDS = (
    "server",
    "tls-server-name",
    "insecure-skip-tls-verify",
    "certificate-authority-data",
    "proxy-url",
    "disable-compression",
)


@dataclass(frozen=True)
class Credential:
    token: str | None = field(repr=False)
    certificate: str | None = field(repr=False)
    key: str | None = field(repr=False)
    expires_at: float  # by the calendar


async def run_plugin(plugin: Json, cluster: Json) -> Credential:
    """Raises UserError, which never quotes what the plugin printed."""
    name, version = f"the exec plugin {plugin.get('command')}", plugin.get("apiVersion")
    if version not in _VERSIONS:
        raise UserError(f"{name} must have the apiVersion {' or '.join(_VERSIONS)}")
    mode = plugin.get("interactiveMode") or "IfAvailable"
    interactive = mode != "Never" and bool(sys.stdin and sys.stdin.isatty())
    if mode == "Always" and not interactive:
        raise UserError(f"{name} needs a terminal, as its interactiveMode is Always")
    spec: Json = {"interactive": interactive}
    if plugin.get("provideClusterInfo"):
        spec["cluster"] = _cluster_info(cluster)
    request = {"kind": "ExecCredential", "apiVersion": version, "spec": spec}
    env = os.environ | {item["name"]: item["value"] for item in plugin.get("env") or ()}
    env["KUBERNETES_EXEC_INFO"] = json.dumps(request)
    output = await _output(name, plugin, env, interactive=interactive)
    try:
        answer = json.loads(output)
        status, stamp = answer["status"], answer["status"].get("expirationTimestamp")
        found = Credential(
            status.get("token"),
            status.get("clientCertificateData"),
            status.get("clientKeyData"),
            epoch_of(stamp) if stamp else math.inf,
        )
    except (ValueError, TypeError, LookupError, AttributeError):
        raise UserError(f"{name} did not print an ExecCredential") from None
    if answer.get("apiVersion") != version:
        raise UserError(f"{name} did not answer in the kubeconfig's apiVersion, {version}")
    if bool(found.certificate) != bool(found.key) or not (found.token or found.key):
        raise UserError(f"{name} gave neither a token nor a certificate with its key")
    return found


def _cluster_info(cluster: Json) -> Json:
    info = {key: cluster[key] for key in _CLUSTER_FIELDS if cluster.get(key)}
    if path := cluster.get("certificate-authority"):
        info["certificate-authority-data"] = base64.b64encode(Path(path).read_bytes()).decode()
    extensions = {item.get("name"): item for item in cluster.get("extensions") or ()}
    own = extensions.get("client.authentication.k8s.io/exec", {})
    return info | {"config": own.get("extension")}


async def _output(name: str, plugin: Json, env: dict[str, str], *, interactive: bool) -> bytes:
    """Its stderr stays ours, since that is where a plugin asks the user to log in."""
    try:
        process = await asyncio.create_subprocess_exec(
            plugin["command"],
            *plugin.get("args") or (),
            env=env,
            stdin=None if interactive else asyncio.subprocess.DEVNULL,
            stdout=asyncio.subprocess.PIPE,
        )
    except OSError as error:
        hint = f". {plugin['installHint']}" if plugin.get("installHint") else ""
        raise UserError(f"can't run {name}: {error.strerror}{hint}") from None
    try:
        async with asyncio.timeout(None if sys.stderr.isatty() else UNATTENDED_TIMEOUT):
            output, _ = await process.communicate()
    except TimeoutError:
        raise UserError(f"{name} did not finish in {UNATTENDED_TIMEOUT:g} s") from None
    finally:
        if process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            await process.wait()
    if process.returncode:
        raise UserError(f"{name} failed with exit code {process.returncode}")
    return output
