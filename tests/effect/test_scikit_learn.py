"""The analysis with the package's own outcome models, inside scikit-learn's tools."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_regressor
from sklearn.compose import make_column_transformer
from sklearn.inspection import permutation_importance
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks, estimator_html_repr, get_tags

from bartborrow import BARTRegressor, ExternalControlEffect, HLMRegressor, NNHMRegressor
from bartborrow.datasets import make_trial
from bartborrow.model_selection import TrialKFold, log_score

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

SHORT = {"n_chains": 2, "n_burn": 100, "n_draws": 100}
MODELS = [BARTRegressor(n_trees=20, **SHORT), HLMRegressor(**SHORT), NNHMRegressor(**SHORT)]
every_model = pytest.mark.parametrize("estimator", MODELS, ids=lambda model: type(model).__name__)


@pytest.fixture
def model():
    return ExternalControlEffect(clone(MODELS[0]), random_state=0)


@pytest.fixture(scope="module")
def data():
    trial = make_trial(1, "differ", n_trial=100, random_state=0)
    return trial.X, trial.y


@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_parameters_default_constructible,
        estimator_checks.check_no_attributes_set_in_init,
        estimator_checks.check_get_params_invariance,
        estimator_checks.check_set_params,
    ],
)
def test_parameters_follow_scikit_learns_conventions(check):
    check("ExternalControlEffect", ExternalControlEffect())


def test_a_clone_is_unfitted_and_gives_the_same_draws(model, data):
    copy = clone(model.fit(*data))
    assert not hasattr(copy, "cate_")
    assert not hasattr(model.estimator, "sigma_")
    assert_array_equal(copy.fit(*data).pate_.draws, model.pate_.draws)
    assert "BARTRegressor" in estimator_html_repr(model)


def test_tags_follow_the_outcome_models():
    assert is_regressor(ExternalControlEffect())
    assert get_tags(ExternalControlEffect()).input_tags.allow_nan
    assert not get_tags(ExternalControlEffect(HLMRegressor())).input_tags.allow_nan
    assert not get_tags(
        ExternalControlEffect(treated_estimator=HLMRegressor())
    ).input_tags.allow_nan


def test_a_pipeline_may_transform_the_covariates(data):
    scale = make_column_transformer(
        (StandardScaler(), ["x1"]), remainder="passthrough", verbose_feature_names_out=False
    ).set_output(transform="pandas")
    model = ExternalControlEffect(MODELS[1], random_state=0)
    pipeline = make_pipeline(scale, clone(model)).fit(*data)
    # HLM standardises its covariates, so scaling them changes nothing.
    assert_allclose(pipeline[-1].cate_.draws, model.fit(*data).cate_.draws, rtol=1e-6)
    assert pipeline.score(*data) == pytest.approx(model.score(*data))
    assert log_score(pipeline, *data) == pytest.approx(log_score(model, *data))


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (StandardScaler(), "scaler"),
        (
            make_column_transformer((StandardScaler(), ["x1"]), remainder="passthrough"),
            "ColumnTransformer.*'remainder__treatment'",
        ),
    ],
)
def test_a_step_that_spoils_the_treatment_column_is_named(model, data, step, message):
    with pytest.raises(ValueError, match=message):
        make_pipeline(step, model).set_output(transform="pandas").fit(*data)


def test_the_six_methods_are_one_grid(model, data):
    grid = {"estimator": MODELS, "borrowing": ["adaptive", "none"]}
    search = GridSearchCV(model, grid, cv=TrialKFold(3), error_score="raise").fit(*data)
    results = pd.DataFrame(search.cv_results_)
    ignores_x = results["param_estimator"].map(lambda e: isinstance(e, NNHMRegressor))
    scores = results["mean_test_score"]
    assert scores.nunique() == 6
    assert scores[ignores_x].max() < scores[~ignores_x].min()
    assert search.best_estimator_.cate_.interval()[0] > 0


def test_cross_val_predict_uses_each_rows_arm_and_source(model, data):
    X, y = data
    predicted = cross_val_predict(model, X, y, cv=KFold(4, shuffle=True, random_state=0))
    group = [X["treatment"], X["source"]]
    # The groups lie 0.3 or more apart, so a row sent to the wrong surface would show.
    assert pd.Series(y - predicted).groupby(group).mean().abs().max() < 0.1
    assert r2_score(y, predicted) > 0.8


def test_permutation_importance_finds_the_columns_that_matter(model, data):
    X, y = data
    X = X.assign(noise=np.random.default_rng(0).normal(size=len(y)))
    result = permutation_importance(
        model.fit(X, y), X, y, scoring="r2", n_repeats=3, random_state=0
    )
    importance = pd.Series(result.importances_mean, X.columns)
    assert importance.drop("noise").min() > 5 * abs(importance["noise"])


@every_model
def test_one_seed_gives_the_same_draws_at_every_n_jobs(estimator, data):
    fits = [
        ExternalControlEffect(estimator, n_jobs=n, random_state=0).fit(*data) for n in (1, 2, 5)
    ]
    assert fits[1].control_estimator_.n_jobs == fits[1].treated_estimator_.n_jobs == 2
    for fit in fits[1:]:
        assert_array_equal(fit.pate_.draws, fits[0].pate_.draws)


def test_parallel_chains_inside_parallel_cross_validation_change_nothing(model, data):
    serial = cross_val_score(model, *data, cv=TrialKFold(2), scoring=log_score)
    model.set_params(n_jobs=2)
    assert_array_equal(
        cross_val_score(model, *data, cv=TrialKFold(2), scoring=log_score, n_jobs=2), serial
    )


@every_model
def test_the_arms_of_a_seeded_model_are_uncorrelated_on_identical_data(estimator, data):
    X, y = (part[:40] for part in data)
    X, y = pd.concat([X.assign(treatment=0), X.assign(treatment=1)]), np.r_[y, y]
    seeded = clone(estimator).set_params(n_draws=1000, random_state=0)
    model = ExternalControlEffect(seeded).fit(X, y)
    treated, control = model.treated_mean_, model.control_mean_
    correlation = np.corrcoef(treated.draws, control.draws)[0, 1]
    assert abs(correlation) < 4.5 / np.sqrt(min(treated.ess, control.ess))


def test_verbose_shows_the_outcome_models_progress(model, data, capsys):
    model.fit(*data)
    assert capsys.readouterr().err == ""
    model.set_params(verbose=1).fit(*data)
    assert "100%" in capsys.readouterr().err


def test_missing_covariates_are_routed_by_bart_and_named_by_hlm(model, data):
    X, y = data
    X = X.assign(x1=X["x1"].mask(np.arange(len(y)) % 10 == 0))
    assert np.isfinite(model.fit(X, y).effect(X)).all()
    with pytest.raises(ValueError, match="'x1'"):
        ExternalControlEffect(MODELS[1]).fit(X, y)


def test_hlm_names_the_arm_that_lacks_a_category(data):
    X, y = data
    X = X.assign(site="north")
    X.loc[X.index[(X["source"] == 0) & (X["treatment"] == 0)][0], "site"] = "south"
    with pytest.raises(ValueError, match=r"treated arm's model cannot predict.*'site'"):
        ExternalControlEffect(MODELS[1]).fit(X, y)


def test_an_unseen_category_counts_as_missing(model, data):
    X, y = data
    X = X.assign(site=np.where(X["x1"] > 0.7, "north", "south")).drop(columns="x1")
    effects = model.fit(X, y).effect(pd.DataFrame({"site": ["north", "south", "west", None]}))
    assert effects[0] > effects[1]
    assert effects[2] == effects[3]


def test_bart_refuses_a_trial_with_fewer_controls_than_a_leaf(model, data):
    X, y = data
    dropped = np.flatnonzero((X["source"] == 0) & (X["treatment"] == 0))[4:]
    with pytest.raises(ValueError, match="4 controls, fewer than min_samples_leaf=5"):
        model.fit(X.drop(index=dropped), np.delete(y, dropped))


def test_a_pickle_gives_the_same_draws_in_a_new_process(model, data, tmp_path):
    new = make_trial(1, random_state=1).X[:7]
    (tmp_path / "in").write_bytes(pickle.dumps((model.fit(*data), new)))
    script = (
        "import pickle, sys, pathlib; folder = pathlib.Path(sys.argv[1]);"
        "model, X = pickle.loads((folder / 'in').read_bytes());"
        "(folder / 'out').write_bytes(pickle.dumps((model.effect_draws(X), model.summary())))"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True)
    draws, summary = pickle.loads((tmp_path / "out").read_bytes())
    assert_array_equal(draws, model.effect_draws(new))
    pd.testing.assert_frame_equal(summary, model.summary())


def test_a_fitted_analysis_does_not_grow_with_the_rows():
    def size(scale):
        trial = make_trial(1, n_trial=50 * scale, n_external=200 * scale, random_state=0)
        return len(pickle.dumps(ExternalControlEffect(MODELS[1]).fit(trial.X, trial.y)))

    assert size(20) < size(1) + 100
