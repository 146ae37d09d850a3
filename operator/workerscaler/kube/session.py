"""The HTTP session to the API server. Our own client, Kopf and the commands all use this one."""

from collections.abc import Callable, Sequence

import aiohttp
from yarl import URL

from workerscaler import __version__
from workerscaler.kube.config import Access


def new_session(
    access: Callable[[], Access],
    *,
    keep_alive: bool = True,
    around: Sequence[aiohttp.ClientMiddlewareType] = (),
) -> aiohttp.ClientSession:
    """Each request has the token that `access` gives then. TLS and the proxy stay as they are."""
    first = access()
    proxy, origin = first.configuration.proxy, URL(first.server).origin()

    async def sign(
        request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        now = access()
        if request.url.origin() == origin:  # not where a redirect leads
            request.headers.extend(now.impersonation)
            if now.authorization:
                request.headers["Authorization"] = now.authorization
        return await send(request)

    # No limit, as callers bound their own concurrency.
    if proxy and proxy.startswith("socks5"):
        from aiohttp_socks import ProxyConnector

        url, proxy = proxy.replace("socks5h:", "socks5:", 1), None
        connector: aiohttp.TCPConnector = ProxyConnector.from_url(
            url, rdns=True, ssl=first.tls, limit=0, force_close=not keep_alive
        )
    else:
        connector = aiohttp.TCPConnector(ssl=first.tls, limit=0, force_close=not keep_alive)
    return aiohttp.ClientSession(
        connector=connector,
        proxy=proxy,
        headers={"User-Agent": f"workerscaler/{__version__}"},
        middlewares=[*around, sign],
        read_bufsize=2**21,
    )
