"""From the two fitted arms to draws of averages over the trial's patients."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.exceptions import ConvergenceWarning

from bartborrow._core.columns import brief_list
from bartborrow._core.tables import Table
from bartborrow._core.warn import warn
from bartborrow.effect._layout import Data, Layout
from bartborrow.effect._outcome_model import checked_draws, failing_as, row_blocks
from bartborrow.posterior import Posterior

MAX_RHAT = 1.05


class Averages(NamedTuple):
    """Draws of averages over the trial's patients."""

    treated: NDArray[np.float64]  # (n_draws,)
    control: NDArray[np.float64]  # (n_draws, n_sources), the trial first
    pate: NDArray[np.float64]  # (n_draws,)
    effects: NDArray[np.float64]  # (n_patients,): posterior means, which come free


def draws_by_source(
    model: Any,
    layout: Layout,
    covariates: Data | Table,
    rows: NDArray[np.intp],
    sources: NDArray[Any],
    member: str = "predict_draws",
) -> NDArray[np.float64]:
    """Return draws for the rows as if from each source, shape (n_draws, n_sources, n_rows)."""
    table = layout.model_input(covariates, np.tile(rows, len(sources)), sources.repeat(len(rows)))
    return checked_draws(model, member, table).reshape(-1, len(sources), len(rows))


def mean_by_source(
    model: Any,
    layout: Layout,
    covariates: Data | Table,
    patients: NDArray[np.intp],
    sources: NDArray[Any],
    member: str = "predict_draws",
) -> NDArray[np.float64]:
    """Average one model's draws over the patients as if from each source: (n_draws, n_sources)."""
    with failing_as("An arm's model cannot predict the trial's patients", layout):
        sums = [
            draws_by_source(model, layout, covariates, patients[block], sources, member).sum(axis=2)
            for block in row_blocks(model, len(patients), copies=len(sources))
        ]
    return np.sum(sums, axis=0) / len(patients)


def ratios(treated: NDArray[np.float64], control: NDArray[np.float64]) -> dict[str, Any]:
    """Return draws of the marginal risk ratio and odds ratio, from those of each arm's risk."""
    if min(treated.min(), control.min()) < 0 or max(treated.max(), control.max()) > 1 + 1e-9:
        raise ValueError("A classifier's predict_draws must return probabilities, from 0 to 1.")
    # A risk that has rounded to 0 or 1 would make a ratio infinite.
    p1, p0 = np.clip([treated, control], 1e-15, 1 - 1e-15)
    return {"risk_ratio_": p1 / p0, "odds_ratio_": p1 * (1 - p0) / (p0 * (1 - p1))}


def check_paired(treated: NDArray[np.float64], control: NDArray[np.float64]) -> None:
    """Refuse arms whose draws cannot be subtracted one from another."""
    if len(treated) != len(control):
        raise ValueError(
            f"The arms must keep equally many draws (n_chains * n_draws), but the treated arm's "
            f"model keeps {len(treated)} and the control arm's {len(control)}."
        )


