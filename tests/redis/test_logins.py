"""Passwords, ACL users, TLS and IPv6."""

import contextlib
import re
import socket
from dataclasses import replace
from pathlib import Path
from urllib.parse import quote

import pytest

from e2e.localcluster.certificates import Authority
from e2e.localcluster.processes import free_port
from e2e.localcluster.redis_servers import FLAVOURS
from workerscaler.queues.streams.arrivals import Arrivals
from workerscaler.queues.streams.backlog import GroupReader
from workerscaler.queues.streams.pending import holders, idle_entries
from workerscaler.redis.endpoint import TlsFiles
from workerscaler.redis.failures import ReadError
from workerscaler.redis.lane import Network

DOCS = Path(__file__).parents[2] / "docs/redis.md"


async def lag(server):
    return (await GroupReader("jobs", "crew").read(server)).lag


async def failure(server):
    with pytest.raises(ReadError) as raised:
        await lag(server)
    return raised.value.reason, str(raised.value)


@pytest.mark.parametrize("flavour", FLAVOURS)
async def test_the_documented_acl_is_enough(start_redis, connect, fill, until, flavour):
    redis = start_redis(flavour=flavour)
    client = fill(redis.client(db=3), 9, 2)
    client.xdel("jobs", "5-0")
    rule = re.search(r"^ACL SETUSER .*", DOCS.read_text(), re.MULTILINE)[0]
    client.execute_command(*rule.replace("~orders*", "~jobs").split())
    server = connect(f"redis://workerscaler:PASSWORD@{redis.address}/3")

    assert await lag(server) == 6
    assert [holder.name for holder in await holders(server, "jobs", "crew")] == ["pod"]
    assert await idle_entries(server, "jobs", "crew", 0) == {"pod": 2}
    arrivals, woken = Arrivals(server), []
    arrivals.watch("jobs", (8, 0), "me", lambda: woken.append(1))
    await until(lambda: woken)
    await arrivals.close()
    assert client.execute_command("ACL", "LOG") == []


@pytest.mark.parametrize(
    ("rules", "denied"),
    [("~other +@read", "XINFO"), ("~* +@read -xlen", "XLEN"), ("~* +@read -xrange", "XRANGE")],
)
async def test_a_denied_command_is_named(any_redis, connect, fill, rules, denied):
    client = fill(any_redis.client(), 9, 2)
    client.execute_command("ACL", "SETUSER", "limited", "reset", "on", "nopass", *rules.split())
    reason, message = await failure(connect(any_redis.url, username=b"limited"))
    assert reason == "RedisPermissionDenied" and f"denies {denied} on 'jobs'" in message


@pytest.mark.parametrize("password", ["p@ss:w/rd?#&=+", "100%25 sûr 密", "\"'\\ {}$x", "a\r\nb"])
async def test_odd_passwords(redis_server, connect, fill, password):
    fill(redis_server.client(), 3).config_set("requirepass", password)
    assert await lag(connect(f"redis://:{quote(password, safe='')}@{redis_server.address}")) == 3


async def test_failed_logins_say_why_and_never_trip_the_breaker(any_redis, connect):
    any_redis.client().execute_command("ACL", "SETUSER", "ada", "reset", "on", ">right", "+@read")
    network = Network(timeout=60, breaker_threshold=1)
    for login, expected in (
        ("ada:hunter2@", "RedisAuthFailed"),
        (":hunter2@", "RedisAuthFailed"),
        ("ada:right@", "RedisPermissionDenied"),
        ("", "InvalidSpec"),
    ):
        reason, message = await failure(connect(f"redis://{login}{any_redis.address}/99", network))
        assert reason == expected and "hunter2" not in message
    assert await lag(connect(any_redis.url, network)) == 0


async def test_a_missing_password_is_named(start_redis, connect):
    reason, message = await failure(connect(start_redis("requirepass hunter2").url))
    assert reason == "RedisAuthFailed" and "needs a password" in message


