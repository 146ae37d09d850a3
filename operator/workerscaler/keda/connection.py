"""From a trigger to the `redis` field."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from workerscaler.api.base import Json
from workerscaler.keda.fields import Unconvertible
from workerscaler.keda.inputs import Value
from workerscaler.keda.notes import Notes
from workerscaler.keda.parameters import Parameters

MODES = {
    "redis": "standalone",
    "redis-cluster": "cluster",
    "redis-sentinel": "sentinel",
    "redis-streams": "standalone",
    "redis-cluster-streams": "cluster",
    "redis-sentinel-streams": "sentinel",
}
_ADDRESS = re.compile(r"(\[[0-9a-fA-F:.]+\]|[A-Za-z0-9_.-]{1,253})(?::([0-9]{1,5}))?")
_TLS_KEYS = {"ca.crt": ("ca",), "tls.crt": ("Cert", "cert"), "tls.key": ("key",)}
_MEANS_TLS = re.compile(r"(enable|use)?[-_]?(tls|ssl)[-_]?(enabled?)?", re.IGNORECASE)
_MEANS_OFF = ("", "0", "f", "false", "no", "off", "disable", "disabled")


class _Unseen(Unconvertible):
    def __init__(self, what: str, value: Value) -> None:
        super().__init__(
            f"the {what} comes from {value.origin}, and the input doesn't show its value:"
            " add the object that holds it and import again"
        )


class _Place(NamedTuple):
    """Each may be a list."""

    address: Value | None
    host: Value | None
    port: Value | None

    def identity(self) -> tuple[str, ...]:
        return tuple(each.text or f"{each.origin} {each.variable}" for each in self if each)


@dataclass
class Login:
    """What the input shows of the Secrets that a scaler names. Only `--check` uses the values."""

    secrets: dict[str, dict[str, bytes]] = field(default_factory=dict, repr=False)
    unseen_addresses: set[tuple[str, ...]] = field(default_factory=set, repr=False)
    unseen_url: str = ""  # its scheme and database, around a stand-in for the address

    def remember(self, name: str, key: str, value: Value) -> None:
        if value.text is not None:
            self.secrets.setdefault(name, {})[key] = value.text.encode(errors="replace")


@dataclass(frozen=True)
class Connection:
    parameters: Parameters
    notes: Notes
    new_secret: str  # the Secret that the user is asked to make, for what is in none yet
    login: Login = field(default_factory=Login)

    def spec(self, mode: str) -> Json:
        tls = self._tls()
        database = self.parameters.metadata.number("databaseIndex", 0)
        if mode == "standalone":
            redis = self._standalone(database, "redis" if tls is None else "rediss")
        elif mode == "sentinel":
            redis = {"sentinel": self._sentinel(database)}
        else:
            redis = {"cluster": {"addresses": self._addresses(self._place())}}
            if database:
                self.notes.dropped("databaseIndex: a Cluster has only database 0")
        redis |= self._username("username", "redis.username")
        redis |= self._password("password")
        if tls or (tls is not None and mode != "standalone"):
            redis["tls"] = tls
        self.parameters.report_unused()
        return redis

    def _standalone(self, database: int, scheme: str) -> Json:
        place = self._place()
        # A host comes after the address, so the input need not show it.
        unused = place.address and any(each and each.text is None for each in place[1:])
        if unused:
            place = _Place(place.address, None, None)
        try:
            first, *others = self._addresses(place)
        except _Unseen as unseen:
            url = f"{scheme}://HOST:PORT/{database}"
            self.login.unseen_url = url.replace("HOST:PORT", "unknown.invalid")
            self.login.unseen_addresses.add((url, *place.identity()))
            self.notes.to_do(f"{unseen}, or put {url} in key url of a Secret {self.new_secret}")
            return {"urlSecretRef": {"name": self.new_secret, "key": "url"}}
        if others or unused:
            self.notes.dropped("every address but the first, which is the one that KEDA uses")
        return {"url": f"{scheme}://{first}/{database}"}

    def _sentinel(self, database: int) -> Json:
        if not (master := self.parameters.get("sentinelMaster") or self.parameters.unseen_auth):
            raise Unconvertible("sentinelMaster is missing")
        return {
            "addresses": self._addresses(self._place()),
            "masterName": self._text("master's name", master),
            "database": database,
            **self._username("sentinelUsername", "redis.sentinel.username"),
            **self._password("sentinelPassword"),
        }

    def _text(self, what: str, value: Value) -> str:
        if value.text is None:
            raise _Unseen(what, value)
        if not value.origin.startswith("spec."):
            self.notes.changed(f"the {what} is copied from {value.origin}, and won't follow it")
        return value.text

    def _list(self, what: str, value: Value | None) -> list[str]:
        parts = self._text(what, value).split(",") if value else []
        return [part.strip() for part in parts if part.strip()]

    def _place(self) -> _Place:
        get = self.parameters.get
        whole, host, port = get("address", "addresses"), get("host", "hosts"), get("port", "ports")
        if host and port:
            return _Place(whole, host, port)
        for what, value in (("host", host), ("port", port)):
            if whole and value:
                self.notes.dropped(f"the {what} from {value.origin}: KEDA takes {whole.origin}")
        return _Place(whole or self.parameters.unseen_auth, None, None)

    def _addresses(self, place: _Place) -> list[str]:
        addresses = self._list("address", place.address)
        hosts, ports = self._list("host", place.host), self._list("port", place.port)
        if len(hosts) != len(ports):
            raise Unconvertible("hosts and ports must be lists of the same length")
        for name, number in zip(hosts, ports, strict=True):
            addresses.append(f"[{name}]:{number}" if ":" in name else f"{name}:{number}")
        if not addresses:
            raise Unconvertible("the trigger has no address, nor a host with a port")
        for address in addresses:
            self._check(address)
        return addresses

    def _check(self, address: str) -> None:
        match = _ADDRESS.fullmatch(address)
        if not match or not 0 < int(match[2] or 1) < 65536:
            raise Unconvertible("an address must be host:port, with no scheme or login")
        if re.fullmatch(r"[\w-]+", match[1]) and match[1] != "localhost":
            self.notes.changed(
                f"the host {match[1]} now means a Service in the scaler's namespace, not in KEDA's"
            )

    def _username(self, name: str, ours: str) -> Json:
        if value := self.parameters.get(name):
            try:
                return {"username": self._text(name, value)}
            except _Unseen as unseen:
                self.notes.to_do(f"{unseen}, or set {ours}")
        return {}

    def _password(self, name: str) -> Json:
        if not (value := self.parameters.get(name)):
            return {}
        if not value.secret:
            self.notes.to_do(
                f"put the {name} from {value.origin} in key {name} of a Secret {self.new_secret}"
            )
        ref = value.secret or {"name": self.new_secret, "key": name}
        self.login.remember(ref["name"], ref["key"], value)
        return {"passwordSecretRef": ref}

    def _tls_is_on(self) -> bool:
        metadata = self.parameters.metadata
        if self._tls_in_keda():
            return True
        for key in filter(_MEANS_TLS.fullmatch, metadata):
            if metadata.text(key).lower() not in _MEANS_OFF:
                self.notes.to_do(
                    f"{metadata.at(key)} asks for TLS, but KEDA doesn't read that key, and used"
                    " none. The scaler uses TLS: turn it off if the server has none"
                )
                return True
        return False

    def _tls_in_keda(self) -> bool:
        metadata, switch = self.parameters.metadata, self.parameters.auth("tls")
        enabled = metadata.flag("enableTLS")
        if not switch:
            return enabled
        if metadata.text("enableTLS") and switch.text == ("disable" if enabled else "enable"):
            raise Unconvertible(f"{metadata.at('enableTLS')} contradicts {switch.origin}")
        if switch.text is None:
            self.notes.changed(f"TLS is taken to be on: check that {switch.origin} says enable")
        elif switch.text not in ("enable", "disable"):
            raise Unconvertible(f"tls, from {switch.origin}, must be enable or disable")
        return switch.text != "disable"

    def _tls(self) -> Json | None:
        if not self._tls_is_on():
            return None
        tls: Json = {}
        found = {key: self.parameters.auth(*names) for key, names in _TLS_KEYS.items()}
        files = {key: value for key, value in found.items() if value}
        if files:
            name = (next(iter(files.values())).secret or {}).get("name")
            if any(value.secret != {"name": name, "key": key} for key, value in files.items()):
                name = f"{self.new_secret}-tls"
                keys = ", ".join(f"{key} from {value.origin}" for key, value in files.items())
                self.notes.to_do(f"make a Secret {name} with {keys}")
            tls["secretName"] = name
            for key, value in files.items():
                self.login.remember(str(name), key, value)
        if self.parameters.auth("keyPassword"):
            self.notes.to_do("keyPassword has no equal: store tls.key unencrypted")
        if self.parameters.metadata.flag("unsafeSsl"):
            tls["insecureSkipVerify"] = True
        return tls
