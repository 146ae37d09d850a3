"""URLs, Secrets, the address guard and the breaker: no server needed."""

from urllib.parse import quote

import pytest
import redis
from hypothesis import given, settings
from hypothesis import strategies as st

from workerscaler.api.redis import RedisSpec
from workerscaler.redis.breaker import Breaker
from workerscaler.redis.credentials import endpoint_of, secret_names
from workerscaler.redis.endpoint import TlsFiles, parse_address, parse_url
from workerscaler.redis.failures import ReadError
from workerscaler.redis.guard import AddressGuard
from workerscaler.runtime.errors import UserError


@pytest.mark.parametrize(
    ("url", "parts"),
    [
        ("redis://host", ("host:6379", 0, None, None, None)),
        (" VALKEY://Host:7000/2\n", ("host:7000", 2, None, None, None)),
        ("rediss://ada:p%40ss@[::1]/?db=4", ("[::1]:6379", 4, b"ada", b"p@ss", TlsFiles())),
        ("redis://:a/b?c#d@e:f@host/", ("host:6379", 0, None, b"a/b?c#d@e:f", None)),
        ("redis://ada@host", ("host:6379", 0, b"ada", None, None)),
        ("redis://ada:12#3@host", ("host:6379", 0, b"ada", b"12#3", None)),
        ("redis://ada:a?b=c@host", ("host:6379", 0, b"ada", b"a?b=c", None)),
        ("redis://host?password=a@b&family=6", ("host:6379", 0, None, b"a@b", None)),
        ("redis://host?tls=true&maxRetriesPerRequest=3", ("host:6379", 0, None, None, TlsFiles())),
        ("valkeys://h?ssl_cert_reqs=CERT_NONE", ("h:6379", 0, None, None, TlsFiles(verify=False))),
    ],
)
def test_urls(url, parts):
    found = parse_url(url)
    assert (str(found), found.database, found.username, found.password, found.tls) == parts


@pytest.mark.parametrize(
    "url",
    [
        "hunter2",
        "unix:///hunter2.sock",
        "redis://:hunter2@",
        "redis://ada:hunter2",
        "redis://:hunter2@host:0",
        "redis://:hunter2@host:70000",
        "redis://:hunter2@[::1",
        "redis://:hunter2@two words",
        "redis://host/hunter2",
        "redis://host?hunter2=1",
        "redis://host?password=hunter2&keyPrefix=app:",
        "redis://host?password=a@hunter2&family=5",
        "redis://host?tls=hunter2",
        "redis://host?port=hunter2",
        "redis://host?port=0",
        "rediss://host?ssl_ca_certs=/hunter2",
    ],
)
def test_a_bad_url_is_refused_without_being_quoted(url):
    with pytest.raises(ReadError) as raised:
        parse_url(url)
    assert raised.value.reason == "InvalidSpec" and "hunter2" not in str(raised.value)


def quoted(most=8):
    return st.text(min_size=1, max_size=most).map(lambda text: quote(text, safe="@!$'()*,;="))


OPTIONS = """
    db=5 db=7 db= port=7000 host=other protocol=3 family=6 family=0 socket_timeout=0.5
    decode_responses=True ssl_cert_reqs=none ssl_cert_reqs=optional ssl_cert_reqs=required
    ssl_check_hostname=false ssl_check_hostname=No ssl_check_hostname=1
"""
URLS = st.builds(
    "{}://{}{}{}{}{}{}".format,
    st.sampled_from(["redis", "rediss", "REDISS"]),
    st.just("")
    | st.builds("{}{}@".format, st.just("") | quoted(), st.just("") | quoted().map(":{}".format)),
    st.sampled_from(["host", "Db-1.Example", "10.0.0.1", "[::1]", "my_redis", "h%6fst"]),
    st.sampled_from(["", ":", ":6380"]),
    st.sampled_from(["", "/", "/0", "/3", "/12/", "//4"]),
    st.lists(
        st.sampled_from(OPTIONS.split())
        | st.builds(
            "{}={}".format, st.sampled_from(["username", "password", "client_name"]), quoted()
        ),
        max_size=4,
    ).map(lambda options: "?" + "&".join(options) if options else ""),
    st.sampled_from(["", "#note"]),
)


@settings(max_examples=300)
@given(URLS)
def test_a_url_means_what_it_means_to_redis_py(url):
    ours, theirs = parse_url(url), redis.connection.parse_url(url)
    assert ours.addresses == ((theirs["host"], int(theirs.get("port", 6379))),)
    assert ours.database == theirs.get("db", 0)
    for name in ("username", "password"):
        assert getattr(ours, name) == (theirs.get(name, "").encode() or None)
    assert (ours.tls is not None) == (theirs.get("connection_class") is redis.SSLConnection)
    if ours.tls:
        assert ours.tls.verify == (theirs.get("ssl_cert_reqs") != "none")
        assert ours.tls.check_name == theirs.get("ssl_check_hostname", True)


@pytest.mark.parametrize("name", redis.connection.URL_QUERY_ARGUMENT_PARSERS)
def test_every_option_that_redis_py_parses_is_accepted(name):
    assert str(parse_url(f"rediss://host?{name}=1")) == "host:6379"


