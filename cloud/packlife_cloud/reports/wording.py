"""How a pack's status is written for people, on a terminal and in a report alike."""

from packlife_cloud.analysis.advice.findings import Cause, Recommendation, urgency
from packlife_cloud.analysis.advice.wording import alarm_names
from packlife_cloud.language import NOT_KNOWN, Language, Phrase, number
from packlife_cloud.store.fleet import PackStatus

ACTIONS = {
    Recommendation.RECYCLE: Phrase("Recycle", "Reciclar"),
    Recommendation.REPLACE_MODULE: Phrase("Replace module", "Cambiar módulo"),
    Recommendation.INSPECT: Phrase("Inspect", "Inspeccionar"),
    Recommendation.REBALANCE: Phrase("Rebalance", "Balancear"),
    Recommendation.RECONDITION: Phrase("Recondition", "Reacondicionar"),
    Recommendation.DERATE: Phrase("Derate", "Reducir el uso"),
    Recommendation.UNKNOWN: Phrase("Not known yet", "Aún no se sabe"),
    Recommendation.KEEP: Phrase("Keep", "Conservar"),
}


def band(status: PackStatus) -> str:
    if status.soh_low is None or status.soh_high is None:
        return ""
    return f"{status.soh_low * 100:.0f}\u2013{status.soh_high * 100:.0f}"


def energy(wh: float | None) -> str:
    if wh is None:
        return NOT_KNOWN
    return f"{number(wh)} Wh" if wh < 1000 else f"{number(wh / 1000, int(wh < 100_000))} kWh"


def action(recommendation: str, lang: Language = Language.EN) -> str:
    return lang.say(*ACTIONS[Recommendation(recommendation)])


def needs_attention(status: PackStatus) -> bool:
    is_fine = status.recommendation in (Recommendation.KEEP, Recommendation.UNKNOWN)
    return bool(status.alarms) or not is_fine


def alarms(status: PackStatus, lang: Language = Language.EN) -> str:
    names = alarm_names(status.alarms, lang)
    return lang.say(
        f"Alarms at its last report: {names}.", f"Alarmas en su último informe: {names}."
    ) * bool(names)


def by_urgency(statuses: list[PackStatus]) -> list[PackStatus]:
    return sorted(
        statuses, key=lambda s: (bool(rank := urgency(Cause(s.cause))), not s.alarms, rank)
    )
