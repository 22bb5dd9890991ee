"""Who may talk to the monitor. A web page from elsewhere must never switch a lamp on."""

import base64
import hmac
import ipaddress
import os
import socket
from collections.abc import Sequence
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from _coatwave_errors import InputError

TOKEN_VARIABLE = "COATWAVE_TOKEN"
LOGIN_VARIABLES = ("COATWAVE_OPCUA_USER", "COATWAVE_OPCUA_PASSWORD")
SHORTEST_TOKEN = 12

_HEADERS = {
    # No frame, or another site could lay the Start button under its visitor's pointer.
    "content-security-policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'",
    "cross-origin-resource-policy": "same-origin",
    "x-content-type-options": "nosniff",
    "cache-control": "no-store",
}


Address = ipaddress.IPv4Address | ipaddress.IPv6Address


def _address(host: str) -> Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    address = _address(host)
    return host.lower() == "localhost" if address is None else address.is_loopback


def token_for(host: str) -> str | None:
    token = os.environ.get(TOKEN_VARIABLE, "").strip()
    if not token and is_loopback(host):
        return None
    if len(token) < SHORTEST_TOKEN or not token.isascii():
        raise InputError(
            f"Serving on {host or 'every address'} needs a token of at least {SHORTEST_TOKEN} "
            f"ASCII characters. Put one in the environment variable {TOKEN_VARIABLE}."
        )
    return token


def login_for(host: str) -> tuple[str, str] | None:
    """The user name and password of the OPC UA server."""
    user, password = (os.environ.get(name, "") for name in LOGIN_VARIABLES)
    if user and password:
        return user, password
    if user or password or not is_loopback(host):
        raise InputError(
            f"OPC UA on {host or 'every address'} needs a user name and a password. Put them in "
            f"the environment variables {' and '.join(LOGIN_VARIABLES)}."
        )
    return None


def clients_for(host: str, listed: Sequence[str]) -> frozenset[Address] | None:
    """The addresses that may use Modbus, which has no login. None is everyone on this PC."""
    if not listed and is_loopback(host):
        return None
    addresses = [_address(text.strip()) for text in listed]
    if not listed or any(address is None or address.is_unspecified for address in addresses):
        raise InputError(
            f"Modbus on {host or 'every address'} has no login and can turn the source on. List "
            "each PLC by its IP address, as in --modbus-client 192.0.2.20."
        )
    return frozenset(filter(None, addresses))


class Guard:
    """Wraps the whole application, so that no route can be forgotten."""

    def __init__(self, app: ASGIApp, host: str, token: str | None) -> None:
        self._app, self._token, self._local = app, token, is_loopback(host)
        self._names = set() if self._local else {host.lower(), socket.gethostname().lower()}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        answer = self._refusal(Headers(scope=scope), scope["path"]) or self._app
        await answer(scope, receive, with_headers)

    def _refusal(self, headers: Headers, path: str) -> Response | None:
        host = headers.get("host")  # only a plain HTTP/1.0 client sends none, never a browser
        if host is not None and not self._is_ours(host):
            return JSONResponse({"error": "Unknown Host. Use the monitor's IP address."}, 403)
        own = f"http://{host}".lower()
        elsewhere = headers.get("sec-fetch-site") in ("cross-site", "same-site")
        if headers.get("origin", own).lower() != own or (elsewhere and path != "/"):
            return JSONResponse({"error": "Requests from other web pages are refused."}, 403)
        if self._token is None or hmac.compare_digest(_offered(headers), self._token.encode()):
            return None
        return JSONResponse(
            {"error": "Send the token as 'Authorization: Bearer TOKEN', or as the password."},
            401,
            {"www-authenticate": 'Basic realm="coatwave"'},
        )

    def _is_ours(self, host: str) -> bool:
        """A name that someone else controls can be pointed at this PC; an IP address cannot."""
        try:
            name = urlsplit(f"//{host}").hostname or ""
        except ValueError:
            return False
        if "@" in host or "/" in host:
            return False
        return is_loopback(name) or name in self._names or bool(_address(name) and not self._local)


def _offered(headers: Headers) -> bytes:
    scheme, _, value = headers.get("authorization", "").partition(" ")
    if scheme.lower() != "basic":
        return value.strip().encode() if scheme.lower() == "bearer" else b""
    try:
        return base64.b64decode(value).partition(b":")[2]
    except ValueError:
        return b""
