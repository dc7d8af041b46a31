"""The commands that show what is known."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Literal

import typer

from packlife_cloud import worker
from packlife_cloud.commands.options import HomeOption, LanguageOption, PackArgument
from packlife_cloud.files import write_whole
from packlife_cloud.home import Home
from packlife_cloud.language import Language
from packlife_cloud.output import print_json
from packlife_cloud.reports import terminal
from packlife_cloud.store import assessments, fleet, packs, rejections
from packlife_shared.command import JsonOption
from packlife_shared.errors import InputError


def status(home: HomeOption = None, as_json: JsonOption = False) -> None:
    """Show every pack's charge, health and recommendation."""
    with Home(home).database() as connection:
        worker.freshen(connection)
        statuses = fleet.statuses(connection)
    if as_json:
        print_json([asdict(one) for one in statuses])
    else:
        terminal.print_fleet(statuses)


def health(
    pack: PackArgument,
    home: HomeOption = None,
    lang: LanguageOption = Language.EN,
    as_json: JsonOption = False,
) -> None:
    """Show one pack's health, stress, forecast and the history of its advice."""
    with Home(home).database() as connection:
        subject = packs.subject(connection, packs.require(connection, pack))
        worker.freshen(connection)
        [summary] = fleet.statuses(connection, pack, lang)
        result = fleet.assessment(connection, pack)
        history = assessments.advice_history(connection, pack)
    if not as_json:
        terminal.print_pack(summary, result, subject, history, lang)
        return
    advised = [
        one._asdict()
        | {"recommendation": one.finding.recommendation, "finding": one.finding.model_dump()}
        for one in history
    ]
    details = result.model_dump(mode="json") if result else None
    print_json(asdict(summary) | {"assessment": details, "advice_history": advised})


def report(
    out: Annotated[Path, typer.Option(metavar="FILE", help="An .html file.")],
    home: HomeOption = None,
    _lang: Annotated[Literal["en"], typer.Option("--lang", help="The language.")] = "en",
) -> None:
    """Write the fleet report as one self-contained page."""
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: the report is written as HTML, so name it .html")
    from packlife_cloud.reports import html  # late: matplotlib would slow every other command

    with Home(home).database() as connection:
        worker.freshen(connection)
        write_whole(out, html.fleet_page(connection))
    print(out)


def rejected(home: HomeOption = None, as_json: JsonOption = False) -> None:
    """List the messages that were set aside, newest first, with the reasons."""
    with Home(home).database() as connection:
        messages = rejections.newest(connection)
    if as_json:
        print_json([one._asdict() for one in messages])
        return
    for topic, reason, size_bytes, times, last_at in messages:
        print(f"{last_at:%Y-%m-%d %H:%M:%S}Z  {topic}  {size_bytes} bytes, seen {times}: {reason}")
    if not messages:
        print("No message has been set aside.")
