"""`packlife modules`: the ledger."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from datetime import date, datetime
from pathlib import Path
from typing import Annotated

import typer

from packlife_cloud import worker
from packlife_cloud.analysis.subject import Subject
from packlife_cloud.commands.options import HomeOption, PackArgument
from packlife_cloud.commands.outlets import CsvOption, Outlets
from packlife_cloud.home import Home
from packlife_cloud.ledger import matching, moves, records, recovery, spreadsheet
from packlife_cloud.output import print_json, print_rows
from packlife_cloud.store import modules, packs
from packlife_cloud.store.database import Connection, transaction
from packlife_cloud.store.modules import Entry, Stage
from packlife_shared import command
from packlife_shared.command import JsonOption
from packlife_shared.errors import InputError
from packlife_shared.pack import make_layout
from packlife_shared.profiles import load_profile
from packlife_shared.tables.options import AS_SAVED, FOR_TABLES, TableOptions, reads_tables

log = logging.getLogger(__name__)
app = command.new_app("The ledger of modules, from the bench to their return.")

SerialArgument = Annotated[str, typer.Argument(help="The module's serial.")]
DayOption = Annotated[
    datetime | None, typer.Option("--on", formats=["%Y-%m-%d"], help="Default: today, in UTC.")
]
ReasonOption = Annotated[str | None, typer.Option(help="Why the module came out.")]
ForceOption = Annotated[bool, typer.Option("--force", help="Even if it is not graded as fit.")]


@contextmanager
def _changing(home: Path | None, *texts: str | None) -> Iterator[Connection]:
    if not all(text.isprintable() and len(text) <= 200 for text in texts if text):
        raise InputError("a note takes one line of up to 200 characters")
    with Home(home).database() as connection:
        with transaction(connection):
            yield connection
        worker.freshen(connection)


def _day(given: datetime | None) -> date:
    return given.date() if given else records.today()


def _print_entries(entries: Sequence[Entry], as_json: bool) -> None:
    print_rows([asdict(entry) for entry in entries], as_json=as_json)


@app.command("import")
@reads_tables(*FOR_TABLES, "date_order")
def import_(
    file: Annotated[Path, typer.Argument(help="A table with a row for each serial.")],
    profile: Annotated[
        str | None, typer.Option("--profile", metavar="NAME|FILE", help="Unless a column says.")
    ] = None,
    capacity_ah: Annotated[
        float | None, typer.Option(help="Of a new module. Default: the profile's.")
    ] = None,
    home: HomeOption = None,
    as_json: JsonOption = False,
    reading: TableOptions = AS_SAVED,
) -> None:
    """Add modules, with any test results and positions. Importing twice changes nothing."""
    table, own = spreadsheet.read_sheet(file, reading), load_profile(profile) if profile else None
    with _changing(home) as connection:
        result = spreadsheet.import_sheet(connection, table, own, capacity_ah, reading)
    print_json(result._asdict()) if as_json else print_rows([result._asdict()])


@app.command("list")
def list_(
    stage: Annotated[Stage | None, typer.Option(help="Only those at this stage.")] = None,
    pack: Annotated[str | None, typer.Option(help="Only those in this pack.")] = None,
    home: HomeOption = None,
    as_json: JsonOption = False,
    csv: CsvOption = None,
) -> None:
    """List the modules, with their stage, grade and place."""
    out = Outlets(as_json, csv)
    with Home(home).database() as connection:
        pack_id = pack and packs.require(connection, pack).pack_id
        found = modules.listed(connection)
    found = [one for one in found if stage in (None, one.stage) and pack_id in (None, one.pack_id)]
    if not found:
        log.warning("no such modules; `packlife modules import` adds some")
    out.deliver([asdict(one) for one in found])


@app.command()
def show(serial: SerialArgument, home: HomeOption = None, as_json: JsonOption = False) -> None:
    """Show one module, with its assays and every position that it has had."""
    with Home(home).database() as connection:
        module = records.require(connection, serial)
        history = modules.history(connection, module.serial)
    if as_json:
        print_json(asdict(module) | {"history": [asdict(entry) for entry in history]})
        return
    print_rows([asdict(module)])
    print()
    _print_entries(history, as_json)


@app.command()
def match(
    profile: command.ProfileOption,
    series: command.SeriesOption,
    strings: command.StringsOption = 1,
    tolerance: Annotated[
        float, typer.Option(help="The spread of capacity within a string, as a share.")
    ] = 0.05,
    home: HomeOption = None,
    as_json: JsonOption = False,
    csv: CsvOption = None,
) -> None:
    """Propose matched strings from graded stock. `install --from` takes the CSV."""
    out, subject = Outlets(as_json, csv), Subject(make_layout(profile, series, strings))
    if not 0 <= tolerance < 1:
        raise InputError("--tolerance is a share, such as 0.05")
    own, length = subject.layout.profile, subject.modules_per_string
    with Home(home).database() as connection:
        stock = modules.of_profile(connection, own.name)
    fit = matching.fit_for_use(stock, own.limits.max_resistance_ratio)
    proposed = matching.match(fit, length, strings, tolerance)
    if (widest := max(map(matching.spread, proposed))) > tolerance:
        log.warning("the stock allows no closer than %.1f %% within a string", 100 * widest)
    out.deliver(
        [
            {
                "string": n + 1,
                "position": n * length + place,
                "serial": module.serial,
                "capacity_ah": round(matching.capacity_ah(module), 3),
                "resistance_ohm": module.resistance_ohm,
                "grade": module.grade,
                "string_ah": round(min(map(matching.capacity_ah, string)), 3),
                "string_spread": round(matching.spread(string), 4),
            }
            for n, string in enumerate(proposed)
            for place, module in enumerate(string, start=1)
        ]
    )


@app.command()
@reads_tables(*FOR_TABLES)
def install(
    pack: PackArgument,
    serials: Annotated[list[str] | None, typer.Argument(help="In order of position.")] = None,
    position: Annotated[int, typer.Option(help="Of the first. They count string by string.")] = 1,
    table: Annotated[
        Path | None, typer.Option("--from", metavar="FILE", help="A table of serial and position.")
    ] = None,
    on: DayOption = None,
    force: ForceOption = False,
    home: HomeOption = None,
    as_json: JsonOption = False,
    reading: TableOptions = AS_SAVED,
) -> None:
    """Record which modules a pack is built of."""
    if bool(serials) == bool(table):
        raise InputError("give either serials or --from FILE")
    placed = dict(enumerate(serials or (), start=position))
    placed = spreadsheet.read_positions(table, reading) if table else placed
    with _changing(home) as connection:
        target = packs.require(connection, pack)
        entries = moves.install(connection, target, placed, _day(on), force=force)
    _print_entries(entries, as_json)


@app.command()
def swap(
    pack: PackArgument,
    serial: Annotated[str, typer.Argument(help="The module that goes in.")],
    position: Annotated[int, typer.Option(help="As the advice names the module.")],
    reason: ReasonOption = None,
    on: DayOption = None,
    force: ForceOption = False,
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Record a replacement. That position's health history starts again."""
    with _changing(home, reason) as connection:
        entries = moves.install(
            *(connection, packs.require(connection, pack), {position: serial}, _day(on)),
            is_swap=True,
            force=force,
            reason=reason,
        )
    _print_entries(entries, as_json)


