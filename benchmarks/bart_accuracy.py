"""Cross-validate five regressors, at their defaults, on eight public data sets.

It needs the `bench` extra and the data in BARTBORROW_DATA. bartz takes most of an hour.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from bart.folds import BARTS, FORESTS, SETS, fold_scores, n_folds
from output import DATA, RESULTS, machine, table, write


def scores(method: str, name: str, saved: Path | None) -> tuple[float, float]:
    """The RMSE and the coverage. Other packages' folds are kept in `saved`; ours never are."""
    folds = []
    for fold in range(n_folds(name)):
        path = saved / f"{method}-{name}-{fold}.json" if saved and method != "bartborrow" else None
        if path and path.exists():
            folds.append(json.loads(path.read_text()))
            continue
        folds.append(fold_scores(method, name, fold))
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(folds[-1]))
    squared_error, coverage = np.mean(folds, axis=0)
    return np.sqrt(squared_error), coverage


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--saved", type=Path, help="a folder that keeps the other packages' scores")
    parser.add_argument("--output", type=Path, default=RESULTS, help="where the tables go")
    arguments = parser.parse_args()
    if not (DATA / "regression").is_dir():
        parser.error("set BARTBORROW_DATA to the folder that holds regression/")
    errors, coverages = [], []
    for name in SETS:
        found = {method: scores(method, name, arguments.saved) for method in BARTS | FORESTS}
        excess = found["bartborrow"][0] / min(found["bartz"][0], found["stochtree"][0]) - 1
        errors.append([name, *(f"{rmse:#.4g}" for rmse, _ in found.values()), f"{excess:+.1%}"])
        coverages.append([name, *(f"{found[method][1]:.1%}" for method in BARTS)])
    write(
        arguments.output / "bart_accuracy.inc",
        "RMSE, and ours against the better BART peer's:",
        table(["Data", *BARTS, *FORESTS, "Ours"], errors),
        "Coverage of the 95% intervals for a new observation:",
        table(["Data", *BARTS], coverages),
        f"{machine()}.",
    )


if __name__ == "__main__":
    main()
