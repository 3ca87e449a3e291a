import os
import pickle
import signal
import subprocess
import sys
import threading
import time

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_score
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

from bartborrow import HLMRegressor, NNHMRegressor, Posterior
from bartborrow.hierarchical import _sampling
from bartborrow.hierarchical._gibbs import GibbsSampler
from bartborrow.hierarchical._rows import accumulate, linear_predictor

SHORT = {"n_chains": 2, "n_burn": 10, "n_draws": 20, "random_state": 0}
both_models = pytest.mark.parametrize("Model", [HLMRegressor, NNHMRegressor])


def make_frame(n=120, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "age": rng.normal(60, 10, n),
            "stage": rng.choice(["I", "II", "III"], n),
            "source": rng.choice(["registry", "trial"], n),
        }
    )
    y = 0.1 * X["age"] + 2 * (X["stage"] == "III") + 0.3 * (X["source"] == "trial")
    return X, y.to_numpy() + rng.normal(size=n)


@parametrize_with_checks([HLMRegressor(**SHORT), NNHMRegressor(**SHORT)])
def test_passes_scikit_learns_checks(estimator, check):
    check(estimator)


@both_models
def test_checks_column_names_as_scikit_learn_does(Model):
    check_dataframe_column_names_consistency(Model.__name__, Model(**SHORT))


@both_models
@pytest.mark.parametrize(("backend", "n_jobs"), [("threading", 2), ("threading", 9), ("loky", 2)])
def test_one_seed_gives_the_same_draws_at_any_n_jobs(Model, backend, n_jobs):
    X, y = make_frame()
    serial = Model(source="source", **SHORT).fit(X, y)
    with joblib.parallel_config(backend=backend):
        parallel = clone(serial).set_params(n_jobs=n_jobs).fit(X, y)
    assert_array_equal(parallel.predict_draws(X, noise=True), serial.predict_draws(X, noise=True))


def test_parallel_chains_inside_parallel_cross_validation_change_nothing():
    X, y = make_frame()
    model = HLMRegressor(source="source", **SHORT)
    nested = cross_val_score(clone(model).set_params(n_jobs=2), X, y, cv=2, n_jobs=2)
    assert_array_equal(nested, cross_val_score(model, X, y, cv=2))


def test_chains_differ_and_more_chains_leave_the_first_ones_alone():
    X, y = make_frame()
    two = HLMRegressor(source="source", **SHORT).fit(X, y)
    three = clone(two).set_params(n_chains=3).fit(X, y)
    assert_array_equal(three.sigma_[:40], two.sigma_)
    assert len(np.unique(three.sigma_)) == 60


@pytest.mark.parametrize("block_work", [1, 20_000, 10**9])
def test_burn_in_and_thinning_pick_from_one_chain_whatever_the_blocks(monkeypatch, block_work):
    X, y = make_frame()
    model = HLMRegressor(source="source", n_chains=1, n_burn=0, n_draws=42, random_state=0)
    every = model.fit(X, y).predict_draws(X)
    monkeypatch.setattr(_sampling, "_BLOCK_WORK", block_work)
    model.set_params(n_burn=7, n_draws=7, thin=5).fit(X, y)
    assert_array_equal(model.predict_draws(X), every[11::5])


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_the_progress_bar_counts_every_sweep(capsys, n_jobs):
    HLMRegressor(verbose=1, thin=2, n_jobs=n_jobs, **SHORT).fit(*make_frame())
    assert "100/100" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_a_long_fit_and_leaves_nothing_running(n_jobs):
    model = HLMRegressor(source="source", n_burn=10**7, n_jobs=n_jobs)  # minutes
    X, y = make_frame()
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT))
    start = time.monotonic()
    try:
        timer.start()
        with pytest.raises(KeyboardInterrupt):
            model.fit(X, y)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, handler)
    assert time.monotonic() - start < 5
    used = time.process_time()
    time.sleep(0.2)
    assert time.process_time() - used < 0.05


def test_a_pickle_predicts_the_same_in_a_new_process():
    model = HLMRegressor(source="source").fit(*make_frame())
    new = make_frame(7, seed=1)[0]
    script = (
        "import pickle, sys; model, X = pickle.load(sys.stdin.buffer);"
        "pickle.dump((model.predict_draws(X, noise=True), model.prior_draws(X)), sys.stdout.buffer)"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", script], input=pickle.dumps((model, new))
    )
    assert_array_equal(
        pickle.loads(output), (model.predict_draws(new, noise=True), model.prior_draws(new))
    )


