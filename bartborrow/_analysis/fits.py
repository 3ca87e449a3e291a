"""The one cache of fits, for the tools that analyse one table in several ways."""

from __future__ import annotations

import math
import pickle
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.base import clone

from bartborrow._analysis import doubts
from bartborrow._analysis.arms import Arm, Arms, effect_of, fit_arms, fit_model
from bartborrow._analysis.draws import EffectDraws
from bartborrow._analysis.fitted import Fitted, check_analysis
from bartborrow._analysis.method import Method, check_together, random_state_of
from bartborrow._analysis.published import Published, carry_to_trial
from bartborrow._analysis.sparse import Sparse, few_events, sparse_sources
from bartborrow._core.convergence import MIN_DRAWS
from bartborrow._core.messages import model_parameter, refusal
from bartborrow._models.protocol import corrections
from bartborrow._trial.trial import CONTROL, TREATED, Trial
from bartborrow.bart import BARTRegressor, JointBARTRegressor
from bartborrow.hierarchical import HLMRegressor, NNHMRegressor


class _Kept(NamedTuple):
    """What is kept of a fit. A forest is too large to keep for every scenario of a design."""

    template: Any  # held so that its id, which is in the key, stays its own
    y: NDArray[Any]
    means: dict[int, NDArray[np.float64]]  # by arm, of shape (n_draws, n_sources)
    outcome_sd: float | None
    correction: Any
    published: Published | None
    sparse: tuple[Sparse, ...]


