"""Where a Redis is and how to log in. Equal endpoints share connections."""

import ipaddress
import os
import re
from dataclasses import dataclass, field
from typing import Literal, NamedTuple
from urllib.parse import unquote, unquote_to_bytes, urlsplit

from workerscaler.redis.failures import ReadError
from workerscaler.redis.url_options import url_options

_SCHEMES = {"redis": False, "valkey": False, "rediss": True, "valkeys": True}
_HOST = re.compile(r"[A-Za-z0-9_.-]{1,253}")
_UP_TO_OPTIONS = re.compile(r"([^/?#]*@)?(\[[^]/?#]+]|[^/?#@:]+)(:\d*)?(/[/\d]*)?\?\w+=")
_AFTER_LOGIN = re.compile(r"([^/?#]*)([^?#]*)\??([^#]*)")  # the address, the path and the query


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True, slots=True)
class TlsFiles:
    ca: bytes | None = None
    certificate: bytes | None = None
    key: bytes | None = field(default=None, repr=False)
    verify: bool = True
    server_name: str | None = None  # what certificates must name, in place of the host
    check_name: bool = True


@dataclass(frozen=True, slots=True)
class Endpoint:
    addresses: tuple[Address, ...]
    mode: Literal["standalone", "sentinel", "cluster"] = "standalone"
    database: int = 0
    username: bytes | None = field(default=None, repr=False)  # it may be `lone_login`
    password: bytes | None = field(default=None, repr=False)
    tls: TlsFiles | None = None
    master_name: str = ""
    sentinel_password: bytes | None = field(default=None, repr=False)
    sentinel_username: bytes | None = None
    lone_login: bytes | None = field(default=None, repr=False)  # WORD in redis://WORD@host
    family: int = 0  # the IP version to try first

    def __str__(self) -> str:
        return ",".join(map(str, self.addresses))

    def logins(self) -> list[tuple[bytes | None, bytes | None]]:
        """The usernames and passwords to try, in order."""
        if self.lone_login is None or self.password:
            return [(self.username, self.password)]
        # redis-cli takes the word for a password, redis-py and ioredis for a user. The password
        # comes first, because Redis logs the name of a user that it refuses.
        named = None if self.username == self.lone_login else self.username
        return [(named, self.lone_login), (self.username, None)]

    def certificate_names(self, address: Address) -> list[str]:
        """The names of which the certificate at `address` must have one."""
        if self.tls and self.tls.server_name:
            return [self.tls.server_name]
        # Managed servers announce IP addresses, under a certificate for the name that users get.
        seeds = () if address in self.addresses else self.addresses
        return list(dict.fromkeys(each.host for each in (address, *seeds)))


def _is_ip(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def is_host(text: str) -> bool:
    return bool(_HOST.fullmatch(text)) or _is_ip(text)


def qualify(address: Address, namespace: str) -> Address:
    """A short name means the scaler's namespace; DNS would look in the operator's."""
    if "." in address.host or ":" in address.host or address.host == "localhost":
        return address
    return Address(f"{address.host}.{namespace}.svc", address.port)


def parse_address(text: str, default_port: int, what: str = "an address") -> Address:
    if re.search(r"[/?#@]", text.removesuffix("/")):
        raise ReadError("InvalidSpec", f"{what} takes HOST:PORT, with no scheme, login or path")
    try:
        parts = urlsplit(f"//{text}")
        host, port = unquote(parts.hostname or ""), parts.port
    except ValueError:
        host, port = "", None
    if port == 0 or not is_host(host):
        raise ReadError("InvalidSpec", f"{what} needs a host, and a port from 1 to 65535")
    return Address(host, port or default_port)


def parse_url(url: str, what: str = "the URL", *, tls_files_given: bool = False) -> Endpoint:
    """Errors never quote the URL. redis-py's own parser would let a query name local files:
    here such options are passed over if `tls_files_given` in another way, and else refused."""
    scheme, _, rest = url.strip().partition("://")
    if scheme.lower() not in _SCHEMES or not rest:
        forms = "redis://host:6379/0 (or rediss://, valkey://, valkeys://)"
        raise ReadError("InvalidSpec", f"{what} must be like {forms}")
    # The last @ ends the login, so that a password works with a raw /, ?, # or @ in it. But one
    # in the value of an option, after a whole address, belongs to that option.
    options_at = _UP_TO_OPTIONS.match(rest)
    at = rest.rfind("@", 0, options_at.end() if options_at else None)
    login, rest = rest[: max(at, 0)], rest[at + 1 :]
    host, path, query = _AFTER_LOGIN.findall(rest)[0]
    options = url_options(query, what, tls_files_given=tls_files_given)
    return _endpoint(login, host, path, options, what, tls=_SCHEMES[scheme.lower()])


def _endpoint(
    login: str, host: str, path: str, options: dict[str, str], what: str, *, tls: bool
) -> Endpoint:
    def number(name: str, text: str) -> int:
        if not (text.isascii() and text.isdecimal() and len(text) < 6):
            raise ReadError("InvalidSpec", f"{what} has a {name} that is not a number")
        return int(text)

    def credential(name: str, quoted: str) -> bytes | None:
        return unquote_to_bytes(os.fsencode(quoted)) or os.fsencode(options.get(name, "")) or None

    database = number("database", options.get("db") or unquote(path).strip("/") or "0")
    port = number("port", options.get("port", "6379"))
    if not 0 < port < 2**16:
        raise ReadError("InvalidSpec", f"{what} needs a port from 1 to 65535")
    if not host.partition(":")[0]:
        host = options.get("host", "") + host
    user, colon, password = login.partition(":")
    username = credential("username", user)
    return Endpoint(
        addresses=(parse_address(host, port, what),),
        database=database,
        username=username,
        password=credential("password", password),
        tls=_tls(options) if tls or "tls" in options else None,
        lone_login=username if user and not colon else None,
        family=int(options.get("family", 0)),
    )


def _tls(options: dict[str, str]) -> TlsFiles:
    check_name = options.get("ssl_check_hostname", "").upper()
    return TlsFiles(
        ca=os.fsencode(options.get("ssl_ca_data", "")) or None,
        verify=options.get("ssl_cert_reqs") != "none",
        check_name=check_name not in ("0", "F", "FALSE", "N", "NO"),
    )
