"""etcd, kube-apiserver and kube-controller-manager on loopback."""

import base64
import contextlib
import json
import os
import secrets
import subprocess
from pathlib import Path

import yaml
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from e2e.localcluster import tools
from e2e.localcluster.api import UNREACHABLE, Api, ApiError, path_of
from e2e.localcluster.node import Node
from e2e.localcluster.processes import Process, die_with_parent, free_port, wait_for
from workerscaler.api.conditions import condition

CONTROLLERS = (
    "deployment,replicaset,statefulset,job,garbagecollector,namespace,serviceaccount,"
    "clusterrole-aggregation,disruption,resourcequota"
)


def _flags(**flags):
    return [f"--{name.replace('_', '-')}={value}" for name, value in flags.items()]


class Cluster:
    """Runs while entered. After `apiserver.start()` on a stopped server, call `wait_ready()`."""

    def __init__(self, folder, node=True, controllers=True, crds=True, apiserver_flags=None):
        self.folder = Path(folder).resolve() / "cluster"
        self.folder.mkdir(mode=0o700, parents=True)
        self.port = free_port()
        self.url = f"https://127.0.0.1:{self.port}"
        self.kubeconfig = self.folder / "admin.kubeconfig"
        self.certificate = self.folder / "apiserver.crt"
        self._token, self._crds = secrets.token_hex(16), crds
        self._stack = contextlib.ExitStack()
        self.api = Api(self.url, self.certificate, self._token)
        etcd_url = f"http://127.0.0.1:{free_port()}"
        self.etcd = self._etcd(etcd_url)
        self.apiserver = self._apiserver(etcd_url, controllers, apiserver_flags or {})
        self.controller_manager = self._controller_manager() if controllers else None
        self.node = Node(self) if node else None

    def _server(self, name, **flags):
        return Process([tools.tool(name), *_flags(**flags)], self.folder / f"{name}.log")

    def _etcd(self, url):
        peer = f"http://127.0.0.1:{free_port()}"
        return self._server(
            "etcd",
            data_dir=self.folder / "etcd",
            listen_client_urls=url,
            advertise_client_urls=url,
            listen_peer_urls=peer,
            initial_advertise_peer_urls=peer,
            initial_cluster=f"default={peer}",
            unsafe_no_fsync="true",
            log_level="error",
        )

    def _apiserver(self, etcd_url, controllers, flags):
        key, tokens = self.folder / "accounts.key", self.folder / "tokens.csv"
        key.write_bytes(
            rsa.generate_private_key(65537, 2048).private_bytes(
                serialization.Encoding.PEM,
                serialization.PrivateFormat.TraditionalOpenSSL,
                serialization.NoEncryption(),
            )
        )
        tokens.write_text(f"{self._token},admin,admin,system:masters\n")
        return self._server(
            "kube-apiserver",
            etcd_servers=etcd_url,
            bind_address="127.0.0.1",
            advertise_address="127.0.0.1",
            secure_port=self.port,
            cert_dir=self.folder,
            token_auth_file=tokens,
            authorization_mode="RBAC",
            service_account_issuer=self.url,
            service_account_key_file=key,
            service_account_signing_key_file=key,
            service_cluster_ip_range="127.2.0.0/16",
            endpoint_reconciler_type="none",
            # Some distributions turn this on, and it asks more of the operator's role.
            enable_admission_plugins="OwnerReferencesPermissionEnforcement",
            # Without the controllers, no namespace gets its default account.
            disable_admission_plugins="" if controllers else "ServiceAccount",
            **flags,
        )

    def _controller_manager(self):
        return self._server(
            "kube-controller-manager",
            kubeconfig=self.kubeconfig,
            controllers=CONTROLLERS,
            secure_port=0,
            leader_elect="false",
            kube_api_qps=1000,
            kube_api_burst=2000,
        )

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            stack.callback(self.etcd.start().kill)
            stack.callback(self.apiserver.start().kill)
            self.wait_ready()
            self.write_kubeconfig(self.kubeconfig, self._token)
            if self._crds:
                self._install_crds()  # first, as the garbage collector is slow to find new kinds
            if self.controller_manager:
                stack.callback(self.controller_manager.start().kill)
                self.wait_namespace("default")
            if self.node:
                stack.enter_context(self.node)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def wait_ready(self):
        def ready():
            for server in (self.etcd, self.apiserver):
                if not server.alive:
                    raise RuntimeError(f"{server.command[0]} ended:\n{server.logs()[-2000:]}")
            with contextlib.suppress(ApiError, *UNREACHABLE):
                return self.api.request("GET", "/readyz") and self.api.get(
                    "Namespace", None, "default"
                )

        wait_for(ready, "the API server", timeout=240, every=0.2)

    def wait_namespace(self, name):
        """Pods are refused until their namespace has its default account."""
        if self.controller_manager and self.controller_manager.alive:
            wait_for(lambda: self.api.get("ServiceAccount", name, "default"), name, timeout=180)

    def _install_crds(self):
        for path in sorted((tools.ROOT / "crds").glob("*.workerscaler.io.yaml")):
            self.api.create(yaml.safe_load(path.read_text()))
        self.wait_crds()

    def wait_crds(self):
        def served(crd):
            if condition(crd.get("status"), "Established").get("status") != "True":
                return False
            version = f"{crd['spec']['group']}/{crd['spec']['versions'][0]['name']}"
            with contextlib.suppress(ApiError):  # 404 or 429 while its storage starts
                return self.api.request(
                    "GET", path_of(crd["spec"]["names"]["kind"], version=version)
                )

        wait_for(lambda: all(map(served, self.api.list("CustomResourceDefinition"))), "the CRDs")

    def write_kubeconfig(self, path, token, namespace="default"):
        authority = base64.b64encode(self.certificate.read_bytes()).decode()
        server = {"server": self.url, "certificate-authority-data": authority}
        context = {"cluster": "local", "user": "local", "namespace": namespace}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "local", "cluster": server}],
            "users": [{"name": "local", "user": {"token": token}}],
            "contexts": [{"name": "local", "context": context}],
            "current-context": "local",
        }
        path.touch(mode=0o600)
        path.write_text(json.dumps(config))
        return path

    def admin_kubeconfig(self, namespace):
        path = self.folder / f"admin.{namespace}.kubeconfig"
        return path if path.exists() else self.write_kubeconfig(path, self._token, namespace)

    def token(self, ns, name):
        path = path_of("ServiceAccount", ns, name, "token")
        request = {"spec": {"expirationSeconds": 7 * 86400}}
        return self.api.request("POST", path, request)["status"]["token"]

    def service_account_kubeconfig(self, ns, name):
        """A new file with a new token of an existing account."""
        path = self.folder / f"{ns}.{name}.{secrets.token_hex(4)}.kubeconfig"
        return self.write_kubeconfig(path, self.token(ns, name), ns)

    def env(self, kubeconfig=None):
        """Our environment, pointed at this cluster and rid of the user's own settings."""
        theirs = ("WORKERSCALER_", "HELM_", "KUBERNETES_")
        return {key: value for key, value in os.environ.items() if not key.startswith(theirs)} | {
            "KUBECONFIG": str(kubeconfig or self.kubeconfig),
            "KUBECACHEDIR": str(self.folder / "cache"),
            "KUBERC": "off",
            "NO_PROXY": "127.0.0.1",
            "no_proxy": "127.0.0.1",
        }

    def run(self, *command, input=None, check=True, kubeconfig=None):
        done = subprocess.run(
            [str(word) for word in command],
            input=input,
            env=self.env(kubeconfig),
            capture_output=True,
            text=True,
            timeout=300,
            preexec_fn=die_with_parent,
        )
        if check and done.returncode:
            raise RuntimeError(f"{' '.join(done.args)} failed:\n{done.stdout}{done.stderr}")
        return done

    def kubectl(self, *args, input=None, check=True):
        return self.run(tools.kubectl(), *args, input=input, check=check)

    def helm(self, *args, input=None, check=True):
        return self.run(tools.tool("helm"), *args, input=input, check=check)
