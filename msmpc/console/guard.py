"""Who may do what. Every request passes this before it reaches a route."""

import ipaddress
import socket
from collections.abc import Iterable
from contextlib import suppress
from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from msmpc.console.listening import Listener
from msmpc.console.tokens import ROLES, Tokens, same
from protocol.transport.endpoints import is_loopback

LONGEST_HEAD = 32 * 1024  # bytes of a request's address and headers
HINT_LENGTH = 8  # of a token's 32 characters, as in static/api.js

_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Guard:
    """Admits only requests for this host, from this origin, with a token. It sets ``request.state.role``.

    Opening an address with a token sets a cookie, which is enough to read. To operate, a request must also send the
    token as ``Authorization: Bearer``, since a browser hands its cookies to a server on any other port of the host.
    A page's polls send only the token's beginning, as ``Token-Hint``. That sets ``request.state.shown_role``, which
    decides what the page offers and grants nothing.
    """

    def __init__(self, app: ASGIApp, tokens: Tokens, listener: Listener, names: Iterable[str]) -> None:
        self._app, self._tokens, self._listener = app, tokens, listener
        own = [] if listener.local else [listener.host, socket.gethostname()]
        self._names = {name.lower() for name in (*own, *names)}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request, extra = Request(scope), dict(_HEADERS)

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(extra)
            await send(message)

        try:
            self._check_size(scope)
            self._check_host(request)
            self._check_origin(request)
            extra |= self._admit(request)
        except HTTPException as refusal:
            await PlainTextResponse(refusal.detail, refusal.status_code)(scope, receive, send_with_headers)
        else:
            await self._app(scope, receive, send_with_headers)

    @staticmethod
    def _check_size(scope: Scope) -> None:
        size = len(scope["raw_path"]) + len(scope["query_string"]) + sum(len(a) + len(b) for a, b in scope["headers"])
        if size > LONGEST_HEAD:
            raise HTTPException(431, f"The request's address and headers have over {LONGEST_HEAD} bytes.")

    def _check_host(self, request: Request) -> None:
        """Refuse a name that someone else's DNS could have pointed here. An IP address cannot be one."""
        host = ""
        with suppress(ValueError):
            parts = urlsplit("//" + request.headers.get("host", ""))
            host = "" if parts.username is not None or parts.path else parts.hostname or ""
        if not (is_loopback(host) or host in self._names or (not self._listener.local and _is_ip_address(host))):
            raise HTTPException(
                403, "The console does not go by this host name. Use its printed address, or add --host."
            )

    @staticmethod
    def _check_origin(request: Request) -> None:
        headers = request.headers
        foreign = headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
        by_link = request.scope["path"] == "/" and headers.get("sec-fetch-dest") == "document"
        own = (None, f"http://{headers['host']}", f"https://{headers['host']}")  # a proxy may have added the TLS
        if headers.get("origin") not in own or (foreign and not by_link):
            raise HTTPException(403, "The request comes from another origin. Only the console's own page may use it.")

    def _admit(self, request: Request) -> dict[str, str]:
        """Set the request's role, and return any header that sets a cookie."""
        tokens = self._tokens
        if request.scope["path"] == "/" and "token" in request.query_params:
            if (role := tokens.role_of(request.query_params["token"])) is None:
                raise HTTPException(401, "This token is not valid. Open the address that `msmpc console` printed.")
            secure = "; Secure" * bool(self._listener.tls)
            return {"Set-Cookie": f"{'='.join(tokens.cookie(role))}; Path=/; HttpOnly; SameSite=Lax{secure}"}
        cookies = {role: tokens.cookie(role) for role in ROLES}
        held = [role for role, (name, value) in cookies.items() if same(request.cookies.get(name, ""), value)]
        if not held:
            raise HTTPException(401, "A token is needed. Open the whole address that `msmpc console` printed.")
        bearer = tokens.role_of(request.headers.get("authorization", "").removeprefix("Bearer "))
        request.state.role = "operate" if bearer == "operate" and "operate" in held else "view"
        is_hinted = same(request.headers.get("token-hint", ""), tokens.token("operate")[:HINT_LENGTH])
        request.state.shown_role = "operate" if is_hinted and "operate" in held else request.state.role
        return {}


def _is_ip_address(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host) is not None
    return False
