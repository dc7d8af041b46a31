"""The analysis workers' queue of changed days."""

import logging
from collections.abc import Collection
from datetime import date

from packlife_cloud.store.database import Connection

log = logging.getLogger(__name__)

_SMALL_BACKLOG_PACKS = 10


def last_mark(connection: Connection) -> int:
    [(mark,)] = connection.execute("SELECT coalesce(max(id), 0) FROM changed_days")
    return int(mark)


def count_changed_packs(connection: Connection, most: int | None = None) -> int:
    [(count,)] = connection.execute(
        "SELECT count(*) FROM (SELECT DISTINCT pack_id FROM changed_days LIMIT %s) AS few", (most,)
    )
    return int(count)


def has_small_backlog(connection: Connection) -> bool:
    """Whether there is a little to analyse. Of more, it warns if no worker is at it."""
    changed = count_changed_packs(connection, _SMALL_BACKLOG_PACKS + 1)
    stale = (
        "SELECT FROM assessments AS a WHERE coalesce(assessed_at < now() - interval '1 hour', true)"
        " AND EXISTS (SELECT FROM changed_days AS c WHERE c.pack_id = a.pack_id) LIMIT 1"
    )
    if changed > _SMALL_BACKLOG_PACKS and connection.execute(stale).rowcount:
        log.warning("some results are behind the data; `packlife analyze` brings them up to date")
    return 0 < changed <= _SMALL_BACKLOG_PACKS


def mark_all_days(connection: Connection, pack_id: str | None = None) -> None:
    """Have every day of one pack, or of all, analysed again."""
    connection.execute(
        "INSERT INTO changed_days (pack_id, day) SELECT pack_id, day FROM pack_days"
        " WHERE pack_id = coalesce(%s, pack_id)",
        (pack_id,),
    )


def claim_pack(
    connection: Connection, up_to_mark: int, *, wait: bool, other_than: Collection[str] = ()
) -> str | None:
    """Lock the pack that has waited longest. Without `wait`, pass over other workers' packs."""
    row = connection.execute(
        "SELECT a.pack_id FROM changed_days AS c JOIN assessments AS a USING (pack_id)"
        " WHERE c.id <= %s AND c.pack_id <> ALL(%s) ORDER BY c.id LIMIT 1 FOR UPDATE OF a"
        + ("" if wait else " SKIP LOCKED"),
        (up_to_mark, list(other_than)),
    ).fetchone()
    return str(row[0]) if row else None


def lock_pack(connection: Connection, pack_id: str) -> None:
    connection.execute("SELECT FROM assessments WHERE pack_id = %s FOR UPDATE", (pack_id,))


def take_changed_days(connection: Connection, pack_id: str) -> list[date]:
    rows = connection.execute(
        "WITH taken AS (DELETE FROM changed_days WHERE pack_id = %s RETURNING day)"
        " SELECT DISTINCT day FROM taken ORDER BY day",
        (pack_id,),
    )
    return [day for (day,) in rows]


def mark_day(connection: Connection, pack_id: str, day: date) -> None:
    connection.execute("INSERT INTO changed_days (pack_id, day) VALUES (%s, %s)", (pack_id, day))


def mark_last_day(connection: Connection, pack_ids: Collection[str]) -> None:
    """Have these packs assessed again, though their data is as it was."""
    connection.execute(
        "INSERT INTO changed_days (pack_id, day)"
        " SELECT pack_id, day FROM unnest(%s::text[]) AS p (pack_id), LATERAL ("
        "  SELECT day FROM pack_days AS d WHERE d.pack_id = p.pack_id ORDER BY day DESC LIMIT 1"
        " ) AS last",
        (list(pack_ids),),
    )
