"""Measure how `simulate` scales: with workers, in its overhead, and in memory.

Writes doc/results/simulation_scaling.inc. The exit status is 1 if a target is missed.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import pandas as pd
from output import RESULTS, machine, table, write
from paper.methods import paper_methods

from bartborrow import BARTRegressor, ExternalControlEffect
from bartborrow._core.chains import run_chains
from bartborrow.datasets import make_trial
from bartborrow.simulation import simulate

MIN_SPEED_UP = 1.7
MIN_SAMPLING_SHARE = 0.7
# Keeping a replicate's data set, its draws or its model would each take several times this.
MAX_BYTES_PER_REPLICATE = 1000
MEMORY_REPLICATES = (500, 5000)

run = partial(simulate, generator=partial(make_trial, scenario=1), random_state=0, verbose=0)


def timed(estimators: dict[str, Any], n_replicates: int, n_jobs: int) -> tuple[float, Any]:
    started = time.perf_counter()
    metrics = run(estimators, n_replicates=n_replicates, n_jobs=n_jobs)
    return time.perf_counter() - started, metrics


def timed_in_series(estimators: dict[str, Any], n_replicates: int) -> tuple[float, float, Any]:
    """The seconds that a study takes, those spent running chains, and its result."""
    sampling = 0.0

    def timed_chains(*args: Any, **kwargs: Any) -> Any:
        nonlocal sampling
        started = time.perf_counter()
        chains = run_chains(*args, **kwargs)
        sampling += time.perf_counter() - started
        return chains

    with ExitStack() as patches:
        for name, module in list(sys.modules.items()):
            if name.startswith("bartborrow.") and vars(module).get("run_chains") is run_chains:
                patches.enter_context(mock.patch.object(module, "run_chains", timed_chains))
        seconds, metrics = timed(estimators, n_replicates, n_jobs=1)
    return seconds, sampling, metrics


def peak_bytes(n_replicates: int) -> int:
    """This process's peak resident memory after a study with small forests."""
    model = BARTRegressor(n_trees=10, n_chains=1, n_burn=100, n_draws=1000)
    run({"BART": ExternalControlEffect(model)}, n_replicates=n_replicates)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def in_new_process(function: Callable[[int], int], argument: int) -> int:
    # A spawned process would start with its parent's peak; a fork server's children do not.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(function, argument).result()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500, help="in the timed studies")
    parser.add_argument("--output", type=Path, default=RESULTS, help="where the result goes")
    arguments = parser.parse_args()
    n = arguments.replicates

    methods = paper_methods()
    one, sampling, in_series = timed_in_series(methods, n)
    two, in_parallel = timed(methods, n, n_jobs=2)
    pd.testing.assert_frame_equal(in_series, in_parallel, check_exact=True)
    bart, bart_sampling, _ = timed_in_series({"BART": methods["BART"]}, max(n // 5, 2))
    few, many = MEMORY_REPLICATES
    small, large = (in_new_process(peak_bytes, size) for size in MEMORY_REPLICATES)
    growth = (large - small) / (many - few)

    share_target = f"at least {MIN_SAMPLING_SHARE:.0%}"
    checks = [
        (
            "Two workers against one",
            f"{one / two:.2f} times as fast ({two:.1f} s against {one:.1f} s)",
            f"at least {MIN_SPEED_UP}",
            one / two >= MIN_SPEED_UP,
        ),
        (
            "Time in sampling, six methods",
            f"{sampling / one:.0%} of {1000 * one / n:.0f} ms a replicate",
            share_target,
            sampling / one >= MIN_SAMPLING_SHARE,
        ),
        (
            "Time in sampling, BART alone",
            f"{bart_sampling / bart:.0%} of {1000 * bart / max(n // 5, 2):.0f} ms a replicate",
            share_target,
            bart_sampling / bart >= MIN_SAMPLING_SHARE,
        ),
        (
            f"Peak memory, {few:,} and {many:,} replicates",
            f"{small / 1e6:.1f} and {large / 1e6:.1f} MB: {growth:.0f} bytes a replicate",
            f"at most {MAX_BYTES_PER_REPLICATE:,} bytes",
            growth <= MAX_BYTES_PER_REPLICATE,
        ),
    ]
    write(
        arguments.output / "simulation_scaling.inc",
        table(
            ["Measure", "Result", "Target", "Met"],
            [[*text, "yes" if met else "**no**"] for *text, met in checks],
        ),
        f"The timed study is {n} replicates of the paper's six methods in Scenario 1, and includes "
        "starting the workers. Memory is measured with one BART of 10 trees. Made by "
        f"``python benchmarks/simulation_scaling.py`` ({machine()}).",
    )
    return 0 if all(met for *_, met in checks) else 1


if __name__ == "__main__":
    sys.exit(main())
