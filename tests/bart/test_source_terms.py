"""A forest on the covariates, plus terms for each source.

Where no tree can split, the model is a linear one with an exact posterior. Standard errors come
from independent chains, and a test raises a false alarm about once in 1,000 seeds.
"""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import log_ndtr, ndtr, ndtri, softmax

from bartborrow import BARTClassifier, BARTRegressor
from bartborrow.posterior import Posterior

N_CHAINS = 30
NO_SPLITS = {
    "n_trees": 2,
    "min_samples_leaf": 1000,
    "source": "source",
    "n_chains": N_CHAINS,
    "n_burn": 50,
    "n_draws": 600,
    "random_state": 0,
}
QUICK = {"n_trees": 20, "n_chains": 2, "n_burn": 50, "n_draws": 40, "random_state": 0}
QUICK |= {"source": "source", "source_terms": "linear"}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    source = np.repeat(["a", "b", "c"], [14, 60, 26])
    age = rng.normal(50 + 8 * (source == "a"), 10)
    X = pd.DataFrame({"age": age, "site": rng.choice([*"xyz"], 100), "source": source})
    y = rng.normal(age / 10 + (source == "a") * age / 50, 1 + (source == "c"))
    X.loc[::9, "age"], X.loc[::11, "site"] = np.nan, None
    return X, y


def assert_moments_match(draws, mean, covariance):
    chains = (draws - mean).reshape(N_CHAINS, -1, len(mean))
    products = np.einsum("cdi,cdj->cij", chains, chains) / chains.shape[1] - covariance
    errors = np.column_stack([chains.mean(axis=1), products[:, np.tri(len(mean), dtype=bool)]])
    z = errors.mean(axis=0) / stats.sem(errors)
    assert np.abs(z).max() < stats.t(N_CHAINS - 1).isf(0.0005 / len(z))


def residual_sd(X, y, weights):
    age = X["age"].fillna(np.average(X["age"].dropna(), weights=weights[X["age"].notna()]))
    dummies = [X["site"] == "y", X["site"] == "z"]
    design = np.column_stack([np.ones(len(y)), age, *dummies]) * np.sqrt(weights)[:, None]
    squares = np.linalg.lstsq(design, y * np.sqrt(weights), rcond=None)[1][0]
    return np.sqrt(squares / (weights.sum() - 4))


def standardised(columns, weights):
    """One covariate's columns, centred, with a total variance of 1 and zeros where missing."""
    present = ~np.isnan(columns[:, 0])
    centred = columns - np.average(columns[present], axis=0, weights=weights[present])
    variance = np.average(centred[present] ** 2, axis=0, weights=weights[present]).sum()
    return np.nan_to_num(centred) / np.sqrt(variance)


@pytest.mark.parametrize(
    ("kind", "variance", "scale", "weighted"),
    [
        ("intercept", "common", 0.2, False),
        ("linear", "common", 1.0, True),
        ("linear", "separate", 0.5, False),
        ("intercept", "separate", 3.0, True),
    ],
)
def test_without_splits_the_regressor_is_a_normal_linear_model(
    data, kind, variance, scale, weighted
):
    X, y = data
    weights = np.resize([0.01, 1, 2.5, 1.5] if weighted else [1.0], len(y))
    model = BARTRegressor(
        sigma_df=1e14, source_terms=kind, source_scale=scale, source_variance=variance, **NO_SPLITS
    ).fit(X, y, weights)

    dummies = pd.get_dummies(X["source"]).to_numpy(float)
    precision = weights / model.outcome_sd(X) ** 2  # the prior has fixed these SDs
    loadings = dummies - precision @ dummies / precision.sum()
    products = np.ones((len(y), len(y)))
    if kind == "linear":
        site = pd.get_dummies(X["site"], dtype=float).mask(X["site"].isna(), axis=0)
        z = np.hstack([standardised(frame.to_numpy(), weights) for frame in (X[["age"]], site)])
        products += z @ z.T / 2
    term_variance = (scale * residual_sd(X, y, weights)) ** 2
    prior = (np.ptp(y) / 4) ** 2 + term_variance * products * (loadings @ loadings.T)
    centre, rows = np.average(y, weights=weights), [0, 1, 22, 30, 80]
    gain = np.linalg.solve(prior + np.diag(1 / precision), prior[:, rows]).T
    among = prior[np.ix_(rows, rows)]

    mean, covariance = centre + gain @ (y - centre), among - gain @ prior[:, rows]
    assert_moments_match(model.predict_draws(X.iloc[rows]), mean, covariance)
    assert_moments_match(model.prior_draws(X.iloc[rows]), np.full(5, centre), among)


