"""One replicate of a planned trial: every scenario and design, from the fewest fits."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from bartborrow.bart import BARTRegressor
from bartborrow.diagnostics._borrowed import borrowed_patients
from bartborrow.diagnostics._rule import SuccessRule
from bartborrow.effect import _averages
from bartborrow.effect._kinds import SURVIVAL
from bartborrow.effect._plan import Plan, Seeds
from bartborrow.effect._robust import ControlDraws
from bartborrow.hierarchical import HLMRegressor, NNHMRegressor
from bartborrow.posterior import Posterior

from ._attempt import Attempt, attempt_each
from ._metrics import Floats
from ._runner import named_seed
from ._truth import Patients, Truth


class Design(NamedTuple):
    """A way of borrowing. Only "robust" has a prior weight."""

    borrowing: str
    prior_weight: Any = None

    def __str__(self) -> str:
        if self.prior_weight is None:
            return self.borrowing
        by_source = isinstance(self.prior_weight, dict)
        return f"robust {self.prior_weight}" if by_source else f"robust {self.prior_weight:.12g}"


class Scenario(NamedTuple):
    """A drift and an effect, and the shifts of the arms' predictors that give them."""

    drift: float
    effect: float
    treated: float
    control: float


class Answer(NamedTuple):
    """One analysis of one trial. All NaN if its weights left too few effective draws."""

    error: float
    covers: float
    length: float
    probability: float
    borrowed: float


REFUSED = Answer(*[np.nan] * len(Answer._fields))


def make_scenarios(truth: Truth, pairs: list[tuple[float, float]]) -> list[Scenario]:
    """Turn pairs of a drift and an effect into scenarios. Equal laws get equal shifts."""
    shifts: dict[float, float] = {}
    unit = truth.outcome_sd

    def shift(change: float) -> float:
        key = round(change / unit, 12)  # 0.1 + 0.2 is the law of 0.3
        if key not in shifts:
            shifts[key] = truth.shift(change)
        return shifts[key]

    for drift, effect in pairs:
        truth.require_reach(drift, effect)
    return [Scenario(d, e, shift(d + e), shift(d)) for d, e in pairs]


def moves_with_outcomes(model: Any) -> bool:
    """Whether adding a constant to y is known to add it to the model's posterior, and no more."""
    if type(model) in (HLMRegressor, NNHMRegressor):
        return bool(model.standardize)
    return type(model) is BARTRegressor


@dataclass(frozen=True)
class PlannedTrial:
    """The study that the design tools hand to the runner. Its cases are scenarios by designs."""

    truth: Truth
    n_treated: int
    n_control: int
    scenarios: list[Scenario]
    designs: list[Design]
    rule: SuccessRule
    level: float

    def __call__(self, seed: int) -> list[Attempt]:
        cases = [
            partial(_Replicate.answer, scenario=scenario, design=design)
            for scenario in self.scenarios
            for design in self.designs
        ]
        return attempt_each(partial(_Replicate, self, seed), cases)

    def patients(self, seed: int) -> Patients:
        """Return a replicate's patients, who are the same in every scenario."""
        return self.truth.enrol(self.n_treated, self.n_control, named_seed(seed, "data"))

    def analysis(self, seed: int, borrowing: str) -> Any:
        """Return a replicate's analysis, unfitted."""
        analysis = copy(self.truth.analysis)
        analysis.borrowing, analysis.random_state = borrowing, named_seed(seed, "analysis")
        return analysis


