"""The query of a Redis URL, as redis-py and ioredis read it.

An app and its scaler often share one URL. Options that say which data is meant, or how to reach
it, are followed. Those that only tune the app's own client are passed over. Any other is refused,
since to ignore it might be to read other data than the app does.
"""

from urllib.parse import parse_qsl

from workerscaler.redis.failures import ReadError

_CHOICES = {
    "family": ("0", "4", "6"),
    "ssl_cert_reqs": ("required", "optional", "none"),
    "tls": ("true",),  # ioredis turns TLS on for any value, even `false`
}
_FOLLOWED = {"db", "host", "port", "username", "password", "ssl_ca_data", "ssl_check_hostname"}
_FILES = {"ssl_ca_certs", "ssl_ca_path", "ssl_certfile", "ssl_keyfile", "ssl_password"}
_REDIS_PY_TUNING = """
    client_name decode_responses encoding encoding_errors health_check_interval legacy_responses
    lib_name lib_version max_connections protocol retry_on_error retry_on_timeout
    socket_connect_timeout socket_keepalive socket_read_size socket_timeout ssl_ciphers
    ssl_exclude_verify_flags ssl_include_verify_flags ssl_min_version ssl_validate_ocsp
    ssl_validate_ocsp_stapled timeout
"""
_IOREDIS_TUNING = """
    autoResendUnfulfilledCommands autoResubscribe commandTimeout connectTimeout connectionName
    disableClientInfo disconnectTimeout enableAutoPipelining enableOfflineQueue enableReadyCheck
    keepAlive lazyConnect maxLoadingRetryTime maxRetriesPerRequest noDelay showFriendlyErrorStack
    socketTimeout stringNumbers
"""
_TUNING = {*_REDIS_PY_TUNING.split(), *_IOREDIS_TUNING.split()}


def url_options(query: str, what: str, *, tls_files_given: bool) -> dict[str, str]:
    """As in redis-py, an empty value is no value, and the first of several counts."""
    options: dict[str, str] = {}
    for name, value in parse_qsl(query, keep_blank_values=True, errors="surrogateescape"):
        if name == "ssl_cert_reqs":
            value = value.lower().removeprefix("cert_")
        if fault := _fault(name, value, tls_files_given):
            raise ReadError("InvalidSpec", f"{what} has {fault}")
        if value:
            options.setdefault(name, value)
    return options


def _fault(name: str, value: str, tls_files_given: bool) -> str | None:
    if name in _CHOICES:
        known = not value or value in _CHOICES[name]
        return None if known else f"a value for {name} other than {', '.join(_CHOICES[name])}"
    if name in _FILES:
        way_out = "give the TLS files in redis.tls.secretName, or with the --tls flags"
        return None if tls_files_given else f"{name}, but a URL's files are never read: {way_out}"
    if name == "keyPrefix":
        return "keyPrefix: leave it out, and put the prefix in each stream's name"
    if name in _FOLLOWED or name in _TUNING:
        return None
    # It is not named, for it may be a piece of a password.
    return "a query option that is no connection setting of redis-py or ioredis"
