"""How long ``bartborrow design --model joint`` takes, and whether its short chains change a rate.

The design has 60 treated patients and 30 controls, 400 of ACTG175's controls with 5 covariates as
the external source, 7 drifts and robust borrowing. It writes the tables that doc/evidence.rst
includes. The comparison of chains resumes from its checkpoint.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from output import DATA, RESULTS, machine, table, write

from bartborrow import ExternalControlEffect, JointBARTRegressor
from bartborrow._core.messages import flag
from bartborrow._core.monte_carlo import mean_and_error
from bartborrow.posterior import SuccessRule
from bartborrow.report._design import _SHORT_CHAINS
from bartborrow.simulation._design.answers import Replicates
from bartborrow.simulation._design.arguments import check_designs
from bartborrow.simulation._design.planned_trial import PlannedTrial

COVARIATES = ["cd40", "cd80", "age", "karnof", "wtkg"]
DRIFTS, EFFECT, N_TRIALS = [-90.0, -60.0, -30.0, 0.0, 30.0, 60.0, 90.0], 50.0, 1000
N_ROUNDS = 3
DESIGN = (
    f"design controls.csv --outcome cd420 --covariates {','.join(COVARIATES)} --n-treated 60 "
    f"--n-control 30 --effects {EFFECT} --drifts={','.join(map(str, DRIFTS))} --borrowing robust "
    "--jobs 1"
)
FULL_CHAINS = {"n_chains": 4, "n_burn": 250, "n_draws": 1000}
FULL_FLAGS = " ".join(f"{flag(name)} {value}" for name, value in FULL_CHAINS.items())


def controls() -> pd.DataFrame:
    return pd.read_csv(DATA / "actg175.csv").query("arms == 0")[["cd420", *COVARIATES]][:400]


def seconds(package: Path, flags: str, n_replicates: int) -> float:
    """The CPU time of one command, run on the package in a folder."""
    words = [*DESIGN.split(), *flags.split(), "--replicates", str(n_replicates)]
    with tempfile.TemporaryDirectory() as folder:
        controls().to_csv(Path(folder, "controls.csv"), index=False)
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        subprocess.run(
            [sys.executable, "-m", "bartborrow", *words],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(package)},
            capture_output=True,
            check=True,
        )
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def time_commands(release: Path) -> None:
    """Time two small numbers of trials, and carry the line between them on to 1,000."""
    here = Path(__file__).resolve().parents[1]
    commands = {
        "0.1.0, its default": (release, "", 8),
        "``--model joint``": (here, "--model joint", 72),
        "The same with full chains": (here, f"--model joint {FULL_FLAGS}", 17),
    }
    # The commands take turns, so that a change in the machine's load falls on them all.
    rounds = [
        [
            [seconds(package, flags, 2), seconds(package, flags, n)]
            for package, flags, n in commands.values()
        ]
        for _ in range(N_ROUNDS)
    ]
    rows, totals = [], []
    for (name, (*_, n)), (few, more) in zip(commands.items(), np.mean(rounds, axis=0), strict=True):
        each = (more - few) / (n - 2)
        totals.append(few + each * (N_TRIALS - 2))
        figures = f"{each:.2f}", f"{totals[-1] / 60:.1f}", f"{totals[0] / totals[-1]:.1f}"
        rows.append([name, str(N_ROUNDS * n), *figures])
    header = ["Command", "Trials timed", "CPU-s a trial", "CPU-min for 1,000", "Times as fast"]
    write(RESULTS / "design_speed.inc", table(header, rows), f"Run with {machine()}.")


def simulate(chains: dict[str, int], n_replicates: int, checkpoint: Path) -> Replicates:
    """Every length of chain meets the same truth, patients and luck."""
    model, rows = (
        ExternalControlEffect(JointBARTRegressor(**chains), borrowing="robust"),
        controls(),
    )
    designs = check_designs(model, [0.0, 0.5])  # a weight of 0 is "adaptive"
    unset = dict.fromkeys(["population", "reference", "outcome_sd", "dropout"])
    planning = PlannedTrial.of(
        model,
        rows[COVARIATES],
        rows["cd420"],
        (60, 30),
        designs,
        truth=JointBARTRegressor(),
        **unset,
    )
    pairs = [(drift, effect) for effect in (0.0, EFFECT) for drift in DRIFTS]
    study = planning.study(pairs, designs, SuccessRule.of(), 0.95)
    with warnings.catch_warnings(record=True) as caught:
        found = planning.run(
            study, n_replicates, checkpoint=checkpoint, n_jobs=1, random_state=0, verbose=0
        )
    print(chains, *(each.message for each in caught), sep="\n")
    return found


def compare_chains(n_replicates: int, checkpoint: Path) -> None:
    short = simulate(_SHORT_CHAINS, n_replicates, checkpoint / "short")
    full = simulate(FULL_CHAINS, n_replicates, checkpoint / "full")
    null, columns = full.is_null, []
    for j in range(len(full.study.designs)):
        # Each has shape (2, n_replicates, n_scenarios): the full chains, then the short.
        success = 100 * np.array([each.successes(0.975)[..., j] for each in (full, short)])
        covers = 100 * np.array([each.answers["covers"][..., j] == 1 for each in (full, short)])
        lost = 100 * np.array([(each.failed | each.refused)[..., j] for each in (full, short)])
        peak = success[..., null].mean(axis=(0, 1)).argmax()
        figures = {
            "Type I error, %": success[..., null],
            "The same at its peak, %": success[..., null][..., [peak]],
            "Power, %": success[..., ~null],
            "Coverage, %": covers,
            "No answer, %": lost,
            "Interval's length": [each.answers["length"][..., j] for each in (full, short)],
        }
        columns.append([_change(*np.nanmean(values, axis=2)) for values in figures.values()])
    header = ["Mean over the drifts", "Trial only", "Adaptive", "Robust"]
    note = (
        "Each cell has the figure with full chains, and its change with short ones (Monte Carlo "
        f"error), on the same {n_replicates:,} trials. Run with {machine()}."
    )
    write(RESULTS / "design_chains.inc", table(header, zip(figures, *columns, strict=True)), note)


def _change(full: np.ndarray, short: np.ndarray) -> str:
    change, error = mean_and_error(short - full)
    return f"{full.mean():.1f}, {change:+.1f} ({error:.1f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", type=Path, help="time the command beside this build of 0.1.0")
    parser.add_argument("--replicates", type=int, default=2000, help="0 skips the chains")
    parser.add_argument("--checkpoint", type=Path, default=Path("build/design_chains"))
    arguments = parser.parse_args()
    if arguments.release:
        time_commands(arguments.release.resolve())
    if arguments.replicates:
        compare_chains(arguments.replicates, arguments.checkpoint)


if __name__ == "__main__":
    main()
