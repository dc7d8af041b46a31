"""Recognises the columns of a log by their headers, in English or Spanish."""

import re
from dataclasses import dataclass, field

from packlife_shared.tables.table import plain_name
from packlife_shared.tables.units import (
    AMPS,
    DEGREES,
    FRACTION,
    PLAIN,
    SECONDS,
    VOLTS,
    Units,
    match_header,
)

_PLACE = "(?:(?:pack|battery)_)?"

# In order of precedence: a header is the first of these that it fits.
_QUANTITIES: tuple[tuple[str, str, Units], ...] = (
    ("time_s", "(?:(?:elapsed|test|total)_)?(?:time|tiempo|t)", SECONDS),
    ("current_a", f"{_PLACE}(?:current|corriente)", AMPS),
    ("voltage_v", f"{_PLACE}(?:voltage|voltaje|tension)", VOLTS),
    ("cell_v", r"(?:cell|block|module|celda|bloque|modulo)_?(?P<number>\d+)(?:_voltage)?", VOLTS),
    (
        "ambient_c",
        "ambient(?:_temp(?:erature)?)?|(?:temperatura_)?ambiente|chamber|intake_air",
        DEGREES,
    ),
    ("temperatures_c", rf"{_PLACE}temp(?:eratur[ea])?(?:_?\d+|_[a-z]{{3,}})??", DEGREES),
    ("bms_soc", "bms_soc", FRACTION),
    ("charge_ah", "charge", {"ah": (1, 0), "mah": (0.001, 0)}),
    ("grid_present", "grid_present", PLAIN),
)
_TIMESTAMP = re.compile(r"(time_?stamp|date_?time|fecha_(y_)?hora|epoch)(_(utc|local|s|ms))?")
_DATE = re.compile(r"(date|fecha)(_utc|_local)?")
_TIME_OF_DAY = re.compile(r"(time|hora)(_utc|_local)?")
LISTS = ("cell_v", "temperatures_c")


@dataclass(frozen=True)
class Source:
    """Where a quantity is, and how to convert it."""

    column: int
    scale: float
    offset: float
    number: int | None = None


@dataclass
class LogColumns:
    timestamp: list[int] = field(default_factory=list)
    """One column, or a date and a time of day."""
    in_utc: bool = False
    sources: dict[str, list[Source]] = field(default_factory=dict)

    def what_is_missing(self) -> str | None:
        needs = {
            "a timestamp or time_s": self.timestamp or "time_s" in self.sources,
            "current_a": "current_a" in self.sources,
            "voltage_v or cell voltages (cell1_v ...)": {"voltage_v", "cell_v"} & set(self.sources),
        }
        missing = [name for name, found in needs.items() if not found]
        return f"a log needs {', and '.join(missing)}" if missing else None


def recognise(header: list[str]) -> LogColumns:
    names = [plain_name(cell) for cell in header]
    found = LogColumns()
    for column, name in enumerate(names):
        for quantity, stem, units in _QUANTITIES:
            if match := match_header(name, stem, units):
                number, scale, offset = match
                found.sources.setdefault(quantity, []).append(Source(column, scale, offset, number))
                break

    def first(pattern: re.Pattern[str]) -> list[int]:
        matching = [column for column, name in enumerate(names) if pattern.fullmatch(name)]
        return sorted(matching, key=lambda column: not names[column].endswith("_utc"))[:1]

    found.timestamp = first(_TIMESTAMP) or first(_DATE) + first(_TIME_OF_DAY)
    found.in_utc = any(names[column].endswith("_utc") for column in found.timestamp)
    return found
