"""The analysis worker: claims packs with changed days and assesses them again."""

import logging
import threading
import time
from collections.abc import Callable

from packlife_cloud.assessing import analyse_pack
from packlife_cloud.store import queue
from packlife_cloud.store.database import Connection, DatabaseError, connect, transaction
from packlife_shared.errors import PacklifeError

log = logging.getLogger(__name__)

_IDLE_S = 1.0
_RETRY_FAILED_S = 600.0
_SMALL_BACKLOG_PACKS = 10


def analyse_now(connection: Connection, pack_id: str) -> None:
    with transaction(connection):
        queue.lock_pack(connection, pack_id)
        analyse_pack(connection, pack_id)


def catch_up(
    connection: Connection,
    failed: set[str],
    *,
    wait: bool,
    is_stopped: Callable[[], bool] = lambda: False,
) -> int:
    """Analyse what has changed so far, and return the number of packs.

    A pack whose analysis fails is added to `failed` and passed over, so it holds up no other.
    With `wait`, packs that other workers hold are waited for.
    """
    up_to_mark, done = queue.last_mark(connection), 0
    while not is_stopped():
        pack_id = None
        try:
            with transaction(connection):
                for waiting in (False, True) if wait else (False,):
                    pack_id = pack_id or queue.claim_pack(
                        connection, up_to_mark, wait=waiting, other_than=failed
                    )
                if pack_id is None:
                    break
                analyse_pack(connection, pack_id)
            done += 1
        except Exception as error:
            if pack_id is None or isinstance(error, DatabaseError):
                raise
            log.error("the analysis of %s failed: %r", pack_id, error)
            failed.add(pack_id)
    return done


def analyse_once(connection: Connection) -> int:
    failed: set[str] = set()
    done = catch_up(connection, failed, wait=True)
    catch_up(connection, failed, wait=True)  # what one pack has taught, its peers must learn
    if failed:
        raise PacklifeError(f"could not analyse {', '.join(sorted(failed))}")
    return done


def freshen(connection: Connection) -> None:
    """Before showing results, finish a small backlog. A large one is the workers' job."""
    changed = queue.count_changed_packs(connection, _SMALL_BACKLOG_PACKS + 1)
    if changed > _SMALL_BACKLOG_PACKS:
        log.warning("some results are behind the data; `packlife analyze` brings them up to date")
    elif changed:
        catch_up(connection, set(), wait=True)


def run_worker(database_url: str, stop: threading.Event) -> None:
    failed: set[str] = set()
    retry_at_s = time.monotonic() + _RETRY_FAILED_S
    complaint = None
    while not stop.is_set():
        try:
            with connect(database_url) as connection:
                while not stop.is_set():
                    if time.monotonic() > retry_at_s:
                        failed, retry_at_s = set(), time.monotonic() + _RETRY_FAILED_S
                    catch_up(connection, failed, wait=False, is_stopped=stop.is_set)
                    complaint = None
                    stop.wait(_IDLE_S)
        except DatabaseError as error:
            if str(error) != complaint:
                log.warning("analysis is waiting for the %s", error)
            complaint = str(error)
            stop.wait(_IDLE_S)
