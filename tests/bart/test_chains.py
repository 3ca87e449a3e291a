"""Seeds, parallel chains, warm starts, progress and interruption."""

import pickle
import threading
from _thread import interrupt_main

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from bartborrow import BARTClassifier, BARTRegressor
from bartborrow._core.chains import Monitor
from bartborrow.bart import _chain
from bartborrow.bart._kernels import rows

QUICK = {"n_trees": 15, "n_chains": 3, "n_burn": 21, "n_draws": 20, "random_state": 0}


def make_case(name, n=333):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((n, 3)), columns=[*"abc"])
    y = np.sin(6 * X["a"]) + X["b"] * X["c"] + rng.normal(0, 0.1, n)
    X["level"] = pd.Categorical(rng.integers(200, size=n))
    X["source"] = rng.integers(3, size=n)
    X.loc[::7, "b"] = np.nan
    weights = np.exp(rng.normal(-2, 2, n)) if "weighted" in name else None
    if "outlier" in name:
        y[0], weights = 1e3, np.full(n, 1e3)  # too fine a posterior for 16 bits
    settings = {"source": "source", "sparse": "sparse" in name, **QUICK}
    if "linear" in name:
        X["level"], settings["source_terms"] = pd.Categorical(X["level"].cat.codes % 4), "linear"
    if "classes" in name:
        return BARTClassifier(**settings), X, np.digitize(y, [0, 0.8]), weights
    variance = "separate" if "separate" in name else "common"
    return BARTRegressor(source_variance=variance, **settings), X, y, weights


CASES = ["plain", "weighted", "sparse", "outlier", "classes", "weighted classes"]
CASES += ["linear, sparse, separate", "linear, weighted classes"]


@pytest.mark.parametrize("name", CASES[:-1])
def test_every_instruction_set_gives_the_same_draws(name, instruction_set):
    model, X, y, weights = make_case(name, n=4500)
    draws = model.fit(X, y, weights).predict_draws(X[:100])
    rows.use(next(other for other in ("avx2", "portable") if other in rows.available()))
    assert_array_equal(model.fit(X, y, weights).predict_draws(X[:100]), draws)


@pytest.mark.parametrize("noise", [0.1, 1e-4])  # little noise needs 32 bits
def test_deep_trees_give_the_same_draws_on_every_instruction_set(noise, instruction_set):
    rng = np.random.default_rng(0)
    X = rng.integers(8, size=(4500, 2))
    y = rng.normal(size=(8, 8))[tuple(X.T)] + rng.normal(0, noise, len(X))
    model = BARTRegressor(**QUICK | {"n_trees": 3, "n_burn": 300, "split_power": 0.1})
    draws = model.fit(X, y).predict_draws(X[:100])
    assert model.trees_to_frame(-1)["value"].count() > 3 * 8
    rows.use("portable")
    assert_array_equal(model.fit(X, y).predict_draws(X[:100]), draws)


@pytest.mark.parametrize(
    ("n_columns", "released"),
    [(16, 0.38635276), (17, -0.18288472), (257, 0.8091571), (4097, 0.95149876)],
)
def test_births_pick_the_columns_that_the_first_release_picked(n_columns, released):
    # The search for a column gains a level at each power of 16.
    rng = np.random.default_rng(0)
    X = rng.integers(4, size=(60, n_columns))
    model = BARTRegressor(n_trees=50, n_chains=1, n_burn=50, n_draws=1, random_state=0)
    model.fit(X, X[:, -1] + rng.normal(size=60))
    assert model.predict(X[:1])[0] == pytest.approx(released)


def test_prepared_cuts_give_the_draws_of_the_first_release():
    # There are sets enough for the first two columns of numbers that have no missing value.
    rng = np.random.default_rng(0)
    X = rng.random((4500, 4))
    y = np.sin(6 * X).sum(axis=1) + rng.normal(size=len(X))
    X[::9, 0] = np.nan
    model = BARTRegressor(**QUICK | {"n_trees": 30}).fit(X, y)
    assert model.predict(X[:2]) == pytest.approx([1.17407369, -3.19579302])


