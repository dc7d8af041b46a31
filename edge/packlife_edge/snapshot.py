"""What the running agent knows right now, and a socket through which `doctor` can ask for it."""

import logging
import os
import socket
import socketserver
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from pydantic import BaseModel, ConfigDict

from packlife_shared.alarms.board import Alarm
from packlife_shared.errors import PacklifeError
from packlife_shared.records import Reading

log = logging.getLogger(__name__)

_TIMEOUT_S = 10.0


class Snapshot(BaseModel):
    model_config = ConfigDict(ser_json_inf_nan="constants")

    pack_id: str
    version: str
    up_s: float
    raw: Reading | None
    reading: Reading | None
    """With impossible values held back. None when no device answers."""
    soc: float | None
    soc_sigma: float | None
    usable_wh: float | None
    backup_h: float | None
    backup_low_h: float | None
    alarms: list[Alarm]
    device_faults: dict[str, str | None]
    backlog: int | None
    is_connected: bool
    disk_is_failing: bool
    stored_s_ago: float | None = None


@contextmanager
def in_background(server: socketserver.BaseServer) -> Iterator[None]:
    with server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()


@contextmanager
def _socket_path(state_dir: Path) -> Iterator[str]:
    """A socket's path may have only 108 bytes, and the folder's may be longer."""
    folder = os.open(state_dir, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{folder}/agent.sock"
    finally:
        os.close(folder)


@contextmanager
def offer_snapshots(state_dir: Path, take: Callable[[], Snapshot]) -> Iterator[None]:
    class Handler(socketserver.StreamRequestHandler):
        timeout = _TIMEOUT_S

        def handle(self) -> None:
            self.wfile.write(take().model_dump_json().encode())

    with ExitStack() as stack:
        try:
            with _socket_path(state_dir) as path:
                Path(path).unlink(missing_ok=True)
                stack.enter_context(in_background(socketserver.UnixStreamServer(path, Handler)))
        except OSError as error:
            log.warning("doctor will not see this agent: %s", error)
        yield


def ask_agent(state_dir: Path) -> Snapshot | None:
    """None if no agent is running there."""
    try:
        with _socket_path(state_dir) as path, socket.socket(socket.AF_UNIX) as channel:
            channel.settimeout(_TIMEOUT_S)
            channel.connect(path)
            with channel.makefile("rb") as stream:
                return Snapshot.model_validate_json(stream.read())
    except (FileNotFoundError, NotADirectoryError, ConnectionError):
        return None
    except PermissionError as error:
        raise PacklifeError(f"{state_dir}: permission is denied; use sudo") from error
    except (OSError, ValueError) as error:
        raise PacklifeError(
            "the agent does not answer, or is another version; restart it"
        ) from error
