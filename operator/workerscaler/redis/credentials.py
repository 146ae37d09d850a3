"""From a resource's `redis` field and its Secrets to an Endpoint."""

from collections.abc import Mapping
from dataclasses import replace

from workerscaler.api.redis import RedisSpec, SecretKeyRef, Tls
from workerscaler.redis.endpoint import Endpoint, TlsFiles, parse_address, parse_url, qualify
from workerscaler.redis.failures import ReadError

Secrets = Mapping[str, Mapping[str, bytes]]


def secret_names(spec: RedisSpec) -> set[str]:
    refs = [spec.url_secret_ref, spec.password_secret_ref]
    refs.append(spec.sentinel.password_secret_ref if spec.sentinel else None)
    names = {ref.name for ref in refs if ref}
    return names | {spec.tls.secret_name} if spec.tls and spec.tls.secret_name else names


def _value(secrets: Secrets, ref: SecretKeyRef | None) -> bytes | None:
    if ref is None:
        return None
    if ref.key not in secrets[ref.name]:
        raise ReadError("SecretNotFound", f"Secret {ref.name} has no key {ref.key}")
    # `echo` and editors add a line break that was never part of the password.
    return secrets[ref.name][ref.key].rstrip(b"\r\n")


def _tls(spec: Tls, secrets: Secrets) -> TlsFiles:
    data = secrets[spec.secret_name] if spec.secret_name else {}
    ca, certificate, key = (data.get(name) or None for name in ("ca.crt", "tls.crt", "tls.key"))
    if spec.secret_name and (bool(certificate) != bool(key) or not (ca or key)):
        needs = "needs ca.crt, or tls.crt with tls.key, or all three"
        raise ReadError("SecretNotFound", f"Secret {spec.secret_name} {needs}")
    return TlsFiles(
        ca, certificate, key, verify=not spec.insecure_skip_verify, server_name=spec.server_name
    )


def endpoint_of(spec: RedisSpec, namespace: str, secrets: Secrets) -> Endpoint:
    has_files = bool(spec.tls and spec.tls.secret_name)
    if sentinel := spec.sentinel:
        endpoint = Endpoint(
            tuple(parse_address(text, 26379, "each sentinel") for text in sentinel.addresses),
            mode="sentinel",
            database=sentinel.database,
            master_name=sentinel.master_name,
            sentinel_username=sentinel.username.encode() if sentinel.username else None,
            sentinel_password=_value(secrets, sentinel.password_secret_ref),
        )
    elif spec.cluster:
        nodes = tuple(parse_address(text, 6379, "each node") for text in spec.cluster.addresses)
        endpoint = Endpoint(nodes, mode="cluster")
    elif ref := spec.url_secret_ref:
        url = (_value(secrets, ref) or b"").decode("utf-8-sig", "replace")
        endpoint = parse_url(
            url, f"the URL in key {ref.key} of Secret {ref.name}", tls_files_given=has_files
        )
    else:
        endpoint = parse_url(spec.url or "", "redis.url", tls_files_given=has_files)
    return replace(
        endpoint,
        addresses=tuple(qualify(address, namespace) for address in endpoint.addresses),
        username=spec.username.encode() if spec.username else endpoint.username,
        password=_value(secrets, spec.password_secret_ref) or endpoint.password,
        tls=_tls(spec.tls, secrets) if spec.tls else endpoint.tls,
    )
