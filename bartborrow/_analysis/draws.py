"""Draws of each arm's average over the trial's patients, from which every effect follows."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bartborrow._analysis.arms import Arms, check_paired, covariates_for
from bartborrow._analysis.meta import MetaPrior, Synthesis
from bartborrow._analysis.method import Method
from bartborrow._analysis.priors import RobustPrior, Weighting
from bartborrow._analysis.published import Published, carry_to_trial
from bartborrow._analysis.sparse import Sparse, sparse_sources
from bartborrow._core.arrays import Floats
from bartborrow._core.messages import model_parameter, named, refusal
from bartborrow._models.protocol import row_blocks
from bartborrow._trial.outcomes.scale import Scale
from bartborrow._trial.trial import CONTROL, TREATED, Trial
from bartborrow.posterior import Posterior, resampled


@dataclass(frozen=True)
class EffectDraws:
    """The draws as the chains made them, and the weights that a prior on the gaps gives them.

    Attributes
    ----------
    treated : ndarray of shape (n_draws,)
        The expected outcome under treatment, averaged over the trial's patients.
    controls : ndarray of shape (n_draws, 1 + n_sources)
        The same under control: in the trial, and then as if they were in each external source.
        Without `has_controls`, the first is that of the method's stand-in: read `control`.
    sources : list
        Those sources' labels, then any summaries'. There are none under "none" and "pooled".
    weighting : Weighting
        Equal weights, until `reweighted`.
    seed : int
        Seeds the resampling by those weights.
    outcome_sd : float or None
        The SD of one trial control's outcome given the covariates, if a prior may need it.
    population_effect : ndarray of shape (n_draws,) or None
        The effect averaged with the Bayesian bootstrap's weights on the patients.
    patients, patient_effects : ndarray of shape (n_patients,) or None
        Each patient's row, and their effect averaged over the draws with equal weights.
    population_control : ndarray of shape (n_draws,) or None
        The control arm's part of `population_effect`.
    scale, published, has_controls
        The outcome type's scale, any summaries, and whether the trial has controls of its own.
    sparse : tuple
        The sources that have few events, under "meta".
    new_source, tau : ndarray of shape (n_draws,) or None
        Once "meta" is applied: the control mean that the sources predict, and their SD.
    move : tuple of ndarray or None
        The offset and the factor that take a stand-in's expected outcomes to that prediction.
    """

    treated: Floats
    controls: Floats
    sources: list[Any]
    weighting: Weighting
    seed: int
    outcome_sd: float | None
    population_effect: Any = None
    patients: Any = None
    patient_effects: Floats | None = None
    population_control: Any = None
    scale: Scale = field(default_factory=Scale)
    published: Published | None = None
    has_controls: bool = True
    sparse: tuple[Sparse, ...] = ()
    new_source: Any = None
    tau: Floats | None = None
    move: tuple[Floats, Floats] | None = None

    @classmethod
    def of(
        cls,
        treated: Floats,
        controls: Floats,
        sd: float | None,
        trial: Trial,
        method: Method,
        published: Published | None = None,
    ) -> EffectDraws:
        """Pair the arms' draws, and refuse those that cannot be paired."""
        check_paired(treated, controls)
        # The fewest equal runs of the draws that each lie within a chain of both arms.
        n, n_chains = len(treated), math.lcm(*(getattr(m, "n_chains", 1) for m in method.models))
        if n % n_chains:
            raise refusal(
                f"predict_draws returned {n} draws, which the outcome models' {named('n_chains')} "
                "does not divide."
            )
        if method.fitted_together[1:] and not any(
            hasattr(m, "random_state") for m in method.models
        ):
            _check_independent(Posterior(treated, n_chains), Posterior(controls[:, 0], n_chains))
        sources, equal = method.sources(trial).tolist(), Weighting.equal(n, n_chains)
        if published is not None:
            sources += published.summaries.labels
            if method.stand_in and method.stand_in.arm == TREATED:
                sd = published.summaries.outcome_sd  # no other control is known
        draws = cls(treated, controls, sources[1:], equal, method.seeds.resampling, sd)
        return replace(
            draws, scale=method.outcome.scale, published=published, has_controls=not method.stand_in
        )

    @property
    def control(self) -> Floats:
        """The trial's own control mean."""
        own = self.controls[:, 0]
        return own if self.move is None else self.move[0] + self.move[1] * own

    def with_control(self, control: Floats) -> EffectDraws:
        """Return the draws of a single-arm trial, with its stand-in moved to this control mean."""
        offset, factor = move = self.scale.move(self.controls[:, 0], control)
        effect, own = self.population_effect, self.population_control
        effect = None if own is None else effect + own - (offset + factor * own)
        return replace(
            self, move=move, population_effect=effect, population_control=None, patient_effects=None
        )

    @property
    def effect(self) -> Floats:
        """The mean effect over the trial's patients."""
        return self.treated - self.control

    @property
    def gaps(self) -> Floats:
        """The trial's control mean minus each source's, shape (n_draws, n_sources)."""
        published = [] if self.published is None else [self.published.means]
        return self.control[:, None] - np.hstack([self.controls[:, 1:], *published])

    @property
    def control_sd(self) -> float:
        """`outcome_sd`, for a prior that cannot do without it."""
        if self.outcome_sd is None:
            raise TypeError("Robust borrowing needs the outcome_sd that this model lacks.")
        return self.outcome_sd

    @property
    def gaps_in_sds(self) -> Floats:
        """The gaps, in units of `outcome_sd`."""
        return self.gaps / self.control_sd

    @cached_property
    def syntheses(self) -> dict[float, Synthesis]:
        """What "meta" has worked out at each heterogeneity, which serves every prior weight."""
        return {}

    def reweighted(self, prior: RobustPrior | MetaPrior) -> EffectDraws:
        """Return the draws with the weights that make them follow the posterior under a prior."""
        return prior.applied_to(self)

    @property
    def is_supported(self) -> bool:
        """Whether the weights leave enough draws for an answer."""
        return self.weighting.supports(self.effect)

    def supported(self) -> EffectDraws:
        """Return the draws, unless the weights leave too few of them."""
        self.weighting.require_support(self.effect)
        return self

    @cached_property
    def index(self) -> NDArray[np.intp]:
        """The positions of draws of equal weight that stand for the weighted ones."""
        return self.weighting.resample(self.effect, self.seed)

    def posterior(self, values: Floats) -> Posterior:
        """Return the posterior of a quantity, from its value in each draw."""
        plain, weighting = Posterior(values, self.weighting.n_chains), self.weighting
        return plain if weighting.is_uniform else resampled(plain, weighting.weights, self.index)

    def borrowed_patients(self, alone: EffectDraws, n_controls: int) -> float:
        """Return how many more controls would make the trial `alone` as sure of their mean."""
        unit = float(np.ptp(alone.control)) or 1.0  # keeps the squares in range
        means = (draws.control[draws.index] for draws in (alone, self))
        before, after = (np.var((c - c[0]) / unit) for c in means)
        if not (before > 0 and after > 0):
            raise refusal(
                "The control mean is the same in every draw, so there is no variance to compare. "
                f"Raise {model_parameter('n_draws')}."
            )
        return float(n_controls * (before / after - 1))

    def gap_posteriors(self) -> dict[Any, Posterior]:
        """Return the posterior of each source's gap."""
        return dict(zip(self.sources, map(self.posterior, self.gaps.T), strict=True))


