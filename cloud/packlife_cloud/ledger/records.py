"""Puts modules and their assays into the ledger."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, date, datetime
from enum import StrEnum
from statistics import median
from typing import Any

from packlife_cloud.analysis.life.break_points import unit_wh
from packlife_cloud.assay.grades import Grade, Grading
from packlife_cloud.store import modules
from packlife_cloud.store.database import Connection, transaction
from packlife_cloud.store.modules import Entry, Happened, Module, Stage
from packlife_shared.errors import InputError
from packlife_shared.pack import Layout
from packlife_shared.profiles import Profile

BELIEVABLE_SOH = 1.3


class Method(StrEnum):
    PEUKERT = "peukert"
    HPPC = "hppc"
    RELAXATION = "relaxation"
    PULSE = "pulse"
    EIS = "eis"
    IMPORTED = "imported"


def today() -> date:
    return datetime.now(UTC).date()


def module_layout(profile: Profile, new_ah: float) -> Layout:
    return Layout(profile, profile.modules.series_units if profile.modules else 1, 1, new_ah)


def grade_of(soh: float, layout: Layout) -> Grade:
    grading = Grading.of(layout.profile)
    return grading.grade(round(soh * unit_wh(layout), 6) if grading.in_wh else soh)


def require(connection: Connection, serial: str) -> Module:
    module = modules.find(connection, serial) if serial.isprintable() else None
    if module is None:
        raise InputError(
            f"no module {serial!r} is in the ledger; `packlife modules import` adds it"
        )
    return module


def add_assay(connection: Connection, entry: Entry, *, on_any_day: bool = False) -> bool:
    """The same result twice is one assay."""
    earlier = modules.history(connection, entry.serial)
    if any((replace(old, day=entry.day) if on_any_day else old) == entry for old in earlier):
        return False
    modules.add(connection, entry)
    return True


def record_assays(
    connection: Connection, method: Method, rows: Sequence[Mapping[str, Any]], layout: Layout | None
) -> int:
    """One entry a module, from the median of its rows. With a layout, new ones are registered."""
    by_serial: dict[str, list[Mapping[str, Any]]] = {}
    for row in rows:
        by_serial.setdefault(row.get("module") or row["cell"], []).append(row)
    added = 0
    with transaction(connection):
        modules.lock(connection)
        if layout:
            modules.save_profile(connection, layout.profile)
        for serial, own in by_serial.items():
            if layout:
                modules.register(
                    connection, serial, layout.profile.name, layout.capacity_ah, today()
                )
            module = require(connection, serial)
            if layout and (module.profile, module.new_ah) != (
                layout.profile.name,
                layout.capacity_ah,
            ):
                raise InputError(
                    f"the ledger has {serial} as {module.profile}, {module.new_ah:g} Ah"
                )
            if module.stage == Stage.RETURNED:
                raise InputError(f"{serial} has been returned")
            if method is Method.EIS:  # a series of spectra follows a cell as it ages
                own = [max(own, key=lambda row: row["measurement"] or 0)]
            entry = _summary(module.serial, method, own)
            if entry.soh or entry.resistance_ohm:
                added += add_assay(connection, entry, on_any_day=True)
    return added


def _summary(serial: str, method: Method, rows: Sequence[Mapping[str, Any]]) -> Entry:
    graded = sorted((row for row in rows if row.get("grade")), key=lambda row: row["soh"])
    middle = (graded or rows)[(len(graded or rows) - 1) // 2]
    ohms = [
        row[key]
        for row in rows
        for key in ("resistance_ohm", "rb_ohm", "series_ohm")
        if row.get(key)
    ]
    return Entry(
        *(serial, today(), Happened.ASSAYED, method),
        soh=middle.get("soh"),
        resistance_ohm=median(ohms) if ohms else None,
        grade=middle.get("grade"),
        overcharged=middle.get("overcharged"),
        note=middle.get("note"),
        detail={key: value for key, value in middle.items() if not isinstance(value, list)},
    )
