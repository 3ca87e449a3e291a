"""Tables 1 to 3: the simulation study, and each cell against the printed one."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from output import table

from bartborrow.datasets import make_trial
from bartborrow.simulation import simulate

from . import printed
from .methods import paper_methods

TABLES = {"agree": 1, "differ": 2, "mixed": 3}
EXCESS = {1: 0.08, 2: 0.25, 3: 0.08}
HEADINGS = {
    "bias": "Bias",
    "posterior_rmse": "RMSE",
    "coverage": "Coverage",
    "interval_length": "Length",
    "pehe": "PEHE",
    "type_i_error": "Type I",
    "power": "Power",
}
RATES = ["coverage", "type_i_error", "power"]

MAX_ERRORS = 3.5
MAX_SHARE = 0.05
MAX_SHARE_IN_SCENARIO_2 = 0.10


def run(n_replicates: int, n_jobs: int, checkpoint: Path | None) -> pd.DataFrame:
    """A row for each printed cell, with ours and its Monte Carlo error, all times 100."""
    parts = []
    for (setting, scenario), figures in printed.SIMULATIONS.items():
        print(f"Table {TABLES[setting]}, Scenario {scenario}", flush=True)
        theirs = pd.DataFrame(figures)
        theirs["estimator"] = printed.METHODS[: len(theirs)]
        methods = paper_methods()
        ours = simulate(
            {name: methods[name] for name in theirs.estimator},
            partial(make_trial, scenario=scenario, setting=setting),
            n_replicates,
            excess=EXCESS[scenario],
            checkpoint=checkpoint and checkpoint / f"{setting}-{scenario}",
            n_jobs=n_jobs,
            # One seed for a scenario: as in the paper, its tables share their trials.
            random_state=scenario,
        )
        ours[["value", "mcse"]] *= 100
        cells = ours.merge(theirs.melt("estimator", var_name="metric", value_name="printed"))
        parts.append(cells.assign(table=TABLES[setting], scenario=scenario))
    return judge(pd.concat(parts, ignore_index=True))


def judge(cells: pd.DataFrame) -> pd.DataFrame:
    """Add each cell's distance in combined errors, whether it is checked, and the verdict."""
    # The paper prints no errors. A rate's is binomial; any other has our replicates' spread.
    spread = cells.mcse * np.sqrt(cells.n_ok)
    rate = cells.printed[cells.metric.isin(RATES)]
    spread[rate.index] = np.sqrt(rate * (100 - rate))
    combined = np.hypot(cells.mcse, spread / np.sqrt(printed.N_REPLICATES))
    difference = cells.value - cells.printed
    errors = (difference / combined).where(difference != 0, 0.0)
    share = abs(difference / cells.printed)

    published = cells.scenario != 2
    headline = (cells.estimator == "BART") & cells.metric.isin(
        ["posterior_rmse", "interval_length"]
    )
    within = np.where(
        published,
        (abs(errors) <= MAX_ERRORS) | (share <= MAX_SHARE),
        share <= MAX_SHARE_IN_SCENARIO_2,
    )
    checked = published | headline
    return cells.assign(errors=errors, checked=checked, outside=checked & ~within)


def best_pehe_in_scenario_2(cells: pd.DataFrame) -> pd.Series:
    """The method with the least PEHE, for each table."""
    pehe = cells[(cells.scenario == 2) & (cells.metric == "pehe")]
    return pehe.loc[pehe.groupby("table").value.idxmin()].set_index("table").estimator


def passed(cells: pd.DataFrame) -> bool:
    """Whether every check holds and no fit failed."""
    best = best_pehe_in_scenario_2(cells)
    return not cells.outside.any() and (best == "BART").all() and not cells.n_failed.any()


def side_by_side(cells: pd.DataFrame) -> str:
    """One table: for each scenario and method, our row above the paper's."""
    rows = []
    for (scenario, method), group in cells.groupby(["scenario", "estimator"], sort=False):
        ours, theirs = [f"{scenario}: {method}", "ours"], ["", "paper"]
        for cell in group.set_index("metric").loc[list(HEADINGS)].itertuples():
            digits = 1 if cell.Index in RATES else 2
            text = f"{cell.value:.{digits}f}±{cell.mcse:.{digits}f}"
            ours.append(f"**{text}**" if cell.outside else text)
            theirs.append(f"{cell.printed:.{digits}f}")
        rows += [ours, theirs]
    return table(["Scenario", "From", *HEADINGS.values()], rows)


def verdict(cells: pd.DataFrame) -> list[str]:
    """How many cells pass each check, and a list of those that do not."""
    published, second = cells[cells.scenario != 2], cells[cells.checked & (cells.scenario == 2)]
    best = best_pehe_in_scenario_2(cells)
    fits = cells[cells.metric == "bias"]
    counts = {
        f"Scenarios 1 and 3: cells within {MAX_ERRORS} errors or {MAX_SHARE:.0%}": (
            ~published.outside
        ),
        f"The same cells within {MAX_ERRORS} errors alone": abs(published.errors) <= MAX_ERRORS,
        f"Scenario 2: BART's RMSE and length within {MAX_SHARE_IN_SCENARIO_2:.0%}": (
            ~second.outside
        ),
        "Scenario 2: tables in which BART has the least PEHE": best == "BART",
    }
    blocks = [
        table(
            ["Check", "Met"], [[name, f"{ok.sum()} of {len(ok)}"] for name, ok in counts.items()]
        ),
        f"Of {(fits.n_ok + fits.n_failed).sum():,} analyses, {fits.n_failed.sum():,} failed and "
        f"{fits.n_warned.sum():,} gave a warning.",
    ]
    outside = [
        [
            f"Table {cell.table}, Scenario {cell.scenario}, {cell.estimator}",
            HEADINGS[cell.metric],
            f"{cell.value:.2f}±{cell.mcse:.2f}",
            f"{cell.printed:.2f}",
            f"{cell.errors:+.1f}",
        ]
        for cell in cells[cells.outside].itertuples()
    ]
    if outside:
        blocks.append(table(["Outside", "Metric", "Ours", "Paper", "Errors apart"], outside))
    return blocks
