"""The units that a header may name, as `plain_name` spells them."""

import re
from collections.abc import Mapping

Units = Mapping[str, tuple[float, float]]
"""For each spelling of a unit, the scale and offset that give packlife's own. "" is for none."""

PLAIN: Units = {"": (1, 0)}
VOLTS: Units = {"": (1, 0), "v": (1, 0), "volts": (1, 0), "voltios": (1, 0), "mv": (0.001, 0)}
AMPS: Units = {"": (1, 0), "a": (1, 0), "amps": (1, 0), "amperios": (1, 0), "ma": (0.001, 0)}
AMP_HOURS: Units = {"": (1, 0), "ah": (1, 0), "mah": (0.001, 0)}
WATT_HOURS: Units = {"": (1, 0), "wh": (1, 0), "mwh": (0.001, 0), "kwh": (1000, 0)}
OHMS: Units = {"": (1, 0), "ohm": (1, 0), "ohms": (1, 0), "mohm": (0.001, 0)}
HERTZ: Units = {"": (1, 0), "hz": (1, 0), "khz": (1000, 0)}
FRACTION: Units = {"": (1, 0), "pct": (0.01, 0)}
DEGREES: Units = {
    **dict.fromkeys(("", "c", "degc"), (1, 0)),
    **dict.fromkeys(("f", "degf"), (5 / 9, -160 / 9)),
    "k": (1, -273.15),
}
SECONDS: Units = {
    **dict.fromkeys(("s", "sec", "secs", "seconds", "seg", "segundos"), (1, 0)),
    **dict.fromkeys(("min", "minutes", "minutos"), (60, 0)),
    **dict.fromkeys(("h", "hr", "hours", "horas"), (3600, 0)),
    "ms": (0.001, 0),
}
NAMES = (
    "(?:(?:cell|module|celda|modulo)(?:_(?:id|name|no|number|serial))?"
    "|serial(?:_no|_number)?|s_?n|(?:(?:numero|num|no|n)_(?:de_)?)?serie)"
)
"""The headers of a column that names cells or modules."""


def match_header(name: str, stem: str, units: Units) -> tuple[int | None, float, float] | None:
    """If a plain name is this stem and one of these units: its number, if any, scale and offset."""
    spellings = "|".join(filter(None, units)) or "(?!)"
    match = re.fullmatch(f"(?:{stem})(?:_(?P<unit>{spellings}))?", name)
    if match is None or (unit := match["unit"] or "") not in units:
        return None
    number = match.groupdict().get("number")
    return int(number[:9]) if number else None, *units[unit]
