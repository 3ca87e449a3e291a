from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from sklearn.exceptions import DataConversionWarning

from bartborrow._core.validation import (
    chain_seeds,
    check_choice,
    check_level,
    check_protocol_parameters,
    check_real,
    check_sample_weight,
    check_target,
    draw_entropy,
)

PARAMETERS = {"n_chains": 4, "n_burn": 0, "n_draws": 5, "thin": 1, "n_jobs": -1, "verbose": True}


@pytest.mark.parametrize(
    "y", [[1, 0], [True, False], np.array([1, 0], object), pd.array([1, 0]), pl.Series([1, 0])]
)
def test_any_numeric_outcome_becomes_floats(y):
    assert_array_equal(check_target(y, 2), np.array([1.0, 0.0]), strict=True)


def test_a_column_vector_is_flattened_with_a_warning():
    with pytest.warns(DataConversionWarning):
        assert check_target([[1], [2]], 2).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (None, "requires y"),
        ([1.0], "X has 2 rows, and y has length 1"),
        (pd.Series([1, None], dtype="Int64", name="pain"), r"y \('pain'\) contains NaN"),
        ([1, None], "missing in 1 row"),
        (np.ma.masked_equal([1, -9], -9), "missing in 1 row"),
        ([1, np.inf], "infinity"),
        ([1, 1e200], "Rescale"),
        (["1", "2"], "must be numeric"),
        ([1j, 2], "Complex"),
        (np.array([1, 2], "m8[D]"), "must be numeric"),
        (np.ones((2, 2)), "1d array"),
    ],
)
def test_a_bad_outcome_is_refused(y, message):
    with pytest.raises(ValueError, match=message):
        check_target(y, 2)


def test_weights_may_be_absent_zero_or_one_number():
    assert check_sample_weight(None, 2) is None
    assert check_sample_weight([0, 2], 2).tolist() == [0, 2]
    assert check_sample_weight(3, 2).tolist() == [3, 3]


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, 1, 1], "length 3"),
        ([[1], [1]], "1D"),
        ([1, np.nan], "NaN"),
        ([1, np.inf], "infinity"),
        ([1, -1], "negative"),
        ([0, 0], "all zero"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(ValueError, match=f"sample_weight.*{message}"):
        check_sample_weight(weights, 2)


@pytest.mark.parametrize("level", [0, 1, 95, np.nan, True, "0.9", None, [0.5], 10**400])
def test_a_level_outside_the_unit_interval_is_refused(level):
    with pytest.raises(ValueError, match=r"level must be a finite number in \(0, 1\)"):
        check_level(level)


def test_a_closed_end_is_accepted_unless_it_is_infinite():
    assert check_real(np.float32(0), "w", 0, closed="both") == 0
    with pytest.raises(ValueError, match=r"w must be a finite number in \[0, inf\)"):
        check_real(np.inf, "w", 0, closed="both")


def test_a_wrong_choice_lists_the_right_ones():
    with pytest.raises(ValueError, match="mode must be one of 'a', None, got"):
        check_choice(["a"], "mode", ("a", None))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_chains", 0),
        ("n_chains", True),
        ("n_burn", -1),
        ("n_draws", 10.0),
        ("n_draws", 2**31),
        ("thin", np.nan),
        ("thin", np.int32(2**30)),
        ("n_jobs", 0),
        ("verbose", "yes"),
    ],
)
def test_a_bad_common_parameter_is_named(name, value):
    check_protocol_parameters(SimpleNamespace(**PARAMETERS))
    with pytest.raises(ValueError, match=name):
        check_protocol_parameters(SimpleNamespace(**{**PARAMETERS, name: value}))


@pytest.mark.parametrize("make", [int, np.int64, np.random.RandomState, np.random.default_rng])
def test_a_chains_seed_depends_only_on_the_state_and_its_number(make):
    seeds = chain_seeds(make(3), 5)
    assert (seeds.shape, seeds.dtype) == ((5, 4), np.uint64)
    assert_array_equal(chain_seeds(make(3), 2), seeds[:2])
    assert_array_equal(chain_seeds(draw_entropy(make(3)), 5), seeds)
    assert len(np.unique([seeds, chain_seeds(make(4), 5)])) == 40


@pytest.mark.parametrize("state", [None, np.random.RandomState(0), np.random.default_rng(0)])
def test_a_generator_gives_new_seeds_each_time(state):
    assert draw_entropy(state) != draw_entropy(state)


@pytest.mark.parametrize("state", [-1, 1.0, True, "0"])
def test_a_bad_random_state_is_refused(state):
    with pytest.raises(ValueError, match="random_state"):
        draw_entropy(state)