def average_over_patients(arms: Arms, trial: Trial, method: Method) -> EffectDraws:
    """Average each arm's draws over the trial's patients, whichever arm they were in.

    Only these patients are ever predicted, a block at a time, so memory does not grow with the
    rows. A trial of ordinary size is one block, and one call for each arm.
    """
    covariates = covariates_for(trial, arms.treated, arms.control)
    patients, sources = trial.patients, arms.sources
    rng = np.random.default_rng(method.seeds.bootstrap)
    totals: list[Any] = [0.0] * 5
    witness, effects, sds = None, [], []
    for block in row_blocks(arms.control, len(patients), copies=len(sources)):
        # Later blocks repeat the first patient, to show that the calls share their draws.
        rows = patients[block if witness is None else np.append(block, 0)]
        treated = arms[TREATED].draws(covariates, rows, sources[:1])[:, 0]
        controls, row_sds = arms[CONTROL].draws_and_sds(covariates, rows, sources)
        if row_sds is not None:
            sds.append(row_sds[: len(block)])
        check_paired(treated, controls[0])
        if witness is None:
            witness = treated[:, 0].copy(), controls[0][:, 0].copy()
        else:
            _check_repeatable(arms.treated, witness[0], treated[:, -1])
            _check_repeatable(arms.control, witness[1], controls[0][:, -1])
            treated, *controls = (draws[:, :-1] for draws in (treated, *controls))

        # The Bayesian bootstrap: exponentials over their sum are Dirichlet(1, ..., 1) weights.
        # Drawn patient by patient, they do not depend on the size of the blocks.
        weights = rng.standard_exponential((len(block), len(treated))).T
        difference = treated - controls[0]
        effects.append(difference.mean(axis=0))
        weighted = np.einsum("ij,ij->i", weights, difference)
        own = np.einsum("ij,ij->i", weights, controls[0]) if method.stand_in else 0.0
        control = np.column_stack([draws.sum(axis=1) for draws in controls])
        sums = treated.sum(axis=1), control, weighted, own, weights.sum(axis=1)
        totals = [total + part for total, part in zip(totals, sums, strict=True)]
    treated, control, weighted, own, weight = totals
    n, sd = len(patients), None
    if sds:
        sd = arms[CONTROL].pooled_sd(np.concatenate(sds), n)
    elif method.has_prior:
        sd = arms[CONTROL].outcome_sd(covariates, patients, sources)
    published = carry_to_trial(arms[CONTROL], trial, method)
    draws = EffectDraws.of(treated / n, control / n, sd, trial, method, published)
    return replace(
        draws,
        sparse=sparse_sources(arms[CONTROL], trial, method),
        population_effect=weighted / weight,
        population_control=own / weight if method.stand_in else None,
        patients=patients,
        patient_effects=np.concatenate(effects),
    )


def _check_repeatable(model: Any, first: Floats, again: Floats) -> None:
    # Fresh draws in each block would be averaged as if independent: a falsely narrow interval.
    if np.abs(first - again).max() > 1e-3 * first.std() + 1e-6 * np.abs(first).max():
        raise ValueError(
            f"{type(model).__name__}.predict_draws gave one patient different draws in two calls. "
            "An outcome model must draw its parameters in fit, so that a row's draws do not "
            "depend on the call or on the other rows."
        )


def _check_independent(treated: Posterior, control: Posterior) -> None:
    """Refuse arms that evidently share a random stream, which ``random_state`` could not part."""
    if not (treated.sd > 0 and control.sd > 0):
        return
    correlation = np.corrcoef(treated.draws, control.draws)[0, 1]
    # Between independent chains its standard error is at most about 1 / sqrt(ess).
    if abs(correlation) * math.sqrt(min(treated.ess, control.ess)) > 6:
        raise refusal(
            f"The two arms' draws have a correlation of {correlation:.2f}, so the interval would "
            "be false. The outcome model seems to use a fixed seed: give it a "
            f"{named('random_state')} parameter, through which each arm gets its own."
        )
