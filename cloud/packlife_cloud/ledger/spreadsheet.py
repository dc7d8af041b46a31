"""Imports modules from a spreadsheet."""

import math
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import NamedTuple

from packlife_cloud.analysis.life.break_points import unit_wh
from packlife_cloud.assay.grades import Grade
from packlife_cloud.assay.pulse_tests import CAPACITY, NOMINAL, SOH
from packlife_cloud.ledger import moves, records
from packlife_cloud.ledger.records import Method
from packlife_cloud.store import modules, packs
from packlife_cloud.store.database import Connection
from packlife_cloud.store.modules import Entry, Happened
from packlife_shared.errors import InputError
from packlife_shared.pack import check_capacity
from packlife_shared.profiles import Profile
from packlife_shared.tables.fields import Field, Fields, read_fields
from packlife_shared.tables.headers import plain_name
from packlife_shared.tables.options import TableOptions
from packlife_shared.tables.units import AMP_HOURS, NAMES, OHMS, PLAIN, WATT_HOURS

MOST_MODULES = 100_000
_SERIAL = Field("serial", f"{NAMES}|id")
_POSITION = "position|posicion"
_FIELDS = (
    *(_SERIAL, SOH, CAPACITY, NOMINAL),
    Field("projected_capacity_ah", "projected_capacity", AMP_HOURS, needed=False),
    Field("projected_energy_wh", "projected_energy", WATT_HOURS, needed=False),
    Field("energy_wh", "energy|energia", WATT_HOURS, needed=False),
    Field(
        "resistance_ohm", "(?:internal_)?resistance|resistencia(?:_interna)?", OHMS, needed=False
    ),
    Field("cost_usd", "cost|costo|coste|price|precio", {"": (1, 0), "usd": (1, 0)}, needed=False),
    Field("position", _POSITION, PLAIN, needed=False),
    Field("profile", "profile|perfil", needed=False),
    Field("grade", "grade|grado", needed=False),
    Field("origin", "origin|source|supplier|origen|procedencia|proveedor", needed=False),
    Field(
        "received_on", "(?:date_)?received(?:_on)?|recibido|fecha_(?:de_)?recepcion", needed=False
    ),
    Field(
        "tested_on",
        "(?:tested|graded)(?:_on)?|(?:test_)?date|fecha(?:_(?:de_)?prueba)?",
        needed=False,
    ),
    Field("pack", "pack(?:_id)?|bateria", needed=False),
)
_SPANISH_GRADES = {"reutilizar": "reuse", "readaptar": "repurpose", "reciclar": "recycle"}
_MOST_OHM = 2.0


class Imported(NamedTuple):
    rows: int
    new_modules: int
    new_assays: int
    installed: int


@dataclass
class _Row:
    table: Fields
    index: int

    def text(self, name: str) -> str | None:
        return self.table.texts[name][self.index] or None if name in self.table.texts else None

    def number(self, name: str) -> float | None:
        value = (
            float(self.table.numbers[name][self.index]) if name in self.table.numbers else math.nan
        )
        if value < 0:
            raise InputError(f"{name} cannot be negative")
        return None if math.isnan(value) else value


def read_sheet(path: Path, options: TableOptions) -> Fields:
    return _once_each(read_fields(path, _FIELDS, options))


def read_positions(path: Path, options: TableOptions) -> dict[int, str]:
    table = _once_each(read_fields(path, (_SERIAL, Field("position", _POSITION, PLAIN)), options))
    found: dict[int, str] = {}
    for row, position in enumerate(table.numbers["position"].tolist()):
        if position % 1 or position in found:
            raise table.fault(row, "a position is a whole number, and is given once")
        found[int(position)] = table.texts["serial"][row]
    return found


def _once_each(table: Fields) -> Fields:
    if len(table.lines) > MOST_MODULES:
        raise InputError(f"{table.path}: over the limit of {MOST_MODULES} modules; split it")
    lines: dict[str, int] = {}
    for row, serial in enumerate(table.texts["serial"]):
        if (line := lines.setdefault(serial.casefold(), table.lines[row])) != table.lines[row]:
            raise table.fault(row, f"{serial!r} is also on line {line}")
    return table


