"""Finding the cluster as kubectl does: by the kubeconfig, and else from inside a pod."""

import base64
import contextlib
import functools
import math
import os
import ssl
import tempfile
import weakref
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlsplit

from kubernetes.aio import config
from kubernetes.aio.client.configuration import Configuration
from kubernetes.aio.config.kube_config import KubeConfigLoader

from workerscaler.api.base import Json
from workerscaler.kube import kubeconfig
from workerscaler.kube.exec_plugin import run_plugin
from workerscaler.kube.proxies import proxy_for
from workerscaler.runtime.errors import UserError

_ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")


class _RenamingContext(ssl.SSLContext):
    """Applies `tls-server-name`. aiohttp's own setting for that is lost on the way to a proxy."""

    names: Mapping[Any, str | None]

    def wrap_bio(self, *args: Any, **options: Any) -> ssl.SSLObject:
        if name := self.names.get(options.get("server_hostname")):
            options["server_hostname"] = name
        return super().wrap_bio(*args, **options)


@dataclass(frozen=True)
class Access:
    """Where the API server is, and credentials as they were when this was loaded."""

    configuration: Any = field(repr=False)
    context: str | None
    namespace: str
    impersonation: tuple[tuple[str, str], ...] = ()  # headers
    expires_at: float = math.inf  # by the calendar
    certificate: bytes = field(default=b"", repr=False)  # to notice when it is rotated

    @property
    def server(self) -> str:
        return str(self.configuration.host)

    @property
    def authorization(self) -> str | None:
        """The value of the Authorization header."""
        return str(self.configuration.api_key.get("BearerToken") or "").strip() or None

    @functools.cached_property
    def tls(self) -> ssl.SSLContext:
        found = self.configuration
        # Not `create_default_context`, which since Python 3.13 refuses an authority that has no
        # key identifiers. Go takes that, and also one that is not a root.
        context = _RenamingContext(ssl.PROTOCOL_TLS_CLIENT)
        context.names = {urlsplit(self.server).hostname: found.tls_server_name}
        if found.ssl_ca_cert or found.ca_cert_data:
            context.load_verify_locations(found.ssl_ca_cert, cadata=found.ca_cert_data)
        else:
            context.load_default_certs()
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        if found.cert_file:
            context.load_cert_chain(found.cert_file, found.key_file, password="")
        if not found.verify_ssl:
            context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        return context


async def load_access(context: str | None = None) -> Access:
    """Read the credentials anew, running the kubeconfig's exec plugin if it has one."""
    paths = kubeconfig.search_path()
    merged, where = kubeconfig.merge(paths), os.pathsep.join(paths)
    try:
        if chosen := merged.select(context):
            return await _from_kubeconfig(chosen, context or merged.current)
    except UserError as error:
        raise UserError(f"can't use the kubeconfig {where}: {error}") from None
    except ssl.SSLError:
        raise UserError(f"can't use the kubeconfig {where}: a certificate or key is bad") from None
    except OSError as error:
        why = f"{error.filename}: {error.strerror}"
        raise UserError(f"can't use the kubeconfig {where}: {why}") from None
    except (ValueError, TypeError, LookupError, AttributeError):
        raise UserError(f"can't read {where} as a kubeconfig") from None
    if "KUBERNETES_SERVICE_HOST" in os.environ:
        return _from_pod()
    lack = "has no current context" if any(map(os.path.exists, paths)) else "does not exist"
    raise UserError(f"no cluster found: {where} {lack}; set KUBECONFIG")


def _from_pod() -> Access:
    found = Configuration()
    try:
        config.load_incluster_config(found, try_refresh_token=False)
    except (config.ConfigException, OSError) as error:
        raise UserError(f"can't use the pod's service account: {error}") from None
    found.proxy = proxy_for(found.host, os.environ)
    return Access(found, None, _own_namespace())


def _own_namespace() -> str:
    if "KUBERNETES_SERVICE_HOST" in os.environ and (_ACCOUNT / "token").exists():
        with contextlib.suppress(OSError):
            return os.environ.get("POD_NAMESPACE") or (_ACCOUNT / "namespace").read_text().strip()
    return "default"


