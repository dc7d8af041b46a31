"""The devices' certificates. Their keys are not kept."""

from collections.abc import Iterable
from datetime import datetime
from typing import NamedTuple

from packlife_cloud.store.database import Connection


class Held(NamedTuple):
    """A pack's newest certificate that is not revoked, and what its device last showed."""

    pack: str
    ends_at: datetime
    in_use_ends_at: datetime
    pem: str


def add(
    connection: Connection, pack_id: str, serial: str, ends_at: datetime, pem: str, fingerprint: str
) -> None:
    connection.execute(
        "INSERT INTO certificates (pack_id, serial, ends_at, pem, fingerprint)"
        " VALUES (%s, %s, %s, %s, %s) ON CONFLICT DO NOTHING",
        (pack_id, serial, ends_at, pem, fingerprint),
    )


def held(connection: Connection, pack_id: str | None = None) -> list[Held]:
    rows = connection.execute(
        "SELECT pack_id, ends_at, in_use_ends_at, pem FROM held_certificates"
        " WHERE pack_id = coalesce(%s, pack_id) ORDER BY in_use_ends_at, 1",
        (pack_id,),
    )
    return list(map(Held._make, rows))


def revoke(connection: Connection, pack_id: str) -> list[str]:
    """All of the pack's, and returns their serial numbers."""
    rows = connection.execute(
        "UPDATE certificates SET revoked_at = coalesce(revoked_at, now()) WHERE pack_id = %s"
        " RETURNING serial",
        (pack_id,),
    )
    return [serial for (serial,) in rows]


def renewals(connection: Connection, shown: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Note the fingerprints that these packs show, and return a later certificate for any."""
    if not (pairs := sorted(shown)):
        return {}
    rows = connection.execute(
        """
        WITH shown AS (
            UPDATE certificates AS c SET shown_at = now()
            FROM unnest(%s::text[], %s::text[]) AS s (pack_id, fingerprint)
            WHERE (c.pack_id, c.fingerprint) = (s.pack_id, s.fingerprint) AND revoked_at IS NULL
            RETURNING c.pack_id, c.ends_at
        )
        SELECT pack_id, pem FROM shown JOIN certificates AS c USING (pack_id)
        WHERE c.ends_at > shown.ends_at AND revoked_at IS NULL ORDER BY c.ends_at
        """,
        [list(column) for column in zip(*pairs, strict=True)],
    )
    return dict(rows.fetchall())


def pems(connection: Connection, pack_id: str) -> list[str]:
    """Those not revoked. The one that the device last showed comes first, then the newest."""
    rows = connection.execute(
        "SELECT pem FROM certificates WHERE pack_id = %s AND revoked_at IS NULL"
        " ORDER BY shown_at DESC NULLS LAST, ends_at DESC",
        (pack_id,),
    )
    return [pem for (pem,) in rows]


def note_own(connection: Connection, name: str, ends_at: datetime) -> None:
    """The end of one of the server's own, so that Grafana can warn of it."""
    connection.execute(
        "INSERT INTO own_certificates VALUES (%s, %s)"
        " ON CONFLICT (name) DO UPDATE SET ends_at = excluded.ends_at",
        (name, ends_at),
    )