def test_the_fitted_model_does_not_grow_with_the_rows():
    small, large = (
        len(pickle.dumps(HLMRegressor(source="source", **SHORT).fit(*make_frame(n))))
        for n in (700, 70_000)
    )
    assert large == small


@both_models
def test_a_row_gets_the_same_result_alone_in_its_source_and_in_a_batch(Model):
    X, y = make_frame()
    model = Model(source="source", random_state=0).fit(X, y)
    for method in (
        model.predict,
        model.outcome_sd,
        model.predict_interval,
        lambda X: model.predict(X, return_std=True)[1],
        lambda X: model.predict_interval(X, noise=True),
        lambda X: model.predict_draws(X).T,
        lambda X: model.prior_draws(X).T,
    ):
        for rows in ([5], np.flatnonzero(X["source"] == "trial")):
            assert_array_equal(method(X.iloc[rows]), method(X)[rows])


def test_new_rows_get_the_least_squares_fit_when_the_prior_is_flat():
    X, y = make_frame(100)
    new = make_frame(100, seed=1)[0]
    model = HLMRegressor(coef_scale=1e6, random_state=0).fit(X, y)

    def dummies(X):
        return pd.get_dummies(X, drop_first=True).assign(one=1).to_numpy(dtype=float)

    expected = dummies(new) @ np.linalg.lstsq(dummies(X), y, rcond=None)[0]
    mean, sd = model.predict(new, return_std=True)
    # Given the variance the draws are independent, around a mean that does not depend on it.
    assert np.all(np.abs(mean - expected) < 5 * sd / np.sqrt(1000))
    assert_allclose(mean, model.predict_draws(new).mean(axis=0))


@both_models
@pytest.mark.parametrize(("unit", "origin"), [(1.0, 2000.0), (1e9, 1e12), (1e-120, 0), (1e120, 0)])
def test_units_and_origins_do_not_matter(Model, unit, origin):
    X, y = make_frame()
    moved = X.assign(age=origin + unit * X["age"])
    plain = Model(source="source", **SHORT).fit(X, y)
    other = clone(plain).fit(moved, origin + unit * y)
    assert_allclose((other.predict_draws(moved) - origin) / unit, plain.predict_draws(X), atol=1e-8)
    assert_allclose(other.sigma_ / unit, plain.sigma_, rtol=1e-8)


@pytest.mark.parametrize(
    ("n_rows", "n_columns", "n_sources"), [(225, 4, 2), (225, 4, 5), (600, 2, 30), (12, 15, 2)]
)
def test_the_default_chains_converge_where_the_sources_agree(n_rows, n_columns, n_sources):
    # Agreeing sources put tau2 in the neck of its funnel. Updating it from its plain conditional
    # fails this with many sources or columns. Independent draws have an ESS of about 1,000.
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n_rows, n_columns)) + 3 * rng.normal(size=(n_rows, 1))
    X = np.column_stack([x, np.arange(n_rows) % n_sources])
    model = HLMRegressor(source=-1, random_state=0).fit(X, x[:, 0] + 3 * rng.normal(size=n_rows))
    draws = model.predict_draws([[*x[0], 0], [*x[0], 1]])
    gap = draws[:, 0] - draws[:, 1]
    for quantity in (draws[:, 0], gap, np.abs(gap), model.sigma_):
        assert Posterior(quantity, 4).ess > 400
        assert Posterior(quantity, 4).rhat < 1.02


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("n_sources", [1, 3])
@pytest.mark.parametrize("case", ["linear", "constant", "zero", "duplicates", "by source", "wide"])
def test_outcomes_without_noise_are_fitted_whatever_the_columns(case, n_sources, standardize):
    rng = np.random.default_rng(0)
    n_rows = 12 if case == "wide" else 90
    source = np.arange(n_rows) % n_sources
    x = rng.normal(size=(n_rows, 20 if case == "wide" else 3))
    y = {"constant": np.full(n_rows, 0.3), "zero": np.zeros(n_rows)}.get(case, 1 + x[:, 0])
    if case == "duplicates":
        x = np.column_stack([x, x[:, 0], x[:, 0] - 3 * x[:, 1], np.full(n_rows, 0.1), 0 * y])
    if case == "by source":
        x = np.column_stack([x, source == 1, x[:, 1] * (source == 0)])
    X = np.column_stack([x, source])
    model = HLMRegressor(source=-1, standardize=standardize, n_draws=100, random_state=0).fit(X, y)
    lower, upper = model.predict_interval(X, 0.99).T
    assert np.all((lower < y) & (y < upper))
    assert np.isfinite(model.log_likelihood_draws(X, y)).all()
    if case != "wide":  # with no residual left, the prior alone sets sigma^2 near 2 nu / n
        assert model.sigma_.mean() < 2 * np.sqrt(2e-4 / n_rows) * max(1, y.std())


