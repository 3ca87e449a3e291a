"""How often the 95% intervals cover the true mean, and what each move and the sparse prior add.

It writes the tables that doc/benchmarks.rst includes.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from bart.problems import FUNCTIONS, friedman, sample
from bart.timing import seconds
from output import RESULTS, machine, table, write

from bartborrow import BARTRegressor
from bartborrow.bart import _chain
from bartborrow.bart._chain import BURNING, SAMPLING, Moves

# Rows, and the number of data sets.
SIZES = {1000: 10, 10_000: 4, 100_000: 1}
# Births and deaths alone, with half a birth a visit: the work of the textbook sampler.
PLAIN = Moves(birth=0.5, shift=0.0)
# The moves in burn-in and after it, and the number of chains.
SAMPLERS = {
    "Default": (BURNING, SAMPLING, 4),
    "No shifts": (BURNING, PLAIN, 4),
    "Shifts in burn-in too": (Moves(0.8, 0.2), SAMPLING, 4),
    "Half the births, no shifts": (PLAIN, PLAIN, 4),
    "The same, five chains": (PLAIN, PLAIN, 5),
}


def scores(name: str, n_rows: int, n_sets: int, **settings: Any) -> list[float]:
    """The mean RMSE, coverage in percent and seconds, at 1,000 new rows."""
    results = []
    for seed in range(n_sets):
        model = BARTRegressor(random_state=seed, **settings)
        time = seconds(partial(model.fit, *sample(n_rows, seed, FUNCTIONS[name])))
        new = sample(1000, 1000 + seed)[0]
        truth, (low, high) = FUNCTIONS[name](new), model.predict_interval(new).T
        rmse = np.sqrt(np.mean((model.predict(new) - truth) ** 2))
        results.append([rmse, 100 * np.mean((low <= truth) & (truth <= high)), time])
    return np.mean(results, axis=0).tolist()


def cells(results: list[list[float]]) -> list[str]:
    time = np.mean([result[2] for result in results])
    return [*(f"{coverage:.1f}% ({rmse:.3f})" for rmse, coverage, _ in results), f"{time:.1f}"]


def sampler_table() -> str:
    lines = []
    for label, (burning, sampling, n_chains) in SAMPLERS.items():
        with mock.patch.multiple(_chain, BURNING=burning, SAMPLING=sampling):
            results = [scores(name, 10_000, 4, n_chains=n_chains) for name in FUNCTIONS]
        lines.append([label, *cells(results)])
    return table(["Sampler", *FUNCTIONS, "Seconds"], lines)


def sparse_table(n_sets: int = 10) -> str:
    lines = []
    for sparse in (False, True):
        results = []
        for seed in range(n_sets):
            model = BARTRegressor(sparse=sparse, random_state=seed)
            shares = model.fit(*sample(500, seed, n_columns=500)).feature_importances_
            new = sample(1000, 1000 + seed, n_columns=500)[0]
            rmse = np.sqrt(np.mean((model.predict(new) - friedman(new)) ** 2))
            results.append([shares[:5].min() > shares[5:].max(), shares[:5].sum(), rmse])
        found, share, rmse = np.mean(results, axis=0)
        lines.append(
            [str(sparse), f"{found * n_sets:.0f} of {n_sets}", f"{share:.0%}", f"{rmse:.2f}"]
        )
    return table(["``sparse``", "The five rank first", "Their share of splits", "RMSE"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=RESULTS, help="where the tables go")
    output = parser.parse_args().output
    lines = [
        [f"{n_rows:,}", str(n_sets), *cells([scores(name, n_rows, n_sets) for name in FUNCTIONS])]
        for n_rows, n_sets in SIZES.items()
    ]
    header = ["Rows", "Data sets", *FUNCTIONS, "Seconds"]
    write(output / "bart_calibration.inc", table(header, lines), f"{machine()}.")
    write(output / "bart_moves.inc", sampler_table())
    write(output / "bart_sparse.inc", sparse_table())


if __name__ == "__main__":
    main()