async def test_a_lone_word_in_a_url_is_a_password_or_a_user(start_any, connect, fill):
    redis = start_any("requirepass hunter2", "user ada on nopass ~* +@read")
    client = fill(redis.client(password="hunter2"), 3)
    assert await lag(connect(f"redis://hunter2@{redis.address}")) == 3
    assert client.execute_command("ACL", "LOG") == []
    assert await lag(connect(f"redis://ada@{redis.address}")) == 3
    client.execute_command("ACL", "SETUSER", "ada", ">hers")
    assert await lag(connect(f"redis://ada@{redis.address}", password=b"hers")) == 3
    assert await lag(connect(f"redis://hers@{redis.address}", username=b"ada")) == 3
    assert (await failure(connect(f"redis://ada@{redis.address}")))[0] == "RedisAuthFailed"


async def test_options_for_the_apps_client_change_nothing(any_redis, connect, fill):
    fill(any_redis.client(), 9, 2)
    assert await lag(connect(f"redis://localhost:{any_redis.port}?family=6&protocol=3")) == 7


def has_ipv6():
    with contextlib.suppress(OSError), socket.create_server(("::1", 0), family=socket.AF_INET6):
        return True
    return False


async def test_ipv6(start_redis, connect, fill, require):
    require(has_ipv6(), "an IPv6 loopback address")
    redis = start_redis("bind 127.0.0.1 ::1")
    fill(redis.client(), 3)
    assert await lag(connect(f"redis://[::1]:{redis.port}")) == 3


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path)


@pytest.fixture
def tls_url(start_redis, fill, authority):
    def start(**options):
        port = free_port()
        settings = authority.redis_settings(port, **options)
        fill(start_redis(*settings, flavour="redis7").client(), 3)  # PyPI's Valkey lacks TLS
        return f"rediss://localhost:{port}"

    return start


async def test_tls_needs_a_trusted_authority(tls_url, connect, authority, tmp_path):
    url = tls_url()
    assert await lag(connect(url, tls=authority.files())) == 3
    assert await lag(connect(f"{url}?ssl_cert_reqs=none")) == 3
    for tls in (TlsFiles(), Authority(tmp_path, "stranger").files(), TlsFiles(b"not PEM")):
        assert (await failure(connect(url, tls=tls)))[0] == "RedisTLSFailed"


@pytest.mark.parametrize(
    ("issued", "why"), [({"days": -1}, "expired"), ({"hosts": ["other.test"]}, "mismatch")]
)
async def test_a_bad_certificate_is_explained(tls_url, connect, authority, issued, why):
    reason, message = await failure(connect(tls_url(**issued), tls=authority.files()))
    assert reason == "RedisTLSFailed" and why in message


async def test_the_name_to_verify_can_be_given(tls_url, connect, authority):
    url, files = tls_url(hosts=["db.test"]), authority.files()
    assert await lag(connect(url, tls=replace(files, server_name="db.test"))) == 3
    assert await lag(connect(f"{url}?ssl_check_hostname=no&ssl_ca_data={quote(files.ca)}")) == 3
    assert (await failure(connect(f"{url}?ssl_check_hostname=no")))[0] == "RedisTLSFailed"
    reason, message = await failure(connect(tls_url(), tls=replace(files, server_name="db.test")))
    assert reason == "RedisTLSFailed" and "not valid for 'db.test'" in message


async def test_mutual_tls(tls_url, connect, authority, tmp_path):
    url, network = tls_url(mutual=True), Network(timeout=60, breaker_threshold=1)
    ours, theirs = authority.issue("client"), Authority(tmp_path, "stranger").issue("client")
    for identity in [(), theirs, (ours.certificate, theirs.key)] * 5:
        server = connect(url, network, tls=authority.files(identity))
        assert (await failure(server))[0] == "RedisTLSFailed"
    assert await lag(connect(url, network, tls=authority.files(ours))) == 3


async def test_pem_files_saved_on_windows(tls_url, connect, authority):
    paths = (authority.certificate, *authority.issue("client"))
    saved = (path.read_text().replace("\n", "\r\n").encode("utf-8-sig") for path in paths)
    assert await lag(connect(tls_url(mutual=True), tls=TlsFiles(*saved))) == 3
