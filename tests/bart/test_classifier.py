import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import log_ndtr, ndtr, softmax

from bartborrow import BARTClassifier, Posterior


def quick(**parameters):
    defaults = {"n_trees": 20, "n_chains": 2, "n_burn": 100, "n_draws": 100, "random_state": 0}
    return BARTClassifier(**defaults | parameters)


X = np.linspace(0, 1, 200)[:, None]
HIGH = X[:, 0] > 0.7


@pytest.mark.parametrize("labels", [("no", "yes"), ("well", "ill"), (False, True), (7, -1)])
@pytest.mark.parametrize("wrap", [np.asarray, list, pd.Series, pd.Categorical])
def test_columns_follow_classes_and_predict_gives_labels(labels, wrap):
    model = quick().fit(X, wrap(np.array(labels)[HIGH * 1].tolist()))
    assert model.classes_.tolist() == sorted(labels)
    assert model.predict([[0.1], [0.9]]).tolist() == list(labels)
    probabilities = model.predict_proba([[0.9]])
    assert probabilities.shape == (1, 2)
    assert model.classes_[probabilities.argmax()] == labels[1]
    assert_array_equal(probabilities[0], model.predict_proba([[0.1], [0.9]])[1])
    assert_allclose(model.predict_draws([[0.9]]).mean(), probabilities[0, 1])


@pytest.mark.filterwarnings("ignore:The mean sample_weight")
@pytest.mark.parametrize("weight", [1, 3, 0.4, 2.5, 300])
@pytest.mark.parametrize("n_events", [0, 4])
def test_without_splits_the_posterior_matches_quadrature(weight, n_events):
    y = np.arange(12) < n_events
    model = quick(classes=[False, True], n_trees=3, n_chains=4, n_draws=20_000)
    if n_events == 0 and weight > 100:
        model.set_params(n_draws=2000, thin=200)  # latent values mix slowly at so rare an event
    draws = model.fit(np.zeros((12, 1)), y, np.full(12, weight)).predict_draws([[0]])[:, 0]
    f = np.linspace(-12, 12, 20_001)
    centre = stats.norm.ppf((weight * n_events + 0.5) / (12 * weight + 1))
    log_likelihood = weight * (n_events * log_ndtr(f) + (12 - n_events) * log_ndtr(-f))
    mass = softmax(log_likelihood + stats.norm.logpdf(f, centre, 1.5))
    mean = mass @ ndtr(f)
    for found, exact in ((draws, mean), ((draws - mean) ** 2, mass @ (ndtr(f) - mean) ** 2)):
        assert abs(found.mean() - exact) < 4 * Posterior(found, n_chains=4).mcse


def test_many_classes_get_their_probabilities_within_their_intervals():
    rng = np.random.default_rng(0)
    truth = np.array([[0.1, 0.6, 0.2, 0.1], [0.3, 0.1, 0.1, 0.5]])
    y = np.concatenate([rng.choice([*"abcd"], 1000, p=p) for p in truth])
    model = quick(n_draws=1000).fit(np.repeat([[0], [1]], 1000, axis=0), y)
    draws, rows = model.predict_draws([[0], [1]]), [[0], [1]]
    assert draws.shape == model.prior_draws(rows).shape == (2000, 2, 4)
    assert_allclose(draws.sum(axis=2), 1)
    error = np.sqrt(truth * (1 - truth) / 1000)
    assert (np.abs(model.predict_proba(rows) - truth) < 4 * error).all()
    assert_allclose(draws.std(axis=0), error, rtol=0.25)
    expected = np.moveaxis(np.quantile(draws, [0.05, 0.95], axis=0), 0, -1)
    assert_allclose(model.predict_interval(rows, 0.9), expected)
    assert_allclose(model.log_likelihood_draws(rows, ["b", "d"]), np.log(draws[:, [0, 1], [1, 3]]))
    assert set(model.trees_to_frame(0)["stage"]) == {0, 1, 2}


def test_log_likelihood_and_outcome_sd_are_bernoulli():
    model = quick().fit(X, HIGH)
    draws = model.predict_draws(X)
    likelihood = np.exp(model.log_likelihood_draws(X, HIGH))
    assert_allclose(likelihood, stats.bernoulli.pmf(HIGH, draws), atol=1e-15)
    assert_allclose(model.outcome_sd(X), stats.bernoulli.std(draws).mean(axis=0))


def test_one_class_is_refused_unless_the_classes_are_named():
    with pytest.raises(ValueError, match="only one class, 0"):
        quick().fit(X[:20], np.zeros(20, dtype=int))
    low, high = quick(classes=[0, 1]).fit(X[:20], np.zeros(20)).predict_interval(X[:1])[0]
    assert 0 < low < 0.01 < high < 0.5


@pytest.mark.parametrize("present", [[0], [1], [0, 1], [3], [2, 3]])
def test_declared_classes_that_never_occur_get_small_probabilities(present):
    probabilities = quick(classes=[0, 1, 2, 3]).fit(X, np.resize(present, 200)).predict_proba(X)
    assert 0 < np.delete(probabilities, present, axis=1).max() < 0.1


@pytest.mark.parametrize(
    ("y", "classes", "message"),
    [
        (["a", None, "b"], None, "missing in 1 row"),
        (["a", np.nan, "b"], None, "missing in 1 row"),
        ([0.5, 1.2, 3.3], None, "continuous"),
        (np.array(["a", 1, "b"], dtype=object), None, "mixes strings"),
        ([0, 1], None, "y has length 2"),
        ([0, 1, 2], [0, 1], "y holds 2, but the classes are 0, 1"),
        ([0, 1, 1], [1, 1], "two or more distinct"),
    ],
)
def test_bad_labels_are_refused(y, classes, message):
    with pytest.raises(ValueError, match=message):
        quick(classes=classes).fit(X[:3], y)
