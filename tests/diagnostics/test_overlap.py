from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from scipy.stats import hypergeom

from bartborrow import BARTRegressor, ExternalControlEffect
from bartborrow.diagnostics import _unmatched, overlap

MODEL = ExternalControlEffect()


def frame(*sizes, **covariates):
    source = np.repeat(np.arange(len(sizes)), sizes)
    treatment = (source == 0) * (np.arange(len(source)) % 2)
    return pd.DataFrame({**covariates, "treatment": treatment, "source": source})


def test_differences_follow_their_definition():
    X = frame(4, 3, 2, age=[1, 2, 3, 6, 0, 2, np.nan, 5, 9], sex=[*"fffm", *"fmm", "m", None])
    found = overlap(MODEL, X).differences

    def of_shares(p, q):
        return (p - q) / np.sqrt((p * (1 - p) + q * (1 - q)) / 2)

    rows = ["age", "age is missing", "sex = f", "sex = m", "sex is missing"]
    assert (found.index.tolist(), found.columns.tolist()) == (rows, [1, 2, "all"])
    f = of_shares(3 / 4, 1 / 3)
    assert_allclose(found[1], [2 / np.sqrt((14 / 3 + 2) / 2), of_shares(0, 1 / 3), f, -f, 0])
    assert found.loc["age", "all"] == pytest.approx(-1 / np.sqrt((14 / 3 + 46 / 3) / 2))


def test_constant_and_wholly_missing_columns():
    in_trial = np.arange(50) < 20
    site, lab = np.where(in_trial, 0.1, 0.7), np.where(in_trial, np.arange(50), np.nan)
    same = overlap(MODEL, frame(20, 30, same=0.1, blank=np.nan))
    assert_array_equal(same.differences[1], [0, np.nan, 0])
    assert same.share == 0
    for column, expected in ((site, [-np.inf]), (lab, [np.nan, -np.inf])):
        result = overlap(MODEL, frame(20, 30, x=column))
        assert_array_equal(result.differences[1], expected)
        assert result.share == result.outside.loc["x", 1] == 1


def test_without_covariates_everyone_is_alike():
    result = overlap(MODEL, frame(20, 30, 5))
    assert result.differences.empty and result.share == 0
    assert "no covariates" in repr(result)


def test_the_search_matches_a_plain_one_in_any_units(monkeypatch):
    monkeypatch.setattr(_unmatched, "_BLOCK_VALUES", 1000)
    rng = np.random.default_rng(0)
    x, level = rng.normal(size=(100, 2)), rng.integers(3, size=100)
    x[40:, 1] = x[40:, 0] + 0.4 * x[40:, 1]  # the ranges agree, but the corners are empty
    x[40:42], x[5, 0] = [[-4, -4], [4, 4]], np.nan
    X = frame(40, 60, a=x[:, 0] * 1e200, b=x[:, 1] + 2000, c=pd.Categorical(level))
    result = overlap(MODEL, X)

    scores = np.nan_to_num((x - np.nanmean(x, axis=0)) / np.nanstd(x, axis=0))
    features = np.column_stack([scores, np.sqrt(2) * np.isnan(x), np.eye(3)[level]])
    k = result.unmatched["neighbours"][1]
    assert hypergeom.pmf(k, 99, 39, k) <= 0.01 < hypergeom.pmf(k - 1, 99, 39, k - 1)
    nearest = cdist(features[:40], features).argsort(axis=1)[:, : k + 1]
    expected = (nearest < 40).all(axis=1)
    assert expected.any()
    assert_array_equal(result.is_unmatched[1], expected)


def test_over_all_ways_to_deal_one_population_the_share_is_the_stated_chance(monkeypatch):
    monkeypatch.setattr(_unmatched, "CHANCE", 0.2)
    monkeypatch.setattr(_unmatched, "_FEWEST_NEIGHBOURS", 1)
    values, kinds = np.random.default_rng(0).normal(size=(10, 2)), np.zeros(2, dtype=bool)
    far, flagged, by_range = [], [], []
    for trial in combinations(range(10), 5):
        dealt = values[[*trial, *(i for i in range(10) if i not in trial)]]
        found = _unmatched.find_unmatched(dealt, kinds, 5)
        near = _unmatched._far_from_external(dealt, kinds, 5, found.n_neighbours)
        far.append(near.mean())
        flagged.append(found.flags.mean())
        by_range.append((found.flags & ~near).any())
    assert np.mean(far) == pytest.approx(found.chance) == 4 / 9 * 3 / 8
    assert found.chance < np.mean(flagged)
    assert np.mean(by_range) <= 0.2


def test_one_covariate_is_not_hidden_by_many_others():
    rng = np.random.default_rng(0)
    noise = {f"z{j}": rng.normal(size=350) for j in range(40)}
    age = np.r_[rng.uniform(71, 80, 15), rng.uniform(45, 65, 35), rng.uniform(40, 70, 200)]
    result = overlap(MODEL, frame(50, 200, 100, age=np.r_[age, rng.uniform(40, 85, 100)], **noise))
    assert result.is_unmatched[1][:15].all()
    assert result.outside.loc["age"].tolist() == [0.3, 0, 0]
    assert result.unmatched["patients"].tolist() == [200, 100, 300]
    assert result.unmatched["neighbours"].tolist() == [5, 5, 5]
    assert "the largest 12 of 41" in repr(result)


def test_arrays_take_the_outcome_models_categories_and_count_left_out_rows():
    X = frame(6, 9, site=np.arange(15) % 3, age=np.arange(15.0)).to_numpy()
    X[-1, 2] = 1
    model = ExternalControlEffect(BARTRegressor(categorical_features=[0]), treatment=2, source=3)
    with pytest.warns(UserWarning, match="Left out 1 of 15"):
        result = overlap(model, X[::-1])
    assert result.differences.index.tolist() == ["x0 = 0", "x0 = 1", "x0 = 2", "x1"]
    assert result.is_unmatched.index.tolist() == list(range(9, 15))
    assert result.unmatched["patients"].tolist() == [8, 8]


def test_a_source_named_all_keeps_its_own_column():
    X = frame(4, 3, 3, x=np.arange(10)).assign(source=["t"] * 4 + ["all"] * 3 + ["b"] * 3)
    result = overlap(ExternalControlEffect(trial="t"), X)
    assert result.unmatched["patients"].to_dict() == {"all": 3, "b": 3, "all together": 6}


def test_a_trial_without_external_controls_is_refused():
    with pytest.raises(ValueError, match="no external controls"):
        overlap(MODEL, frame(10, x=np.arange(10)))
