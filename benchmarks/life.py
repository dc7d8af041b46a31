"""Cycle life from the first 80 cycles: `python -m benchmarks.life`.

Ten-fold cross-validation by cell, three times over. The baseline is ridge regression on the same
features and folds.
"""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import RepeatedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks import DATA
from benchmarks.targets import Targets
from packlife_cloud.early_life.model import predict, train
from packlife_cloud.early_life.records import read_capacities, read_curves, read_lives

_EARLY_CYCLES, _SEED = 80, 2026
SETS = (
    ("ageing-lfp-severson", "cycle_life", 9.5),
    ("ageing-nmc-second-life", "cycles_to_1p2_ah", 22),
)


def cross_validate(folder: str, column: str, folds: int = 10, repeats: int = 3) -> list[float]:
    """In per cent: the mean error, the baseline's, and the share of the bands that hold."""
    capacities = read_capacities(DATA / folder / "capacity.csv.gz")
    lives = read_lives(DATA / folder / "cells.csv", column)
    path = DATA / folder / "early_discharge_curves.csv.gz"
    curves = read_curves(path) if path.exists() else None
    cells, scores = np.array(sorted(lives)), []
    for seen, unseen in RepeatedKFold(n_splits=folds, n_repeats=repeats, random_state=_SEED).split(
        cells
    ):
        model = train(
            {cell: capacities[cell] for cell in cells[seen]}, lives, _EARLY_CYCLES, curves
        )
        described = (model.recipe.describe(capacities[c], (curves or {}).get(c)) for c in cells)
        rows = np.array([np.concatenate(list(found.values())) for found in described])
        ridge = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-2, 3, 20)))
        ridge.fit(rows[seen], np.log([lives[cell] for cell in cells[seen]]))
        found = predict(model, {cell: capacities[cell] for cell in cells[unseen]}, curves)
        for one, plain in zip(found, np.exp(ridge.predict(rows[unseen])), strict=True):
            life, (likely, low, high) = lives[one.cell], np.array(one[1:4], dtype=float)
            scores.append((abs(likely / life - 1), abs(plain / life - 1), low <= life <= high))
    return list(100 * np.mean(scores, axis=0))


def main() -> None:
    targets = Targets()
    with ProcessPoolExecutor() as pool:
        results = pool.map(cross_validate, [s[0] for s in SETS], [s[1] for s in SETS])
    for (folder, _, target), (error, baseline, held) in zip(SETS, results, strict=True):
        targets.show(f"{folder}: mean error, %", error, target, f"ridge {baseline:.1f}")
        targets.show("  bands that hold, %", held, 85, at_least=True)
        targets.show("  and are no wider than need be", held, 95)
    targets.exit()


if __name__ == "__main__":
    main()
