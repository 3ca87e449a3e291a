"""The permutation test. Each rate is judged by a binomial tail of 1 in 10,000."""

import pickle

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from numpy.testing import assert_array_equal
from scipy.stats import binom, norm
from sklearn.base import BaseEstimator, clone

from bartborrow import BARTRegressor, ExternalControlEffect, HLMRegressor
from bartborrow.datasets import make_trial
from bartborrow.diagnostics import source_test
from bartborrow.diagnostics._propensity import propensity_strata

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

SHORT = {"n_chains": 1, "n_burn": 50, "n_draws": 100}


class SourceMeans(BaseEstimator):
    """A mean for each of sources 0 and 1, with an error SD of 1. It misses any covariate."""

    def __init__(self, source=None, random_state=None):
        self.source = source
        self.random_state = random_state

    def fit(self, X, y):
        source = np.asarray(X)[:, -1].astype(int)
        counts = np.bincount(source)
        self.means_ = np.bincount(source, y) / counts
        noise = np.random.default_rng(self.random_state).standard_normal((8, len(counts)))
        self.draws_ = self.means_ + noise / np.sqrt(counts)
        return self

    def predict(self, X):
        return self.means_[np.asarray(X)[:, -1].astype(int)]

    def predict_draws(self, X):
        return self.draws_[:, np.asarray(X)[:, -1].astype(int)]

    def log_likelihood_draws(self, X, y):
        return -0.5 * ((y - self.predict_draws(X)) ** 2 + np.log(2 * np.pi))


MEANS = ExternalControlEffect(SourceMeans(), treatment=1, source=2, random_state=0)


def simulate(seed, covariate_shift=0.0, drift=0.0):
    """10 treated, 40 trial controls and 100 external ones, whose outcomes follow a covariate."""
    rng = np.random.default_rng(seed)
    source = np.repeat([0, 1], [50, 100])
    x = rng.normal(covariate_shift * source)
    y = x + drift * source + rng.normal(size=150)
    return np.column_stack([x, np.arange(150) < 10, source]), y


def pvalues(n, data, **options):
    return np.array(
        [
            source_test(MEANS, *simulate(seed, **data), 9, random_state=seed, **options).pvalue
            for seed in range(n)
        ]
    )


def assert_rate(rejections, rate):
    n = len(rejections)
    assert binom.ppf(1e-4, n, rate) <= rejections.sum() <= binom.isf(1e-4, n, rate)


@pytest.mark.parametrize("statistic", ["r2", "log_likelihood"])
def test_pvalues_are_uniform_under_the_null(statistic):
    p = pvalues(150, {}, statistic=statistic)
    for level in (0.1, 0.5, 0.9):
        assert_rate(p <= level, level)


def test_strata_stop_a_difference_in_patients_from_passing_for_a_conflict():
    shifted = {"covariate_shift": 1.0}
    assert (pvalues(20, shifted) <= 0.1).sum() > binom.isf(1e-4, 20, 0.1)
    assert (pvalues(60, shifted, n_strata=5) <= 0.1).sum() <= binom.isf(1e-4, 60, 0.1)


@pytest.mark.parametrize("statistic", ["r2", "log_likelihood"])
@pytest.mark.parametrize("n_strata", [1, 5])
def test_a_sharp_conflict_gets_the_least_pvalue_which_is_not_zero(statistic, n_strata):
    result = source_test(MEANS, *simulate(0, drift=3), 49, statistic=statistic, n_strata=n_strata)
    assert result.pvalue == 1 / 50
    assert result.null_distribution.shape == (49,)


def test_the_statistics_describe_the_fit_to_the_controls():
    X, y = simulate(0, drift=0.3)
    controls, source = y[10:], X[10:, 2].astype(int)
    fitted = np.array([y[10:50].mean(), y[50:].mean()])[source]
    result = source_test(MEANS, X, y, 30)
    r2 = 1 - np.sum((controls - fitted) ** 2) / np.sum((controls - controls.mean()) ** 2)
    assert result.statistic == pytest.approx(r2)
    assert result.pvalue == (1 + np.sum(result.null_distribution >= r2)) / 31

    draws = clone(MEANS).fit(X, y).control_estimator_.draws_[:, source]
    result = source_test(MEANS, X, y, 1, statistic="log_likelihood")
    assert result.statistic == pytest.approx(norm.logpdf(controls, draws).mean())


def test_a_model_that_ignores_the_source_never_rejects():
    class Blind(SourceMeans):
        def predict(self, X):
            return X[:, 0]

    model = clone(MEANS).set_params(estimator=Blind())
    assert source_test(model, *simulate(0, drift=3), 19).pvalue == 1


