"""A figure with its 90 % band, and robust ways to pool measurements into one."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import BaseModel

from packlife_shared.estimators.circuit import Floats
from packlife_shared.records import Z_90

DAY_MS = 86_400_000
_MAD_TO_SIGMA = 1.48


class Band(BaseModel, frozen=True):
    value: float
    low: float
    high: float

    @classmethod
    def of(cls, value: float, low: float, high: float) -> Self:
        value, low, high = (float(f"{end:.5g}") for end in (value, low, high))
        return cls(value=value, low=low, high=high)

    @classmethod
    def around(
        cls, value: float, sigma: float, least: float = -math.inf, most: float = math.inf
    ) -> Self:
        return cls.of(*(min(most, max(least, value + z * sigma)) for z in (0, -Z_90, Z_90)))

    @classmethod
    def relative(cls, value: float, sigma_down: float, sigma_up: float | None = None) -> Self:
        """The standard deviations are shares of the value."""
        sigma_up = sigma_down if sigma_up is None else sigma_up
        return cls.of(
            value, value * math.exp(-Z_90 * sigma_down), value * math.exp(Z_90 * sigma_up)
        )

    @property
    def sigma(self) -> float:
        return (self.high - self.low) / 2 / Z_90

    def ends(self) -> tuple[float, float, float]:
        return self.value, self.low, self.high


def weighted_median(values: Sequence[float] | Floats, weights: Floats) -> float:
    order = np.argsort(values, kind="stable")
    below = np.cumsum(weights[order]) - weights[order] / 2
    return float(np.interp(weights.sum() / 2, below, np.asarray(values)[order]))


def scatter(deviations: Floats, weights: Floats | None = None) -> float:
    """A standard deviation that a few wild values do not move."""
    weights = np.ones(len(deviations)) if weights is None else weights
    return _MAD_TO_SIGMA * weighted_median(np.abs(deviations), weights)


def nanmedian_of_rows(table: Floats) -> Floats:
    """As numpy's own, which is many times slower on short rows."""
    ordered, known = np.sort(table, axis=1), np.isfinite(table).sum(axis=1)
    rows = np.arange(len(table))
    lower, upper = ordered[rows, np.maximum(known - 1, 0) // 2], ordered[rows, known // 2]
    return np.asarray((lower + upper) / 2)


def listed(values: Floats, places: int = 4) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.round(places).tolist()]
