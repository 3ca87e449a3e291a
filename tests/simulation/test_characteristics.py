"""Each Monte Carlo comparison allows 3.5 standard errors, and so fails 1 time in 2,000."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import FitFailedWarning

from bartborrow import BARTRegressor, BARTSurvival, ExternalControlEffect, HLMRegressor
from bartborrow.datasets import make_trial
from bartborrow.hierarchical import HLMClassifier
from bartborrow.simulation import operating_characteristics

run = partial(
    operating_characteristics,
    n_treated=20,
    n_control=20,
    effects=0.3,
    drifts=0.0,
    n_replicates=3,
    random_state=0,
    verbose=0,
)


def assert_rates_are_exact(result, exact_success, sign=1):
    rates = result.table[result.table["metric"].isin(["power", "type_i_error"])]
    assert set(rates.loc[rates["effect"] == result.margin, "metric"]) == {"type_i_error"}
    for row in rates.itertuples():
        effect = sign * (row.effect - result.margin)
        exact = exact_success(row.design, sign * row.drift, effect, result.threshold)
        error = np.sqrt(exact * (1 - exact) / result.n_replicates)
        assert abs(row.value - exact) < 3.5 * error, (row, exact)


@pytest.fixture(scope="module")
def robust(normal_design):
    design = normal_design(n_draws=1500)
    return run(*design, drifts=0.3, prior_weights=[0.7], threshold=0.8, n_replicates=120)


def test_robust_and_trial_only_rates_match_quadrature(robust, exact_success):
    assert robust.pivot("power").columns.tolist() == ["none", "robust 0.7"]
    assert_rates_are_exact(robust, exact_success)


def test_pooling_with_lower_better_and_a_margin_matches_closed_forms(normal_design, exact_success):
    rule = {"better": "lower", "margin": 0.1, "threshold": 0.8}
    result = run(*normal_design("pooled"), effects=-0.1, drifts=-0.2, n_replicates=60, **rule)
    assert_rates_are_exact(result, exact_success, sign=-1)
    bias, sd = -0.2 * 100 / 120, np.sqrt((1 + 1 / 36) / 20)
    for metric, exact in [
        ("bias", bias),
        ("estimate_rmse", np.hypot(bias, sd)),
    ]:
        value, mcse = (result.pivot(metric, column)["pooled"] for column in ("value", "mcse"))
        assert (abs(value - exact) < 3.5 * mcse).all(), metric
    assert result.pivot("borrowed_sample_size")["pooled"].tolist() == pytest.approx([100, 100])
    lengths = result.pivot("interval_length").iloc[0]
    np.testing.assert_allclose(lengths, 3.92 * np.sqrt([2 / 20, 1 / 20 + 1 / 120]), rtol=0.02)
    assert abs(result.pivot("coverage")["none"].iloc[0] - 0.95) < 3.5 * np.sqrt(0.0475 / 60)


def test_the_result_describes_its_truth_prints_and_pickles(robust):
    assert robust.control_mean == pytest.approx(0, abs=1e-12)
    assert robust.outcome_sd == pytest.approx(1)
    assert robust.control_mean_sd == pytest.approx(0.1, rel=0.08)
    assert robust.n_external == {1: 100}
    assert f"{robust.pivot('power').iloc[0, 1]:.1%}" in repr(robust)
    assert repr(pickle.loads(pickle.dumps(robust))) == repr(robust)
    with pytest.raises(ValueError, match="metric must be one of"):
        robust.pivot("size")


def test_a_single_arm_trial_takes_all_the_drift_for_an_effect(normal_design):
    result = run(*normal_design("pooled"), n_control=0, drifts=[0.0, 0.5])
    bias = result.pivot("bias")
    assert bias.columns.tolist() == ["pooled"]
    assert bias.loc[(0.0, 0.5), "pooled"] - bias.loc[(0.0, 0.0), "pooled"] == pytest.approx(0.5)
    assert "borrowed_sample_size" not in set(result.table["metric"])


def test_an_effect_on_the_worse_side_of_the_margin_is_a_type_i_error(normal_design):
    result = run(*normal_design("none"), effects=[-0.5, 0.5], margin=-0.2, n_replicates=2)
    assert result.pivot("type_i_error").index.tolist() == [(-0.5, 0.0), (-0.2, 0.0)]
    assert result.pivot("power").index.tolist() == [(0.5, 0.0)]


@pytest.mark.parametrize(
    ("parameters", "weight", "count", "message"),
    [({"fail_above": 2}, 0.5, "n_failed", "failed.*too high"), ({}, 1, "n_refused", "refused")],
)
def test_no_answer_counts_against_the_design(normal_design, parameters, weight, count, message):
    with pytest.warns(FitFailedWarning, match=message):
        result = run(*normal_design(**parameters), drifts=[0, 3], prior_weights=weight)
    table = result.table.query("drift == 3 and borrowing == 'robust'")
    assert (table[count] == 3).all() and (table["n_ok"] == 0).all()
    values = table.groupby("metric")["value"].mean()
    assert values[["type_i_error", "power", "coverage"]].tolist() == [1, 0, 0]
    assert np.isnan(values["bias"]) and "* Up to 3 analyses gave no answer" in repr(result)
    assert (result.table.query("drift == 0 and design == 'none'")["n_ok"] == 3).all()


def test_a_study_in_which_every_analysis_fails_is_an_error(normal_design):
    with pytest.raises(RuntimeError, match=r"Every analysis failed.*too high"):
        run(*normal_design(fail_above=2), drifts=5)


def test_a_checkpoint_resumes_and_refuses_other_data_or_settings(normal_design, tmp_path):
    model, X, y = normal_design()
    saved = partial(run, checkpoint=tmp_path)
    saved(model, X, y, n_replicates=2)
    resumed, whole = saved(model, X, y, threshold=0.6), run(model, X, y, threshold=0.6)
    pd.testing.assert_frame_equal(resumed.table, whole.table, check_exact=True)
    for data, options, name in [
        ((X, y[::-1]), {}, "y was"),
        ((X + 1, y), {}, "X was"),
        ((X, y), {"n_control": 21}, "n_control was"),
        ((X, y), {"drifts": 0.1}, "drifts"),
        ((X, y), {"prior_weights": 0.6}, "designs"),
        ((X, y), {"better": "lower"}, "better"),
        ((X, y), {"outcome_sd": 2}, "outcome_sd"),
    ]:
        with pytest.raises(ValueError, match=f"other settings.*{name}"):
            saved(model, *data, **options)


@pytest.mark.parametrize(
    ("borrowing", "options", "message"),
    [
        ("robust", {"effects": []}, "effects is empty"),
        ("robust", {"drifts": np.array([])}, "drifts is empty"),
        ("robust", {"drifts": [0, np.nan]}, "Each of drifts must be a finite number"),
        ("robust", {"prior_weights": []}, "prior_weights is empty"),
        ("robust", {"prior_weights": [0.5, 1.2]}, r"prior_weight must be .* \[0, 1\]"),
        ("robust", {"prior_weights": [{7: 0.5}]}, "no weight for source 1"),
        ("adaptive", {"prior_weights": [0.5]}, "belong to borrowing='robust'"),
        ("robust", {"n_control": 0}, "single-arm trial needs borrowing='pooled'"),
        ("robust", {"n_control": 1}, "n_control must be at least 2"),
        ("robust", {"n_treated": 2.5}, "n_treated must be an integer"),
        ("robust", {"better": "less"}, "better must be one of"),
        ("robust", {"reference": 5}, "reference=5 is not an external source"),
        ("robust", {"dropout": 0.1}, "dropout is for a survival outcome"),
        ("robust", {"population": np.zeros((5, 2))}, "population has 2 columns"),
    ],
)
def test_impossible_settings_are_refused(normal_design, borrowing, options, message):
    with pytest.raises(ValueError, match=message):
        run(*normal_design(borrowing), **options)


@pytest.mark.parametrize(
    ("estimator", "outcome", "options", "message"),
    [
        (HLMClassifier(n_chains=1), "binary", {"effects": 0.9}, "treated arm's risk.*0 and 1"),
        (HLMClassifier(n_chains=1), "binary", {"drifts": -0.9}, "control arm's risk"),
        (BARTSurvival(), "survival", {}, "need its horizon"),
        (BARTRegressor(), "continuous", {"n_control": 3}, "fewer than min_samples_leaf"),
    ],
)
def test_scenarios_that_cannot_be_simulated_are_refused(estimator, outcome, options, message):
    data = make_trial(1, n_external=40, outcome=outcome, random_state=0)
    with pytest.raises(ValueError, match=message):
        run(ExternalControlEffect(estimator), data.X[50:], data.y[50:], **options)


def test_rows_of_the_trial_are_refused():
    data = make_trial(1, random_state=0)
    with pytest.raises(ValueError, match=r"external patients only.*50 rows have trial=0"):
        run(ExternalControlEffect(HLMRegressor()), data.X.assign(treatment=0), data.y)


@pytest.mark.filterwarnings("ignore:Some replicates gave a ConvergenceWarning")
def test_own_labels_categories_and_treated_rows_are_handled():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "study": np.repeat(["old", "older"], [30, 40]),
            "site": pd.Categorical([9, *rng.choice([1, 2], size=69)]),  # one fold alone has a 9
            "arm": np.repeat(["placebo", "drug", "placebo"], [30, 15, 25]),
        }
    )
    y = rng.normal(size=70) + np.repeat([0, 100, 5], [30, 15, 25])
    labels = {"trial": "new", "treated": "drug", "control": "placebo"}
    model = ExternalControlEffect(
        HLMRegressor(n_chains=1), treatment="arm", source="study", **labels
    )
    population = pd.DataFrame({"id": [1, 2], "site": [1, 2]})
    with pytest.warns(UserWarning, match="Left out 15 of 70 rows"):
        result = run(model, X, y, population=population, drifts=None, n_replicates=2)
    assert (result.n_external, result.n_left_out) == ({"old": 30, "older": 25}, 15)
    assert (result.reference, result.covariates) == ("old", ["site"])
    assert result.gaps == {"old": 0, "older": pytest.approx(-5, abs=1)}
    assert (result.table["n_ok"] == 2).all() and result.table["drift"].nunique() == 11