@app.command()
def remove(
    serials: Annotated[list[str], typer.Argument(help="The modules that came out.")],
    reason: ReasonOption = None,
    on: DayOption = None,
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Record that modules were pulled from their pack."""
    with _changing(home, reason) as connection:
        entries = [moves.remove(connection, serial, _day(on), reason) for serial in serials]
    _print_entries(entries, as_json)


@app.command()
def recondition(
    serial: SerialArgument,
    after_ah: Annotated[float, typer.Option(help="Its capacity afterwards.")],
    before_ah: Annotated[float | None, typer.Option(help="Default: its last grade's.")] = None,
    on: DayOption = None,
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Record the profile's reconditioning procedure, and what it gave back."""
    with _changing(home) as connection:
        entry = moves.recondition(connection, serial, _day(on), before_ah, after_ah)
    _print_entries([entry], as_json)


@app.command("return")
def return_(
    serials: Annotated[list[str], typer.Argument(help="The modules that left the programme.")],
    usd: Annotated[
        float | None, typer.Option(help="What each fetched. Default: the scrap price.")
    ] = None,
    to: Annotated[str | None, typer.Option(help="The supplier, recycler or buyer.")] = None,
    on: DayOption = None,
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Record that modules went back to a supplier, or to a recycler."""
    if usd is not None and not abs(usd) <= 1e7:
        raise InputError("--usd must be within 10000000, and negative for a fee")
    with _changing(home, to) as connection:
        entries = moves.send_back(connection, serials, _day(on), usd, to)
    _print_entries(entries, as_json)


@app.command("recovery")
def recovery_(
    serials: Annotated[list[str], typer.Argument(help="Graded modules.")],
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Give the reconditioning procedure, and predict its gain from the programme's records."""
    rows = []
    with Home(home).database() as connection:
        for module in (records.require(connection, serial) for serial in serials):
            hold = moves.layout_of(connection, module).profile.reconditioning
            past = modules.reconditionings(connection, module.profile)
            if hold is None:
                found = recovery.Recovery(note=f"{module.profile} has no reconditioning procedure")
            elif module.soh is None or module.stage in (Stage.INSTALLED, Stage.PULLED):
                found = recovery.Recovery(note="grade it first")
            elif any(entry.serial == module.serial for entry in past):
                found = recovery.Recovery(
                    note="it has been reconditioned; the records are of first holds"
                )
            else:
                found = recovery.predict(past, module.soh)
            procedure = hold and f"hold each cell at {hold.hold_v:g} V for {hold.hours:g} h"
            head = {"serial": module.serial, "soh": module.soh, "procedure": procedure}
            rows.append(head | found._asdict())
    print_rows(rows, as_json=as_json)
