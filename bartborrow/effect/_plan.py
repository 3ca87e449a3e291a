"""An analysis that is checked and seeded but not yet fitted, so that one arm can run alone."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bartborrow._core.validation import draw_entropy
from bartborrow._core.warn import small_sources_told
from bartborrow.effect import _averages, _outcome_model
from bartborrow.effect._arms import Arms, CheckedData
from bartborrow.effect._robust import ControlDraws, weight_of_each
from bartborrow.effect._rows import Group, check_borrowing


class Seeds(NamedTuple):
    """A seed for each use of randomness. New uses go last, so that results stay as they are."""

    control: int
    treated: int
    bootstrap: int
    resampling: int

    @classmethod
    def derive(cls, random_state: Any) -> Seeds:
        """Derive unrelated seeds from one ``random_state``."""
        return cls(*_outcome_model.derive_seeds(random_state, len(cls._fields)))


@dataclass(frozen=True)
class Plan:
    """The data, and each arm's own copy of its outcome model.

    `borrowing` says what the control model is fitted to, so it is "adaptive" for a robust analysis.
    `shared` holds the parameters that both arms were given alike: the classes, or the horizon and
    the time grid. An arm's draws are those of a whole fit with the same seed.
    """

    data: CheckedData
    borrowing: str
    groups: list[Group]
    shared: dict[str, Any]
    entropy: int  # a random_state that gives these seeds again
    seeds: Seeds
    treated: Any
    control: Any
    # Before Python 3.12, a cached_property would hold one lock over the fits of all threads.
    _fitted: set[str] = field(default_factory=set, init=False)

    @classmethod
    def of(cls, analysis: Any, X: Any, y: Any) -> Plan:
        """Check an ExternalControlEffect against the data. It is not changed."""
        models = analysis._check_parameters()
        data = CheckedData.read(X, y, analysis)
        borrowing = "adaptive" if analysis.borrowing == "robust" else analysis.borrowing
        groups = data.rows.groups(borrowing)
        check_borrowing(groups, borrowing, _outcome_model.smallest_source(models[1]))
        shared = data.kind.settle(data.y, data.rows, borrowing, models)
        if analysis.borrowing == "robust":
            weight_of_each(analysis.prior_weight, data.sources(borrowing).tolist()[1:])
        data.rows.warn_left_out()

        entropy = draw_entropy(analysis._root_random_state())
        seeds = Seeds.derive(entropy)
        settings = {**shared, "source": data.layout.model_source}
        if analysis.n_jobs is not None:
            settings["n_jobs"] = analysis.n_jobs
        if analysis.verbose:
            settings["verbose"] = analysis.verbose
        treated = _outcome_model.configured_clone(models[0], seeds.treated, **settings)
        control = _outcome_model.configured_clone(models[1], seeds.control, **settings)
        return cls(data, borrowing, groups, shared, entropy, seeds, treated, control)

    @property
    def sources(self) -> NDArray[Any]:
        """The labels of the sources that the control model tells apart, the trial first."""
        return self.data.sources(self.borrowing)

    @property
    def fitted_treated(self) -> Any:
        """The treated arm's model, fitted on first use."""
        return self._fit("treated", self.treated, lambda: self.data.treated_arm(self.treated))

    @property
    def fitted_control(self) -> Any:
        """The control arm's model, fitted on first use."""
        return self._fit(
            "control", self.control, lambda: self.data.control_arm(self.borrowing, self.control)
        )

    def _fit(self, arm: str, model: Any, rows: Callable[[], tuple[Any, Any]]) -> Any:
        if arm not in self._fitted:
            context = f"The {arm} arm's model cannot be fitted"
            with (
                _outcome_model.failing_as(context, self.data.layout),
                small_sources_told(_outcome_model.smallest_source(model) is not None),
            ):
                model.fit(*rows())
            self._fitted.add(arm)
        return model

    def arms(self) -> Arms:
        """Fit both arms."""
        rows = self.data.rows
        seen = rows.source.labels
        merged = [] if self.borrowing == "adaptive" else seen
        models = self.fitted_treated, self.fitted_control
        return Arms(*models, self.data.layout, rows.labels, self.sources, merged, seen)

    def treated_draws(self) -> NDArray[np.float64]:
        """Return draws of the treated mean over the trial's patients, shape (n_draws,)."""
        return self.means(self.fitted_treated, self.sources[:1])[:, 0]

    def control_draws(self, *, with_unit: bool = True) -> ControlDraws:
        """Return the control arm's unweighted draws. Only with the unit can they be weighed."""
        means = self.means(self.fitted_control, self.sources)
        n_chains = _averages.count_chains((self.treated, self.control), len(means))
        return ControlDraws.of(means, self.sources, self.unit() if with_unit else None, n_chains)

    def means(
        self, model: Any, sources: NDArray[Any], member: str = "predict_draws"
    ) -> NDArray[np.float64]:
        """Average a fitted arm's draws over the trial's patients, shape (n_draws, n_sources)."""
        data = self.data
        covariates, patients = data.covariates_for(model), data.rows.trial_patients
        return _averages.mean_by_source(model, data.layout, covariates, patients, sources, member)

    def unit(self) -> float:
        """Return the SD of one trial control's outcome given the covariates."""
        _outcome_model.require_member(self.control, "outcome_sd", "Robust borrowing")
        data, patients = self.data, self.data.rows.trial_patients
        X = data.layout.model_input(
            data.covariates_for(self.control), patients, self.sources[:1].repeat(len(patients))
        )
        sd = np.asarray(self.fitted_control.outcome_sd(X), dtype=np.float64)
        if sd.shape != patients.shape or not (np.isfinite(sd).all() and sd.min() >= 0 < sd.max()):
            raise ValueError(
                f"{type(self.control).__name__}.outcome_sd must give a finite SD for each row, "
                "and not 0 for all."
            )
        return float(sd.max() * math.sqrt(np.mean((sd / sd.max()) ** 2)))
