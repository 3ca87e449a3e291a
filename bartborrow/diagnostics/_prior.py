"""The priors that an analysis implies for the effect and for each gap."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from bartborrow._core.stored import StoredMixin
from bartborrow._core.validation import check_level
from bartborrow.diagnostics._fits import Fits
from bartborrow.effect import ExternalControlEffect
from bartborrow.effect._averages import check_paired
from bartborrow.effect._outcome_model import require_member
from bartborrow.effect._robust import FEWEST_EFFECTIVE_DRAWS, ControlDraws, weight_of_each
from bartborrow.effect._rows import label_text

Floats = NDArray[np.float64]

_QUANTILES = ["lower", "lower_quartile", "median", "upper_quartile", "upper"]


@dataclass(frozen=True, eq=False, repr=False)
class ImpliedPriorResult(StoredMixin):
    """The result of :func:`implied_prior`.

    Attributes
    ----------
    prior, posterior : DataFrame
        A row for "cate" and for each "gap[source]", with the columns lower, lower_quartile,
        median, upper_quartile and upper. A prior may have no mean or SD worth reading.
    agreement : DataFrame
        Under robust borrowing, a row for each source: its ``prior_weight``, and the ``prior`` and
        ``posterior`` probabilities that it agrees with the trial. Otherwise it has no rows.
    prior_draws : dict of ndarray
        Draws of equal weight behind each row of `prior`.
    effective_draws : float
        How many independent draws those are worth.
    masked : bool
        Whether the robust factor left too few. The priors are then NaN, and have no draws.
    level : float
        The probability between lower and upper.
    effect_name : str
        What the effect and the gaps are differences in.
    """

    prior: pd.DataFrame
    posterior: pd.DataFrame
    agreement: pd.DataFrame
    prior_draws: dict[str, Floats]
    effective_draws: float
    masked: bool
    level: float
    effect_name: str

    @property
    def note(self) -> str:
        """Why any prior is missing or flat, or an empty string."""
        if self.masked:
            return (
                "Too few of the model's prior draws have gaps near 0 for the robust factor to be "
                "applied to them, so the priors are not shown. Raise n_draws or drift_scale, or "
                "lower prior_weight."
            )
        if not self._is_diffuse.any():
            return ""
        return (
            "A diffuse prior is over a million times as wide as its posterior, as vague priors on "
            "the variances between sources make it. Its quantiles, and the prior probability of "
            "agreement, reflect little but those tails: it can still favour gaps near 0."
        )

    @property
    def _is_diffuse(self) -> pd.Series:
        prior, posterior = (t["upper"] - t["lower"] for t in (self.prior, self.posterior))
        return (prior > 1e6 * posterior) & (posterior > 0)

    def __repr__(self) -> str:
        def describe(row: pd.Series) -> str:
            text = f"{row['median']:.4g} ({row['lower']:.4g}, {row['upper']:.4g})"
            return "-" if row.isna().any() else text

        table = pd.DataFrame(
            {name: getattr(self, name).apply(describe, axis=1) for name in ("prior", "posterior")}
        )
        table.loc[self._is_diffuse, "prior"] = "diffuse"
        lines = [f"Implied prior: median ({100 * self.level:g}% interval)", table.to_string()]
        for source, (weight, prior, posterior) in self.agreement.iterrows():
            before = "" if self.masked else f"prior {prior:.2f}, "
            lines.append(
                f"Pr(source {label_text(source)} agrees): {before}posterior {posterior:.2f} "
                f"(prior_weight {weight:g})"
            )
        return "\n".join([*lines, *textwrap.wrap(self.note, 88)])


def implied_prior(
    model: ExternalControlEffect, X: Any, y: ArrayLike, *, level: float = 0.95
) -> ImpliedPriorResult:
    """Set the priors that the model implies for the effect and the gaps beside their posteriors.

    The outcome models have priors on trees or coefficients. This averages their prior draws over
    the trial's patients and, under robust borrowing, applies the robust factor.

    Parameters
    ----------
    model : ExternalControlEffect
        The analysis, whose outcome models need ``prior_draws``. It need not be fitted and is not
        changed. If it was fitted to these data, the posteriors are its own.
    X : data frame or array of shape (n_rows, n_columns)
        The treatment, the source and the covariates.
    y : array-like of shape (n_rows,)
        The outcome.
    level : float, default=0.95
        The probability of the intervals.

    Returns
    -------
    result : ImpliedPriorResult
        With ``prior``, ``posterior`` and ``agreement``.

    Notes
    -----
    These priors depend on the data: each arm's is centred on that arm's outcomes and scaled by
    them, so the effect's is not centred on 0.

    The robust factor multiplies the model's own prior on a gap. So the prior probability that a
    source agrees is below ``prior_weight`` where that prior is wider than one outcome SD, and above
    it where that prior is narrower.

    Examples
    --------
    >>> from bartborrow import ExternalControlEffect, HLMRegressor
    >>> from bartborrow.datasets import make_trial
    >>> from bartborrow.diagnostics import implied_prior
    >>> trial = make_trial(scenario=3, random_state=0)
    >>> model = ExternalControlEffect(HLMRegressor(), borrowing="robust", random_state=0)
    >>> result = implied_prior(model, trial.X, trial.y)
    >>> result.prior.index.tolist(), result.agreement.columns.tolist()
    (['cate', 'gap[1]'], ['prior_weight', 'prior', 'posterior'])
    """
    return implied_prior_of(Fits.of(model, X, y), level=level)


def implied_prior_of(fits: Fits, *, level: float = 0.95) -> ImpliedPriorResult:
    """Compute `implied_prior` from shared fits."""
    level, plan, analysis = check_level(level), fits.plan, fits.analysis
    for arm in (plan.treated, plan.control):
        require_member(arm, "prior_draws", "The implied prior")
    gaps = fits.unweighted["gap_"]
    names = ["cate", *(f"gap[{label_text(source)}]" for source in gaps)]
    posterior = np.column_stack([fits.effect, *(gap.draws for gap in gaps.values())])
    posterior = posterior[fits.index(fits.weighting)]

    is_robust = analysis.borrowing == "robust" and bool(gaps)
    treated = plan.means(plan.fitted_treated, plan.sources[:1], "prior_draws")[:, 0]
    means = plan.means(plan.fitted_control, plan.sources, "prior_draws")
    check_paired(treated, means)
    control = ControlDraws.of(means, plan.sources, fits.control.unit if is_robust else None, 1)
    prior = np.column_stack([treated - control.mean, control.gaps])

    agreement = pd.DataFrame(columns=["prior_weight", "prior", "posterior"], dtype=np.float64)
    n_effective, masked = float(len(prior)), False
    if is_robust:
        weights = weight_of_each(analysis.prior_weight, control.sources)
        weighting = control.weigh(analysis.prior_weight, analysis.drift_scale)
        masked = _misses_agreement(control, weights, analysis.drift_scale)
        if not weighting.is_uniform:
            n_effective = 1 / float(np.sum(weighting.weights**2))  # the draws are independent
            masked |= n_effective < FEWEST_EFFECTIVE_DRAWS
            rng = np.random.default_rng(plan.seeds.resampling)
            prior = np.column_stack([draws[weighting.resample(draws, rng)] for draws in prior.T])
        before = np.nan if masked else list(weighting.agreement.values())
        after = list(fits.weighting.agreement.values())
        agreement = pd.DataFrame(
            {"prior_weight": weights, "prior": before, "posterior": after}, index=control.sources
        )

    def table(draws: Floats) -> pd.DataFrame:
        points = [(1 - level) / 2, 0.25, 0.5, 0.75, (1 + level) / 2]
        return pd.DataFrame(np.quantile(draws, points, axis=0).T, index=names, columns=_QUANTILES)

    return ImpliedPriorResult(
        table(prior) * (np.nan if masked else 1.0),
        table(posterior),
        agreement.rename_axis("source"),
        {} if masked else dict(zip(names, prior.T.copy(), strict=True)),
        n_effective,
        masked,
        level,
        fits.effect_name,
    )


def _misses_agreement(control: ControlDraws, weights: Floats, drift_scale: float) -> bool:
    """Whether hardly a draw has an agreeing gap, although one that did would weigh much.

    The weights of the draws that there are look harmless then, and say nothing of those missed.
    """
    assert control.unit is not None
    n_near = np.count_nonzero(np.abs(control.gaps) < 2 * drift_scale * control.unit, axis=0)
    one_would_matter = weights / drift_scale > 0.02 * (1 - weights) * len(control.gaps)
    return bool(np.any((n_near < 10) & one_would_matter))
