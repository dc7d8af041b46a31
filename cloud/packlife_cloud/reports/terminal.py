"""The fleet, or one pack, on a terminal."""

from rich.text import Text

from packlife_cloud.analysis.advice import wording as advice_wording
from packlife_cloud.analysis.assessment import Assessment
from packlife_cloud.analysis.subject import Subject
from packlife_cloud.language import Language, dollars, number, percent
from packlife_cloud.output import console, new_table
from packlife_cloud.reports import facts, wording
from packlife_cloud.store.assessments import Advised
from packlife_cloud.store.fleet import PackStatus

_STYLES = {"keep": "green", "unknown": "dim", "recycle": "bold red"}


def print_fleet(statuses: list[PackStatus]) -> None:
    if not statuses:
        print("No packs yet: add one with `packlife enroll` or `packlife import`.")
        return
    table = new_table()
    table.add_column("Pack", overflow="fold")
    for heading in ("Samples", "SOC", "SOH", "Band", "Cycles", "Weakest"):
        table.add_column(heading, justify="right", no_wrap=True)
    table.add_column("Advice", no_wrap=True)
    statuses = wording.by_urgency(statuses)
    for status in statuses:
        table.add_row(
            Text(status.pack + " (silent)" * status.silent),
            number(status.samples),
            percent(status.soc),
            percent(status.soh),
            wording.band(status),
            number(status.equivalent_cycles, 1),
            number(status.weakest_cell),
            Text(status.recommendation, style=_STYLES.get(status.recommendation, "yellow")),
        )
    out = console()
    out.print(table)
    for status in statuses:
        if status.recommendation != "keep" or status.alarms or len(statuses) == 1:
            out.print(_advice(status, Language.EN))
    if simulated := sum(status.simulated for status in statuses):
        out.print(f"\nSimulated: {simulated} of {len(statuses)} packs.")


def print_pack(
    status: PackStatus,
    result: Assessment | None,
    subject: Subject,
    history: list[Advised],
    lang: Language,
) -> None:
    out = console()
    out.print(_advice(status, lang))
    if result is None:
        return
    for finding in result.other_findings:
        out.print(
            Text(f"{lang.say('Also', 'Además')}: {advice_wording.reason(finding, subject, lang)}")
        )
    table = new_table()
    table.show_header = False
    for title, lines in facts.sections(result, subject, lang).items():
        table.add_row()
        table.add_row(Text(title, "bold"))
        for fact in lines:
            table.add_row(Text(f"  {fact.label}"), Text(fact.value), Text(fact.note, "dim"))
    table.add_row()
    table.add_row(Text(lang.say("Advice so far", "Recomendaciones hasta hoy"), "bold"))
    for since, finding, _, withdrawn_at in history:
        note = lang.say("withdrawn on later data", "retirada por datos posteriores")
        said = wording.action(finding.recommendation, lang)
        table.add_row(f"  {since}", said, Text(note * bool(withdrawn_at), "dim"))
    out.print(table)


def _advice(status: PackStatus, lang: Language) -> Text:
    text = Text.assemble("\n", (status.pack, "bold"), f": {status.reason}")
    if status.alarms:
        text.append(f" {wording.alarms(status, lang)}", "red")
    if status.due and status.recommendation not in ("keep", "unknown"):
        by, cost = lang.say("By", "Para el"), lang.say("cost", "costo")
        text.append(f"\n  {status.action} {by} {status.due}; {cost} {dollars(status.cost_usd)}.")
    return text
