"""Numbers as people write them."""

import math
import re
from collections.abc import Iterable
from enum import StrEnum

_BLANKS = frozenset({"", "-", "--", "—", "–", "na", "n/a", "#n/a", "n/d", "nan", "null", "none"})  # noqa: RUF001
_TIDY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2019": " ", "'": " "})
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_HAS_DECIMAL = re.compile(r"[-+]?[\d., ]*([.,])\d+([eE][-+]?\d+)?")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, ]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. ]\d{3})+(,\d*)?"),
}


class Exact(str):
    """A number from a workbook, which has a decimal point whatever the cells of text have."""

    __slots__ = ()


class DecimalMark(StrEnum):
    POINT = "point"
    COMMA = "comma"


def find_decimal_mark(cells: Iterable[str], delimiter: str) -> DecimalMark | None:
    """The mark that these cells use, or None where `1,234` could be read either way."""
    votes = {".": 0, ",": 0}
    doubtful = set()
    for cell in cells:
        text = cell.translate(_TIDY).strip()
        if not isinstance(cell, Exact) and (match := _HAS_DECIMAL.fullmatch(text)):
            mark = match[1]
            if _THOUSANDS.fullmatch(text):
                doubtful.add(mark)
            elif text.count(mark) == 1:
                votes[mark] += 1
    if votes["."] or votes[","]:
        return DecimalMark.COMMA if votes[","] > votes["."] else DecimalMark.POINT
    if "," not in doubtful:
        return DecimalMark.POINT
    return DecimalMark.COMMA if delimiter == ";" and "." not in doubtful else None


def is_blank(cell: str) -> bool:
    return cell.strip().lower() in _BLANKS


def parse_number(cell: str, mark: DecimalMark) -> float:
    """NaN for a blank. Raises ValueError for anything that is not one finite number."""
    if mark is DecimalMark.POINT or isinstance(cell, Exact):
        try:
            value = float(cell)
        except ValueError:
            pass
        else:
            if math.isfinite(value) and "_" not in cell:
                return value
    text = cell.translate(_TIDY).strip()
    if text.startswith('="') and text.endswith('"'):  # how spreadsheets protect a number as text
        text = text[2:-1]
    if is_blank(text):
        return math.nan
    decimal, grouping = (".", ",") if mark is DecimalMark.POINT else (",", ".")
    if _GROUPED[decimal].fullmatch(text):
        text = text.replace(grouping, "").replace(" ", "")
    if "e" in text.lower():  # a number with an exponent is never grouped
        text = text.replace(grouping, decimal)
    if grouping in text:
        raise ValueError(f"{cell!r} does not use this file's decimal {mark}")
    try:
        value = float(text.replace(decimal, "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or "_" in text:
        raise ValueError(f"{cell[:40]!r} is not a number")
    return value