@pytest.mark.parametrize("pattern", [[1.0], [0.3, 1.6, 1.1]])
def test_without_splits_the_classifier_is_a_probit_regression(pattern):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=40), "source": np.repeat([0, 1], [12, 28])})
    y = rng.normal(X["x"] * (1 - X["source"]) - 0.5 * X["source"]) > 0
    weights, rows = np.resize(pattern, 40), [0, 1, 20]
    model = BARTClassifier(source_terms="linear", source_scale=0.6, **NO_SPLITS).fit(X, y, weights)

    # The level, and the differences between the two sources' intercepts and slopes.
    side = X["source"].to_numpy() - np.average(X["source"], weights=weights)
    design = np.array([np.ones(40), side, side * standardised(X[["x"]].to_numpy(), weights)[:, 0]])
    grid = np.array(list(itertools.product(np.linspace(-3.5, 3.5, 29), repeat=3)))
    grid[:, 0] /= 2
    latent = ndtri((weights @ y + 0.5) / (weights.sum() + 1)) + grid @ design
    log_prior = stats.norm.logpdf(grid, 0, [1.5, 0.6 * 2**0.5, 0.6 * 2**0.5]).sum(axis=1)
    mass = softmax(log_prior + log_ndtr(np.where(y, latent, -latent)) @ weights)
    exact = ndtr(latent[:, rows])
    covariance = np.cov(exact.T, aweights=mass, bias=True)
    assert_moments_match(model.predict_draws(X.iloc[rows]), mass @ exact, covariance)


def test_the_gap_mixes_under_a_tight_prior_when_one_source_has_most_rows():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": 0.0, "source": np.repeat([0, 1], [20, 5000])})
    settings = NO_SPLITS | {"n_chains": 4, "n_draws": 500}
    model = BARTRegressor(source_terms="intercept", source_scale=0.2, **settings)
    draws = model.fit(X, rng.normal(size=len(X))).predict_draws(X.iloc[[0, -1]])
    # If the terms could carry the level too, it would be a few dozen.
    assert Posterior(draws[:, 0] - draws[:, 1], 4).ess > 1000


@pytest.mark.parametrize("variance", ["common", "separate"])
def test_a_gap_of_a_hundred_error_sds_is_not_taken_for_noise(variance):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.random(225), "source": np.repeat([0, 1], [25, 200])})
    y = rng.normal(100 * X["source"])
    model = BARTRegressor(source_variance=variance, **QUICK).fit(X, y)
    assert abs(model.predict(X[:25]).mean() - y[:25].mean()) < 1 / np.sqrt(25)


def test_trees_learn_the_shared_curve_and_the_terms_each_sources_line():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.uniform(-1, 1, 900), "source": rng.integers(3, size=900)})
    truth = np.sin(4 * X["x"]) + X["source"] * (1 + X["x"])
    model = BARTRegressor(**QUICK | {"n_trees": 50}).fit(X, rng.normal(truth, 0.2))
    assert np.sqrt(np.mean((model.predict(X) - truth) ** 2)) < 0.1  # half the noise
    assert_array_equal(model.feature_importances_, [1, 0])


@pytest.mark.parametrize("kind", [BARTRegressor, BARTClassifier])
def test_leaves_intercept_and_terms_add_up_to_the_draws(data, kind):
    X, y = data
    model = kind(**QUICK | {"min_samples_leaf": 1000}).fit(X, y if kind is BARTRegressor else y > 5)
    leaves = model.trees_to_frame().groupby("draw")["value"].sum().to_numpy()
    sums = leaves[:, None] + model.intercept_ + model.source_term_draws(X)
    assert_allclose(model.predict_draws(X), sums if kind is BARTRegressor else ndtr(sums))


def test_each_stage_has_terms_even_if_it_has_no_rows(data):
    X, y = data
    model = BARTClassifier(classes=[0, 1, 2, 3], **QUICK).fit(X, (y > 5).astype(int))
    terms = model.source_term_draws(X)
    assert terms.shape == (80, 100, 3)
    assert (terms.std(axis=0) > 0).all()
    assert_allclose(model.predict_proba(X).sum(axis=1), 1)


