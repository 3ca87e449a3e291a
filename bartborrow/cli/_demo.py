"""``bartborrow demo``: one simulated trial, with and without borrowing."""

from __future__ import annotations

import argparse
import time
from typing import Any

from bartborrow.datasets import make_trial
from bartborrow.effect import ExternalControlEffect

_METHODS = {"none": "Trial only", "adaptive": "With borrowing"}


def add_parser(commands: Any) -> None:
    """Add the subcommand and its options."""
    summary = "analyse a simulated trial, with and without its external controls"
    parser = commands.add_parser("demo", help=summary, description=f"{summary.capitalize()}.")
    parser.add_argument(
        "--scenario",
        type=int,
        choices=[1, 2, 3],
        default=1,
        help="the paper's scenario (default: 1)",
    )
    parser.add_argument(
        "--setting",
        choices=["agree", "differ", "mixed"],
        default="agree",
        help="whether the external controls fare as the trial's do (default: agree)",
    )
    parser.add_argument(
        "--seed",
        type=_seed,
        default=0,
        metavar="N",
        help="seeds the data and the fits (default: 0)",
    )
    parser.set_defaults(run=run)


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise argparse.ArgumentTypeError(f"must be an integer from 0 to {2**32 - 1}, got {text!r}")
    return int(text)


def run(arguments: argparse.Namespace) -> None:
    """Simulate the trial, analyse it twice, and print the effects beside the truth."""
    trial = make_trial(arguments.scenario, arguments.setting, random_state=arguments.seed)
    start = time.perf_counter()
    models = {
        borrowing: ExternalControlEffect(borrowing=borrowing, random_state=arguments.seed).fit(
            trial.X, trial.y
        )
        for borrowing in _METHODS
    }
    seconds = time.perf_counter() - start

    patients = models["adaptive"].patient_counts().groupby("role")["patients"].sum()
    print(f"A simulated trial: scenario {arguments.scenario}, setting '{arguments.setting}'.")
    print(
        f"It has {patients['treated']} treated patients, {patients['control']} controls and "
        f"{patients['borrowed']} external controls.\n"
    )
    print("The mean effect over the trial's patients, by BART:")
    print(f"{'':16}{'Estimate':>9}{'95% interval':>20}{'Width':>8}{'R-hat':>8}")
    for borrowing, name in _METHODS.items():
        cate = models[borrowing].cate_
        lower, upper = cate.interval(0.95)
        interval = f"({lower:.3f}, {upper:.3f})"
        print(f"  {name:14}{cate.mean:9.3f}{interval:>20}{upper - lower:8.3f}{cate.rhat:8.3f}")
    print(f"  {'Truth':14}{trial.true_cate:9.3f}\n")

    print("The gap, the trial's control mean minus a source's:")
    for source, gap in models["adaptive"].gap_.items():
        interval = "({:.3f}, {:.3f})".format(*gap.interval(0.95))
        truth = trial.true_gap[source]
        print(f"  {f'Source {source}':14}{gap.mean:9.3f}{interval:>20}   truth {truth:.3f}")
    print(f"\nBoth analyses took {seconds:.1f} s.")