def average_over_patients(
    models: tuple[Any, Any],
    layout: Layout,
    covariates: Data | Table,
    patients: NDArray[np.intp],
    sources: NDArray[Any],
    rng: np.random.Generator,
) -> Averages:
    """Average the treated and the control model's draws over the trial's patients.

    Only these patients are ever predicted, a block at a time, so memory does not grow with the
    rows. A trial of ordinary size is one block, and one call for each arm.
    """
    treated_model, control_model = models
    totals: list[Any] = [0.0, 0.0, 0.0, 0.0]
    witness, effects = None, []
    for block in row_blocks(control_model, len(patients), copies=len(sources)):
        # Later blocks repeat the first patient, to show that the calls share their draws.
        rows = patients[block if witness is None else np.append(block, 0)]
        with failing_as("The treated arm's model cannot predict the trial's patients", layout):
            treated = draws_by_source(treated_model, layout, covariates, rows, sources[:1])[:, 0]
        with failing_as("The control arm's model cannot predict the trial's patients", layout):
            control = draws_by_source(control_model, layout, covariates, rows, sources)
        check_paired(treated, control)
        if witness is None:
            witness = treated[:, 0].copy(), control[:, 0, 0].copy()
        else:
            _check_repeatable(treated_model, witness[0], treated[:, -1])
            _check_repeatable(control_model, witness[1], control[:, 0, -1])
            treated, control = treated[:, :-1], control[:, :, :-1]

        # The Bayesian bootstrap: exponentials over their sum are Dirichlet(1, ..., 1) weights.
        # Drawn patient by patient, they do not depend on the size of the blocks.
        weights = rng.standard_exponential((len(block), len(treated))).T
        difference = treated - control[:, 0]
        effects.append(difference.mean(axis=0))
        sums = (
            treated.sum(axis=1),
            control.sum(axis=2),
            np.einsum("ij,ij->i", weights, difference),
            weights.sum(axis=1),
        )
        totals = [total + part for total, part in zip(totals, sums, strict=True)]
    treated_sum, control_sum, weighted_effect, weight = totals
    n = len(patients)
    return Averages(
        treated_sum / n, control_sum / n, weighted_effect / weight, np.concatenate(effects)
    )


def _check_repeatable(model: Any, first: NDArray[np.float64], again: NDArray[np.float64]) -> None:
    # Fresh draws in each block would be averaged as if independent: a falsely narrow interval.
    if np.abs(first - again).max() > 1e-3 * first.std() + 1e-6 * np.abs(first).max():
        raise ValueError(
            f"{type(model).__name__}.predict_draws gave one patient different draws in two calls. "
            "An outcome model must draw its parameters in fit, so that a row's draws do not "
            "depend on the call or on the other rows."
        )


def count_chains(models: tuple[Any, Any], n_draws: int) -> int:
    """Return the fewest equal runs of the draws that each lie within a chain of both arms."""
    n_chains = math.lcm(*(int(getattr(model, "n_chains", 1)) for model in models))
    if n_draws % n_chains:
        raise ValueError(
            f"predict_draws returned {n_draws} draws, which the outcome models' n_chains does "
            "not divide."
        )
    return n_chains


def check_independent(treated: Posterior, control: Posterior) -> None:
    """Refuse arms that evidently share a random stream, which ``random_state`` could not part."""
    if not (treated.sd > 0 and control.sd > 0):
        return
    correlation = np.corrcoef(treated.draws, control.draws)[0, 1]
    # Between independent chains its standard error is at most about 1 / sqrt(ess).
    if abs(correlation) * math.sqrt(min(treated.ess, control.ess)) > 6:
        raise ValueError(
            f"The two arms' draws have a correlation of {correlation:.2f}, so the interval would "
            "be false. The outcome model seems to use a fixed seed: give it a random_state "
            "parameter, through which each arm gets its own."
        )


def warn_if_no_gap(gaps: dict[Any, Posterior], control: Posterior) -> None:
    """Warn of sources that the control model never told from the trial."""
    rounding = 64 * math.ulp(np.abs(control.draws).max())
    if pooled := [source for source, gap in gaps.items() if np.abs(gap.draws).max() <= rounding]:
        warn(
            f"The gap of source {brief_list(pooled)} is 0 in every draw: the control model never "
            "used the source, so those controls were pooled and the gap is no evidence of "
            "agreement. Let the model use it (in BART, a source_split_weight and a split weight, "
            "or a source_scale, above 0), or set borrowing='pooled' if pooling is meant."
        )


def warn_unless_converged(cate: Posterior) -> None:
    """Warn if the chains disagree on the average effect."""
    if cate.rhat > MAX_RHAT:
        warn(
            f"The chains disagree on the effect: R-hat is {cate.rhat:.3f}, above {MAX_RHAT}, so "
            "the estimate and its interval are unreliable. Raise the outcome model's n_burn and "
            "n_draws (or thin).",
            ConvergenceWarning,
        )
