"""/healthz and /metrics. Neither says anything of a pack or a household."""

from collections.abc import Callable

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from packlife_cloud.store.database import DatabaseError, connect

HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}


def routes(is_ready: Callable[[], bool]) -> list[Route]:
    def health(_: Request) -> Response:
        ready = is_ready()
        return JSONResponse({"ready": ready}, 200 if ready else 503, HEADERS)

    async def metrics(_: Request) -> Response:
        return Response(generate_latest(), headers=HEADERS, media_type=CONTENT_TYPE_LATEST)

    return [Route("/healthz", health), Route("/metrics", metrics)]


def make_app(is_ready: Callable[[], bool]) -> Starlette:
    return Starlette(routes=routes(is_ready))


def database_answers(url: str) -> bool:
    try:
        with connect(url):
            return True
    except DatabaseError:
        return False