def test_a_tiny_error_sd_survives_a_calendar_year_that_is_not_centred():
    rng = np.random.default_rng(0)
    year = rng.uniform(2000, 2020, size=(400, 1))
    errors = rng.normal(0, 1e-8, size=400)
    model = HLMRegressor(standardize=False, coef_scale=1e4, variance_prior=1e-20, random_state=0)
    model.fit(year, year[:, 0] + errors)
    squares = np.polyfit(year[:, 0] - 2010, errors, 1, full=True)[1][0]
    variance = Posterior(model.sigma_**2, 4)
    assert abs(variance.mean - squares / (400 - 2 - 2)) < 4.5 * variance.mcse


def test_a_column_that_is_constant_but_for_rounding_is_ignored():
    X, y = make_frame()
    plain = HLMRegressor(source="source", **SHORT).fit(X, y)
    padded = clone(plain).fit(X.assign(dose=[0.3, 0.1 + 0.2] * 60, site="A"), y)
    assert_array_equal(padded.predict(X.assign(dose=0.6, site="A")), plain.predict(X))


def test_nnhm_ignores_the_covariates_even_missing_ones():
    X, y = make_frame()
    alone = NNHMRegressor(source="source", **SHORT).fit(X[["source"]], y)
    gaps = X.assign(age=np.nan)
    assert_array_equal(
        clone(alone).fit(gaps, y).predict_draws(gaps.assign(stage="IV")),
        alone.predict_draws(X[["source"]]),
    )


def test_hlm_names_the_column_with_a_missing_value_or_a_new_category():
    X, y = make_frame()
    model = HLMRegressor(source="source", **SHORT)
    with pytest.raises(ValueError, match=r"'age' of X is missing \(NaN\) in 1 row"):
        model.fit(X.assign(age=X["age"].shift()), y)
    with pytest.raises(ValueError, match=r"'stage' .* category unseen in fit"):
        model.fit(X, y).predict(X.assign(stage="IV"))


@both_models
def test_a_source_absent_from_the_fit_is_named(Model):
    X, y = make_frame()
    trial = (X["source"] == "trial").to_numpy()
    model = Model(source="source", **SHORT).fit(X[trial], y[trial])
    assert model.sources_.tolist() == ["trial"]
    with pytest.raises(ValueError, match="unseen in fit: 'registry'"):
        model.predict(X)


@both_models
def test_separate_variances_give_each_source_its_own_noise(Model):
    X, _ = make_frame(400)
    trial = (X["source"] == "trial").to_numpy()
    y = np.random.default_rng(1).normal(0, np.where(trial, 1, 10))
    model = Model(source="source", source_variance="separate", **SHORT).fit(X, y)
    assert model.sigma_.shape == (40, 2)
    # A posterior SD is 5% of sigma, so the mean of 40 draws has an error of 0.8%.
    assert_allclose(model.outcome_sd(X), np.where(trial, y[trial].std(), y[~trial].std()), 0.04)
    widths = np.diff(model.predict_interval(X, noise=True))[:, 0]
    assert widths[trial].max() < widths[~trial].min() / 5
    common = clone(model).set_params(source_variance="common").fit(X, y)
    assert_array_equal(model.prior_draws(X), common.prior_draws(X))


def test_with_one_source_separate_variances_change_only_the_shape_of_sigma():
    X, y = make_frame(5)
    common, separate = (
        HLMRegressor(source_variance=kind, **SHORT).fit(X, y) for kind in ("common", "separate")
    )
    assert_array_equal(separate.sigma_, common.sigma_[:, None])
    assert_array_equal(separate.predict_draws(X), common.predict_draws(X))