@pytest.mark.parametrize("text", ["rediss://h:6380", "h:6380/0", "ada:hunter2@h", "h?db=1"])
def test_an_address_is_no_url(text):
    with pytest.raises(ReadError, match=r"takes HOST:PORT, with no scheme, login or path$"):
        parse_address(text, 6379)


def endpoint(spec, **data):
    spec = RedisSpec.model_validate(spec)
    return endpoint_of(spec, "shop", dict.fromkeys(secret_names(spec), data))


def ref(key):
    return {"name": "login", "key": key}


@pytest.mark.parametrize(
    ("spec", "addresses"),
    [
        ({"url": "redis://redis"}, "redis.shop.svc:6379"),
        ({"url": "redis://redis.other"}, "redis.other:6379"),
        ({"url": "redis://localhost"}, "localhost:6379"),
        ({"cluster": {"addresses": ["a:1", "[::1]"]}}, "a.shop.svc:1,[::1]:6379"),
        ({"sentinel": {"addresses": ["a"], "masterName": "m"}}, "a.shop.svc:26379"),
    ],
)
def test_a_short_host_is_in_the_scalers_namespace(spec, addresses):
    assert str(endpoint(spec)) == addresses


def test_the_apps_tls_files_are_passed_over_once_the_scaler_has_its_own():
    spec = {"url": "rediss://db.example?ssl_ca_certs=/etc/app/ca.pem"}
    with pytest.raises(ReadError, match=r"ssl_ca_certs.*redis\.tls\.secretName"):
        endpoint(spec)
    spec["tls"] = {"secretName": "login", "serverName": "db.test"}
    assert endpoint(spec, **{"ca.crt": b"PEM"}).tls == TlsFiles(b"PEM", server_name="db.test")


@pytest.mark.parametrize("ending", [b"", b"\n", b"\r\n"])
def test_secrets_replace_the_login_in_the_url(ending):
    spec = {"urlSecretRef": ref("url"), "username": "ada", "passwordSecretRef": ref("password")}
    url = b"\xef\xbb\xbfredis://old:older@db.example/1" + ending
    found = endpoint(spec, url=url, password=b" hunter2\xff " + ending)
    assert (found.username, found.password, found.database) == (b"ada", b" hunter2\xff ", 1)
    assert "hunter2" not in repr(found)


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ({"passwordSecretRef": ref("typo")}, "has no key typo"),
        ({"tls": {"secretName": "login"}}, "tls.crt with tls.key"),
    ],
)
def test_an_incomplete_secret_is_named(spec, words):
    with pytest.raises(ReadError, match=words) as raised:
        endpoint({"url": "redis://redis", **spec}, **{"tls.crt": b"alone"})
    assert raised.value.reason == "SecretNotFound"


@pytest.mark.parametrize(
    ("allowed", "host", "address", "passes"),
    [
        ([], "db", "10.1.2.3", True),
        ([], "db", "169.254.169.254", False),
        ([], "db", "::ffff:169.254.0.1", False),
        ([], "db", "fe80::1%eth0", False),
        ([], "db", "fd00:ec2::254", False),
        ([], "db", "0.0.0.0", False),
        (["*", "169.254.0.0/16"], "db", "169.254.0.1", False),
        (["10.0.0.0/8"], "db", "10.1.2.3", True),
        (["10.0.0.0/8"], "db", "::ffff:10.1.2.3", True),
        (["10.0.0.0/8"], "db", "fd00::1", False),
        (["*.svc"], "Redis.Shop.svc.", "10.1.2.3", True),
        (["*.svc"], "redis.svc.example", "10.1.2.3", False),
    ],
)
def test_the_guard(allowed, host, address, passes):
    assert (AddressGuard(allowed).refusal(host, address) is None) == passes


@pytest.mark.parametrize("entry", ["10.0.0.0/33", "10.0.0.256", "redis:6379", ""])
def test_a_mistyped_allow_list_is_refused(entry):
    with pytest.raises(UserError, match="neither a network"):
        AddressGuard([entry])


def failing(breaker, times):
    for _ in range(times):
        breaker.failed("refused", now=0)
    return breaker


def test_only_failures_in_a_row_open_the_breaker():
    breaker = failing(Breaker(5, 15), 4)
    breaker.answered()
    assert failing(breaker, 4).allows(0)
    assert not failing(breaker, 1).allows(0)


def test_an_open_breaker_lets_one_probe_through_for_each_pause():
    breaker = failing(Breaker(5, 15), 5)
    assert [breaker.allows(now) for now in (14, 15, 15, 29, 30)] == [0, 1, 0, 0, 1]


def test_a_probe_with_a_bad_login_of_its_own_does_not_use_up_the_turn():
    breaker = failing(Breaker(5, 15), 5)
    assert breaker.allows(15)
    breaker.undecided()
    assert [breaker.allows(15), breaker.allows(15)] == [True, False]


@pytest.mark.parametrize("settings", [(0, 15), (5, 0)])
def test_zero_turns_the_breaker_off(settings):
    assert failing(Breaker(*settings), 100).state == "closed"