@dataclass(eq=False)
class Fits:
    """One method on one trial, whose draws are those of ``ExternalControlEffect.fit``.

    It shares its fits with all that are `varied` from it. A fit is reused only for the same model,
    seed, settings, rows, sources and outcomes, so a model that covers both arms is fitted again
    whenever either changes.

    Attributes
    ----------
    arms : Arms or None
        The fitted models, if they are at hand.
    is_simulated : bool
        Whether to skip what only a real analysis needs.
    """

    trial: Trial
    method: Method
    arms: Arms | None = None
    is_simulated: bool = False
    _kept: dict[Any, list[_Kept]] = field(default_factory=dict)
    _draws: EffectDraws | None = None

    @classmethod
    def of(cls, model: Any, X: Any, y: Any) -> Fits:
        """Check an analysis against the data, without changing it. `model` may be Fits already.

        A fitted model keeps no trace of its outcomes, so nothing shows that these are the same.
        Its arms are therefore fitted again from their own seeds, which repeats its draws if so.
        """
        if isinstance(model, Fits):
            return model
        check_analysis(model)
        analysis = clone(model)
        if hasattr(model, "cate_") and not isinstance(random_state_of(model), Integral):
            analysis.set_params(random_state=Fitted(model).entropy)
        return cls(*check_together(analysis, X, y))

    @classmethod
    def of_fitted(cls, model: Any, X: Any, y: Any) -> Fits:
        """Start from the fits of a model that the caller has itself just fitted to X and y."""
        fits, fitted = cls.of(model, X, y), Fitted(model)
        fits.method = replace(fits.method, options=fits.method.options | {"verbose": 0})
        fits.arms = fitted.unweighted_arms
        if (draws := fitted.draws) is not None:
            means = {TREATED: draws.treated[:, None], CONTROL: draws.controls}
            for arms in fits.method.fitted_together:
                sd = draws.outcome_sd if CONTROL in arms else None
                fits._keep(arms, fits.arms[arms[0]].model, {a: means[a] for a in arms}, sd)
        return fits

    def varied(self, y: Any = None, **changes: Any) -> Fits:
        """Return the analysis with other outcomes or other fields of `Method`, and its own seed."""
        if y is None and all(getattr(self.method, name) == new for name, new in changes.items()):
            return self
        trial = self.trial if y is None else replace(self.trial, y=y)
        method = replace(self.method, **changes).for_trial(trial)
        return Fits(trial, method, None, self.is_simulated, self._kept)

    def fitted_arms(self) -> Arms:
        """Return the fitted models. Ask before `draws`, which keeps none, to fit them once."""
        self.arms = self.arms or fit_arms(self.trial, self.method)
        return self.arms

    def unweighted(self) -> EffectDraws:
        """Return the draws before any prior on the gaps, fitting what has not been fitted."""
        if self._draws is None:
            n_fits = self._n_fits()
            fits = map(self._fit, self.method.fitted_together)
            kept = {arm: fit for fit in fits for arm in fit.means}
            treated, controls = (kept[arm].means[arm] for arm in (TREATED, CONTROL))
            sd, published = kept[CONTROL].outcome_sd, kept[CONTROL].published
            draws = EffectDraws.of(treated[:, 0], controls, sd, self.trial, self.method, published)
            draws = replace(draws, sparse=kept[CONTROL].sparse)
            if len(treated) < MIN_DRAWS * draws.weighting.n_chains and not self.is_simulated:
                raise refusal(
                    f"A diagnostic needs at least {MIN_DRAWS} draws a chain, to judge its Monte "
                    f"Carlo error. Raise {model_parameter('n_draws')}."
                )
            # A design shifts one joint fit many times, and a shift leaves R-hat as it was.
            is_joint = len(self.method.fitted_together) == 1
            if not (self.is_simulated and is_joint and self._n_fits() == n_fits):
                doubts.warn_unless_converged(draws, kept[CONTROL].correction)
            self._draws = draws
        return self._draws

    def draws(self) -> EffectDraws:
        """Return the draws as the method reports them."""
        draws = self.unweighted()
        return draws.reweighted(self.method.prior).supported() if self.method.has_prior else draws

    def _n_fits(self) -> int:
        return sum(map(len, self._kept.values()))

    def _shelf(self, arms: tuple[int, ...]) -> tuple[list[_Kept], NDArray[Any]]:
        """Return the fits that differ from this one in their outcomes at most, and its outcomes."""
        method = self.method
        rows, sources = method.training_rows(self.trial, arms)
        inputs = pickle.dumps((method.seeds, method.outcome.shared, rows, sources.tolist()))
        key: Any = id(method.models[arms[0]]), arms, inputs, self._needs_sd(arms)
        if CONTROL in arms:
            key += method.used_summaries, bool(few_events(self.trial, method))
        return self._kept.setdefault(key, []), self.trial.y[rows]

    def _needs_sd(self, arms: tuple[int, ...]) -> bool:
        """A real analysis may later be weighed by a prior, whatever its own borrowing."""
        method = self.method
        wanted = method.has_prior or (method.has_gaps and not self.is_simulated)
        return wanted and CONTROL in arms and hasattr(method.models[CONTROL], "outcome_sd")

    def _fit(self, arms: tuple[int, ...]) -> _Kept:
        trial, method = self.trial, self.method
        shelf, y = self._shelf(arms)
        for kept in shelf:
            if np.array_equal(y, kept.y):
                return kept
            if (shifts := self._shifts(arms, kept, y)) is not None:
                return kept._replace(means={a: kept.means[a] + shifts[a] for a in arms})
        model = self.arms[arms[0]].model if self.arms else fit_model(trial, method, arms)
        views = {arm: self._view(model, arm) for arm in arms}
        means = {
            arm: view.means(trial.covariates, trial.patients, method.sources(trial, arm))
            for arm, view in views.items()
        }
        if CONTROL in arms and not self.is_simulated:
            doubts.warn_of_hidden_conflict(views[CONTROL], means[CONTROL], trial, method)
        return self._keep(arms, model, means)

    def _view(self, model: Any, arm: int) -> Arm:
        return Arm(model, self.trial.layout, arm, self.method.stand_in if arm == CONTROL else None)

    def _keep(
        self, arms: tuple[int, ...], model: Any, means: dict[int, Any], sd: float | None = None
    ) -> _Kept:
        trial, control = self.trial, self._view(model, CONTROL)
        published = carry_to_trial(control, trial, self.method) if CONTROL in arms else None
        sparse = sparse_sources(control, trial, self.method) if CONTROL in arms else ()
        if sd is None and self._needs_sd(arms):
            sd = control.outcome_sd(trial.covariates, trial.patients, self.method.sources(trial))
        shelf, y = self._shelf(arms)
        template, correction = self.method.models[arms[0]], effect_of(corrections(model))
        shelf.append(_Kept(template, y, means, sd, correction, published, sparse))
        return shelf[-1]

    def _shifts(self, arms: tuple[int, ...], kept: _Kept, y: NDArray[Any]) -> dict[int, Any] | None:
        """Return how far each arm's means have moved, if that is known from how y has."""
        model, trial, method = kept.template, self.trial, self.method
        is_standardized = type(model) in (HLMRegressor, NNHMRegressor) and model.standardize
        if not (is_standardized or type(model) in (BARTRegressor, JointBARTRegressor)):
            return None
        moved, rounding = y - kept.y, 16 * math.ulp(np.abs([y, kept.y]).max())
        if type(model) is not JointBARTRegressor:
            return dict.fromkeys(arms, moved.mean()) if np.ptp(moved) <= rounding else None
        # Its intercepts are flat, so each arm and each source may move by itself.
        rows, sources = method.training_rows(trial, arms)
        groups = {arm: [(arm, s) for s in method.sources(trial, arm)] for arm in arms}
        if method.stand_in:
            groups[CONTROL][0] = method.stand_in.arm, method.stand_in.source
        parts = {
            arm: [moved[(trial.arm[rows] == code) & (sources == s)] for code, s in groups[arm]]
            for arm in arms
        }
        if any(np.ptp(part) > rounding for arm in arms for part in parts[arm]):
            return None
        return {arm: np.array([part.mean() for part in parts[arm]]) for arm in arms}