@pytest.mark.parametrize(("Model", "needed"), [(HLMRegressor, 7), (NNHMRegressor, 4)])
def test_separate_variances_refuse_a_tiny_or_constant_source_by_name(Model, needed):
    X, y = make_frame()
    model = Model(source="source", source_variance="separate", **SHORT)

    def with_pilot(n_rows):
        return X.assign(source=np.where(np.arange(len(y)) < n_rows, "pilot", X["source"]))

    assert np.isfinite(model.fit(with_pilot(needed), y).sigma_).all()
    with pytest.raises(ValueError, match=rf"'pilot': it has {needed - 1} row.* needs {needed}"):
        model.fit(with_pilot(needed - 1), y)
    with pytest.raises(ValueError, match="'trial': its outcome is 2 in every row"):
        model.fit(X, np.where(X["source"] == "trial", 2, y))


def test_an_identifier_is_not_made_into_dummies():
    X, y = make_frame()
    with pytest.raises(ValueError, match="'id' of X has 120 categories in 120 rows"):
        HLMRegressor().fit(X.assign(id=[f"P{i}" for i in range(120)]), y)


def test_values_that_would_overflow_are_refused():
    X, y = make_frame()
    with pytest.raises(ValueError, match="'age' of X holds a value too large"):
        HLMRegressor(standardize=False).fit(X.assign(age=1e60 * X["age"]), y)
    with pytest.raises(ValueError, match="'age' of X holds a value too large"):
        HLMRegressor(**SHORT).fit(X, y).predict(X.assign(age=1e308))
    with pytest.raises(ValueError, match="y exceeds"):
        HLMRegressor(standardize=False).fit(X, 1e60 * y)


@both_models
def test_the_papers_priors_warn_of_an_outcome_in_dollars(Model):
    X, y = make_frame()
    with pytest.warns(UserWarning, match="standardize=True"):
        Model(standardize=False, **SHORT).fit(X, 1000 * y)


@both_models
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("standardize", "no"),
        ("coef_scale", 0),
        ("coef_scale", np.nan),
        ("variance_prior", -1.0),
        ("variance_prior", np.inf),
        ("source", "site"),
        ("source_variance", "each"),
        ("n_chains", 0),
        ("random_state", -1),
    ],
)
def test_a_bad_parameter_is_named_and_leaves_no_stale_fit(Model, name, value):
    X, y = make_frame()
    model = Model(**SHORT).fit(X, y)
    with pytest.raises(ValueError, match=name):
        model.set_params(**{name: value}).fit(X, y)
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_more_draws_than_memory_are_refused_before_sampling():
    with pytest.raises(MemoryError, match="TB"):
        HLMRegressor(n_chains=10**5, n_draws=10**9).fit(*make_frame())


def test_the_kernels_refuse_arrays_that_do_not_match():
    design, source, seed = np.ones((2, 2)), np.array([0, 1], dtype=np.intp), np.ones(4, np.uint64)
    with pytest.raises(ValueError, match="out of range"):
        linear_predictor(np.ones((1, 2, 5)), design, source)
    with pytest.raises(ValueError, match="do not match"):
        linear_predictor(np.ones((2, 1, 5)), design, source)
    with pytest.raises(ValueError, match="do not match"):
        accumulate(np.zeros((2, 2, 2)), design, np.ones(2), source)
    with pytest.raises(ValueError, match="do not match"):
        GibbsSampler(np.ones((2, 3, 3)), np.ones(1), False, 1.0, 1.0, 1.0, seed)
    sampler = GibbsSampler(np.ones((2, 3, 3)), np.ones(2), False, 1.0, 1.0, 1.0, seed)
    with pytest.raises(ValueError, match="do not match"):
        sampler.record(np.empty((2, 2, 4)), np.empty((1, 5)), 1)


@pytest.mark.filterwarnings("error")
def test_nnhm_ignores_text_covariates_without_a_warning():
    X, y = make_frame()
    with_ids = X.assign(id=[f"patient {i}" for i in range(len(X))])
    plain, found = (NNHMRegressor(source="source", **SHORT).fit(data, y) for data in (X, with_ids))
    assert_array_equal(found.predict(with_ids), plain.predict(X))
