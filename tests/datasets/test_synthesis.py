"""Monte Carlo checks allow 4.5 standard errors: a false alarm in 150,000 comparisons."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from bartborrow.datasets import synthesize_controls

Z = 4.5


@pytest.fixture
def patients():
    """Two sites whose patients differ in age, in whether a test was taken, and in outcome."""
    rng = np.random.default_rng(0)
    north = np.arange(120) < 40
    X = pd.DataFrame(
        {
            "site": pd.Categorical(np.where(north, "north", "south")),
            "age": np.where(north, 30, 60) + rng.integers(10, size=120),
            "test": np.where(north, np.nan, rng.normal(size=120)),
            "smoker": rng.choice(["yes", "no"], size=120),
        },
        index=rng.permutation(120),
    )
    return X, np.where(north, 0.0, 100.0) + rng.normal(size=120)


def test_links_between_columns_of_every_kind_survive(patients):
    X, y = synthesize_controls(*patients, n_samples=2000, random_state=0)
    north = X.site == "north"
    assert_array_equal(X.age < 50, north)
    assert_array_equal(X.test.isna(), north)
    assert_array_equal(y < 50, north)
    assert abs(north.mean() - 1 / 3) < Z * np.sqrt(2 / 9 / 2000)


def test_patients_are_new_mixtures_of_real_values_with_the_same_dtypes(patients):
    X_real, y_real = patients
    X, y = synthesize_controls(X_real, y_real, random_state=0)
    pd.testing.assert_series_equal(X.dtypes, X_real.dtypes)
    assert all(X[name].isin(X_real[name]).all() for name in X)
    assert np.isin(y, y_real).all()
    assert set(zip(X.age, y, strict=True)) - set(zip(X_real.age, y_real, strict=True))


def test_weights_shift_a_later_covariate(patients):
    X_real, y_real = patients
    weight = np.where(X_real.smoker == "yes", 4.0, 1.0)
    X, _ = synthesize_controls(
        X_real[["site", "smoker"]], y_real, 5000, sample_weight=weight, random_state=0
    )
    share = np.average(X_real.smoker == "yes", weights=weight)
    assert abs((X.smoker == "yes").mean() - share) < Z * np.sqrt(share * (1 - share) / 5000)


def test_weights_leave_the_outcome_given_the_covariates_alone():
    y_real = np.arange(100.0) % 2
    _, y = synthesize_controls(
        np.zeros((100, 1)), y_real, 5000, sample_weight=1 + 9 * y_real, random_state=0
    )
    assert abs(y.mean() - 0.5) < Z * 0.5 / np.sqrt(5000)


def test_patients_of_weight_zero_give_no_covariates(patients):
    X, y = synthesize_controls(*patients, sample_weight=patients[0].site == "south", random_state=0)
    assert (X.site == "south").all() and (X.age >= 60).all() and (y > 50).all()


def test_a_covariate_far_from_zero_still_guides_the_outcome():
    y_real = np.arange(40) % 2
    X, y = synthesize_controls(1e12 + y_real[:, None], y_real, random_state=0)
    assert isinstance(X, np.ndarray)
    assert_array_equal(X[:, 0] - 1e12, y)


def test_the_seed_decides_the_result(patients):
    first, again, other = (synthesize_controls(*patients, random_state=s) for s in (0, 0, 1))
    pd.testing.assert_frame_equal(first[0], again[0])
    assert_array_equal(first[1], again[1])
    assert not np.array_equal(first[1], other[1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": np.zeros(3)}, "X must be 2-D"),
        ({"X": np.zeros((0, 2)), "y": []}, "at least one row"),
        ({"X": pd.DataFrame({"age": [1, np.inf, 2]})}, "'age' holds an infinite"),
        ({"X": pd.DataFrame({"day": pd.date_range("2020", periods=3)})}, "'day' has dtype"),
        ({"y": [1, 2]}, r"y must have shape \(3,\)"),
        ({"y": [1, np.nan, 2]}, "y is missing for 1"),
        ({"y": [1, np.inf, 2]}, "'y' holds an infinite"),
        ({"n_samples": 0}, "n_samples"),
        ({"min_samples_leaf": 0}, "min_samples_leaf"),
        ({"sample_weight": [1, 1]}, "sample_weight"),
        ({"sample_weight": [1, -1, 1]}, "sample_weight"),
        ({"sample_weight": [0, 0, 0]}, "sample_weight"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        synthesize_controls(**{"X": np.eye(3), "y": [1, 2, 3], **arguments})