async def _from_kubeconfig(chosen: kubeconfig.Context, name: str) -> Access:
    cluster, user = chosen.cluster, chosen.user
    found, expires_at = Configuration(), math.inf
    found.ssl_ca_cert = _file(found, cluster, "certificate-authority")
    found.verify_ssl = not cluster.get("insecure-skip-tls-verify")
    found.tls_server_name = cluster.get("tls-server-name") or None
    found.cert_file = _file(found, user, "client-certificate")
    found.key_file = _file(found, user, "client-key")
    server = cluster["server"].rstrip("/")
    secure = found.ssl_ca_cert or found.cert_file or not found.verify_ssl
    found.host = server if "://" in server else f"http{'s' if secure else ''}://{server}"
    found.proxy = cluster.get("proxy-url") or proxy_for(found.host, os.environ)
    if found.ssl_ca_cert and not found.verify_ssl:
        raise UserError("its cluster has both an authority and insecure-skip-tls-verify")

    if found.host.startswith("https:"):  # credentials never travel in the clear
        authorization = _static_authorization(user) or await _from_provider(user)
        if user.get("exec") and not authorization and not found.cert_file:
            given = await run_plugin(user["exec"], cluster)
            authorization, expires_at = given.token and f"Bearer {given.token}", given.expires_at
            if given.certificate and given.key:
                found.cert_file = _as_file(found, given.certificate.encode())
                found.key_file = _as_file(found, given.key.encode())
        if authorization and not (authorization.isascii() and authorization.isprintable()):
            raise UserError("its token has a character that can't be sent")
        found.api_key = {"BearerToken": authorization} if authorization else {}
    certificate = Path(found.cert_file).read_bytes() if found.cert_file else b""
    namespace = chosen.namespace or _own_namespace()
    # Named, so that `kubectl config use-context` doesn't change who a running process is.
    access = Access(found, name, namespace, _impersonation(user), expires_at, certificate)
    assert access.tls  # a bad certificate is an error now, and not on the first call
    return access


def _static_authorization(user: Json) -> str | None:
    token = user.get("token")
    if path := user.get("tokenFile"):
        try:
            token = Path(path).read_text().strip() or token
        except OSError:
            if not token:
                raise
    if token:
        return f"Bearer {token}"
    if user.get("username") or user.get("password"):
        pair = f"{user.get('username', '')}:{user.get('password', '')}"
        return f"Basic {base64.b64encode(pair.encode()).decode()}"
    return None


async def _from_provider(user: Json) -> str | None:
    """The `auth-provider` of old kubeconfigs, which the Python client knows how to refresh."""
    if not (provider := user.get("auth-provider")):
        return None
    document = {
        "clusters": [{"name": "it", "cluster": {}}],
        "users": [{"name": "it", "user": {"auth-provider": provider}}],
        "contexts": [{"name": "it", "context": {"cluster": "it", "user": "it"}}],
    }
    found = Configuration()
    with contextlib.suppress(Exception):  # its messages may quote a token
        await KubeConfigLoader(document, "it").load_and_set(found)
    if not (authorization := found.api_key.get("BearerToken")):
        raise UserError(f"the auth-provider {provider.get('name')} gave no token: log in again")
    return str(authorization)


def _impersonation(user: Json) -> tuple[tuple[str, str], ...]:
    headers = [("Impersonate-User", user.get("as")), ("Impersonate-Uid", user.get("as-uid"))]
    headers += [("Impersonate-Group", group) for group in user.get("as-groups") or ()]
    for key, values in (user.get("as-user-extra") or {}).items():
        headers += [(f"Impersonate-Extra-{quote(key, safe='')}", value) for value in values]
    return tuple((name, str(value)) for name, value in headers if value)


def _file(owner: object, entry: Json, key: str) -> str | None:
    if data := entry.get(f"{key}-data"):
        return _as_file(owner, base64.b64decode(data))
    if path := entry.get(key):
        Path(path).open("rb").close()  # `ssl` would not say which file it can't read
    return path or None


def _as_file(owner: object, data: bytes) -> str:
    """`ssl` reads keys only from files. This one lasts as long as `owner`.

    On Linux it is in memory, so it needs no writable folder and leaves no key on a disk.
    """
    if hasattr(os, "memfd_create") and os.path.isdir("/proc/self/fd"):
        descriptor = os.memfd_create("kubeconfig")
        path = f"/proc/self/fd/{descriptor}"
    else:
        descriptor, path = tempfile.mkstemp()
        weakref.finalize(owner, os.unlink, path)
    weakref.finalize(owner, os.close, descriptor)
    os.write(descriptor, data)
    return path