class _Replicate:
    """The fits of one trial's arms, each made once and kept under the law of its outcomes."""

    def __init__(self, study: PlannedTrial, seed: int) -> None:
        self.study, self.seed, self.patients = study, seed, study.patients(seed)
        self.models = study.truth.analysis._outcome_models()
        self.seeds = Seeds.derive(named_seed(seed, "analysis"))
        self._kept: dict[Hashable, Any] = {}

    def answer(self, scenario: Scenario, design: Design) -> Answer:
        study, robust = self.study, design.borrowing == "robust"
        borrowing = "adaptive" if robust else design.borrowing
        effect, control, truth = self._once(
            self._unweighted, (scenario, borrowing), scenario, borrowing
        )
        mean = control.mean
        if robust:
            weighting = control.weigh(design.prior_weight, study.truth.analysis.drift_scale)
            if not weighting.supports(effect):
                return REFUSED
            if not weighting.is_uniform:
                index = weighting.resample(effect, np.random.default_rng(self.seeds.resampling))
                effect, mean = effect[index], mean[index]
        borrowed = np.nan
        if study.n_control and borrowing != "none":
            alone = self._once(self._unweighted, (scenario, "none"), scenario, "none")[1]
            borrowed = borrowed_patients(study.n_control, alone.mean, mean)
        lower, upper = np.quantile(effect, [(1 - study.level) / 2, (1 + study.level) / 2])
        return Answer(
            error=float(effect.mean()) - truth,
            covers=float(lower <= truth <= upper),
            length=float(upper - lower),
            probability=study.rule.probability(effect),
            borrowed=borrowed,
        )

    def _unweighted(self, scenario: Scenario, borrowing: str) -> tuple[Floats, ControlDraws, float]:
        """Draws of the effect and of the control arm, and the true effect."""
        truth, shifts = self.study.truth, (scenario.treated, scenario.control)

        @cache
        def plan() -> Plan:
            y = truth.outcomes(self.patients, *shifts)
            return Plan.of(self.study.analysis(self.seed, borrowing), self.patients.X, y)

        if truth.external.kind is SURVIVAL:
            plan()  # even if both arms are kept: it refuses a trial whose follow-up is too short
        treated = self._treated(plan, scenario.treated)
        control = self._control(plan, scenario.control, borrowing)
        _averages.check_paired(treated, control.mean)
        if not any(hasattr(model, "random_state") for model in self.models):
            arms = (Posterior(draws, control.n_chains) for draws in (treated, control.mean))
            _averages.check_independent(*arms)
        effect = treated - control.mean
        _averages.warn_unless_converged(Posterior(effect, control.n_chains))
        return effect, control, truth.cate(self.patients, *shifts)

    def _treated(self, plan: Callable[[], Plan], shift: float) -> Floats:
        key = "treated", None if moves_with_outcomes(self.models[0]) else shift
        draws, fitted_at = self._arm(key, plan, Plan.treated_draws, shift)
        return draws + (shift - fitted_at)  # type: ignore[no-any-return]

    def _control(self, plan: Callable[[], Plan], shift: float, borrowing: str) -> ControlDraws:
        robust = borrowing == "adaptive" and self.study.truth.analysis.borrowing == "robust"
        if not self.study.n_control:
            shift = 0.0  # the fit sees none of the trial's outcomes
        moves = borrowing == "none" and moves_with_outcomes(self.models[1])
        key = "control", borrowing, None if moves else shift
        fit, fitted_at = self._arm(key, plan, partial(Plan.control_draws, with_unit=robust), shift)
        return replace(fit, mean=fit.mean + (shift - fitted_at))  # type: ignore[no-any-return]

    def _arm(
        self, key: Hashable, plan: Callable[[], Plan], fit: Callable[[Plan], Any], shift: float
    ) -> Any:
        """An arm's draws, and the shift at which they were made."""
        if key not in self._kept:
            plan()  # its refusal may concern the other arm, and so must not be kept for this one
        return self._once(lambda: (fit(plan()), shift), key)

    def _once(self, function: Callable[..., Any], key: Hashable, *args: Any) -> Any:
        """Call a function unless its result, or its error, is already kept under the key."""
        if key not in self._kept:
            try:
                self._kept[key] = function(*args)
            except Exception as error:
                self._kept[key] = error
        if isinstance(kept := self._kept[key], Exception):
            raise kept
        return kept
