"""Measures a whole analysis with its report, from CSV files, as the external rows grow.

Run it with ``python benchmarks/analysis_scaling.py``, on Linux. Each size has its own process.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from output import RESULTS, machine, table, write

from bartborrow.datasets import make_trial

# The first size stands for the fixed costs: starting Python, the trial's own fits, and the figures.
SIZES = (100, 10_000, 100_000)
N_TRIAL = 200
CHAINS = "--chains 2 --burn 100 --draws 250 --jobs 1"
COMMAND = (
    "analyze trial.csv --external registry.csv --outcome y --treatment treatment "
    f"--covariates x1,x2,x3,x4 {CHAINS} --report report.html --json results.json"
)


def measure(n_external: int, folder: Path) -> tuple[float, float, float]:
    """The command's CPU seconds, its peak megabytes, and the report's kilobytes."""
    trial = make_trial(2, n_trial=N_TRIAL, n_external=n_external, random_state=0)
    frame = trial.X.assign(y=trial.y).round(5)
    for name, (_, rows) in zip(("trial", "registry"), frame.groupby("source"), strict=True):
        rows.drop(columns="source").to_csv(folder / f"{name}.csv", index=False)
    command = [sys.executable, "-m", "bartborrow", *COMMAND.split()]
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"The analysis of {n_external} external rows failed.")
    size = (folder / "report.html").stat().st_size
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6, size / 1e3


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        costs = [measure(n, Path(name)) for n in SIZES]
    rows = [
        [f"{n:,}", f"{seconds:.1f}", f"{memory:.0f}", f"{size:.0f}"]
        for n, (seconds, memory, size) in zip(SIZES, costs, strict=True)
    ]
    fixed, small, large = costs
    time, memory = ((large[j] - fixed[j]) / (small[j] - fixed[j]) for j in (0, 1))
    write(
        RESULTS / "analysis_scaling.inc",
        table(["External rows", "CPU seconds", "Peak MB", "Report, kB"], rows),
        f"Beyond the cost of the first row, ten times the rows take {time:.1f} times the time and "
        f"{memory:.1f} times the memory. Each run is ``bartborrow analyze`` with its report, on a "
        f"trial of {N_TRIAL} with a continuous outcome and four covariates, and short chains: "
        f"``{CHAINS}``. From ``python benchmarks/analysis_scaling.py``: {machine()}.",
    )


if __name__ == "__main__":
    main()
