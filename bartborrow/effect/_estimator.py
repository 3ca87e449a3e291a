"""The meta-estimator: an outcome model for each arm, and the effects that follow."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.utils import ClassifierTags, RegressorTags, Tags
from sklearn.utils.validation import check_is_fitted

from bartborrow._core.stored import StoredMixin
from bartborrow._core.tables import validate_table
from bartborrow._core.validation import check_choice, check_n_jobs
from bartborrow.effect import _outcome_model
from bartborrow.effect._kinds import BINARY, CONTINUOUS, SURVIVAL, Kind, kind_of
from bartborrow.effect._plan import Plan
from bartborrow.effect._predictions import Predictions
from bartborrow.effect._results import Results
from bartborrow.effect._robust import check_drift_scale, check_prior_weight
from bartborrow.effect._rows import EXTERNAL_ROLE, Group
from bartborrow.effect._summary import named_posteriors, summarize
from bartborrow.posterior import Posterior


class ExternalControlEffect(Predictions, StoredMixin, BaseEstimator):
    """The treatment effect in a randomised trial, borrowing from external controls.

    One outcome model, f1(x), is fitted to the trial's treated patients, and another, f0(x, source),
    to the controls of the trial and of the external sources. A patient's effect is
    f1(x) - f0(x, trial). This is the method of Zhou and Ji (2021).

    Parameters
    ----------
    estimator : outcome model, default=None
        Cloned for each arm; None is ``BARTRegressor(n_draws=1000)``. A classifier gives the effect
        on the risk of ``classes_[1]``, and a survival model on the restricted mean time. It needs
        ``source``, ``fit`` and ``predict_draws``. It sees X without the treatment column and with
        the source last, and its column positions refer to that. Its ``source`` and
        ``random_state`` are set here.
    treated_estimator : outcome model, default=None
        A different model for the treated arm. It must keep as many draws as `estimator`.
    treatment : str or int, default="treatment"
        The name or position of the column of X that holds the arm.
    source : str, int or None, default="source"
        The column that says where a row came from; None if all come from the trial. None is
        refused if X has a column named "source" that varies: see ``borrowing="none"``.
    trial : label, default=0
        The trial's label in the source column.
    treated : label, default=1
        The treated arm's label: a number, string or boolean.
    control : label, default=0
        The control arm's label.
    borrowing : {"adaptive", "robust", "none", "pooled"}, default="adaptive"
        Under "adaptive" the control model learns how far the sources differ. "robust" adds a prior
        belief that each source agrees with the trial, which the data can overturn. "none" ignores
        the external controls, and "pooled" takes them for the trial's own.
    prior_weight : float or dict, default=0.5
        For "robust", the weight from 0 to 1 on the belief that a source agrees: one for all, or a
        dict by each external source's label. 0 gives the "adaptive" draws.
    drift_scale : float, default=0.1
        For "robust", the prior SD of an agreeing source's gap, in SDs of one control's outcome.
    n_jobs : int, default=None
        If given, the outcome models' ``n_jobs``. It does not change the draws.
    random_state : int, RandomState or None, default=None
        The source of a separate seed for each arm, the bootstrap and resampling. If None, the
        outcome model's own ``random_state`` takes its place.
    verbose : int, default=0
        If not 0, the outcome models' ``verbose``.

    Attributes
    ----------
    cate_ : Posterior
        The mean effect over the trial's patients. This is the paper's "CATE": one number, not the
        function of x that often goes by that name, which is :meth:`effect`.
    pate_ : Posterior
        The mean effect over the population that the trial drew from, by the Bayesian bootstrap.
    treated_mean_, control_mean_ : Posterior
        Each arm's expected outcome, averaged over the trial's patients.
    gap_ : dict of Posterior
        For each external source's label, the trial's control mean minus that source's, both over
        the trial's patients. Empty under "none" and "pooled", which estimate no gap.
    agreement_ : dict of float
        Under "robust", each external source's posterior probability of agreeing with the trial.
    risk_ratio_, odds_ratio_ : Posterior
        With a classifier, the marginal ratios of `treated_mean_` to `control_mean_`. They are
        skewed, so read their intervals and medians rather than their means.
    classes_ : ndarray of shape (2,)
        With a classifier, the sorted labels. The second is the event.
    horizon_ : float
        With a survival model, the end of the restricted means. If the model sets none, it is the
        last time to which a tenth of each trial arm is followed.
    time_grid_ : ndarray
        With a survival model, the ends of the intervals that both arms use.
    control_estimator_, treated_estimator_ : outcome model
        The fitted models. Under "robust" their own draws are not reweighted.
    n_features_in_ : int
        The number of columns of X, with the treatment and the source.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if all are strings.

    Examples
    --------
    >>> from bartborrow import ExternalControlEffect
    >>> from bartborrow.datasets import make_trial
    >>> trial = make_trial(scenario=1, random_state=0)
    >>> model = ExternalControlEffect(random_state=0).fit(trial.X, trial.y)
    >>> model.cate_.prob_greater(0.0) > 0.975
    True
    >>> model.effect(trial.X).shape
    (250,)
    """

    pate_: Posterior
    treated_mean_: Posterior
    control_mean_: Posterior
    risk_ratio_: Posterior
    odds_ratio_: Posterior
    gap_: dict[Any, Posterior]
    agreement_: dict[Any, float]
    horizon_: float
    time_grid_: NDArray[np.float64]

    def __init__(
        self,
        estimator: Any = None,
        *,
        treated_estimator: Any = None,
        treatment: str | int = "treatment",
        source: str | int | None = "source",
        trial: Any = 0,
        treated: Any = 1,
        control: Any = 0,
        borrowing: str = "adaptive",
        prior_weight: float | Mapping[Any, float] = 0.5,
        drift_scale: float = 0.1,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.treated_estimator = treated_estimator
        self.treatment = treatment
        self.source = source
        self.trial = trial
        self.treated = treated
        self.control = control
        self.borrowing = borrowing
        self.prior_weight = prior_weight
        self.drift_scale = drift_scale
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: ArrayLike) -> ExternalControlEffect:
        """Fit both arms, and draw the average effects.

        Treated patients of an external source, and patients of other arms, are left out, with a
        warning that counts them.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            The treatment, the source and the covariates. Every other column is a covariate, so
            leave out ids and anything measured after treatment.
        y : array-like of shape (n_rows,)
            The outcome: numbers that vary within each arm; two labels; or a structured array
            (event, time).

        Returns
        -------
        self : ExternalControlEffect

        Raises
        ------
        ValueError
            Under "robust", if the weights leave fewer than 100 effective draws of the effect.

        Warns
        -----
        UserWarning
            If a source's gap cannot be trusted: the source is too small for a leaf, one covariate
            separates it from the trial, its follow-up is short, or the control model never uses it.
        """
        self._fit(X, y)
        return self

    def _fit(self, X: Any, y: Any) -> Plan:
        plan = self._fit_arms(X, y)
        robust = (self.prior_weight, self.drift_scale) if self.borrowing == "robust" else None
        results = Results.of(plan, self._arms, robust)
        self._arms, self._resampling = results.arms, results.resampling
        self._trial_effects = results.patient_effects
        self.__dict__.update(results.attributes)
        results.warn_of_doubts(plan)
        return plan

    def _fit_arms(self, X: Any, y: Any) -> Plan:
        # A fit that fails must not leave the last one's results to be read as its own.
        for name in [name for name in vars(self) if name.endswith("_") and name[0] != "_"]:
            delattr(self, name)
        plan = Plan.of(self, X, y)
        validate_table(self, plan.data.table, reset=True)
        self._groups, self._entropy, self._arms = plan.groups, plan.entropy, plan.arms()
        self.treated_estimator_, self.control_estimator_ = plan.treated, plan.control
        self.__dict__.update({f"{name}_": value for name, value in plan.shared.items()})
        return plan

    def _kind(self) -> Kind:
        return kind_of(getattr(self, "control_estimator_", self._outcome_models()[1]))

    def _outcome_models(self) -> tuple[Any, Any]:
        control = CONTINUOUS.model("BART") if self.estimator is None else self.estimator
        return control if self.treated_estimator is None else self.treated_estimator, control

    def _check_parameters(self) -> tuple[Any, Any]:
        check_choice(self.borrowing, "borrowing", EXTERNAL_ROLE)
        check_prior_weight(self.prior_weight)
        check_drift_scale(self.drift_scale)
        check_n_jobs(self.n_jobs)
        _outcome_model.check_verbose(self.verbose)
        treated, control = self._outcome_models()
        _outcome_model.check_outcome_model(control, "estimator")
        if treated is not control:
            _outcome_model.check_outcome_model(treated, "treated_estimator")
        if kind_of(treated) is not kind_of(control):
            raise ValueError(
                f"treated_estimator is for a {kind_of(treated).name} outcome, but estimator is for "
                f"a {kind_of(control).name} one."
            )
        if kind_of(control) is SURVIVAL:
            for model in (treated, control):
                _outcome_model.require_member(model, "horizon", "Giving both arms one horizon")
        if self.borrowing == "robust":
            _outcome_model.require_member(control, "outcome_sd", "Robust borrowing")
        return treated, control

    def _root_random_state(self) -> Any:
        for owner in (self, self.estimator, self.treated_estimator):
            if getattr(owner, "random_state", None) is not None:
                return owner.random_state
        return None

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the estimates, and account for every row of the data.

        Parameters
        ----------
        level : float, default=0.95
            The posterior probability of the intervals.

        Returns
        -------
        summary : DataFrame
            The mean, sd, lower, upper, rhat, ess and mcse of "cate", "pate", "treated_mean",
            "control_mean", any "risk_ratio" and "odds_ratio", and each "gap[source]". The column
            "patients" adds up to the rows of X: it counts the trial's arms beside their means and
            each source beside its gap. Patients who were pooled, not borrowed or left out get rows
            that hold only their count. Under "robust", "agreement" stands beside each gap.
        """
        check_is_fitted(self)
        return summarize(
            named_posteriors(self), self._groups, getattr(self, "agreement_", {}), level
        )

    def patient_counts(self) -> pd.DataFrame:
        """Count the rows seen in :meth:`fit` by source and arm.

        Returns
        -------
        counts : DataFrame
            The columns source, arm, role and patients. The role is "treated" or "control" in the
            trial; "borrowed", "pooled" or "not borrowed" for external controls; or "left out".
        """
        check_is_fitted(self)
        return pd.DataFrame(self._groups, columns=Group._fields)

    def to_arviz(self) -> dict[str, dict[str, NDArray[np.float64]]]:
        """Return the draws as the nested dict that ``arviz.from_dict`` takes.

        Returns
        -------
        groups : dict
            ``{"posterior": {name: draws}}``, with the names of :meth:`summary` and draws of shape
            (n_chains, n_draws). Before ArviZ 1.0, unpack it: ``arviz.from_dict(**groups)``. Under
            "robust" draws repeat, so take the diagnostics from :meth:`summary`.
        """
        check_is_fitted(self)
        posteriors = named_posteriors(self).items()
        return {"posterior": {k: p.draws.reshape(p.n_chains, -1).copy() for k, p in posteriors}}

    def __getstate__(self) -> dict[str, Any]:
        # `simulate` reads each trial patient's effect after a fit, but a stored model holds none.
        state = super().__getstate__()
        state.pop("_trial_effects", None)
        return state

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "cate_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        inner = [_outcome_model.model_tags(model) for model in self._outcome_models()]
        tags.target_tags.required = True
        tags.input_tags.allow_nan = all(t is not None and t.input_tags.allow_nan for t in inner)
        own = [t.regressor_tags or t.classifier_tags for t in inner if t is not None]
        poor_score = any(t is not None and t.poor_score for t in own)
        if (kind := self._kind()) is CONTINUOUS:
            tags.estimator_type = "regressor"
            tags.regressor_tags = RegressorTags(poor_score=poor_score)
        elif kind is BINARY:
            tags.estimator_type = "classifier"
            tags.classifier_tags = ClassifierTags(poor_score=poor_score, multi_class=False)
        return tags
