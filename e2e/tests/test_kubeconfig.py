"""Each kubeconfig goes to kubectl and to us, and the API server says who each of us is."""

import asyncio
import base64
import json
import os
import subprocess
import sys
import time
from types import SimpleNamespace

import pytest

from e2e.localcluster import tools
from e2e.localcluster.certificates import Authority
from e2e.localcluster.cluster import Cluster
from e2e.localcluster.container import WORKERSCALER
from e2e.localcluster.processes import free_port
from e2e.localcluster.relay import Relay
from workerscaler.kube import credentials
from workerscaler.kube.client import Kube
from workerscaler.kube.config import load_access
from workerscaler.kube.transport import ApiError
from workerscaler.runtime.errors import UserError

WHO = "/apis/authentication.k8s.io/v1/selfsubjectreviews"
EXEC = "client.authentication.k8s.io/v1"
# Prints the status in its first argument, and notes what it was told.
PLUGIN = f"""#!{sys.executable}
import json, os, pathlib, sys
here = pathlib.Path(__file__).parent
with open(here / "requests", "a") as requests:
    print(os.environ["KUBERNETES_EXEC_INFO"].strip(), file=requests)
if (here / "broken").exists():
    sys.exit(7)
status = json.loads(sys.argv[1]) | json.loads(os.environ.get("MORE", "{{}}"))
print(json.dumps({{"apiVersion": "{EXEC}", "kind": "ExecCredential", "status": status}}))
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kubeconfigs")
    users, legacy = Authority(folder, "users"), Authority(folder, "legacy", key_identifiers=False)
    served = legacy.issue("api", hosts=["legacy.test"])
    flags = {
        "client_ca_file": users.certificate,
        "tls_sni_cert_key": f"{served.certificate},{served.key}:legacy.test",
    }
    with Cluster(folder, node=False, controllers=False, apiserver_flags=flags) as cluster:
        for name in ("dev", "prod"):
            metadata = {"name": name, "namespace": "default"}
            cluster.api.create({"kind": "ServiceAccount", "metadata": metadata})
        with Relay(cluster.port, "http") as http, Relay(cluster.port, "socks5") as socks:
            yield SimpleNamespace(
                cluster=cluster,
                place={"server": cluster.url, "certificate-authority": str(cluster.certificate)},
                admin=json.loads(cluster.kubeconfig.read_text())["users"][0]["user"],
                dev={"token": cluster.token("default", "dev")},
                prod={"token": cluster.token("default", "prod")},
                client=users.issue("holder"),
                legacy=str(legacy.certificate),
                http=f"http://127.0.0.1:{http.port}",
                socks=f"socks5://127.0.0.1:{socks.port}",
            )


@pytest.fixture
def home(tmp_path, monkeypatch):
    for name in os.environ:
        if name.lower().endswith("_proxy") or name.startswith(("KUBE", "WORKERSCALER_")):
            monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "kube/bin").mkdir(parents=True)
    (tmp_path / "kube/bin/login").write_text(PLUGIN)
    (tmp_path / "kube/bin/login").chmod(0o755)
    return tmp_path


def config(cluster, user, name="dev", current=True, **context):
    return {
        "apiVersion": "v1",
        "kind": "Config",
        "current-context": name if current else "",
        "clusters": [{"name": name, "cluster": cluster}],
        "users": [{"name": name, "user": user}],
        "contexts": [{"name": name, "context": {"cluster": name, "user": name} | context}],
    }


def plugin(status, **more):
    usual = {"apiVersion": EXEC, "command": "./bin/login", "interactiveMode": "Never"}
    return {"exec": usual | {"args": [json.dumps(status)]} | more}


def inline(path):
    return base64.b64encode(path.read_bytes()).decode()


def far(server, **more):
    """A cluster that only a proxy can find."""
    return (
        server.place
        | {"server": "https://api.cluster.test", "tls-server-name": "kubernetes"}
        | more
    )


def use(home, monkeypatch, *documents, encoding="utf-8"):
    paths = [f"kube/{number}" for number in range(len(documents))]
    for path, document in zip(paths, documents, strict=True):
        if document is not None:
            (home / path).write_text(json.dumps(document, indent=1), encoding, newline="\r\n")
    monkeypatch.setenv("KUBECONFIG", ":".join(paths))


def kubectl_is(*flags):
    command = [tools.kubectl(), "auth", "whoami", "-o", "json", *flags]
    done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    return None if done.returncode else json.loads(done.stdout)["status"]["userInfo"]


async def who(kube):
    return (await kube.transport.call("POST", WHO, {}, timeout=60))["status"]["userInfo"]


async def we_are(context=None):
    kube = Kube(await load_access(context))
    try:
        return await who(kube)
    finally:
        await kube.close()


CASES = {
    "the first file chooses": lambda s: (
        "dev",
        [config(s.place, s.dev), config(s.place, s.prod, "prod")],
    ),
    "the first file defines": lambda s: (
        "dev",
        [config(s.place, s.dev), config({"server": "https://127.0.0.1:1"}, s.prod)],
    ),
    "a later file may choose": lambda s: (
        "prod",
        [None, {}, config(s.place, s.dev, current=False), config(s.place, s.prod, "prod")],
    ),
    "a token file beats a token": lambda s: (
        "prod",
        [config(s.place, s.dev | {"tokenFile": "token"})],
    ),
    "impersonation": lambda s: (
        "guest",
        [config(s.place, s.admin | {"as": "guest", "as-groups": ["a", "b"]})],
    ),
    "a client certificate": lambda s: (
        "holder",
        [
            config(
                s.place,
                {
                    "client-certificate-data": inline(s.client.certificate),
                    "client-key": str(s.client.key),
                },
            )
        ],
    ),
    "a relative plugin": lambda s: ("dev", [config(s.place, plugin(s.dev))]),
    "a plugin's variables": lambda s: (
        "prod",
        [config(s.place, plugin(s.dev, env=[{"name": "MORE", "value": json.dumps(s.prod)}]))],
    ),
    "a plugin's certificate": lambda s: (
        "holder",
        [
            config(
                s.place,
                plugin(
                    {
                        "clientCertificateData": s.client.certificate.read_text(),
                        "clientKeyData": s.client.key.read_text(),
                    }
                ),
            )
        ],
    ),
    "a token beats a plugin": lambda s: ("dev", [config(s.place, s.dev | plugin(s.prod))]),
    "a server name, and no key identifiers": lambda s: (
        "dev",
        [
            config(
                s.place | {"tls-server-name": "legacy.test", "certificate-authority": s.legacy},
                s.dev,
            )
        ],
    ),
    "no check": lambda s: (
        "dev",
        [config({"server": s.cluster.url + "/", "insecure-skip-tls-verify": True}, s.dev)],
    ),
    "an HTTP proxy": lambda s: ("dev", [config(far(s, **{"proxy-url": s.http}), s.dev)]),
    "a SOCKS proxy": lambda s: ("dev", [config(far(s, **{"proxy-url": s.socks}), s.dev)]),
}


@pytest.mark.parametrize("case", CASES)
async def test_we_are_who_kubectl_is(server, home, monkeypatch, case):
    name, documents = CASES[case](server)
    (home / "kube/token").write_text(server.prod["token"] + "\n")
    use(home, monkeypatch, *documents)
    ours = await we_are()
    assert ours["username"].rpartition(":")[2] == name
    assert ours == kubectl_is()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
async def test_a_file_that_windows_saved(server, home, monkeypatch, encoding):
    use(home, monkeypatch, config(server.place, server.dev), encoding=encoding)
    assert await we_are() == kubectl_is()


async def test_the_context_flag_and_the_environments_proxy(server, home, monkeypatch):
    documents = config(server.place, server.dev), config(far(server), server.prod, "prod")
    use(home, monkeypatch, *documents)
    monkeypatch.setenv("HTTPS_PROXY", server.http)
    monkeypatch.setenv("NO_PROXY", "192.0.2.0/24,.api.cluster.test")
    assert await we_are("prod") == kubectl_is("--context", "prod")
    monkeypatch.setenv("HTTPS_PROXY", f"http://127.0.0.1:{free_port()}")  # not for loopback
    assert await we_are() == kubectl_is()


async def test_a_plugin_is_told_what_kubectl_tells_it(server, home, monkeypatch):
    extension = {"name": "client.authentication.k8s.io/exec", "extension": {"audience": "a"}}
    place = server.place | {"tls-server-name": "kubernetes", "extensions": [extension]}
    use(home, monkeypatch, config(place, plugin(server.dev, provideClusterInfo=True)))
    assert await we_are() == kubectl_is()
    ours, theirs = map(json.loads, (home / "kube/bin/requests").read_text().splitlines())
    assert ours == theirs


REFUSED = {
    "has no context 'gone'": lambda s: config(s.place, s.dev) | {"current-context": "gone"},
    "names no cluster": lambda s: config({}, s.dev) | {"clusters": []},
    "two users named": lambda s: config(s.place, s.dev) | {"users": [{"name": "dev"}] * 2},
    "missing: No such file": lambda s: config(s.place | {"certificate-authority": "missing"}, {}),
    "can't run the exec plugin": lambda s: config(s.place, plugin(s.dev, command="./missing")),
    "neither a token nor": lambda s: config(s.place, plugin({})),
    "both an authority and": lambda s: config(s.place | {"insecure-skip-tls-verify": True}, s.dev),
}


@pytest.mark.parametrize("cause", REFUSED)
async def test_what_kubectl_refuses_we_refuse_with_the_cause(server, home, monkeypatch, cause):
    use(home, monkeypatch, REFUSED[cause](server))
    with pytest.raises(UserError, match=cause):
        await load_access()
    # With no cluster of its own, kubectl would try its default address.
    assert cause == "names no cluster" or kubectl_is() is None


def test_a_command_goes_the_same_way(server, home, monkeypatch):
    place = far(server, **{"proxy-url": server.socks})
    first = config(place, plugin(server.admin), namespace="kube-public")
    use(home, monkeypatch, first, config(server.place, server.prod, "prod"))
    done = subprocess.run([*WORKERSCALER, "status"], capture_output=True, text=True)
    assert "No scalers, budgets or shared tasks in namespace kube-public" in done.stdout, done
    assert done.stderr.count("\n") == 1  # that no operator runs


@pytest.mark.parametrize("scheme", ["socks5", "http"])
def test_a_proxy_that_is_down_is_an_outage(server, home, monkeypatch, scheme):
    place = far(server, **{"proxy-url": f"{scheme}://127.0.0.1:{free_port()}"})
    use(home, monkeypatch, config(place, server.dev))
    done = subprocess.run([*WORKERSCALER, "status"], capture_output=True, text=True)
    assert "can't reach the cluster" in done.stderr and "Traceback" not in done.stderr


async def test_json_with_tabs_is_a_kubeconfig(server, home, monkeypatch):
    path = home / "tabs.json"
    path.write_text(json.dumps(config(server.place, server.dev), indent="\t"))
    monkeypatch.setenv("KUBECONFIG", str(path))
    assert kubectl_is() and (await load_access()).server == server.place["server"]


async def test_a_failed_run_of_a_plugin_costs_no_identity(server, home, monkeypatch, caplog):
    monkeypatch.setattr(credentials, "FRESH_FOR", 0)
    use(home, monkeypatch, config(server.place, plugin(server.dev)))
    kube = Kube(await load_access())
    try:
        (home / "kube/bin/broken").touch()
        while "exit code 7" not in caplog.text:
            assert (await who(kube))["username"].endswith(":dev")
        assert (await who(kube))["username"].endswith(":dev")
        (home / "kube/bin/broken").unlink()
        use(home, monkeypatch, config(server.place, plugin(server.prod)))
        while (await who(kube))["username"].endswith(":dev"):
            await asyncio.sleep(0.1)
        assert (await who(kube))["username"].endswith(":prod")
    finally:
        await kube.close()


async def test_an_expired_credential_is_renewed_and_a_refusal_names_the_plugin(
    server, home, monkeypatch
):
    stale = {"token": "expired", "expirationTimestamp": "2020-01-01T00:00:00Z"}
    use(home, monkeypatch, config(server.place, plugin(stale)))
    monkeypatch.setattr(credentials, "RETRY_AFTER", 0)
    kube = Kube(await load_access())
    try:
        assert kube.transport.access.expires_at < time.time()
        (home / "kube/bin/broken").touch()
        with pytest.raises(ApiError, match="failed with exit code 7"):
            await who(kube)
        (home / "kube/bin/broken").unlink()
        use(home, monkeypatch, config(server.place, plugin(server.dev)))
        assert (await who(kube))["username"].endswith(":dev")
    finally:
        await kube.close()
