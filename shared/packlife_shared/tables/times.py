"""Dates and times as people write them."""

import re
from collections.abc import Iterable
from datetime import UTC, date, datetime, timedelta, tzinfo
from enum import StrEnum
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from packlife_shared.errors import InputError

_WRITTEN = re.compile(
    r"(?P<a>\d{1,4})[-/. ](?P<b>\d{1,2}|[a-z]{3})[a-z]*[-/. ](?P<c>\d{1,4})"
    r"(?:[t, ]+(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?:(?P<half>[ap])\.?\s?m\.?)?\s*(?P<zone>z|utc|gmt|[-+]\d\d:?\d\d)?)?"
)
_MONTHS = {
    name: number
    for names in (
        "jan feb mar apr may jun jul aug sep oct nov dec",
        "ene feb mar abr may jun jul ago sep oct nov dic",
    )
    for number, name in enumerate(names.split(), start=1)
}


class DateOrder(StrEnum):
    DAY_FIRST = "day-first"
    MONTH_FIRST = "month-first"


def find_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"{name!r} is not a time zone such as America/Puerto_Rico") from None


def find_date_order(cells: Iterable[str]) -> DateOrder | None:
    """The order that the first telling date shows: a 13 or more can only be a day."""
    for cell in cells:
        if not cell.strip():
            continue
        match = _WRITTEN.fullmatch(cell.strip().lower())
        if not match or len(match["a"]) == 4 or not match["b"].isdigit():
            return None
        if int(match["a"]) > 12:
            return DateOrder.DAY_FIRST
        if int(match["b"]) > 12:
            return DateOrder.MONTH_FIRST
    return None


def parse_time_ms(
    cell: str, zone: tzinfo | None, order: DateOrder | None, previous_ms: int | None = None
) -> int:
    """Milliseconds since 1970. Raises ValueError, naming the flag that would settle any doubt."""
    text = cell.strip()
    if re.fullmatch(r"\d{9,10}([.,]\d+)?", text):
        return round(float(text.replace(",", ".")) * 1000)
    if re.fullmatch(r"\d{12,13}", text):
        return int(text)
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        moment = _parse_written(text, order)
    if moment.tzinfo is not None:
        return round(moment.timestamp() * 1000)
    if zone is None:
        raise ValueError(f"{text!r} has no time zone; give one with --timezone, such as UTC")
    first_ms, second_ms = (
        round(moment.replace(tzinfo=zone, fold=fold).timestamp() * 1000) for fold in (0, 1)
    )
    # When summer time ends an hour comes twice, and only the order of the rows tells which it is.
    repeated = previous_ms is not None and first_ms < previous_ms and second_ms > first_ms
    return second_ms if repeated else first_ms


def parse_day(cell: str, order: DateOrder | None) -> date:
    """The date as it is written, whatever its time or zone."""
    try:
        return datetime.fromisoformat(cell.strip()).date()
    except ValueError:
        if not _WRITTEN.fullmatch(cell.strip().lower()):
            raise ValueError(f"{cell[:40]!r} is not a date such as 2026-03-01") from None
        return _parse_written(cell.strip(), order).date()


def _parse_written(text: str, order: DateOrder | None) -> datetime:
    match = _WRITTEN.fullmatch(text.lower())
    if re.fullmatch(r"(\d+:\d\d:)?\d*[.,]?\d+", text):
        raise ValueError(
            f"{text[:40]!r} is not a time with a date; if it is the time since the start, "
            "give its unit with --map time_s=HEADER (or time_ms, time_min, time_h)"
        )
    if not match or not (match["b"].isdigit() or match["b"] in _MONTHS):
        raise ValueError(f"{text[:40]!r} is not a time such as 2026-03-01T14:30:00Z")
    a, b, c = int(match["a"]), _MONTHS.get(match["b"]) or int(match["b"]), int(match["c"])
    if len(match["a"]) == 4:
        year, month, day = a, b, c
    elif order is DateOrder.DAY_FIRST or not match["b"].isdigit():
        year, month, day = c, b, a
    elif order is DateOrder.MONTH_FIRST:
        year, month, day = c, a, b
    else:
        raise ValueError(
            f"{text!r} may have the day or the month first; "
            "say which with --date-order day-first or --date-order month-first"
        )
    hour = int(match["hour"] or 0)
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] == "p" else 0)
    zone: tzinfo | None = None
    if match["zone"]:
        zone = UTC if match["zone"].isalpha() else datetime.strptime(match["zone"], "%z").tzinfo
    year += 2000 if year < 100 else 0
    try:
        moment = datetime(year, month, day, hour, int(match["minute"] or 0), tzinfo=zone)
    except ValueError as error:
        raise ValueError(f"{text!r} is not a real time: {error}") from None
    return moment + timedelta(seconds=float((match["second"] or "0").replace(",", ".")))
