"""Which proxy the environment names for a server, by the rules of Go and so of kubectl."""

import contextlib
import ipaddress
from collections.abc import Mapping
from urllib.parse import urlsplit

_Address = ipaddress.IPv4Address | ipaddress.IPv6Address


def proxy_for(server: str, environment: Mapping[str, str]) -> str | None:
    def setting(name: str) -> str:
        return environment.get(name.upper()) or environment.get(name) or ""

    url = urlsplit(server)
    host, port = url.hostname or "", url.port or (443 if url.scheme == "https" else 80)
    proxy, address = setting(f"{url.scheme}_proxy"), _address(host)
    if not proxy or host == "localhost" or (address and address.is_loopback):
        return None
    rules = (rule.strip() for rule in setting("no_proxy").lower().split(","))
    if any(_exempts(rule, host, port) for rule in rules if rule):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def _address(host: str) -> _Address | None:
    with contextlib.suppress(ValueError):
        return ipaddress.ip_address(host)
    return None


def _exempts(rule: str, host: str, port: int) -> bool:
    address = _address(host)
    if rule == "*":
        return True
    if "/" in rule:
        with contextlib.suppress(ValueError):
            return bool(address and address in ipaddress.ip_network(rule, strict=False))
        return False
    if ":" in rule and not _address(rule):
        rule, _, only_port = rule.rpartition(":")
        if only_port not in ("", str(port)):
            return False
    if address:
        return address == _address(rule.strip("[]"))
    # A leading dot means subdomains only.
    rule = rule.removeprefix("*") if rule.startswith("*.") else rule
    return host.endswith(rule) if rule.startswith(".") else f".{host}".endswith(f".{rule}")
