"""Stores records exactly once, in any order. Call these inside a transaction."""

from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from operator import attrgetter
from typing import NamedTuple

from psycopg.types.json import Jsonb
from psycopg.types.multirange import Int8Multirange
from psycopg.types.range import Range

from packlife_cloud.analysis.day.columns import LEAD_IN_MS
from packlife_cloud.store.database import Connection, copy_rows, to_datetime
from packlife_shared.records import Batch, Event, Sample
from packlife_shared.wire.control import Status

ALARM_EVENTS = ("alarm", "alarms")
_LEAD_IN = timedelta(milliseconds=LEAD_IN_MS)
_ORIGIN_COLUMNS = {
    "pack_id": "text",
    "stream": "int8",
    "seq": "int8",
    "boot": "int8",
    "clock": "text",
    "time": "timestamptz",
    "monotonic_ms": "int8",
}
_LIST_COLUMNS = {
    "cell_v": "float4[]",
    "temperatures_c": "float4[]",
    "cell_ohm": "float4[]",
    "balancing_cells": "int2[]",
}
_PLAIN_COLUMNS = {
    name: {"polls": "int4", "grid_present": "bool"}.get(name, "float4")
    for name in Sample._fields
    if name not in {"time_ms", "monotonic_ms", "extra", *_LIST_COLUMNS}
}
_SAMPLE_COLUMNS = _ORIGIN_COLUMNS | _PLAIN_COLUMNS | _LIST_COLUMNS | {"extra": "jsonb"}
_EVENT_COLUMNS = _ORIGIN_COLUMNS | {"name": "text", "details": "jsonb"}
_plain_values = attrgetter(*_PLAIN_COLUMNS)
_list_values = attrgetter(*_LIST_COLUMNS)

_StreamKey = tuple[str, str, int]


class Arrival(NamedTuple):
    pack_id: str
    batch: Batch
    skipped_seqs: frozenset[int] = frozenset()
    """Records to count as held without storing them."""


def store(connection: Connection, arrivals: Sequence[Arrival]) -> int:
    """Store the records not yet held, mark their days as changed, and return how many they are."""
    keys = sorted({_key(arrival) for arrival in arrivals})
    if not keys:
        return 0
    held = _lock_streams(connection, keys)
    stored = dict.fromkeys(keys, 0)
    samples: list[tuple[object, ...]] = []
    events: list[tuple[object, ...]] = []
    days: set[tuple[str, date]] = set()
    for arrival in arrivals:
        pack_id, batch, skipped_seqs = arrival
        key, span = _key(arrival), batch.span
        new_seqs = set(range(span.first_seq, span.end_seq)) - skipped_seqs
        for first_seq, end_seq in held[key]:
            new_seqs.difference_update(
                range(max(first_seq, span.first_seq), min(end_seq, span.end_seq))
            )
        held[key].append((span.first_seq, span.end_seq))
        stored[key] += len(new_seqs)
        for seq in sorted(new_seqs):
            record = batch.records[seq - span.first_seq]
            time = to_datetime(record.time_ms)
            origin = (pack_id, batch.stream, seq, batch.boot, batch.clock.value, time)
            if isinstance(record, Event):
                events.append((*origin, record.monotonic_ms, record.name, Jsonb(record.details)))
            else:
                samples.append((*origin, record.monotonic_ms, *_sample_values(record)))
                # The next day's analysis reads the end of this one.
                days.add((pack_id, (time + _LEAD_IN).date()))
            if not isinstance(record, Event) or record.name in ALARM_EVENTS:
                days.add((pack_id, time.date()))

    copy_rows(connection, "samples", _SAMPLE_COLUMNS, samples)
    copy_rows(connection, "events", _EVENT_COLUMNS, events)
    copy_rows(connection, "changed_days", {"pack_id": "text", "day": "date"}, sorted(days))
    connection.cursor().executemany(
        "UPDATE streams SET held = %s, stored = stored + %s"
        " WHERE (pack_id, kind, stream) = (%s, %s, %s)",
        [(Int8Multirange(Range(*ends) for ends in held[key]), stored[key], *key) for key in keys],
    )
    return sum(stored.values())


def note_agents(connection: Connection, heard: set[str], statuses: Mapping[str, Status]) -> None:
    connection.cursor().executemany(
        """
        INSERT INTO agents AS a VALUES (%s, CASE WHEN %s THEN now() END, %s::jsonb)
        ON CONFLICT (pack_id) DO UPDATE SET
            last_heard_at = coalesce(excluded.last_heard_at, a.last_heard_at),
            status = coalesce(a.status || excluded.status, excluded.status, a.status)
        """,
        [
            (pack, pack in heard, statuses[pack].encode().decode() if pack in statuses else None)
            for pack in sorted(heard | set(statuses))
        ],
    )


def claim_import(connection: Connection, pack_id: str, fingerprint: bytes, file_name: str) -> bool:
    """False if this content has been imported into the pack before."""
    query = "INSERT INTO imports VALUES (%s, %s, %s) ON CONFLICT DO NOTHING"
    return connection.execute(query, (pack_id, fingerprint, file_name)).rowcount == 1


def covered_ms(
    connection: Connection, pack_id: str, other_than: int, first_ms: int, last_ms: int
) -> list[tuple[int, int]]:
    """The times, both ends included, that other streams' samples account for. In order."""
    return connection.execute(
        """
        SELECT lower(part), upper(part) - 1 FROM (
            SELECT unnest(range_agg(
                int8range(least(end_ms, end_ms - round(counted_s * 1000)::int8 + 1), end_ms, '[]')
            )) AS part
            FROM (
                SELECT time, counted_s FROM samples
                WHERE pack_id = %(pack)s AND stream <> %(stream)s AND clock <> 'estimated'
                UNION ALL  -- where the samples have been dropped, whole hours stand for them
                SELECT hour + interval '3599.999 s', 3600 FROM pack_hours AS h
                JOIN pack_days AS d ON (d.pack_id, d.day) = (h.pack_id, h.hour::date)
                WHERE h.pack_id = %(pack)s AND samples_dropped AND estimated_samples < samples
            ) AS held, LATERAL (SELECT (extract(epoch FROM time) * 1000)::int8 AS end_ms) AS t
            WHERE time BETWEEN %(first)s AND %(last)s::timestamptz + interval '2 hours'
        ) AS parts ORDER BY 1
        """,
        {
            "pack": pack_id,
            "stream": other_than,
            "first": to_datetime(first_ms),
            "last": to_datetime(last_ms),
        },
    ).fetchall()


def _key(arrival: Arrival) -> _StreamKey:
    return arrival.pack_id, arrival.batch.kind.value, arrival.batch.stream


def _lock_streams(
    connection: Connection, keys: list[_StreamKey]
) -> dict[_StreamKey, list[tuple[int, int]]]:
    """Every ingestor locks in the same order, so none can deadlock with another."""
    rows = connection.execute(
        """
        INSERT INTO streams AS s (pack_id, kind, stream)
        SELECT * FROM unnest(%s::text[], %s::text[], %s::int8[])
        ON CONFLICT (pack_id, kind, stream) DO UPDATE SET stored = s.stored
        RETURNING pack_id, kind, stream, held
        """,
        [list(column) for column in zip(*keys, strict=True)],
    )
    return {
        (pack_id, kind, stream): [(part.lower, part.upper) for part in held]
        for pack_id, kind, stream, held in rows
    }


def _sample_values(sample: Sample) -> tuple[object, ...]:
    lists = (list(values) or None for values in _list_values(sample))
    return (*_plain_values(sample), *lists, Jsonb(dict(sample.extra)) if sample.extra else None)