def test_a_rows_result_is_its_mean_draw_whatever_the_other_rows(data):
    X, y = data
    model = BARTRegressor(**QUICK).fit(X, y)
    assert_allclose(model.predict(X), model.predict_draws(X).mean(axis=0))
    for method in (model.predict, model.predict_draws, model.prior_draws):
        assert_array_equal(method(X.iloc[[3]]), method(X)[..., [3]])


def test_terms_are_flat_beyond_the_data_and_an_unseen_level_is_missing(data):
    X, y = data
    new = pd.DataFrame({"age": [X["age"].max(), 1e308], "site": [None, "new"], "source": "a"})
    assert_array_equal(*BARTRegressor(**QUICK).fit(X, y).predict_draws(new).T)


def test_units_do_not_matter(data):
    X, y = data
    model = BARTRegressor(source_variance="separate", **QUICK)
    expected, other = model.fit(X, y).predict_draws(X), X.assign(age=X["age"] * 2.0**900)
    assert_allclose(model.fit(other, y * 2.0**-600).predict_draws(other) * 2.0**600, expected)


def test_a_lone_source_or_a_scale_of_zero_leaves_the_plain_forest(data):
    X, y = data
    plain = BARTRegressor(**QUICK | {"source_terms": None, "source_split_weight": 0})
    for rows, scale in ((X.assign(source="a"), 1.0), (X, 0)):
        model = BARTRegressor(source_scale=scale, **QUICK).fit(rows, y)
        assert_array_equal(model.predict_draws(rows), plain.fit(rows, y).predict_draws(rows))
        assert not model.source_term_draws(rows).any()


@pytest.mark.parametrize("case", ["constant y", "exact y", "lone row", "wide", "source alone"])
def test_degenerate_data_give_finite_draws_near_the_outcome(data, case):
    X, y = data
    X = X.assign(twin=X["age"], blank=np.nan, flag=np.where(X["age"] > 50, 1, np.nan))
    if case in ("constant y", "exact y"):
        y = 3.0 + (X["source"] == "a").to_numpy() * (case == "exact y")
    elif case == "lone row":
        X.loc[1, "source"] = "d"
    elif case == "wide":
        X, y = X[::17], y[::17]
    else:
        X = X[["source"]]
    model = BARTRegressor(source_variance="separate", **QUICK).fit(X, y)
    assert np.isfinite(model.predict_draws(X)).all()
    assert np.mean((model.predict(X) - y) ** 2) <= y.var() + 1e-20


def test_pickles_keep_the_terms_and_notice_damage_to_them(data):
    X, y = data
    model = BARTRegressor(**QUICK).fit(X, y)
    stored = pickle.dumps(model)
    assert b"_terms" not in stored.replace(b"source_terms", b"")  # no path of a private module
    assert_array_equal(pickle.loads(stored).predict_draws(X), model.predict_draws(X))
    centre = np.array(model._design.slopes[0].centre, ">f8")
    for content in (model._functions[0].chains[1].terms, centre):
        damaged = bytearray(stored)
        damaged[stored.index(content.tobytes()) + 3] ^= 1
        with pytest.raises(pickle.UnpicklingError, match="damaged"):
            pickle.loads(damaged)


@pytest.mark.parametrize(
    "change", [{"source_scale": 2}, {"source_terms": "intercept"}, {"source_variance": "separate"}]
)
def test_a_warm_start_refuses_other_source_options(data, change):
    model = BARTRegressor(warm_start=True, **QUICK).fit(*data)
    with pytest.raises(ValueError, match="must be as they were"):
        model.set_params(**change).fit(*data)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("source_terms", "slopes"),
        ("source_terms", True),
        ("source_scale", -1),
        ("source_scale", np.nan),
        ("source_variance", None),
    ],
)
def test_bad_options_are_refused_by_name(data, name, value):
    with pytest.raises(ValueError, match=name):
        BARTRegressor(**QUICK | {name: value}).fit(*data)


def test_too_many_slopes_are_refused():
    X = np.column_stack([np.eye(4).repeat(130, axis=1), [0, 0, 1, 1]])
    with pytest.raises(ValueError, match="520 slopes"):
        BARTRegressor(source=-1, source_terms="linear").fit(X, np.arange(4.0))
