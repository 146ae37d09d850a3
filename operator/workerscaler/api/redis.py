"""How a resource says where its Redis is."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from workerscaler.api.base import Model, ObjectName, rules

_ONE_WAY = "set exactly one of url, urlSecretRef, sentinel and cluster"
_HOST_PORT = r"^(\[[0-9a-fA-F:.]+\]|[A-Za-z0-9_.-]+)(:[0-9]{1,5})?$"
_SERVER_NAME = r"^([A-Za-z0-9_-]{1,63}(\.[A-Za-z0-9_-]{1,63})*|[0-9a-fA-F:]+)$"
Addresses = Annotated[
    tuple[Annotated[str, Field(max_length=300, pattern=_HOST_PORT)], ...],
    Field(min_length=1, max_length=16),
]


class SecretKeyRef(Model):
    name: ObjectName
    """A Secret in the same namespace."""
    key: str = Field(max_length=253, pattern=r"^[-._a-zA-Z0-9]+$")
    """The key in it. A line break at the end of the value is ignored."""


class Sentinel(Model):
    addresses: Addresses
    """The sentinels, as `host:port`. The port defaults to 26379."""
    master_name: str = Field(min_length=1, max_length=256)
    """The name under which they monitor the master."""
    database: int = Field(default=0, ge=0, le=65535)
    """The database number on the master."""
    username: str | None = Field(default=None, min_length=1, max_length=256)
    """The ACL user of the sentinels themselves."""
    password_secret_ref: SecretKeyRef | None = None
    """The password of the sentinels themselves."""


class Cluster(Model):
    addresses: Addresses
    """Some of the nodes, as `host:port`. The rest are found from their redirects."""


class Tls(Model):
    secret_name: ObjectName | None = None
    """A Secret with `ca.crt`, and `tls.crt` with `tls.key` for mutual TLS. Without `ca.crt`
    the system's authorities are trusted."""
    insecure_skip_verify: bool = False
    """Accept any certificate."""
    server_name: str | None = Field(default=None, max_length=253, pattern=_SERVER_NAME)
    """The name that every server's certificate must have, in place of the host connected to."""


class RedisSpec(Model):
    model_config = rules(
        (
            "[has(self.url), has(self.urlSecretRef), has(self.sentinel), has(self.cluster)]"
            ".exists_one(x, x)",
            _ONE_WAY,
        ),
        (
            "!has(self.url) || self.url.matches('^(redis|valkey)s?://.')",
            "url must start with redis://, rediss://, valkey:// or valkeys://",
        ),
    )

    url: str | None = Field(default=None, max_length=2048)
    """`redis://host:6379/0`, or `rediss://`, `valkey://`, `valkeys://`. A host with no dot is a
    Service in this namespace."""
    url_secret_ref: SecretKeyRef | None = None
    """The whole URL, from a Secret."""
    sentinel: Sentinel | None = None
    """Find the master through Sentinel."""
    cluster: Cluster | None = None
    """A Redis Cluster."""
    username: str | None = Field(default=None, min_length=1, max_length=256)
    """The ACL user. It replaces one in the URL."""
    password_secret_ref: SecretKeyRef | None = None
    """The password. It replaces one in the URL."""
    tls: Tls | None = None
    """Connect with TLS, whatever the URL's scheme."""

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if [self.url, self.url_secret_ref, self.sentinel, self.cluster].count(None) != 3:
            raise ValueError(_ONE_WAY)
        return self
