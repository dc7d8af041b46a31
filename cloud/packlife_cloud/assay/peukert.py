"""The extended Peukert law (Li, Smotkin et al.): a fast discharge, projected to a slow one."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from pydantic import PositiveFloat, ValidationError

from packlife_cloud.assay.discharges import Discharge
from packlife_cloud.assay.grades import Grade, Grading
from packlife_shared.errors import InputError
from packlife_shared.estimators.circuit import Floats
from packlife_shared.pack import Layout
from packlife_shared.profiles.model import Peukert
from packlife_shared.toml_files import Section

_SAME_CURRENT = 1.05
_HIGHEST_ORDER = 3
_BELIEVABLE_SOH = 1.3


class Calibration(Section):
    format: Literal[1] = 1
    kind: Literal["peukert"] = "peukert"
    profile: str
    cutoff_v: PositiveFloat
    law: Peukert


class Projection(NamedTuple):
    module: str
    current_a: float | None = None
    capacity_ah: float | None = None
    energy_wh: float | None = None
    projected_capacity_ah: float | None = None
    projected_energy_wh: float | None = None
    soh: float | None = None
    grade: Grade | None = None
    note: str | None = None


def fit_law(references: Sequence[Discharge], reference_a: float) -> Peukert:
    """Capacity is a cubic in the root of the current, or lower with fewer than four currents."""
    for one in references:
        if one.fault:
            raise InputError(f"{one.path}: {one.module} at {one.current_a:.3g} A: {one.fault}")
    amps = np.array([one.current_a for one in references])
    order = np.argsort(amps)
    levels = np.zeros(len(amps), int)
    levels[order[1:]] = np.cumsum(amps[order[1:]] > _SAME_CURRENT * amps[order[:-1]])
    if not levels.any():
        raise InputError(f"{references[0].path}: a calibration needs at least two currents")
    modules = np.unique([one.module for one in references], return_inverse=True)[1]
    log_ah = _as_of_one_module(np.log([one.capacity_ah for one in references]), levels, modules)
    volts = _as_of_one_module(np.array([one.mean_voltage_v for one in references]), levels, modules)
    for degree in range(min(_HIGHEST_ORDER, levels.max()), 0, -1):
        try:
            return Peukert(
                source=f"{len(amps)} discharges at {levels.max() + 1} currents.",
                capacity_ah=np.polyfit(np.sqrt(amps), np.exp(log_ah), degree)[::-1].tolist(),
                mean_voltage_v=np.polyfit(amps, volts, 1)[::-1].tolist(),
                reference_a=reference_a,
                lowest_a=amps.min(),
                highest_a=amps.max(),
            )
        except ValidationError:
            continue  # it swings below zero between the currents
    raise InputError(f"{references[0].path}: these discharges give nothing at {reference_a:g} A")


def _as_of_one_module(values: Floats, levels: np.ndarray, modules: np.ndarray) -> Floats:
    """Takes out each module's own offset, as far as a current that it shares with others shows."""
    by_level, by_module = np.eye(levels.max() + 1)[levels], np.eye(modules.max() + 1)[modules]
    design = np.hstack((by_level, by_module))
    pull = np.diag([0] * by_level.shape[1] + [1e-6] * by_module.shape[1])
    solved = np.linalg.solve(design.T @ design + pull, design.T @ values)
    return np.asarray(values - by_module @ solved[by_level.shape[1] :])


def capacity_at(law: Peukert, current_a: float) -> float:
    """Beyond its currents a cubic bends any way, so its tangent is followed there."""
    curve, edge = (
        Polynomial(law.capacity_ah),
        min(max(current_a, law.lowest_a), law.highest_a) ** 0.5,
    )
    return float(curve(edge) + curve.deriv()(edge) * (math.sqrt(current_a) - edge))


def project(discharge: Discharge, law: Peukert, to_a: float) -> tuple[float, float]:
    """Capacity and mean voltage. A module's curve is the law's, scaled to pass through its own."""
    from_a = discharge.current_a
    share = capacity_at(law, to_a) / max(capacity_at(law, from_a), 1e-9)
    rise_v = law.mean_voltage_at(to_a) - law.mean_voltage_at(from_a)
    return discharge.capacity_ah * share, discharge.mean_voltage_v + rise_v


def grade_module(
    module: str, discharges: Sequence[Discharge], law: Peukert, to_a: float, layout: Layout
) -> Projection:
    """By its last whole discharge."""
    if not discharges:
        return Projection(module, note="it has no discharge that began above the cut-off")
    whole = [one for one in discharges if not one.fault]
    if not whole:
        return Projection(module, round(discharges[-1].current_a, 3), note=discharges[-1].fault)
    last, grading = whole[-1], Grading.of(layout.profile)
    measured = Projection(
        module, round(last.current_a, 4), round(last.capacity_ah, 4), round(last.energy_wh, 4)
    )
    capacity_ah, mean_v = project(last, law, to_a)
    soh = capacity_ah / layout.capacity_ah
    if not 0 < soh <= _BELIEVABLE_SOH or mean_v <= 0:
        note = f"it projects to {soh:.0%} of new; check --capacity-ah and the calibration"
        return measured._replace(note=note)
    outside = [
        f"{current_a:.3g} A"
        for current_a in (last.current_a, to_a)
        if not law.lowest_a / _SAME_CURRENT <= current_a <= law.highest_a * _SAME_CURRENT
    ]
    span = f"{law.lowest_a:.3g} to {law.highest_a:.3g} A"
    return measured._replace(
        projected_capacity_ah=round(capacity_ah, 4),
        projected_energy_wh=round(capacity_ah * mean_v * layout.series, 3),
        soh=round(soh, 4),
        grade=grading.grade(round(capacity_ah * mean_v, 3) if grading.in_wh else soh),
        note=f"extrapolated: {outside[0]} is outside the law's {span}" if outside else None,
    )