def import_sheet(
    connection: Connection,
    table: Fields,
    profile: Profile | None,
    new_ah: float | None,
    options: TableOptions,
) -> Imported:
    """Call it in a transaction, so that a sheet goes in whole or not at all."""
    modules.lock(connection)
    if profile:
        modules.save_profile(connection, profile)
    received, tested = (
        table.days(name, options.date_order) for name in ("received_on", "tested_on")
    )
    new_modules = new_assays = installed = 0
    for index, serial in enumerate(table.texts["serial"]):
        row = _Row(table, index)
        try:
            for day in filter(None, (received[index], tested[index])):
                moves.check_day(day)
            known = modules.find(connection, serial)
            name = row.text("profile") or (profile and profile.name) or (known and known.profile)
            if not name:
                raise InputError("give the module's type with --profile, or a column `profile`")
            own = modules.profile_named(connection, name)
            own_ah = row.number("nominal_ah") or new_ah
            if known and (known.profile, known.new_ah) != (own.name, own_ah or known.new_ah):
                raise InputError(f"the ledger has it as {known.profile}, {known.new_ah:g} Ah")
            check_capacity(own_ah := own_ah or own.unit.capacity_ah)
            arrived = received[index] or tested[index] or records.today()
            details = (row.text("origin"), row.number("cost_usd"))
            modules.register(connection, serial, own.name, own_ah, arrived, *details)
            module = records.require(connection, serial)
            new_modules += known is None
            if entry := _assay(
                row, module, own, tested[index] or received[index] or records.today()
            ):
                new_assays += records.add_assay(connection, entry, on_any_day=not tested[index])
            installed += _place(connection, row, module)
        except InputError as error:
            raise table.fault(index, f"{serial}: {error}") from None
    return Imported(len(table.lines), new_modules, new_assays, installed)


def _assay(row: _Row, module: modules.Module, profile: Profile, day: date) -> Entry | None:
    layout = records.module_layout(profile, module.new_ah)
    new_wh = unit_wh(layout) * layout.series
    shares = {
        name: value / new
        for name, new in (
            *(("projected_energy_wh", new_wh), ("projected_capacity_ah", module.new_ah)),
            *(("soh", 1), ("capacity_ah", module.new_ah), ("energy_wh", new_wh)),
        )
        if (value := row.number(name)) is not None
    }
    if high := [name for name, share in shares.items() if share > records.BELIEVABLE_SOH]:
        raise InputError(
            f"{high[0]} is {shares[high[0]]:.0%} of a new module's; give --capacity-ah, or "
            "the unit with --map, such as capacity_mah=HEADER or soh_pct=HEADER"
        )
    ohm = row.number("resistance_ohm")
    if ohm and ohm > _MOST_OHM:
        raise InputError(
            f"{ohm:g} ohm is too much; give the unit with --map resistance_mohm=HEADER"
        )
    soh, grade = next(iter(shares.values()), None), plain_name(row.text("grade") or "")
    grade = _SPANISH_GRADES.get(grade, grade)
    if grade not in list(Grade):  # a workshop's own marks, such as A and B, say nothing to us
        by_energy = shares.get("projected_energy_wh", shares.get("energy_wh"))
        basis = by_energy if by_energy and profile.break_points.recycle_below_wh else soh
        grade = "" if basis is None else records.grade_of(basis, layout)
    if not (grade or ohm):
        return None
    return Entry(
        *(module.serial, day, Happened.ASSAYED, Method.IMPORTED),
        soh=soh and round(soh, 5),
        resistance_ohm=ohm or None,
        grade=grade or None,
    )


def _place(connection: Connection, row: _Row, module: modules.Module) -> bool:
    pack_id, position = row.text("pack"), row.number("position")
    if pack_id is None or (pack_id, position) == (module.pack_id, module.position):
        return False
    if position is None or position % 1:
        raise InputError("a module in a pack needs a position, as a whole number")
    earlier = modules.history(connection, module.serial)
    if any((entry.pack_id, entry.position) == (pack_id, position) for entry in earlier):
        return False  # an old sheet does not undo what has happened since
    pack = packs.require(connection, pack_id)
    moves.install(connection, pack, {int(position): module.serial}, records.today(), force=True)
    return True
