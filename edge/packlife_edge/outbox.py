"""The SQLite file that keeps every record until the cloud's database has committed it."""

import logging
import sqlite3
import threading
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from packlife_edge.clock import Placement
from packlife_shared.errors import InputError, PacklifeError
from packlife_shared.locks import try_lock
from packlife_shared.records import Batch, ClockQuality, Kind, Span
from packlife_shared.wire.batches import EARLIEST_MS, decode_batch, encode_batch, split
from packlife_shared.wire.errors import WireError

log = logging.getLogger(__name__)

# The script at index n takes the file from format n to n + 1. Released scripts never change.
_MIGRATIONS = (
    """
    CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
    CREATE TABLE batches (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        kind TEXT NOT NULL,
        stream INTEGER NOT NULL,
        first_seq INTEGER NOT NULL,
        count INTEGER NOT NULL,
        boot INTEGER NOT NULL,
        end_monotonic_ms INTEGER NOT NULL,
        clock TEXT NOT NULL,
        offset_ms INTEGER,  -- dates the records; NULL where they come dated from a log
        payload BLOB NOT NULL,  -- a wire batch
        settled_ms INTEGER,  -- when the cloud acknowledged it, or it was found damaged
        damaged INTEGER NOT NULL DEFAULT 0
    );
    CREATE INDEX waiting ON batches (kind, id) WHERE settled_ms IS NULL;
    CREATE INDEX waiting_spans ON batches (stream, first_seq) WHERE settled_ms IS NULL;
    """,
)
_LAST_LIVE = (
    "SELECT boot, offset_ms, clock, end_monotonic_ms FROM batches"
    " WHERE offset_ms IS NOT NULL ORDER BY id DESC LIMIT 1"
)
_DAMAGE_CODES = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class OutboxError(PacklifeError):
    """The outbox could not be read or written. Nothing of the failed change was kept."""


class Waiting(NamedTuple):
    id: int
    batch: Batch


