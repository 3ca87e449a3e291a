"""Cross-validate BARTRegressor, an earlier build and three peers on eight public data sets.

It needs the `bench` extra and the data in BARTBORROW_DATA. bartz takes about 20 minutes, and our
own fits about 7.
"""

import argparse
from importlib.metadata import version
from pathlib import Path

import numpy as np
from bart.builds import process_with, version_in_use
from bart.folds import METHODS, N_FOLDS, OURS, SETS, fold_scores, n_shared_folds
from numpy.typing import NDArray
from output import DATA, RESULTS, machine, table, write

Floats = NDArray[np.float64]

N_SHUFFLES = 6


def scores(method: str, name: str, n_folds: int, saved: Path | None) -> Floats:
    """Each test row's squared error and coverage. The peers' folds are kept in `saved`."""
    folds = []
    for fold in range(n_folds):
        path = saved / f"{method}-{name}-{fold}.npy" if saved and method not in OURS else None
        if path and path.exists():
            folds.append(np.load(path))
            continue
        folds.append(fold_scores(method, name, fold))
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
            np.save(path, folds[-1])
    return np.hstack(folds)


def reshuffled(method: str, name: str) -> Floats:
    """The mean squared error and the coverage in each further shuffle, shape (2, N_SHUFFLES)."""
    found = [
        np.hstack([fold_scores(method, name, fold, 1 + shuffle) for fold in range(N_FOLDS)])
        for shuffle in range(N_SHUFFLES)
    ]
    return np.mean(found, axis=2).T


def shuffles_table(results: dict[str, list[Floats]], earlier: str) -> str:
    lines = [[name, *(cell(sets[i]) for sets in results.values())] for i, name in enumerate(SETS)]
    ratios = [
        np.exp(np.log(np.divide(sets, results[earlier])[:, 0]).mean(axis=0) / 2)
        for sets in results.values()
    ]
    spans = (f"{ratio.mean():.3f} ({ratio.min():.3f} to {ratio.max():.3f})" for ratio in ratios[1:])
    return table(["Data", *results], [*lines, ["Ratio", "", *spans]])


def mean_ratio(ours: list[Floats], theirs: list[Floats]) -> str:
    """The sets' geometric mean of the ratio of RMSEs, with its standard error over test rows."""
    pairs = [(a[0], b[0]) for a, b in zip(ours, theirs, strict=True)]
    ratio = np.exp(np.mean([np.log(a.mean() / b.mean()) / 2 for a, b in pairs]))
    variance = sum(np.var(a / a.mean() - b / b.mean(), ddof=1) / (4 * len(a)) for a, b in pairs)
    return f"{ratio:.3f} ({ratio * np.sqrt(variance) / len(pairs):.3f})"


def in_brackets(coverage: float) -> str:
    return "" if np.isnan(coverage) else f"({100 * coverage:.1f})"


def cell(found: Floats) -> str:
    squared_error, coverage = found.mean(axis=1)
    return f"{np.sqrt(squared_error):#.4g} {in_brackets(coverage)}".strip()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("earlier", type=Path, help="the folder of the earlier build")
    parser.add_argument("--saved", type=Path, help="a folder that keeps the other packages' scores")
    parser.add_argument("--output", type=Path, default=RESULTS, help="where the tables go")
    arguments = parser.parse_args()
    if not (DATA / "regression").is_dir():
        parser.error("set BARTBORROW_DATA to the folder that holds regression/")
    with process_with(arguments.earlier) as process:
        earlier = process.submit(version_in_use).result()
        runs = [process.submit(scores, "Default", name, N_FOLDS, None) for name in SETS]
        whole = {earlier: [run.result() for run in runs]}
        again = {earlier: [process.submit(reshuffled, "Default", name).result() for name in SETS]}
    again |= {method: [reshuffled(method, name) for name in SETS] for method in OURS}
    whole |= {method: [scores(method, name, N_FOLDS, None) for name in SETS] for method in OURS}
    peers = {
        method: [scores(method, name, n_shared_folds(name), arguments.saved) for name in SETS]
        for method in METHODS
        if method not in OURS
    }
    sizes = [found.shape[1] for found in peers["bartz"]]
    shared = {
        method: [found[:, :size] for found, size in zip(sets, sizes, strict=True)]
        for method, sets in (whole | peers).items()
    }
    lines = [
        [name, f"{size:,}", *(cell(sets[i]) for sets in shared.values())]
        for i, (name, size) in enumerate(zip(SETS, sizes, strict=True))
    ]
    covered = (np.mean([found[1].mean() for found in sets]) for sets in shared.values())
    lines.append(["Mean", "", *map(in_brackets, covered)])
    ratios = [
        [
            method,
            *(mean_ratio(shared[method], shared[other]) for other in (earlier, *peers)),
            mean_ratio(whole[method], whole[earlier]),
        ]
        for method in OURS
    ]
    write(
        arguments.output / "bart_accuracy.inc",
        "RMSE, and in brackets the coverage (%) of the 95% prediction intervals. Learnt is "
        '``k="learn", linear=True``, and Longer is ``linear=True, n_burn=1000``. '
        "The peers are at their defaults; Boosting is ``HistGradientBoostingRegressor``:",
        table(["Data", "Test rows", *shared], lines),
        "The geometric mean of the RMSE over each other method's, with its standard error:",
        table(["Setting", earlier, *peers, f"{earlier}, all folds"], ratios),
        f"Those figures rest on one shuffle of the rows. These are over {N_SHUFFLES} others, with "
        f"all five folds. The ratio is the geometric mean of the RMSE over that of {earlier}, with "
        "its range among the shuffles:",
        shuffles_table(again, earlier),
        "Repeated rows are dropped. In the first shuffle, every method ran the same five folds of "
        "a set under 3,000 rows, and the same two of five of a larger one. "
        f"bartz {version('bartz')}, stochtree {version('stochtree')}, {machine()}.",
    )


if __name__ == "__main__":
    main()
