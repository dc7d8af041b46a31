"""The report's plots, each an SVG in a data URL."""

import base64
import io
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import tzinfo
from itertools import pairwise
from statistics import median

import matplotlib
import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from packlife_cloud.store.fleet import ChargePoint

_INK, _BLUE, _RED, _GREY = "#3d4752", "#1f6aa5", "#b3372f", "#a9b4bf"
_SMALL, _WIDE = (3.4, 2.2), (10.4, 2.2)
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "packlife",
    "font.family": "sans-serif",
    "font.size": 9,
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": _GREY,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "grid.color": "#e6eaee",
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.color", "ytick.color"), _INK),
}
_drawing = threading.Lock()
"""matplotlib's settings are global, and the web server draws from several threads."""


@dataclass
class _Canvas:
    axes: Axes
    url: str = ""


@contextmanager
def _canvas(size_in: tuple[float, float]) -> Iterator[_Canvas]:
    with _drawing, matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure(size_in, layout="constrained")
        canvas = _Canvas(figure.add_subplot())
        yield canvas
        svg = io.BytesIO()
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
        canvas.url = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def _date_axis(axes: Axes, zone: tzinfo, most_ticks: int) -> None:
    locator = dates.AutoDateLocator(zone, minticks=2, maxticks=most_ticks)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))  # type: ignore[no-untyped-call]


def charge(history: Sequence[ChargePoint], zone: tzinfo, *, wide: bool) -> str:
    """The line breaks where there is no data."""
    steps = [later.time - point.time for point, later in pairwise(history)]
    longest_step = max(3 * median(s.total_seconds() for s in steps), 60) if steps else 0
    times, socs = [history[0].time], [history[0].soc * 100]
    for step, point in zip(steps, history[1:], strict=True):
        if step.total_seconds() > longest_step:
            times.append(point.time)
            socs.append(np.nan)
        times.append(point.time)
        socs.append(point.soc * 100)
    with _canvas(_WIDE if wide else _SMALL) as canvas:
        axes = canvas.axes
        axes.plot(np.array(times), socs, color=_BLUE, linewidth=1.2, marker="" if steps else "o")
        axes.set(ylim=(0, 102), ylabel="State of charge (%)")
        axes.margins(x=0.005)
        _date_axis(axes, zone, 14 if wide else 5)
    return canvas.url


def cells(sag_v: Sequence[float | None], weakest: int | None, called: str) -> str:
    numbers = range(1, len(sag_v) + 1)
    heights_mv = [np.nan if volts is None else -1000 * volts for volts in sag_v]
    with _canvas(_SMALL) as canvas:
        axes = canvas.axes
        axes.bar(numbers, heights_mv, color=[_RED if n == weakest else _GREY for n in numbers])
        axes.axhline(0, color=_INK, linewidth=0.6)
        # A floor on the scale keeps a few millivolts from looking like a fault.
        low_mv, high_mv = axes.get_ylim()
        axes.set(
            xlim=(0.3, len(sag_v) + 0.7),
            ylim=(min(low_mv, -25), max(high_mv, 25)),
            xlabel=called.capitalize(),
            ylabel="From the median (mV)",
        )
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    return canvas.url
