"""From the fitted arms to the posteriors that an analysis reports."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bartborrow.effect import _averages
from bartborrow.effect._arms import Arms
from bartborrow.effect._kinds import BINARY
from bartborrow.effect._outcome_model import smallest_source
from bartborrow.effect._plan import Plan
from bartborrow.effect._robust import ControlDraws
from bartborrow.effect._rows import small_sources
from bartborrow.effect._separation import warn_if_separated
from bartborrow.posterior import Posterior

Resampling = tuple[NDArray[np.float64], NDArray[np.intp]]


class Results(NamedTuple):
    """An analysis's public attributes, and the arms that predict from the same posterior.

    If the draws were resampled, `resampling` holds the weights and the index, and the trial
    patients' effects no longer come free.
    """

    attributes: dict[str, Any]
    arms: Arms
    resampling: Resampling | None
    patient_effects: NDArray[np.float64] | None

    @classmethod
    def of(cls, plan: Plan, arms: Arms, robust: tuple[Any, float] | None) -> Results:
        """Average over the trial's patients. `robust` is the prior weight and the drift scale."""
        data, models = plan.data, (arms.treated, arms.control)
        treated, means, pate, patient_effects = _averages.average_over_patients(
            models,
            data.layout,
            data.covariates_for(*models),
            data.rows.trial_patients,
            plan.sources,
            np.random.default_rng(plan.seeds.bootstrap),
        )
        n_chains = _averages.count_chains(models, len(treated))
        control = ControlDraws.of(means, plan.sources, plan.unit() if robust else None, n_chains)
        if not any(hasattr(model, "random_state") for model in models):
            _averages.check_independent(
                Posterior(treated, n_chains), Posterior(control.mean, n_chains)
            )
        cate = treated - control.mean

        attributes: dict[str, Any] = {}
        resampling = None
        if robust:
            weighting = control.weigh(*robust)
            weighting.require_support(cate)
            attributes["agreement_"] = weighting.agreement
            if not weighting.is_uniform:
                rng = np.random.default_rng(plan.seeds.resampling)
                resampling = weighting.weights, weighting.resample(cate, rng)

        def posterior(draws: NDArray[np.float64]) -> Posterior:
            plain = Posterior(draws, n_chains)
            return plain._resampled(*resampling) if resampling else plain

        draws = dict(cate_=cate, pate_=pate, treated_mean_=treated, control_mean_=control.mean)
        if data.kind is BINARY:
            draws |= _averages.ratios(treated, control.mean)
        attributes |= {name: posterior(values) for name, values in draws.items()}
        attributes["gap_"] = dict(zip(control.sources, map(posterior, control.gaps.T), strict=True))
        if resampling:
            return cls(attributes, arms.resampled(resampling[1]), resampling, None)
        return cls(attributes, arms, None, patient_effects)

    def warn_of_doubts(self, plan: Plan) -> None:
        """Warn of gaps that may hide a conflict, and of chains that disagree."""
        if gaps := self.attributes["gap_"]:
            warn_if_separated(plan.data)
            # Sources too small for a leaf have had a warning of their own.
            leaf = smallest_source(plan.control)
            small = [group.source for group in small_sources(plan.groups, leaf)]
            level = self.attributes["control_mean_"]
            if hasattr(plan.control, "survival_draws"):
                gaps, level = _gaps_at_the_horizon(plan)
            gaps = {source: gap for source, gap in gaps.items() if source not in small}
            _averages.warn_if_no_gap(gaps, level)
        _averages.warn_unless_converged(self.attributes["cate_"])


def _gaps_at_the_horizon(plan: Plan) -> tuple[dict[Any, Posterior], Posterior]:
    """Return the gaps in a few patients' survival to the horizon, and the scale of their rounding.

    Each source has its own timing of events inside an interval, so a gap in restricted means is
    not 0 even if the hazards ignore the source. That timing plays no part at the horizon.
    """
    data, sources, patients = plan.data, plan.sources, plan.data.rows.trial_patients[:5]
    X = data.layout.model_input(
        data.covariates_for(plan.control),
        np.tile(patients, len(sources)),
        sources.repeat(len(patients)),
    )
    draws = plan.fitted_control.survival_draws(X, [plan.shared["horizon"]])
    means = np.reshape(draws, (-1, len(sources), len(patients))).mean(axis=2)
    control = ControlDraws.of(means, sources, None, 1)
    return dict(zip(control.sources, map(Posterior, control.gaps.T), strict=True)), Posterior([1.0])
