"""Finds the header, the delimiter and the decimal mark of a table, and yields its rows."""

import csv
import logging
import math
import re
import unicodedata
from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from packlife_shared.errors import InputError
from packlife_shared.tables.numbers import DecimalMark, find_decimal_mark, parse_number
from packlife_shared.tables.text import read_lines

log = logging.getLogger(__name__)

MAX_LINES = 20_000_000
_LINES_ABOVE_HEADER = 100
_ROWS_SURVEYED = 2000
FOOTER_LINES = 20
_DELIMITERS = ",;\t|"
_UNITS = {
    *("", "s", "ms", "min", "h", "utc", "v", "mv", "a", "ma", "ah", "mah", "w", "kw", "wh", "kwh"),
    *("c", "degc", "f", "degf", "k", "ohm", "pct"),
}
_STARTS_WITH_A_WORD = re.compile(r"\W*[^\W\d]|\W+$")

Row = tuple[int, list[str]]
"""A line number and its cells."""


def plain_name(header: str) -> str:
    """A header in lower case with no accents, and `_` for every run of spaces or signs."""
    text = unicodedata.normalize("NFKD", header.replace("%", " pct ").replace("º", "°")).lower()
    text = "".join(letter for letter in text if not unicodedata.combining(letter))
    return re.sub(r"[\W_]+", "_", text).strip("_")


@dataclass
class Table:
    path: Path
    header: list[str]
    rows: Iterator[Row]
    """Every row is as wide as the header. Empty rows, repeated headers and a footer are gone."""
    delimiter: str

    def fault(self, line: int, column: int, cause: object) -> InputError:
        return InputError(f"{self.path}, line {line}, column {self.header[column]!r}: {cause}")

    def decimal_mark(self, columns: Sequence[int], given: DecimalMark | None) -> DecimalMark:
        """The given mark, or the one that the first rows show, in these columns if they can."""
        if given:
            return given
        first_rows = list(islice(self.rows, _ROWS_SURVEYED))
        self.rows = chain(first_rows, self.rows)
        wanted = (row[column] for _, row in first_rows for column in columns)
        mark = find_decimal_mark(wanted, self.delimiter) or find_decimal_mark(
            (cell for _, row in first_rows for cell in row), self.delimiter
        )
        if mark is None:
            raise InputError(
                f"{self.path}: in a number such as 1,234 the comma may be a decimal mark or not; "
                "say which with --decimal comma or --decimal point"
            )
        return mark


def open_table(path: Path, what_is_missing: Callable[[list[str]], str | None]) -> Table:
    """The header is the first line of which `what_is_missing` has nothing to say."""
    lines = read_lines(path)
    top = list(islice(lines, _LINES_ABOVE_HEADER))
    widest: list[str] = []
    for index, line in enumerate(top):
        delimiter = max(_DELIMITERS, key=lambda candidate: len(_cells(line, candidate)))
        header = _cells(line, delimiter)
        if len(header) == 1:
            delimiter = "\t"  # one column: its commas belong to its numbers
        if any(header) and what_is_missing(header) is None:
            if with_units := _with_units(
                header, _cells("".join(top[index + 1 : index + 2]), delimiter)
            ):
                header, index = with_units, index + 1
            rows = _read_rows(path, chain(top[index + 1 :], lines), delimiter, index + 1)
            return Table(path, header, _data_rows(path, header, rows), delimiter)
        widest = max(widest, header, key=lambda cells: sum(map(bool, cells)))
    if not any(widest):
        raise InputError(f"{path}: the file is empty")
    found = ", ".join(repr(name[:30]) for name in widest[:12]) + (" ..." * (len(widest) > 12))
    raise InputError(f"{path}: {what_is_missing(widest)}; the columns are {found}")


def read_column(path: Path, name: str, decimal: DecimalMark | None = None) -> "array[float]":
    """The numbers in one column, without its blanks."""

    def find(header: list[str]) -> list[int]:
        exact = [n for n, cell in enumerate(header) if cell == name]
        alike = [n for n, cell in enumerate(header) if plain_name(cell) == plain_name(name)]
        return (
            exact or alike or [n for n, cell in enumerate(header) if cell.startswith(f"{name} (")]
        )

    table = open_table(path, lambda header: None if find(header) else f"no column {name!r}")
    column, *others = find(table.header)
    if others:
        raise InputError(f"{path}: more than one column is called {name!r}")
    mark = table.decimal_mark([column], decimal)
    values = array("d")
    for line, row in table.rows:
        try:
            value = parse_number(row[column], mark)
        except ValueError as error:
            raise table.fault(line, column, error) from None
        if not math.isnan(value):
            values.append(value)
    if not values:
        raise InputError(f"{path}: column {name!r} has no numbers")
    return values


def _with_units(header: list[str], below: list[str]) -> list[str] | None:
    """The header joined with the line below it, if that line holds nothing but units."""
    units = [plain_name(cell) for cell in below]
    if not any(units) or not set(units) <= _UNITS:
        return None
    return [
        name if not unit or plain_name(name).endswith(f"_{unit}") else f"{name} ({unit})"
        for name, unit in zip(header, [*units, *[""] * len(header)], strict=False)
    ]


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _read_rows(path: Path, lines: Iterator[str], delimiter: str, above: int) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for cells in reader:
            if reader.line_num > MAX_LINES:
                raise InputError(f"{path}: over the limit of {MAX_LINES} lines; split it")
            if any(map(str.strip, cells)):
                yield above + reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {above + reader.line_num}: {error}") from error


def _data_rows(path: Path, header: list[str], rows: Iterator[Row]) -> Iterator[Row]:
    width = len(header)
    worded: list[Row] = []
    starts_with_numbers = False
    for line, cells in rows:
        first = cells[0].strip()
        if first.startswith("#") and first.lower() != "#n/a":
            continue
        if first == header[0] and [cell.strip() for cell in cells] == header:
            continue
        if any(map(str.strip, cells[width:])):
            raise InputError(f"{path}, line {line}: {len(cells)} cells under {width} headers")
        row = (line, (cells + [""] * width)[:width] if len(cells) != width else cells)
        # Words under a column of numbers or dates are a footer only if no data follows them.
        if starts_with_numbers and _is_words(first) and len(worded) < FOOTER_LINES:
            worded.append(row)
            continue
        starts_with_numbers = starts_with_numbers or first[:1].isdigit()
        yield from worded
        worded.clear()
        yield row
    if worded:
        log.warning("%s: line %d and below are taken to be a footer", path, worded[0][0])


def _is_words(cell: str) -> bool:
    if not _STARTS_WITH_A_WORD.match(cell):
        return False
    try:
        parse_number(cell, DecimalMark.POINT)
    except ValueError:
        return True
    return False  # a blank, spelt out
