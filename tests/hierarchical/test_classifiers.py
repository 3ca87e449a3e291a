import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtri
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

from bartborrow import Posterior
from bartborrow.hierarchical import HLMClassifier, NNHMClassifier, _sampling
from bartborrow.hierarchical._probit import ProbitSampler

SHORT = {"n_chains": 2, "n_burn": 10, "n_draws": 20, "random_state": 0}
both_models = pytest.mark.parametrize("Model", [HLMClassifier, NNHMClassifier])


def make_frame(n=120):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "age": rng.normal(60, 10, n),
            "stage": rng.choice(["I", "II", "III"], n, p=[0.5, 0.4, 0.1]),
            "source": rng.choice(["registry", "trial"], n),
        }
    )
    return X, rng.normal(0.1 * X["age"] + (X["stage"] == "III")) > 6


@parametrize_with_checks([HLMClassifier(**SHORT), NNHMClassifier(**SHORT)])
def test_passes_scikit_learns_checks(estimator, check):
    check(estimator)


@both_models
def test_checks_column_names_as_scikit_learn_does(Model):
    check_dataframe_column_names_consistency(Model.__name__, Model(**SHORT))


@both_models
def test_the_draws_survive_n_jobs_blocks_of_sweeps_and_a_pickle(Model, monkeypatch):
    X, y = make_frame()
    model = Model(source="source", thin=2, **SHORT).fit(X, y)
    monkeypatch.setattr(_sampling, "_BLOCK_WORK", 1)
    other = pickle.loads(pickle.dumps(clone(model).set_params(n_jobs=2).fit(X, y)))
    assert_array_equal(other.predict_draws(X), model.predict_draws(X))
    assert_array_equal(other.prior_draws(X), model.prior_draws(X))


def test_the_fitted_model_does_not_grow_with_the_rows():
    small, large = (pickle.dumps(HLMClassifier(**SHORT).fit(*make_frame(n))) for n in (200, 2000))
    assert len(large) == len(small)


def test_draws_are_of_the_second_label_and_a_row_gets_the_same_alone():
    X, y = make_frame()
    model = HLMClassifier(source="source", **SHORT).fit(X, np.where(y, "ill", "well"))
    draws = model.predict_draws(X)
    assert model.classes_.tolist() == ["ill", "well"]
    assert draws[:, y].mean() < 0.5 < draws[:, ~y].mean()
    assert_allclose(model.predict_proba(X)[:, 1], draws.mean(axis=0))
    assert_array_equal(model.predict_proba(X[5:6]), model.predict_proba(X)[5:6])


def test_units_origins_and_the_coding_of_a_flag_do_not_matter():
    X, y = make_frame()
    flagged = X.assign(stage=X["stage"] == "III")
    moved = X.assign(age=2000 + 365 * X["age"], stage=1 + 5 * flagged["stage"])
    model = HLMClassifier(source="source", **SHORT)
    assert_allclose(
        model.fit(moved, y).predict_draws(moved),
        model.fit(flagged, y).predict_draws(flagged),
        atol=1e-6,
    )


def test_a_rare_level_and_two_sds_have_the_prior_sd_of_the_intercept():
    X, y = make_frame()
    model = HLMClassifier(coef_scale=0.1, n_burn=0, random_state=0).fit(X[["age", "stage"]], y)
    new = pd.DataFrame({"age": [60, 60, 60 + 2 * X["age"].std(ddof=0)], "stage": ["I", "III", "I"]})
    probits = ndtri(model.prior_draws(new))
    assert_allclose((probits[:, 1:] - probits[:, :1]).std(axis=0), 0.1, rtol=4.5 / np.sqrt(2000))


@pytest.mark.parametrize("case", ["5% events", "no events", "none in the trial", "separated"])
def test_the_default_chains_converge_where_plain_data_augmentation_crawls(case):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=(200, 2)), np.arange(200) % 2])
    y = {
        "5% events": rng.permutation(200) < 10,
        "no events": np.zeros(200),
        "none in the trial": (rng.random(200) < 0.3) & (X[:, 2] == 1),
        "separated": X[:, 0] > 0,
    }[case]
    model = HLMClassifier(source=-1, classes=[0, 1], random_state=0).fit(X, y)
    rate = Posterior(model.predict_draws(X[::2]).mean(axis=1), 4)
    assert rate.ess > 250
    assert rate.rhat < 1.03
    lower, upper = rate.interval()
    assert 0 < lower < upper - 0.005 < 1


@both_models
def test_one_class_needs_the_classes_to_be_named_and_three_are_refused(Model):
    X, y = make_frame()
    with pytest.raises(ValueError, match=r"only one class.*`classes`"):
        Model(**SHORT).fit(X, 0 * y)
    with pytest.raises(ValueError, match=r"Only binary.*'I', 'II', 'III'"):
        Model(**SHORT).fit(X, X["stage"])
    with pytest.raises(ValueError, match="Only binary"):
        Model(classes=[0, 1, 2], **SHORT).fit(X, 1 * y)


@pytest.mark.parametrize(
    ("name", "value"),
    [("standardize", "no"), ("coef_scale", 1e4), ("variance_prior", 0), ("classes", [0])],
)
def test_a_bad_parameter_is_named_and_leaves_no_stale_fit(name, value):
    X, y = make_frame()
    model = HLMClassifier(**SHORT).fit(X, y)
    with pytest.raises(ValueError, match=name):
        model.set_params(**{name: value}).fit(X, y)
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_a_raw_covariate_whose_rounding_would_swamp_the_latent_error_is_refused():
    X, y = make_frame()
    with pytest.raises(ValueError, match="'age' of X holds a value too large"):
        HLMClassifier(standardize=False, **SHORT).fit(X.assign(age=1e30 * X["age"]), y)


def test_an_overflow_in_the_kernel_shows_in_the_draws_and_does_not_hang():
    terms, coefs = np.array([[1, np.inf], [-1, 1]]), np.empty((2, 2, 3))
    sampler = ProbitSampler(terms, np.arange(2), 2, 1.0, 1.0, 4.0, np.ones(4, np.uint64))
    sampler.record(coefs, np.empty((0, 3)), 1)
    assert np.isnan(coefs).all()


def test_the_kernel_refuses_arrays_that_do_not_match():
    terms, seed = np.ones((2, 1)), np.ones(4, np.uint64)
    with pytest.raises(ValueError, match="Each row needs one source"):
        ProbitSampler(terms, np.zeros(3, np.intp), 1, 1.0, 1.0, 1.0, seed)
    with pytest.raises(ValueError, match="at least one step"):
        ProbitSampler(terms, np.zeros(2, np.intp), 0, 1.0, 1.0, 1.0, seed)
