"""Builds the fleet page and a single pack's page."""

from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from jinja2 import Environment, PackageLoader, StrictUndefined

from packlife_cloud import language
from packlife_cloud.analysis.assessment import Assessment
from packlife_cloud.reports import plots, wording
from packlife_cloud.store import fleet, packs
from packlife_cloud.store.database import Connection, to_datetime
from packlife_cloud.store.fleet import PackStatus

MOST_PACKS_IN_DETAIL = 40
"""Plots take time and room, so a large fleet gets them for its most urgent packs only."""
_HISTORY = timedelta(days=31)

_templates = Environment(
    loader=PackageLoader("packlife_cloud.reports"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters.update(
    percent=language.percent,
    number=language.number,
    band=wording.band,
    action=wording.action,
    alarms=wording.alarms,
)


@dataclass(frozen=True)
class _Plot:
    title: str
    caption: str
    url: str
    wide_url: str | None = None


@dataclass(frozen=True)
class _Detail:
    status: PackStatus
    pack: packs.Pack
    zone: ZoneInfo
    totals: fleet.Totals
    first_sample_at: datetime | None
    plots: list[_Plot]


class PlotCache:
    """For a server: a pack's plots are drawn again only when its assessment has changed."""

    def __init__(self) -> None:
        self._drawn: dict[str, tuple[object, list[_Plot]]] = {}

    def plots(self, connection: Connection, pack: packs.Pack, result: Assessment) -> list[_Plot]:
        known = self._drawn.get(pack.pack_id)
        if known is None or known[0] != (pack, result):
            if len(self._drawn) > 5 * MOST_PACKS_IN_DETAIL:
                self._drawn.clear()
            known = self._drawn[pack.pack_id] = (pack, result), _plots(connection, pack, result)
        return known[1]


def fleet_page(connection: Connection, cache: PlotCache | None = None) -> str:
    """With a cache it is a server's page, on which every pack links to a page of its own."""
    statuses = wording.by_urgency(fleet.statuses(connection))
    details = [
        _detail(connection, status, cache or PlotCache())
        for status in statuses[:MOST_PACKS_IN_DETAIL]
    ]
    links = {status.pack: f"packs/{status.pack}" for status in statuses if cache}
    links |= {detail.status.pack: f"#pack-{detail.status.pack}" for detail in details}
    return _templates.get_template("fleet.html").render(
        made_at=datetime.now(UTC),
        statuses=statuses,
        attention=list(filter(wording.needs_attention, statuses)),
        counts=Counter(status.recommendation for status in statuses),
        silent=sum(status.silent for status in statuses),
        simulated=sum(status.simulated for status in statuses),
        details=details,
        links=links,
    )


def pack_page(connection: Connection, pack_id: str, cache: PlotCache) -> str | None:
    for status in fleet.statuses(connection, pack_id):
        detail = _detail(connection, status, cache)
        return _templates.get_template("pack.html").render(made_at=datetime.now(UTC), detail=detail)
    return None


def _detail(connection: Connection, status: PackStatus, cache: PlotCache) -> _Detail:
    pack = packs.find(connection, status.pack)
    assert pack is not None
    result = fleet.assessment(connection, status.pack)
    first_ms = result.first_sample_ms if result else None
    return _Detail(
        status,
        pack,
        ZoneInfo(pack.time_zone or "UTC"),
        fleet.totals(connection, status.pack),
        None if first_ms is None else to_datetime(first_ms),
        cache.plots(connection, pack, result) if result else [],
    )


def _plots(connection: Connection, pack: packs.Pack, result: Assessment) -> list[_Plot]:
    if result.first_sample_ms is None or result.last_sample_ms is None:
        return []
    zone, profile = ZoneInfo(pack.time_zone or "UTC"), pack.layout.profile
    end = to_datetime(result.last_sample_ms)
    start = max(to_datetime(result.first_sample_ms), end - _HISTORY)
    drawn = []
    if history := fleet.charge_history(connection, pack.pack_id, start, end):
        narrow, wide = (plots.charge(history, zone, wide=wide) for wide in (False, True))
        drawn.append(_Plot("State of charge", f"As packlife estimates it ({zone}).", narrow, wide))
    health = result.health
    if health.cells:
        called = profile.unit.called if health.units_per_tap == 1 else "block"
        caption = "Voltage when the pack is at its lowest."
        if health.weakest_cell:
            caption += f" Red: {called} {health.weakest_cell}, the weakest."
        url = plots.cells([cell.sag_v for cell in health.cells], health.weakest_cell, called)
        drawn.append(_Plot(f"{called.capitalize()}s", caption, url))
    return drawn
