"""How much faster this build is than an earlier one, in CPU time on one core.

Give it the folder of a checkout whose kernels are built in place. Each build runs in a process of
its own, and the two take turns. It also compares their draws.
"""

import argparse
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from bart.builds import process_with, version_in_use
from bart.problems import sample
from bart.timing import one_core, seconds
from output import DATA, RESULTS, machine, table, write

from bartborrow import BARTRegressor, io, report

THIS_BUILD = Path(__file__).resolve().parents[1]
COVARIATES = ["age", "meno", "size", "grade", "nodes", "pgr", "er"]


class Job(NamedTuple):
    """`prepare` returns the task to time, and a function that gives its result's draws."""

    name: str
    prepare: Callable[[], tuple[Callable[[], object], Callable[[], Any]]]
    rounds: int


def fit(n_rows: int, **settings: int) -> tuple[Callable[[], object], Callable[[], Any]]:
    model, (X, y) = BARTRegressor(random_state=0, **settings), sample(n_rows)
    return partial(model.fit, X, y), lambda: model.predict_draws(X[:20])


def predict(n_rows: int, first: bool) -> tuple[Callable[[], object], Callable[[], Any]]:
    model, X = BARTRegressor(random_state=0).fit(*sample(1000)), sample(n_rows, seed=1)[0]
    if not first:
        model.predict(sample(100, seed=2)[0])  # enough rows to have the trees merged
    return partial(model.predict, X), partial(model.predict, X)


@cache
def breast_cancer(data: Path) -> pd.DataFrame:
    """The GBSG trial, with Rotterdam's node-positive patients who had no hormone treatment."""
    trial = pd.read_csv(data / "as-they-come/gbsg.csv").rename(columns={"rfstime": "time"})
    trial["size"] = pd.cut(trial["size"], [0, 20, 50, np.inf], labels=["<=20", "20-50", ">50"])
    external = pd.read_csv(data / "as-they-come/rotterdam.csv").query("nodes > 0 and hormon == 0")
    external = external.assign(
        status=external["recur"] | external["death"],
        time=external["rtime"].where(external["recur"] == 1, external["dtime"]),
    )
    rows = pd.concat([trial.assign(source=0), external.assign(source=1)], ignore_index=True)
    return rows.astype({"size": "category"})


def analysis(data: Path, has_report: bool) -> tuple[Callable[[], object], Callable[[], Any]]:
    """What ``bartborrow analyze`` does at its defaults, once the files are read."""
    columns = {"outcome": "time", "event": "status", "treatment": "hormon", "source": "source"}
    trial, done = io.read_trial(breast_cancer(data), covariates=COVARIATES, **columns), []

    def task() -> None:
        done.append(report.analyze(trial, horizon=1825, n_jobs=1))
        if has_report:
            done[0].to_html()

    return task, lambda: done[0].model.cate_.draws


def jobs(data: Path) -> list[Job]:
    found = [
        Job("Fit, 225 rows", partial(fit, 225), 15),
        Job("Fit, 1,000 rows", partial(fit, 1000), 15),
        Job("Fit, 10,000 rows", partial(fit, 10_000), 3),
        Job("One chain, 100,000 rows", partial(fit, 100_000, n_chains=1), 3),
        Job("First ``predict``, 10,000 rows", partial(predict, 10_000, first=True), 5),
        Job("Later ``predict``, 10,000 rows", partial(predict, 10_000, first=False), 5),
        Job("First ``predict``, one row", partial(predict, 1, first=True), 7),
        Job("Later ``predict``, one row", partial(predict, 1, first=False), 7),
    ]
    if data.exists():
        found += [
            Job("GBSG and Rotterdam: the answer", partial(analysis, data, False), 3),
            Job("The same, with its report", partial(analysis, data, True), 2),
        ]
    return found


def run(job: Job) -> tuple[float, Any]:
    """The task's CPU seconds, and its draws."""
    warnings.simplefilter("ignore")
    task, draws = job.prepare()
    return seconds(task), draws()


def compare(job: Job, builds: list[ProcessPoolExecutor]) -> list[str]:
    turns = [[build.submit(run, job).result() for build in builds] for _ in range(job.rounds)]
    times = [[time for time, _ in turn] for turn in turns]
    gap = max(
        np.abs(this - earlier).max() / np.abs(earlier).max() for (_, earlier), (_, this) in turns
    )
    return [
        job.name,
        *(f"{1000 * median(column):,.1f}" for column in zip(*times, strict=True)),
        f"{median(earlier / this for earlier, this in times):.2f}",
        f"{gap:.0e}" if gap else "0",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("earlier", type=Path, help="the folder of the earlier build")
    parser.add_argument("--only", default="", help="run the jobs whose names contain this")
    parser.add_argument("--output", type=Path, default=RESULTS, help="where the table goes")
    arguments = parser.parse_args()
    with one_core(), process_with(arguments.earlier) as earlier, process_with(THIS_BUILD) as this:
        name = earlier.submit(version_in_use).result()
        lines = [compare(job, [earlier, this]) for job in jobs(DATA) if arguments.only in job.name]
    write(
        arguments.output / "speed_ups.inc",
        table(["Job", f"{name}, ms", "Now, ms", "Speed-up", "Difference"], lines),
        "The speed-up is the median ratio of CPU times, over 2 to 15 turns. The difference is the "
        "largest between the two builds' draws, over the largest draw. GBSG's draws differ "
        f"because two skewed covariates now have other cuts. {machine()}.",
    )


if __name__ == "__main__":
    main()
