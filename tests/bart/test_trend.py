"""BART with a linear part, and with a learnt scale for its leaves."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from bartborrow import BARTClassifier, BARTRegressor, BARTSurvival
from bartborrow.bart import _chain

QUICK = {"n_trees": 20, "n_chains": 2, "n_burn": 30, "n_draws": 10, "random_state": 0}
BOTH = {"linear": True, "k": "learn"}


def cases():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"dose": rng.normal(size=150), "site": rng.choice([*"abc"], 150)})
    y = 2 * X["dose"].to_numpy() + rng.normal(size=150)
    X = X.assign(dose=X["dose"].mask(rng.random(150) < 0.1), study=np.arange(150) % 2)
    weighted = {"sample_weight": rng.exponential(size=150)}
    sources = {"source": "study", "source_terms": "linear", "source_variance": "separate"}
    times = np.rec.fromarrays([y < 2, np.exp(y)], names="event,time")
    return {
        "linear": (BARTRegressor(linear=True, **QUICK), X, y, {}),
        "learnt": (BARTRegressor(k="learn", sparse=True, **QUICK), X, y, {}),
        "weights and sources": (BARTRegressor(**BOTH, **sources, **QUICK), X, y, weighted),
        "two classes": (BARTClassifier(**BOTH, **QUICK), X, y > 0, weighted),
        "unseen classes": (BARTClassifier(classes=range(5), **BOTH, **QUICK), X, (y > 0) + 1, {}),
        "survival": (BARTSurvival(**BOTH, **QUICK), X, times, {}),
    }


@pytest.mark.parametrize(("model", "X", "y", "weights"), cases().values(), ids=cases())
def test_a_pickled_fit_is_lengthened_into_the_draws_of_one_longer_run(model, X, y, weights):
    longer = clone(model).set_params(n_draws=25).fit(X, y, **weights)
    model = pickle.loads(pickle.dumps(clone(model).fit(X, y, **weights)))
    draws = model.set_params(warm_start=True, n_draws=25).fit(X, y, **weights).predict_draws(X)
    assert_array_equal(draws, longer.predict_draws(X))
    assert_array_equal(model.predict_draws(X[7:8]), draws[:, 7:8])
    assert_array_equal(model.prior_draws(X[7:8]), model.prior_draws(X)[:, 7:8])
    if not hasattr(model, "classes_"):
        assert_allclose(model.predict(X), draws.mean(axis=0))


def test_a_plain_trend_on_few_rows_is_fitted_about_as_well_as_by_least_squares():
    rng = np.random.default_rng(0)
    X, new, slopes = rng.random((80, 5)), rng.random((500, 5)), np.array([8, -6, 4, 0, 0])
    y = X @ slopes + rng.normal(0, 0.5, 80)
    exact = np.linalg.lstsq(np.c_[X, np.ones(80)], y, rcond=None)[0]
    least, plain, ours = (
        np.sqrt(np.mean((predicted - new @ slopes) ** 2))
        for predicted in (
            new @ exact[:5] + exact[5],
            BARTRegressor(n_chains=1, random_state=0).fit(X, y).predict(new),
            BARTRegressor(n_chains=1, random_state=0, **BOTH).fit(X, y).predict(new),
        )
    )
    assert ours < 1.5 * least < plain / 2


def test_a_forest_that_learns_to_vanish_leaves_the_mean_its_standard_error():
    rng = np.random.default_rng(0)
    X, y = rng.random((400, 3)), rng.normal(size=400)
    draws = BARTRegressor(50, k="learn", random_state=0).fit(X, y).predict_draws(X)
    assert draws.mean(axis=0).std() < 0.1
    assert draws.mean(axis=1).std() == pytest.approx(y.std() / 20, rel=4 / np.sqrt(2 * len(draws)))


@pytest.mark.parametrize("y", [np.full(40, 3.0), np.arange(40.0)], ids=["constant", "exact"])
def test_an_outcome_without_noise_is_reproduced(y):
    X = np.column_stack([np.arange(40.0), np.arange(40.0), np.ones(40)])
    assert_allclose(BARTRegressor(random_state=0, **BOTH).fit(X, y).predict(X), y, atol=0.01)


@pytest.mark.parametrize("settings", [{"k": "auto"}, {"linear": "yes"}])
def test_other_words_are_refused(settings):
    with pytest.raises(ValueError, match=r"k, unless it is 'learn'|linear must be True"):
        BARTRegressor(**settings).fit([[0.0], [1.0]], [0.0, 1.0])


def test_the_leaves_scale_is_learnt_only_from_the_middle_of_burn_in(monkeypatch):
    scales = []

    class Watched(_chain.Sampler):
        def run(self, *arguments):
            variances = super().run(*arguments)
            scales.append(self.state()[2][-3])
            return variances

    monkeypatch.setattr(_chain, "Sampler", Watched)
    monkeypatch.setattr(_chain, "_BLOCK_SECONDS", 0)
    X = np.random.default_rng(0).random((100, 2))
    BARTRegressor(k="learn", n_chains=1, n_burn=20, n_draws=5, random_state=0).fit(X, X[:, 0])
    assert len(set(scales[:10])) == 1
    assert len(set(scales[9:])) == 16