def test_bart_finds_a_conflict_and_reports_the_models_own_gap():
    trial = make_trial(3, "differ", random_state=0)
    X = trial.X.assign(source=trial.X["source"].map({0: "trial", 1: "registry"}))
    bart = BARTRegressor(n_trees=20, **SHORT)
    model = ExternalControlEffect(bart, trial="trial", borrowing="none", random_state=0)
    result = pickle.loads(pickle.dumps(source_test(model, X, trial.y, 19)))
    assert result.pvalue == 0.05
    assert not hasattr(model, "cate_")
    gap = model.set_params(borrowing="adaptive").fit(X, trial.y).gap_["registry"]
    assert_array_equal(result.gap["registry"].draws, gap.draws)
    assert "p = 0.05" in repr(result)
    assert f"gap[registry] = {gap.mean:.4g}" in repr(result)


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_the_result_is_the_same_at_any_n_jobs(backend):
    trial = make_trial(1, "mixed", random_state=0)
    arguments = ExternalControlEffect(HLMRegressor(**SHORT)), trial.X, trial.y, 6
    serial = source_test(*arguments, n_strata=3, random_state=0)
    with parallel_config(backend=backend):
        parallel = source_test(*arguments, n_strata=3, random_state=0, n_jobs=2)
    assert_array_equal(parallel.null_distribution, serial.null_distribution)
    assert len(set(serial.null_distribution)) == 6


def test_permutations_stay_within_strata_of_equal_shares_of_the_trial():
    seen = []

    class Recording(SourceMeans):
        def fit(self, X, y):
            seen.append(X[:, -1])
            return super().fit(X, y)

    X, y = simulate(0, covariate_shift=2.0)
    source_test(clone(MEANS).set_params(estimator=Recording()), X, y, 5, n_strata=4)
    strata = propensity_strata(X[10:, :1], X[10:, 2] == 0, 4)
    for source in seen[-5:]:
        assert np.bincount(strata[source == 0]).tolist() == [0, 10, 10, 10, 10]
        assert not np.array_equal(source, X[10:, 2])


def test_strata_see_categories_missing_values_and_spread():
    rng = np.random.default_rng(0)
    in_trial = np.arange(200) < 50
    like_trial = np.arange(200) < 100
    for column in (
        np.where(like_trial, "north", "south"),
        np.where(like_trial, np.nan, 1.0),
        2020 + np.where(like_trial, 0, rng.choice([-3, 3], 200)),
    ):
        covariates = pd.DataFrame({"x": column, "constant": 1.0, "empty": np.nan})
        assert_array_equal(propensity_strata(covariates, in_trial, 5) > 0, like_trial)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda X, y: (X[:50], y[:50]), {}, "40 of the first and 0 of the second"),
        (lambda X, y: (X, np.ones(150)), {}, "same outcome"),
        (lambda X, y: simulate(0, covariate_shift=30), {"n_strata": 5}, "do not overlap"),
        (lambda X, y: simulate(0, covariate_shift=30), {}, "do not overlap"),
        (lambda X, y: (X, y), {"n_strata": 41}, "more than the trial's 40 controls"),
        (lambda X, y: (X, y), {"n_permutations": 0}, "n_permutations"),
        (lambda X, y: (X, y), {"statistic": "t"}, "statistic must be one of"),
    ],
)
def test_a_test_that_cannot_be_made_is_refused(change, options, message):
    with pytest.raises(ValueError, match=message):
        source_test(MEANS, *change(*simulate(0)), **options)


def test_an_outcome_model_alone_is_refused():
    with pytest.raises(TypeError, match="must be an ExternalControlEffect"):
        source_test(HLMRegressor(), *simulate(0))


BY_NAME = ExternalControlEffect(SourceMeans(), random_state=0)


@pytest.mark.parametrize("n_strata", [1, 5])
@pytest.mark.parametrize("values", [(1.0, np.nan), ("a", "b")])
def test_a_covariate_that_identifies_the_source_is_refused_by_name(values, n_strata):
    trial = make_trial(3, drift=3.0, random_state=0)
    X = trial.X.assign(z=np.where(trial.X["source"] == 0, *values))
    with pytest.raises(ValueError, match=r"do not overlap.*column 'z' separates source 1"):
        source_test(BY_NAME, X, trial.y, 3, n_strata=n_strata)


def test_covariates_that_only_together_identify_the_source_are_refused():
    trial = make_trial(1, random_state=0)
    u = np.random.default_rng(0).normal(size=250)
    X = trial.X.assign(u=u, v=u + 2 * trial.X["source"])
    with pytest.raises(ValueError, match="together they separate"):
        source_test(BY_NAME, X, trial.y, 3)


def test_one_identified_source_among_several_is_a_warning():
    trial = make_trial(1, "mixed", random_state=0)
    X = trial.X.assign(x1=trial.X["x1"].mask(trial.X["source"] == 2))
    with pytest.warns(UserWarning, match="'x1' separates source 2"):
        source_test(BY_NAME, X, trial.y, 3)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_covariates_that_separate_by_overfitting_leave_the_test_as_it_is():
    trial = make_trial(1, n_trial=30, n_external=30, random_state=0)
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 60))).add_prefix("z")
    wide = trial.X.join(noise).assign(mixed=[1, "a"] * 30)
    assert_array_equal(
        source_test(BY_NAME, wide, trial.y, 3).null_distribution,
        source_test(BY_NAME, trial.X, trial.y, 3).null_distribution,
    )
