import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.exceptions import NotFittedError

from bartborrow import BARTRegressor, Posterior


def quick(**parameters):
    defaults = {"n_trees": 30, "n_chains": 2, "n_burn": 100, "n_draws": 50, "random_state": 0}
    return BARTRegressor(**defaults | parameters)


def linear(n=200, p=3, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.random((n, p))
    return X, 5 * X[:, 0] + rng.normal(0, 0.3, n)


def test_new_rows_get_their_own_predictions_not_the_training_fits():
    (X, y), (new, _) = linear(100), linear(100, seed=1)
    assert np.corrcoef(quick().fit(X, y).predict(new), new[:, 0])[0, 1] > 0.95


@pytest.mark.parametrize("binary", [False, True])
def test_one_row_with_one_column_equals_that_row_in_a_batch(binary):
    X, y = linear(p=1)
    X = np.round(X) if binary else X
    model = quick().fit(X, y)
    for method in (model.predict, model.predict_interval, lambda X: model.predict_draws(X).T):
        assert_array_equal(np.concatenate([method(X[[i]]) for i in range(5)]), method(X)[:5])


def test_predictions_are_the_same_across_blocks_of_rows():
    X, y = linear()
    model = quick().fit(X, y)
    many = np.tile(X, (50, 1))
    assert_array_equal(model.predict(many), np.tile(model.predict(X), 50))
    assert_array_equal(model.predict_draws(many), np.tile(model.predict_draws(X), 50))
    assert_allclose(model.predict(X), model.predict_draws(X).mean(axis=0), rtol=1e-12)


def test_arrays_and_both_kinds_of_frame_give_the_same_draws():
    X, y = linear()
    expected = quick().fit(X, y).predict_draws(X)
    for frame in (pd.DataFrame(X, columns=[*"abc"]), pl.DataFrame(X, schema=[*"abc"]), X.tolist()):
        assert_array_equal(quick().fit(frame, y).predict_draws(frame), expected)


@pytest.mark.parametrize("scale", [2.0**-400, 2.0**400])
def test_the_units_of_x_and_y_do_not_matter(scale):
    X, y = linear()
    model, scaled = quick().fit(X, y), quick().fit(X * scale, y * scale)
    assert_array_equal(scaled.predict_draws(X * scale), scale * model.predict_draws(X))
    assert_array_equal(scaled.sigma_, scale * model.sigma_)


def test_without_splits_the_posterior_is_the_weighted_normal_model():
    # Huge sigma_df pins sigma, and the sum of lone leaves is then a conjugate normal mean.
    rng = np.random.default_rng(0)
    y, weights = rng.normal(size=30), np.exp(rng.normal(0, 3, 30))
    weights /= weights.mean()
    model = quick(sigma_df=1e12, n_chains=4, n_draws=2000).fit(np.zeros((30, 1)), y, weights)
    draws = model.predict_draws([[0]])[:, 0]
    variance = 1 / (weights.sum() / model.sigma_[0] ** 2 + (4 / np.ptp(y)) ** 2)
    errors = draws - np.average(y, weights=weights)
    for found, expected in ((errors, 0), (errors**2, variance)):
        assert abs(found.mean() - expected) < 4 * Posterior(found, n_chains=4).mcse


def test_whole_weights_give_the_posterior_of_repeated_rows():
    X, y = linear(40, p=1)
    weights, grid = np.tile([1, 2, 5, 1], 10), [[0.1], [0.5], [0.9]]
    settings = {"n_trees": 10, "min_samples_leaf": 1, "n_cuts": 10, "n_chains": 30, "n_draws": 300}
    weighted = quick(**settings).fit(X, y, weights)
    repeated = quick(**settings, random_state=1).fit(X.repeat(weights, 0), y.repeat(weights))

    def by_chain(model):
        draws = np.column_stack([model.predict_draws(grid), model.sigma_]).reshape(30, 300, 4)
        return np.hstack([draws.mean(axis=1), draws.std(axis=1)])

    assert stats.ttest_ind(by_chain(weighted), by_chain(repeated)).pvalue.min() > 0.001 / 8


@pytest.mark.parametrize(("weight", "harm"), [(1 / 200, "its prior"), (40.5, "overconfident")])
def test_weights_on_a_doubtful_scale_are_warned_of(weight, harm):
    with pytest.warns(UserWarning, match=f"{harm}.*mean of 1"):
        quick().fit(*linear(), np.full(200, weight))


def test_coarse_16_bit_steps_do_not_bias_a_weighted_mean():
    y, weights = np.random.default_rng(0).normal(size=20_000), np.ones(20_000)
    y[1], weights[::100] = 60, 2
    model = quick(n_trees=1, n_draws=2000).fit(np.zeros((20_000, 1)), y, weights)
    mean = Posterior(model.predict_draws([[0]])[:, 0], n_chains=2)
    assert abs(mean.mean - np.average(y, weights=weights)) < 4 * mean.mcse


def test_rows_of_weight_zero_are_absent_from_everything():
    X, y = linear(30)
    frame = pd.DataFrame(X).assign(site=[*"ab"] * 15, source=[0, 0, 1] * 10).rename(columns=str)
    junk = frame[:3].assign(site="z", source=9, **{"0": 1e9, "1": np.nan})
    weights = np.linspace(0.5, 2, 30)
    expected = quick(source="source").fit(frame, y, weights)
    found = quick(source="source").fit(
        pd.concat([junk, frame]), np.r_[1e9, -1e9, 0, y], np.r_[0, 0, 0, weights]
    )
    assert_array_equal(found.predict_draws(frame[:7]), expected.predict_draws(frame[:7]))


def test_sigma_and_prediction_intervals_are_in_the_units_of_y():
    (X, y), (new, outcomes) = linear(2000), linear(2000, seed=1)
    model = quick().fit(X, 1000 * y)
    assert abs(model.sigma_.mean() - 300) < 4 * 300 / np.sqrt(2 * 2000)
    low, high = model.predict_interval(new, 0.8, noise=True).T / 1000
    assert stats.binomtest(np.sum((low < outcomes) & (outcomes < high)), 2000, 0.8).pvalue > 1e-4


def test_prior_draws_have_the_stated_centre_and_spread():
    X, y = linear()
    model = quick(n_draws=2000, n_burn=0, k=1.5).fit(X, y)
    draws = model.prior_draws(X[:2])
    assert_array_equal(draws, model.prior_draws(X)[:, :2])
    assert stats.kstest(draws[:, 0], stats.norm(y.mean(), np.ptp(y) / 3).cdf).pvalue > 1e-4
    assert 0.1 < np.corrcoef(draws.T)[0, 1] < 0.99


@pytest.mark.parametrize("kind", ["wide", "exactly linear", "one row", "two rows"])
def test_degenerate_data_give_finite_predictions(kind):
    X, y = linear(*{"wide": (10, 50), "one row": (1, 3), "two rows": (2, 3)}.get(kind, (100, 3)))
    model = quick().fit(X, X @ [1, 2, 3] if kind == "exactly linear" else y)
    assert np.isfinite(model.predict_interval(X, noise=True)).all()
    assert (model.sigma_ > 0).all()


@pytest.mark.parametrize("value", [0.0, 0.1, -3e12])
def test_a_constant_outcome_is_predicted(value):
    X, _ = linear()
    model = quick().fit(X, np.full(len(X), value))
    assert_allclose(model.predict_interval(X, noise=True), value, rtol=1e-11, atol=1e-200)


def test_a_noiseless_step_is_fitted_to_a_small_part_of_its_height():
    X = np.arange(20.0).repeat(1000)[:, None]
    model = quick(n_trees=5, n_burn=400).fit(X, X[:, 0] > 9)
    assert_allclose(model.predict([[0], [19]]), [0, 1], atol=1e-3)


def test_a_wild_outlier_leaves_the_residuals_exact():
    X, y = linear(20_000)
    y[0] = 1e12
    model = quick(n_trees=5, n_chains=1, n_burn=20, n_draws=20).fit(X, y)
    # Given the fit, the sum of squares over sigma^2 is chi-squared.
    ratio = ((y - model.predict_draws(X)) ** 2).sum(axis=1) / model.sigma_**2
    assert stats.kstest(ratio, stats.chi2(20_000).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("n_trees", value) for value in (0, 1.5, True, 10**9)],
        *[("k", value) for value in (0, np.nan, "2")],
        *[("split_base", value) for value in (0, 1)],
        ("split_power", -1),
        ("sigma_df", 0),
        ("sigma_quantile", 1),
        ("min_samples_leaf", 0),
        *[("n_cuts", value) for value in (0, 255)],
        ("sparse", "no"),
        ("warm_start", None),
        *[("source", value) for value in (3, "site")],
        *[("source_split_weight", value) for value in (-1, "paper", np.inf)],
        *[("split_weights", v) for v in ([1, 1], [1, -1, 1], [0, 0, 0], [1, np.nan, 1], {7: 1}, 2)],
        ("categorical_features", [5]),
        ("n_chains", 0),
        ("n_burn", -1),
        ("n_draws", 0),
        ("thin", 0),
        ("n_jobs", 0),
        ("random_state", -1),
    ],
)
def test_a_bad_parameter_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        quick(**{name: value}).fit(*linear())


