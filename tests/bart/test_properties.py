"""Odd inputs give finite, consistent results."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bartborrow import BARTClassifier, BARTRegressor

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]
seeded = settings(max_examples=200, deadline=None, derandomize=True, database=None)


@st.composite
def problems(draw):
    def one_of(*options):
        return draw(st.sampled_from(options))

    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, p = one_of(1, 2, 9, 31, 32, 33, 65, 300, 4200), one_of(1, 2, 5, 40)
    X = rng.integers(one_of(1, 2, 4, 120), size=(n, p)).astype(one_of("f8", "f4", "f2", "i1", "?"))
    categorical = [j for j in range(p) if rng.random() < 0.3]
    if X.dtype == np.float64 and not categorical:
        X = (X - rng.random((n, p))) * one_of(1e-300, 1.0, 1e300)
    if X.dtype.kind == "f":
        X[rng.random((n, p)) < one_of(0, 0.1, rng.integers(2, size=p))] = np.nan
    X = one_of(np.asarray, np.asfortranarray, lambda X: X[::-1, ::-1])(X)

    signal = np.nan_to_num(X[:, 0] > X[0, 0]) * 1.0
    y = signal + one_of(0, 1e-9, 1) * rng.normal(size=n)
    y[-1] += one_of(0, 0, 1e4, 1e15)
    y = y * one_of(1, 1e-150, 1e130) + one_of(0, 1e9)
    weights = one_of(
        None, rng.integers(4, size=n) * 1.0, rng.random(n), np.exp(rng.normal(0, 15, n))
    )
    if weights is not None:
        weights[0] += 1
        weights *= one_of(1, 1, 1e-30, 1e30)
    parameters = {
        "n_trees": one_of(1, 3, 25),
        "k": one_of(2, 2, 1e-3, 1e3),
        "split_base": one_of(0.95, 1e-9, 0.999),
        "split_power": one_of(2, 0, 100),
        "min_samples_leaf": one_of(1, 5, 2**31 - 1),
        "n_cuts": one_of(1, 100, 254),
        "categorical_features": categorical,
        "sparse": draw(st.booleans()),
        "n_chains": 1,
        "n_burn": one_of(0, 15),
        "n_draws": one_of(1, 8),
        "random_state": 0,
    }
    return X, y, weights, parameters


@seeded
@given(problems(), st.sampled_from([3, 1e-3, 1e12]))
def test_regression_is_finite_and_the_same_for_a_row_alone(problem, sigma_df):
    X, y, weights, parameters = problem
    model = BARTRegressor(sigma_df=sigma_df, **parameters).fit(X, y, weights)
    draws = model.predict_draws(X[:40])
    assert np.isfinite(draws).all()
    assert np.isfinite(model.predict_interval(X[:3], noise=True)).all()
    assert np.isfinite(model.prior_draws(X[:3])).all()
    assert np.isfinite(model.sigma_).all() and (model.sigma_ > 0).all()
    assert_array_equal(model.predict_draws(X[:1]), draws[:, :1])
    assert model.feature_importances_.sum().round(9) in (0, 1)


@seeded
@given(problems(), st.sampled_from([2, 3]))
def test_probabilities_are_finite_and_add_up_to_one(problem, n_classes):
    X, y, weights, parameters = problem
    labels = np.unique(y, return_inverse=True)[1] % n_classes
    model = BARTClassifier(classes=range(n_classes), **parameters).fit(X, labels, weights)
    probabilities = model.predict_proba(X[:40])
    assert ((probabilities >= 0) & (probabilities <= 1)).all()
    assert_allclose(probabilities.sum(axis=1), 1)
    assert np.isfinite(model.log_likelihood_draws(X[:3], labels[:3])).all()
