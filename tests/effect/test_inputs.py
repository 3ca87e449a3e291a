"""The forms that X may take, and the rows that need a decision."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import r2_score

from bartborrow import ExternalControlEffect

POSITIONS = {"treatment": 2, "source": 0}
WORDS = {"trial": "phase 3", "treated": "drug", "control": "placebo"}


@pytest.fixture
def fit(Linear):
    def fit(X, y, **parameters):
        parameters.setdefault("estimator", Linear(n_draws=200))
        return ExternalControlEffect(random_state=0, **parameters).fit(X, y)

    return fit


def in_words(X):
    return X.assign(
        source=X["source"].map({0: "phase 3", 1: "registry a", 2: "registry b"}),
        treatment=X["treatment"].map({0: "placebo", 1: "drug"}),
    )


def as_polars(X):
    polars = pytest.importorskip("polars")
    frame = polars.DataFrame({name: column.tolist() for name, column in X.items()})
    return frame.with_columns(polars.col("source").cast(polars.Categorical))


def with_rows(trial, n, **values):
    X, y = trial
    return pd.concat([X, X.iloc[:n].assign(**values)]), np.r_[y, y[:n] + 100]


FORMS = {
    "array": (lambda X: X.to_numpy(), POSITIONS),
    "negative positions": (lambda X: X.to_numpy(), {"treatment": -2, "source": -4}),
    "frame by position": (lambda X: X, POSITIONS),
    "frame with numbers for names": (lambda X: X.set_axis([3, 2, 1, 0], axis=1), POSITIONS),
    "words": (in_words, WORDS),
    "lists with words": (lambda X: in_words(X).to_numpy().tolist(), WORDS | POSITIONS),
    "categories": (lambda X: in_words(X).astype({"source": "category"}), WORDS),
    "booleans": (lambda X: X.astype({"treatment": bool}), {}),
    "nullable dtypes": (lambda X: X.convert_dtypes(), {}),
    "polars": (lambda X: as_polars(in_words(X)), WORDS),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_data_gives_the_same_analysis(fit, trial, form):
    X, y = trial
    convert, parameters = FORMS[form]
    expected, model = fit(X, y), fit(convert(X), y, **parameters)
    assert_allclose(model.summary().iloc[:, :4], expected.summary().iloc[:, :4])
    assert "trial" in parameters or "gap[1]" in model.summary().index
    assert_allclose(model.predict(convert(X)), expected.predict(X))
    assert_allclose(model.effect(convert(X)), expected.effect(X))


def test_an_outcome_model_sees_no_treatment_and_the_source_last(fit, trial):
    X, y = trial
    model = fit(in_words(X), y, **WORDS)
    for arm in (model.treated_estimator_, model.control_estimator_):
        assert arm.X_.columns.tolist() == ["age", "dose", "source"]
        assert arm.source == "source"
    assert set(model.treated_estimator_.X_["source"]) == {"phase 3"}
    assert fit(X.to_numpy(), y, **POSITIONS).control_estimator_.source == 2


def test_fit_leaves_the_callers_data_alone(fit, trial):
    X, y = trial
    X_before, y_before = X.copy(), y.copy()
    fit(X, y).effect(X)
    pd.testing.assert_frame_equal(X, X_before)
    assert_array_equal(y, y_before)


def test_without_a_source_column_every_row_is_the_trials(fit, trial):
    X, y = trial
    alone = X["source"] == 0
    model = fit(X[alone].drop(columns="source"), y[alone], source=None)
    assert_allclose(model.cate_.draws, fit(X, y, borrowing="none").cate_.draws)
    assert model.control_estimator_.source is None


@pytest.mark.parametrize("columns", [["treatment"], ["treatment", "source"]])
def test_a_trial_without_covariates_gives_the_difference_in_means(fit, trial, columns):
    X, y = (part[trial[0]["source"] == 0] for part in trial)
    model = fit(X[columns], y, source="source" if "source" in columns else None)
    difference = y[X["treatment"] == 1].mean() - y[X["treatment"] == 0].mean()
    assert abs(model.cate_.mean - difference) < 4.5 * np.sqrt((1 / 30 + 1 / 20) / 400)
    assert_allclose(model.effect(X[columns]), model.cate_.mean)


def test_effect_needs_only_the_covariates(fit, trial):
    X, y = trial
    model, unnamed = fit(X, y), fit(X.to_numpy(), y, **POSITIONS)
    expected = model.effect(X)
    for columns in (["age", "dose"], ["dose", "treatment", "age"]):
        assert_array_equal(model.effect(X[columns]), expected)
    assert_array_equal(model.effect(X.assign(source="new", treatment=np.nan)), expected)
    assert_allclose(unnamed.effect(X[["age", "dose"]].to_numpy()), expected)
    with pytest.warns(UserWarning, match="matched by position"):
        assert_allclose(model.effect(X.to_numpy()), expected)


def test_effect_refuses_columns_that_it_cannot_match(fit, trial):
    X, y = trial
    with pytest.raises(ValueError, match="lacks the covariates 'dose'"):
        fit(X, y).effect(X[["age"]])
    with pytest.raises(ValueError, match="lacked in fit: 'id'"):
        fit(X, y).effect(X.assign(id=1))
    with pytest.raises(ValueError, match="has 3 columns; it needs the 4 seen in fit, or the 2"):
        fit(X.to_numpy(), y, **POSITIONS).effect(X.to_numpy()[:, 1:])


def test_predict_follows_each_rows_arm_and_source(fit, trial):
    model = fit(*trial)
    rows = pd.DataFrame(
        {"source": [2, 0, 0, 2], "age": 1.0, "treatment": [0, 1, 0, 1], "dose": 0.5}
    )
    external, treated, control, treated_external = model.predict(rows)
    assert treated - control == pytest.approx(model.effect(rows)[0])
    assert control - external == pytest.approx(model.gap_[2].mean)
    assert treated_external == pytest.approx(treated)
    assert model.predict(rows[:1]) == pytest.approx([external])


@pytest.mark.parametrize("borrowing", ["none", "pooled"])
def test_without_a_gap_an_external_row_is_predicted_as_a_trial_row(fit, trial, borrowing):
    X, y = trial
    model = fit(X, y, borrowing=borrowing)
    assert_array_equal(model.predict(X), model.predict(X.assign(source=0)))


@pytest.mark.parametrize("borrowing", ["none", "adaptive", "pooled"])
@pytest.mark.parametrize("treatment", [0, 1])
def test_predict_names_an_unseen_source(fit, trial, borrowing, treatment):
    X, y = trial
    with pytest.raises(ValueError, match=r"Source 7 was not seen in fit.*0, 1, 2"):
        fit(X, y, borrowing=borrowing).predict(X.assign(source=7, treatment=treatment))


def test_predict_refuses_an_arm_without_a_model_and_reordered_columns(fit, trial):
    X, y = trial
    with pytest.raises(ValueError, match="150 rows have 2 in the treatment column"):
        fit(X, y).predict(X.assign(treatment=2))
    with pytest.raises(ValueError, match="same order"):
        fit(X, y).predict(X[["source", "dose", "treatment", "age"]])


def test_score_is_r2_on_the_trials_rows_only(fit, trial):
    X, y = trial
    model, inside = fit(X, y), X["source"] == 0
    expected = r2_score(y[inside], model.predict(X[inside]))
    assert model.score(X, np.where(inside, y, 1e6)) == pytest.approx(expected)
    with pytest.raises(ValueError, match="TrialKFold"):
        model.score(X[~inside], y[~inside])


@pytest.mark.parametrize("borrowing", ["none", "adaptive", "pooled"])
def test_rows_left_out_are_counted_and_change_nothing(fit, trial, borrowing):
    X, y = with_rows(with_rows(trial, 7, source=3, treatment=1), 4, source=0, treatment=2)
    message = r"Left out 11 of 161 rows: 7 treated in an external source and 4 in other arms \(2\)"
    with pytest.warns(UserWarning, match=message) as caught:
        model = fit(X, y, borrowing=borrowing)
    assert caught[0].filename == __file__
    assert_array_equal(model.pate_.draws, fit(*trial, borrowing=borrowing).pate_.draws)

    patients = model.summary()["patients"]
    assert patients.sum() == len(X)
    assert patients["left out[source 3, arm 1]"] == 7
    role = {"none": "not borrowed", "adaptive": "borrowed", "pooled": "pooled"}[borrowing]
    assert model.patient_counts().to_numpy().tolist() == [
        [0, 1, "treated", 30],
        [0, 0, "control", 20],
        [1, 0, role, 40],
        [2, 0, role, 60],
        [0, 2, "left out", 4],
        [3, 1, "left out", 7],
    ]


@pytest.mark.parametrize(
    ("parameter", "found"),
    [
        ("trial", "'phase 3', 'registry a', 'registry b'"),
        ("treated", "'drug', 'placebo'"),
        ("control", "'drug', 'placebo'"),
    ],
)
def test_an_absent_label_lists_those_found(fit, trial, parameter, found):
    with pytest.raises(ValueError, match=f"No row has {parameter}='typo'.*found are {found}"):
        fit(in_words(trial[0]), trial[1], **WORDS | {parameter: "typo"})


def test_a_trial_whose_only_treated_patients_are_external_is_refused(fit, trial):
    with pytest.raises(ValueError, match=r"No patient of the trial \(trial=1\) has treated=1"):
        fit(*trial, trial=1)


def test_a_single_arm_trial_is_refused_unless_pooled(fit, trial):
    X, y = trial
    keep = (X["source"] > 0) | (X["treatment"] == 1)
    for borrowing in ("none", "adaptive"):
        with pytest.raises(ValueError, match=r"no controls.*'pooled'.*cannot check"):
            fit(X[keep], y[keep], borrowing=borrowing)
    patients = fit(X[keep], y[keep], borrowing="pooled").summary()["patients"]
    assert patients.dropna().to_dict() == {
        "treated_mean": 30,
        "control_mean": 0,
        "pooled[1]": 40,
        "pooled[2]": 60,
    }


def test_a_source_too_small_for_a_leaf_is_never_pooled_in_silence(fit, Linear, trial):
    class Leafy(Linear):
        min_samples_leaf = 20

    with pytest.warns(UserWarning, match="min_samples_leaf=20.*: source 3 has 19\\.") as caught:
        fit(*with_rows(trial, 19, source=3, treatment=0), estimator=Leafy())
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit(*with_rows(trial, 20, source=3, treatment=0), estimator=Leafy())
        Leafy.min_samples_leaf = 21
        fit(*trial, estimator=Leafy(), borrowing="none")
        fit(*trial, estimator=Leafy(), borrowing="pooled")
    with pytest.raises(ValueError, match="trial has 20 controls, fewer than min_samples_leaf=21"):
        fit(*trial, estimator=Leafy())


@pytest.mark.parametrize("column", ["treatment", "source"])
@pytest.mark.parametrize("dtype", [float, object, "Int64", "category"])
def test_a_missing_treatment_or_source_names_the_column(fit, trial, column, dtype):
    X, y = trial
    X = X.assign(**{column: X[column].mask(np.arange(150) < 3).astype(dtype)})
    with pytest.raises(ValueError, match=f"missing.*column '{column}', in 3 of 150"):
        fit(X, y)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X, y: (X, pd.Series(np.r_[np.nan, y[1:]], name="pk5")), "'pk5'.*missing in 1"),
        (lambda X, y: (X, np.r_[np.inf, y[1:]]), "infinity"),
        (lambda X, y: (X, y[1:]), "150 rows.*149"),
        (lambda X, y: (X, None), "requires y"),
        (lambda X, y: (X[:0], y[:0]), "empty"),
        (lambda X, y: (X.to_numpy(), y), "no column names"),
        (lambda X, y: (X.drop(columns="source"), y), "set source=None"),
        (lambda X, y: (X.rename(columns={"dose": "age"}), y), "more than one column named 'age'"),
        (lambda X, y: (X.assign(source=["0", *X["source"][1:]]), y), "both text and a number"),
        (lambda X, y: (X.assign(source=[np.inf, *X["source"][1:]]), y), "'source'.*infinity"),
    ],
)
def test_bad_data_are_refused_with_the_cause(fit, trial, change, message):
    with pytest.raises(ValueError, match=message):
        fit(*change(*trial))


@pytest.mark.parametrize(
    ("parameters", "error", "message"),
    [
        ({"borrowing": "full"}, ValueError, "borrowing must be one of 'none', 'adaptive'"),
        ({"treated": 0}, ValueError, "the same label"),
        ({"trial": [0, 1]}, ValueError, "trial must be one label"),
        ({"source": 2}, ValueError, "the same column"),
        ({"treatment": 4}, ValueError, "treatment gives position 4"),
        ({"n_jobs": 0}, ValueError, "n_jobs"),
        ({"verbose": "yes"}, ValueError, "verbose"),
        ({"estimator": LogisticRegression()}, TypeError, "lacks source and predict_draws"),
        ({"treated_estimator": LinearRegression()}, TypeError, "lacks source and predict_draws"),
        ({"estimator": LinearRegression}, TypeError, "must be an instance"),
    ],
)
def test_bad_parameters_are_refused_with_the_cause(fit, trial, parameters, error, message):
    with pytest.raises(error, match=message):
        fit(*trial, **parameters)


def test_a_failed_fit_leaves_no_earlier_result_behind(fit, trial):
    model = fit(*trial)
    with pytest.raises(ValueError, match="No row has"):
        model.set_params(trial=9).fit(*trial)
    assert not hasattr(model, "cate_")
    for method in (model.predict, model.effect, lambda X: model.summary()):
        with pytest.raises(NotFittedError):
            method(trial[0])


def test_a_pickle_from_a_later_format_is_refused(fit, trial):
    state = fit(*trial).__getstate__()
    state["_format_version"] += 1
    with pytest.raises(pickle.UnpicklingError, match="Upgrade"):
        ExternalControlEffect().__setstate__(state)