@pytest.mark.parametrize("n", [500, 4500])
def test_choosing_the_instruction_set_by_size_gives_the_same_draws(n, instruction_set):
    model, X, y, _ = make_case("plain", n=n)
    draws = model.fit(X, y).predict_draws(X)
    rows.use("auto")
    assert_array_equal(model.fit(X, y).predict_draws(X), draws)


@pytest.mark.parametrize(("n_jobs", "backend"), [(2, None), (7, None), (-1, None), (2, "loky")])
def test_one_seed_gives_the_same_draws_at_every_n_jobs(n_jobs, backend):
    model, X, y, _ = make_case("plain")
    expected = model.fit(X, y).predict_draws(X)
    with joblib.parallel_config(**({"backend": backend} if backend else {})):
        assert_array_equal(model.set_params(n_jobs=n_jobs).fit(X, y).predict_draws(X), expected)


def test_chains_and_seeds_differ_and_more_chains_keep_the_first():
    model, X, y, _ = make_case("plain")
    three = model.fit(X, y).sigma_
    assert len(np.unique(three)) == 60
    assert_array_equal(model.set_params(n_chains=2).fit(X, y).sigma_, three[:40])
    assert not np.isin(model.set_params(random_state=1).fit(X, y).sigma_, three).any()


@pytest.mark.parametrize("name", CASES)
def test_draws_do_not_depend_on_how_sweeps_are_grouped_into_blocks(name, monkeypatch):
    model, X, y, weights = make_case(name)
    expected = model.set_params(thin=3).fit(X, y, weights).predict_draws(X)
    monkeypatch.setattr(_chain, "_BLOCK_SECONDS", 0)
    assert_array_equal(model.fit(X, y, weights).predict_draws(X), expected)


def test_thinning_keeps_every_third_sweep():
    model, X, y, _ = make_case("plain")
    every = model.set_params(n_draws=30).fit(X, y).predict_draws(X)
    assert_array_equal(model.set_params(n_draws=10, thin=3).fit(X, y).predict_draws(X), every[2::3])


@pytest.mark.parametrize("thin", [1, 3])
@pytest.mark.parametrize("name", CASES)
def test_a_warm_start_equals_one_run_even_through_a_pickle(name, thin):
    model, X, y, weights = make_case(name)
    expected = model.set_params(thin=thin).fit(X, y, weights).predict_draws(X)
    model.set_params(n_draws=7).fit(X, y, weights)
    for n_draws in (7, 8, 20):
        model = pickle.loads(pickle.dumps(model)).set_params(n_draws=n_draws, warm_start=True)
        model.fit(X, y, weights)
    assert_array_equal(model.predict_draws(X), expected)


@pytest.mark.parametrize("change", [{"n_trees": 9}, {"k": 3}, {"n_chains": 2}, {"thin": 2}, {}])
def test_a_warm_start_refuses_other_settings_or_data_and_keeps_the_model(change):
    model, X, y, _ = make_case("plain")
    before = model.fit(X, y).predict(X)
    with pytest.raises(ValueError, match="must be as they were"):
        model.set_params(warm_start=True, n_draws=30, **change).fit(X, y if change else y[::-1])
    assert_array_equal(model.predict(X), before)


def test_a_warm_start_refuses_fewer_draws():
    model, X, y, _ = make_case("plain")
    with pytest.raises(ValueError, match="at least the 20 already drawn"):
        model.fit(X, y).set_params(warm_start=True, n_draws=5).fit(X, y)


def test_verbose_counts_every_sweep(capsys):
    model, X, y, _ = make_case("plain")
    model.fit(X, y)
    assert capsys.readouterr().err == ""
    model.set_params(verbose=1).fit(X, y)
    assert "123/123" in capsys.readouterr().err


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_a_fit_that_would_run_for_hours(n_jobs, monkeypatch):
    model, X, y, _ = make_case("plain")
    advance, first = Monitor.advance, threading.Lock()

    def interrupt_once(monitor, n_sweeps):
        if first.acquire(blocking=False):
            interrupt_main()
        advance(monitor, n_sweeps)

    monkeypatch.setattr(Monitor, "advance", interrupt_once)
    with pytest.raises(KeyboardInterrupt):
        model.set_params(n_burn=10**9, n_jobs=n_jobs).fit(X, y)
    assert not model.__sklearn_is_fitted__()
