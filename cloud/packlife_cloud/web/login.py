"""HTTP Basic login, with one password for the pages."""

import asyncio
import base64
import binascii
import secrets

from starlette.datastructures import Headers
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from packlife_cloud.web.monitoring import HEADERS

_OPEN_PATHS = ("/healthz",)
_WRONG_DELAY_S = 1.0
_CHALLENGE = {"WWW-Authenticate": 'Basic realm="packlife", charset="UTF-8"'}


class Login:
    """Any user name will do."""

    def __init__(self, app: ASGIApp, password: str) -> None:
        self._app, self._password = app, password.encode()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        given = _password_in(Headers(scope=scope).get("authorization", ""))
        if scope["path"] in _OPEN_PATHS or secrets.compare_digest(given, self._password):
            await self._app(scope, receive, send)
            return
        await asyncio.sleep(_WRONG_DELAY_S * bool(given))
        refusal = PlainTextResponse("Log in. / Inicie sesión.", 401, HEADERS | _CHALLENGE)
        await refusal(scope, receive, send)


def _password_in(header: str) -> bytes:
    scheme, _, encoded = header.partition(" ")
    try:
        return base64.b64decode(encoded).partition(b":")[2] if scheme.lower() == "basic" else b""
    except (binascii.Error, ValueError):
        return b""
