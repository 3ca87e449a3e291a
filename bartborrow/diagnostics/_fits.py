"""The fits that the diagnostics share, each made at most once."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import clone

from bartborrow._core.convergence import MIN_DRAWS
from bartborrow.effect import ExternalControlEffect
from bartborrow.effect._outcome_model import smallest_source
from bartborrow.effect._plan import Plan
from bartborrow.effect._results import Results
from bartborrow.effect._robust import ControlDraws, Weighting
from bartborrow.effect._rows import check_borrowing
from bartborrow.effect._tasks import check_analysis
from bartborrow.posterior import Posterior


class Fits:
    """An analysis of some data, whose arms are fitted on first use.

    Attributes
    ----------
    analysis : ExternalControlEffect
        An unfitted copy, which holds the settings.
    plan : Plan
        The data and the arms.
    """

    def __init__(self, analysis: ExternalControlEffect, plan: Plan, warned: bool = False) -> None:
        self.analysis, self.plan = analysis, plan
        self._warned = warned
        self._others: dict[str, Fits] = {}

    @classmethod
    def of(cls, model: ExternalControlEffect, X: Any, y: Any, *, reuse: bool = False) -> Fits:
        """Check an analysis against the data, without changing it.

        A fitted model keeps no trace of its outcomes, so nothing shows that these are the same.
        Its arms are therefore fitted again from their own seeds, which repeats its draws if they
        are. A caller that has itself just fitted `model` to X and y saves that with `reuse`.
        """
        check_analysis(model, None, 0)
        analysis = clone(model)
        if hasattr(model, "cate_") and not isinstance(model._root_random_state(), Integral):
            analysis.set_params(random_state=model._entropy)
        plan = Plan.of(analysis, X, y)
        if reuse:
            plan = replace(plan, treated=model.treated_estimator_, control=model.control_estimator_)
            plan._fitted.update(("treated", "control"))
        return cls(analysis, plan, warned=reuse)

    def under(self, borrowing: str) -> Fits:
        """Return the same analysis, with the same seeds, under "none" or "adaptive".

        A robust analysis stands for the adaptive one, whose draws are its `unweighted` ones.
        """
        plan, data = self.plan, self.plan.data
        if borrowing == plan.borrowing or not self.n_external:
            return self
        if borrowing not in self._others:
            analysis = clone(self.analysis).set_params(borrowing=borrowing)
            groups = data.rows.groups(borrowing)
            check_borrowing(groups, borrowing, smallest_source(plan.control))
            data.kind.settle(data.y, data.rows, borrowing, (plan.treated, plan.control))
            control = clone(plan.control, safe=False)
            other = replace(
                plan,
                borrowing=borrowing,
                groups=groups,
                treated=plan.fitted_treated,
                control=control,
            )
            other._fitted.add("treated")
            self._others[borrowing] = Fits(analysis, other)
        return self._others[borrowing]

    @property
    def n_controls(self) -> int:
        """The number of the trial's own controls."""
        rows = self.plan.data.rows
        return int(np.count_nonzero(rows.control & rows.in_trial))

    @property
    def n_external(self) -> int:
        """The number of external controls."""
        return int(np.count_nonzero(self.plan.data.rows.control)) - self.n_controls

    @property
    def effect_name(self) -> str:
        """What the effect is a difference in."""
        return self.plan.data.kind.effect_name(self.plan.shared.get("horizon"))

    @cached_property
    def unweighted(self) -> dict[str, Any]:
        """The analysis's fitted attributes, such as "cate_", without any robust factor."""
        results = Results.of(self.plan, self.plan.arms(), None)
        cate = results.attributes["cate_"]
        if len(cate.draws) < MIN_DRAWS * cate.n_chains:
            raise ValueError(
                f"A diagnostic needs at least {MIN_DRAWS} draws a chain, to judge its Monte Carlo "
                "error. Raise the outcome model's n_draws."
            )
        if not self._warned:
            results.warn_of_doubts(self.plan)
        return results.attributes

    @property
    def effect(self) -> NDArray[np.float64]:
        """The unweighted draws of the mean effect over the trial's patients."""
        draws: NDArray[np.float64] = self.unweighted["cate_"].draws
        return draws

    @cached_property
    def control(self) -> ControlDraws:
        """The control arm's draws, ready to be weighed."""
        unit = self.plan.unit()
        mean, gaps = self.unweighted["control_mean_"], self.unweighted["gap_"]
        columns = np.reshape([gap.draws for gap in gaps.values()], (len(gaps), len(mean.draws)))
        return ControlDraws(mean.draws, columns.T, list(gaps), unit, mean.n_chains)

    @cached_property
    def weighting(self) -> Weighting:
        """The analysis's own weights, which are equal unless it is robust."""
        if self.analysis.borrowing != "robust":
            n = len(self.effect)
            return Weighting(np.full(n, 1 / n), {}, self.unweighted["cate_"].n_chains)
        weighting = self.control.weigh(self.analysis.prior_weight, self.analysis.drift_scale)
        weighting.require_support(self.effect)
        return weighting

    def index(self, weighting: Weighting) -> NDArray[np.intp]:
        """Return the positions of the draws that a fit with these weights would report."""
        if weighting.is_uniform:
            return np.arange(len(self.effect))
        # Every weighting shares the fit's one random number, so that a curve has no jitter.
        return weighting.resample(self.effect, np.random.default_rng(self.plan.seeds.resampling))

    def reported(self, unweighted: Posterior, weighting: Weighting) -> Posterior:
        """Return one of the `unweighted` posteriors as a fit with these weights would report it."""
        if weighting.is_uniform:
            return unweighted
        return unweighted._resampled(weighting.weights, self.index(weighting))