class Outbox:
    """Safe to share between threads. One agent at a time may have a folder."""

    def __init__(self, folder: Path, pack_id: str) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._path = folder / "outbox.sqlite3"
        self._mutex = threading.Lock()
        folder_lock = try_lock(folder / "agent.lock")
        if folder_lock is None:
            raise PacklifeError(f"{folder}: another agent is using this state folder")
        self._folder_lock = folder_lock
        try:
            self._db = self._open(pack_id)
        except BaseException:
            folder_lock.close()
            raise

    def close(self) -> None:
        with self._mutex:
            self._db.close()
        self._folder_lock.close()

    def append(
        self, batches: Sequence[Batch], offset_ms: int | None, state: Mapping[str, str]
    ) -> None:
        """Add the records and save the state that follows them, both or neither."""
        rows = [
            (
                *(part.kind, part.stream, part.first_seq, len(part.records), part.boot),
                *(part.records[-1].monotonic_ms, part.clock, offset_ms, encode_batch(part)),
            )
            for batch in batches
            for part in split(batch)
        ]
        with self._transaction() as db:
            last = None if offset_ms is None else db.execute(_LAST_LIVE).fetchone()
            for batch in batches:
                # NTP has come. The cloud may not, before the power goes and this boot is over.
                was_estimated = last and (last[0], last[2]) == (batch.boot, "estimated")
                if was_estimated and offset_ms is not None and batch.clock is ClockQuality.TRUE:
                    _date_boot(db, batch.boot, offset_ms)
            db.executemany(
                "INSERT INTO batches (kind, stream, first_seq, count, boot, end_monotonic_ms,"
                " clock, offset_ms, payload) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
                rows,
            )
            db.executemany("INSERT OR REPLACE INTO state VALUES (?, ?)", state.items())

    def state(self, key: str) -> str | None:
        with self._transaction() as db:
            row = db.execute("SELECT value FROM state WHERE key = ?", (key,)).fetchone()
        return str(row[0]) if row else None

    def backlog(self) -> int:
        """How many records the cloud has yet to acknowledge."""
        with self._transaction() as db:
            query = "SELECT total(count) FROM batches INDEXED BY waiting WHERE settled_ms IS NULL"
            return int(db.execute(query).fetchone()[0])

    def waiting(self, kind: Kind, after_id: int, most_records: int) -> list[Waiting]:
        """The oldest unacknowledged batches after `after_id`, dated by what is known now."""
        found: list[Waiting] = []
        damaged: list[tuple[int]] = []
        with self._transaction() as db:
            for row_id, count, clock, offset_ms, payload in db.execute(
                "SELECT id, count, clock, offset_ms, payload FROM batches"
                " WHERE settled_ms IS NULL AND kind = ? AND id > ? ORDER BY id",
                (kind, after_id),
            ):
                if found and count > most_records:
                    break
                try:
                    batch = _dated(decode_batch(kind, payload), ClockQuality(clock), offset_ms)
                except WireError as error:
                    log.error("%s: %d %s are damaged: %s", self._path, count, kind, error)
                    damaged.append((row_id,))
                    continue
                found.append(Waiting(row_id, batch))
                most_records -= count
            db.executemany("UPDATE batches SET damaged = 1, settled_ms = 0 WHERE id = ?", damaged)
        return found

    def acknowledge(self, spans: Iterable[Span], now_ms: int) -> None:
        with self._transaction() as db:
            db.executemany(
                "UPDATE batches SET settled_ms = ? WHERE settled_ms IS NULL AND stream = ?"
                " AND first_seq >= ? AND first_seq < ? AND first_seq + count <= ?",
                [(now_ms, s.stream, s.first_seq, s.end_seq, s.end_seq) for s in spans],
            )

    def prune(self, acknowledged_before_ms: int) -> None:
        """The last live batch always stays: it is the last known time for the next boot."""
        with self._transaction() as db:
            db.execute(
                "DELETE FROM batches WHERE settled_ms < ? AND NOT damaged AND id IS NOT"
                " (SELECT max(id) FROM batches WHERE offset_ms IS NOT NULL)",
                (acknowledged_before_ms,),
            )

    def clock_hints(self, boot: int) -> tuple[Placement | None, int | None]:
        """This boot's placement if it has records already, and the time of the last record."""
        with self._transaction() as db:
            last = db.execute(_LAST_LIVE).fetchone()
        if last is None:
            return None, None
        placement = Placement(last[1], ClockQuality(last[2]))
        return (placement if last[0] == boot else None), last[1] + last[3]

    def last_true_ms(self) -> int:
        """The time of the last record that was dated for sure, or 0."""
        with self._transaction() as db:
            row = db.execute(
                "SELECT offset_ms + end_monotonic_ms FROM batches"
                " WHERE clock = 'true' AND offset_ms IS NOT NULL ORDER BY id DESC LIMIT 1"
            ).fetchone()
        return int(row[0]) if row else 0

    def correct_times(self, boot: int, offset_ms: int) -> None:
        """Give this boot's waiting records their true time, now that it is known.

        Earlier boots that never learnt the time stay estimated. They are moved only if their
        dates are impossible, and then to just before the boot that followed them.
        """
        with self._transaction() as db:
            _date_boot(db, boot, offset_ms)
            next_boot_ms = offset_ms
            for earlier_boot, boot_ms, length_ms in db.execute(
                "SELECT boot, min(offset_ms), max(end_monotonic_ms) FROM batches"
                " WHERE settled_ms IS NULL AND offset_ms IS NOT NULL AND boot != ?"
                " GROUP BY boot ORDER BY max(id) DESC",
                (boot,),
            ).fetchall():
                if boot_ms < EARLIEST_MS or boot_ms + length_ms > next_boot_ms + 60_000:
                    boot_ms = next_boot_ms - length_ms - 1
                    db.execute(
                        "UPDATE batches SET offset_ms = ?, clock = 'estimated'"
                        " WHERE settled_ms IS NULL AND offset_ms IS NOT NULL AND boot = ?",
                        (boot_ms, earlier_boot),
                    )
                next_boot_ms = boot_ms

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._mutex, self._db:
                yield self._db
        except sqlite3.Error as error:
            raise OutboxError(f"{self._path}: {error}") from error

    def _open(self, pack_id: str) -> sqlite3.Connection:
        try:
            return _connect(self._path, pack_id)
        except sqlite3.Error as error:
            if error.sqlite_errorcode & 0xFF not in _DAMAGE_CODES:
                raise OutboxError(f"{self._path}: {error}") from error
        aside = self._path.with_name(f"outbox.damaged-{time.time_ns()}.sqlite3")
        log.error("%s is damaged; it is kept as %s and a new one is begun", self._path, aside.name)
        for suffix in ("-wal", "-shm", ""):
            if (part := Path(f"{self._path}{suffix}")).exists():
                part.rename(f"{aside}{suffix}")
        return _connect(self._path, pack_id)


def _connect(path: Path, pack_id: str) -> sqlite3.Connection:
    db = sqlite3.connect(path, check_same_thread=False)
    try:
        version = db.execute("PRAGMA user_version").fetchone()[0]
        if version > len(_MIGRATIONS):
            raise PacklifeError(f"{path}: format {version} is newer than this agent; upgrade it")
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")  # a flush must outlive a power cut
        for number, script in enumerate(_MIGRATIONS[version:], start=version + 1):
            db.executescript(f"BEGIN; {script} PRAGMA user_version = {number}; COMMIT;")
        with db:
            db.execute("INSERT OR IGNORE INTO state VALUES ('pack', ?)", (pack_id,))
        owner = db.execute("SELECT value FROM state WHERE key = 'pack'").fetchone()[0]
        if owner != pack_id:
            raise InputError(f"{path} belongs to pack {owner}; give {pack_id} its own --state-dir")
    except BaseException:
        db.close()
        raise
    return db


def _date_boot(db: sqlite3.Connection, boot: int, offset_ms: int) -> None:
    # A date wrongly believed true would be refused for ever, so it is corrected as well.
    db.execute(
        "UPDATE batches SET offset_ms = :offset, clock = 'true' WHERE settled_ms IS NULL"
        " AND offset_ms IS NOT NULL AND boot = :boot"
        " AND (clock = 'estimated' OR abs(offset_ms - :offset) > 3600000)",
        {"offset": offset_ms, "boot": boot},
    )


def _dated(batch: Batch, clock: ClockQuality, offset_ms: int | None) -> Batch:
    if offset_ms is None:
        return batch
    records = tuple(r._replace(time_ms=r.monotonic_ms + offset_ms) for r in batch.records)
    return replace(batch, clock=clock, records=records)
