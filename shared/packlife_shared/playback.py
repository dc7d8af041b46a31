"""Plays a log through the monitor, for a replay and an import alike."""

import hashlib
import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC
from itertools import islice
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from packlife_shared.errors import InputError
from packlife_shared.monitor import Memory, Monitor, Site
from packlife_shared.pack import Layout
from packlife_shared.records import Batch, ClockQuality, Event, Kind, Sample
from packlife_shared.tables.direction import check_direction
from packlife_shared.tables.log import Floats, Integers, Log, Values, read_log
from packlife_shared.tables.options import TableOptions
from packlife_shared.tables.times import parse_time_ms
from packlife_shared.wire.batches import EARLIEST_MS, MAX_AHEAD_MS

logger = logging.getLogger(__name__)

LONGEST_STEP_S = 3600.0
"""Loggers that keep a snapshot every quarter of an hour are common. An hour's silence is a gap."""

StartOption = Annotated[
    str | None,
    typer.Option(metavar="TIME", help="When a log with only time_s began. Default: it ends now."),
]


@dataclass(frozen=True)
class Playback:
    """A log that fits its pack, placed in time."""

    log: Log
    layout: Layout
    start_ms: int | None
    """From --start, for a log with no dates."""

    @property
    def clock(self) -> ClockQuality:
        placed = self.log.dated or self.start_ms is not None
        return ClockQuality.LOGGED if placed else ClockQuality.ESTIMATED

    def stream(self, kind: Kind) -> int:
        """Named after the content, so that the same rows are the same records wherever played."""
        seed = self.log.fingerprint + f"{kind}{self.start_ms}".encode()
        return int.from_bytes(hashlib.sha256(seed).digest()[:8]) >> 1

    def times_ms(self, now_ms: int) -> Integers:
        log = self.log
        if log.dated:
            times_ms = log.stated_ms
        elif self.start_ms is None:
            times_ms = log.monotonic_ms + (now_ms - int(log.monotonic_ms[-1]))
        else:
            times_ms = log.monotonic_ms + self.start_ms
        latest_ms = time.time() * 1000 + MAX_AHEAD_MS
        for wrong, cause in (
            (times_ms < EARLIEST_MS, "before the year 2000"),
            (times_ms > latest_ms, "more than a day in the future"),
        ):
            if wrong.any():
                raise InputError(f"{log.path}: data row {wrong.argmax() + 1} falls {cause}")
        return times_ms

    def play(
        self, times_ms: Integers, site: Site | None = None, memory: Memory | None = None
    ) -> Iterator[tuple[Sample, list[Event]]]:
        """For each row, its sample and the alarms that it raised or cleared."""
        monitor = Monitor(self.layout, LONGEST_STEP_S, site, memory)
        for row, reading in enumerate(self.log.readings()):
            monotonic_ms = int(self.log.monotonic_ms[row])
            monitor.observe(reading, monotonic_ms)
            offset_ms = int(times_ms[row]) - monotonic_ms
            events = monitor.take_events(offset_ms)
            if row == 0 and not events:
                events = [
                    Event(monotonic_ms + offset_ms, monotonic_ms, "alarms", monitor.standing())
                ]
            yield monitor.take_sample(offset_ms), events

    def batches(
        self, times_ms: Integers, rows_each: int, site: Site | None = None
    ) -> Iterator[tuple[Batch, Batch]]:
        """The samples of so many rows at a time, and their events, which may be none."""
        played = self.play(times_ms, site)
        boot, next_seq = self.stream(Kind.SAMPLES), dict.fromkeys(Kind, 0)

        def batch(kind: Kind, records: tuple[Sample | Event, ...]) -> Batch:
            first_seq, next_seq[kind] = next_seq[kind], next_seq[kind] + len(records)
            return Batch(kind, self.stream(kind), first_seq, boot, self.clock, records)

        while rows := list(islice(played, rows_each)):
            yield (
                batch(Kind.SAMPLES, tuple(sample for sample, _ in rows)),
                batch(Kind.EVENTS, tuple(event for _, events in rows for event in events)),
            )


def open_playback(path: Path, layout: Layout, options: TableOptions, start: str | None) -> Playback:
    try:
        start_ms = parse_time_ms(start, options.zone or UTC, options.date_order) if start else None
    except (ValueError, OverflowError) as error:
        raise InputError(f"--start: {error}") from None
    log = read_log(path, options)
    excerpt = log.excerpt()
    _check_voltages(path, excerpt, layout)
    _check_current(path, excerpt, layout, options.invert_current)
    if log.dated and start_ms is not None:
        logger.warning("%s has its own dates, so --start is not used", path)
        start_ms = None
    return Playback(log, layout, start_ms)


def _typical(values: Floats | None) -> float | None:
    if values is None:
        return None
    thinned = values[:: max(1, len(values) // 10_000)]
    known = np.abs(thinned[np.isfinite(thinned) & (thinned != 0)])
    return float(np.median(known)) if known.size else None


def _check_voltages(path: Path, values: Values, layout: Layout) -> None:
    """A wrong --series or --profile would give confident nonsense, so it is refused."""
    profile = layout.profile
    low_v, high_v = 0.9 * profile.limits.min_v, 1.05 * profile.limits.max_v
    each = f"one {profile.name} {profile.unit.called} has {low_v:.1f} to {high_v:.1f} V"
    pack_v = _typical(values.get("voltage_v"))
    if pack_v is not None and not low_v <= pack_v / layout.series <= high_v:
        raise InputError(
            f"{path}: the pack's {pack_v:.4g} V does not fit {layout.series} in series, as "
            f"{each}; check --series and --profile, or give the unit with "
            "--map voltage_mv=HEADER"
        )
    tap_v = _typical(values.get("cell_v"))
    if tap_v is not None:
        taps = values["cell_v"].shape[1]
        if taps > layout.series * layout.strings:
            raise InputError(
                f"{path}: {taps} cell voltages are too many for {layout.series} in series and "
                f"{layout.strings} in parallel; check --series and --strings"
            )
        if not low_v <= tap_v / layout.units_per_tap(taps, tap_v) <= high_v:
            raise InputError(
                f"{path}: {taps} cell voltages of about {tap_v:.4g} V do not fit "
                f"{layout.series} in series, as {each}; check --series and --profile, or give "
                "the unit with --map 'cell#_mv=HEADER#'"
            )


def _check_current(path: Path, values: Values, layout: Layout, inverted: bool) -> None:
    typical_a = _typical(values["current_a"])
    if typical_a is not None and typical_a > 50 * layout.capacity_ah:
        raise InputError(
            f"{path}: a typical current of {typical_a:.4g} A is impossible for "
            f"{layout.capacity_ah:g} Ah; check --capacity-ah, or give the unit with "
            "--map current_ma=HEADER"
        )
    name = "voltage_v" if _typical(values.get("voltage_v")) else "cell_v"
    if name not in values:
        return
    least_step_a = layout.capacity_ah / 50
    check_direction(path, values["current_a"][:, 0], values[name][:, 0], least_step_a, inverted)