@pytest.mark.parametrize(
    ("X", "y", "weights", "message"),
    [
        ([[0, np.inf], [1, 1]], [0, 1], None, "Column 1 of X contains infinity"),
        ([[0], [1]], [0, np.inf], None, "y contains infinity"),
        ([[0], [1]], [0, np.nan], None, "y contains NaN"),
        (np.empty((0, 2)), [], None, "empty"),
        ([[0], [1]], [0], None, "2 rows, and y has length 1"),
        ([[0], [1]], [0, 1], [1], "sample_weight has length 1"),
        ([[0], [1]], [0, 1], [1, -1], "negative"),
        ([[0], [1]], [0, 1], [1, 1e120], "rescale"),
    ],
)
def test_bad_data_are_refused_and_leave_no_model(X, y, weights, message):
    model = quick().fit(*linear())
    with pytest.raises(ValueError, match=message):
        model.fit(X, y, weights)
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_a_fit_that_cannot_fit_in_memory_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"would need [\d,.]+ TB"):
        quick(n_trees=10_000, n_draws=10**9).fit(*linear())


def test_draws_that_cannot_fit_in_memory_are_refused_with_their_size():
    model = quick(n_trees=1, n_draws=100_000).fit(*linear(p=1))
    with pytest.raises(MemoryError, match=r"would need 3.2 TB"):
        model.predict_draws(np.zeros((2_000_000, 1)))
