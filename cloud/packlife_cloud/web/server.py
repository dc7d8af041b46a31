"""Runs an application until told to stop."""

import socket
import threading

import uvicorn
from starlette.applications import Starlette


def run_web(app: Starlette, listener: socket.socket, stop: threading.Event) -> None:
    config = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,
        lifespan="off",
        ws="none",
        timeout_graceful_shutdown=3,
    )
    server = uvicorn.Server(config)

    def end_when_told() -> None:
        stop.wait()
        server.should_exit = True

    threading.Thread(target=end_when_told, daemon=True).start()
    server.run([listener])
