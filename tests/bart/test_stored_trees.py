"""The stored forests: as a table, in a pickle, and when damaged."""

import contextlib
import pickle
import subprocess
import sys
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bartborrow import BARTRegressor
from bartborrow.bart._forest import Forest
from bartborrow.bart._kernels.merged import MergedTrees


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "x": rng.normal(size=300),
            "source": rng.choice(["trial", "old", "registry"], 300),
            "site": pd.Categorical(rng.choice([*"abcd"], 300)),
            "flag": rng.random(300) < 0.5,
        }
    )
    y = X["x"] * X["site"].cat.codes + (X["source"] == "old") + rng.normal(0, 0.2, 300)
    X.loc[::9, "x"] = np.nan
    return X, y


@pytest.fixture
def model(data):
    settings = {"n_trees": 6, "n_chains": 2, "n_burn": 100, "n_draws": 10, "random_state": 0}
    return BARTRegressor(source="source", **settings).fit(*data)


def walk(nodes, row):
    node = nodes[0]
    while node.left >= 0:
        value = row[node.feature]
        if pd.isna(value):
            left = node.missing_left
        else:
            left = value <= node.threshold if node.categories is None else value in node.categories
        child = nodes[node.left if left else node.right]
        assert child.depth == node.depth + 1
        node = child
    return node.value


def test_walking_the_table_of_trees_gives_the_kernel_s_draws(model, data, instruction_set):
    X = data[0][:40].copy()
    X.loc[::5, "site"] = np.nan
    expected = np.full((20, len(X)), model.intercept_)
    frame = model.trees_to_frame()
    assert frame["depth"].max() > 2
    for (draw, _), tree in frame.groupby(["draw", "tree"]):
        nodes = list(tree.itertuples())
        expected[draw] += [walk(nodes, row) for row in X.to_dict("records")]
    assert_allclose(model.predict_draws(X), expected, atol=1e-12)
    one_by_one = np.hstack([model.predict_draws(X[i : i + 1]) for i in range(len(X))])
    assert_allclose(one_by_one, expected, atol=1e-12)


def test_chosen_draws_are_those_rows_of_the_whole_table(model):
    whole = model.trees_to_frame()
    expected = whole[whole["draw"].isin([3, 19])].reset_index(drop=True)
    pd.testing.assert_frame_equal(model.trees_to_frame([3, -1]), expected)
    for draws in (20, [], 1.5, "all"):
        with pytest.raises(ValueError, match="draws must be integers from 0 to 19"):
            model.trees_to_frame(draws)


def test_a_tree_stops_growing_at_128_leaves():
    X = np.arange(250.0).repeat(8)[:, None]
    settings = {"split_power": 0, "n_cuts": 254, "n_chains": 1, "n_burn": 30_000, "n_draws": 300}
    model = BARTRegressor(1, random_state=0, **settings).fit(X, np.sin(X[:, 0] ** 2))
    assert model.trees_to_frame().groupby("draw")["value"].count().max() == 128
    assert model.score(X, np.sin(X[:, 0] ** 2)) > 0.5


def test_a_default_model_gives_the_same_draws_in_a_new_process(data):
    X, y = data
    model = BARTRegressor().fit(X[7:], y[7:])
    code = (
        "import pickle, sys; model, X = pickle.load(sys.stdin.buffer);"
        "pickle.dump(model.predict_draws(X), sys.stdout.buffer)"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", code], input=pickle.dumps((model, X[:7]))
    )
    assert_array_equal(pickle.loads(output), model.predict_draws(X[:7]))


def test_a_model_of_70_000_rows_is_no_larger_for_each_leaf_than_one_of_700():
    def bytes_per_leaf(n):
        rng = np.random.default_rng(0)
        X = rng.random((n, 3))
        model = BARTRegressor(50, n_chains=1, n_burn=20, n_draws=100, random_state=0)
        model.fit(X, rng.normal(X[:, 0]))
        return len(pickle.dumps(model)) / model.trees_to_frame()["value"].count()

    # Even one bit for each row would add 7%.
    assert bytes_per_leaf(70_000) < 1.05 * bytes_per_leaf(700)


@pytest.mark.parametrize("part", ["sizes", "rules", "subsets", "values", "cuts", "sigma", "label"])
def test_a_pickle_with_a_flipped_bit_raises(model, part):
    stored = bytearray(pickle.dumps(model))
    others = {"cuts": model._binner.cuts[0], "sigma": model.sigma_, "label": b"registry"}
    content = bytes((model._functions[0].chains[1].forest._asdict() | others)[part])
    stored[stored.index(content) + len(content) // 2] ^= 1
    with pytest.raises(pickle.UnpicklingError, match="damaged"):
        pickle.loads(stored)


@pytest.mark.parametrize("n_rows", [1, 300])
def test_merged_trees_give_exactly_the_sum_of_the_draws(model, data, n_rows, instruction_set):
    function = model.set_params(n_trees=30, n_draws=100).fit(*data)._functions[0]
    forests = [chain.forest for chain in function.chains]
    assert len(forests[0].subsets) > 10
    bins = model._binner.transform(model._encode(data[0][:n_rows]), slice(n_rows), 320)
    bins = np.ascontiguousarray(bins[:, : n_rows + -n_rows % 32])
    draws = np.empty((200, n_rows))
    Forest.join(forests).write_sums(bins, draws)
    assert_array_equal(MergedTrees(forests, len(bins)).totals(bins, n_rows), draws.sum(axis=0))


def test_a_row_alone_has_the_prediction_that_it_has_among_others(model, data):
    X = data[0][:40]
    assert X["x"].isna().any()
    assert_array_equal([model.predict(X[i : i + 1])[0] for i in range(len(X))], model.predict(X))


def test_a_row_alone_has_the_draws_that_it_has_among_others_in_trees_of_any_size(model, data):
    model.set_params(n_trees=3, split_power=0.2, min_samples_leaf=1, n_draws=200).fit(*data)
    X, forest = data[0][:60], model._functions[0].chains[0].forest
    sizes = forest.sizes[forest.sizes > 0]
    assert sizes.min() < 16 < sizes.max()
    assert len(forest.subsets)
    alone = [model.predict_draws(X[i : i + 1]) for i in range(len(X))]
    assert_array_equal(np.hstack(alone), model.predict_draws(X))


def test_the_trees_are_merged_once_and_only_after_a_few_rows(model, data, monkeypatch):
    merge, X = Mock(wraps=MergedTrees), data[0][:3]
    monkeypatch.setattr("bartborrow.bart._function.MergedTrees", merge)
    first = model.predict(X)
    assert merge.call_count == 0
    for _ in range(5):
        assert_array_equal(model.predict(X), first)
    assert merge.call_count == 1


def test_merged_trees_carry_sums_beyond_32_bits():
    sizes = np.array([[3]] + [[0]] * 999, dtype=np.uint8)
    values = np.tile(np.array([2**29 - 1, -(2**29) + 3], dtype=np.int32), 1000)
    forest = Forest(sizes, np.array([0, -1, -1], np.int32), np.empty((0, 32), np.uint8), values)
    totals = MergedTrees([forest], 1).totals(np.arange(32, dtype=np.uint8)[None], 2)
    assert totals.tolist() == [1000 * (2**29 - 1), 1000 * (-(2**29) + 3)]


def test_predict_follows_a_new_fit_and_leaves_the_pickle_alone(model, data):
    (X, y), stored = data, pickle.dumps(model)
    model.predict(X)
    assert pickle.dumps(model) == stored
    model.set_params(random_state=1).fit(X, y)
    assert_allclose(model.predict(X), model.predict_draws(X).mean(axis=0))
    model.set_params(warm_start=True, n_draws=20).fit(X, y)
    assert_allclose(model.predict(X), model.predict_draws(X).mean(axis=0))


def damaged(rng, forest):
    name = rng.choice(forest._fields)
    array = getattr(forest, name).copy()
    if rng.random() < 0.3 or not array.size:
        return forest._replace(**{name: array[: rng.integers(len(array) + 1)]})
    limits = np.iinfo(array.dtype)
    choices = [limits.min, limits.max, 0, 1, rng.choice(array.ravel()), array.flat[0] ^ 64]
    array.flat[rng.integers(array.size, size=rng.integers(1, 4))] = rng.choice(choices)
    return forest._replace(**{name: array})


def test_a_row_alone_finds_the_damage_that_several_rows_find(model):
    def first_row(forest, n_rows):
        sums = np.empty((len(sound.sizes), n_rows))
        try:
            forest.write_sums(bins, sums)
        except ValueError as error:
            return str(error)
        return sums[:, 0].astype(np.int64).astype(np.int32).tolist()  # wild leaves may wrap round

    rng, sound = np.random.default_rng(0), model._functions[0].chains[0].forest
    bins = rng.integers(3, size=(len(model._binner.columns), 32), dtype=np.uint8)
    for _ in range(2000):
        forest = damaged(rng, sound)
        assert first_row(forest, 1) == first_row(forest, 2)


def test_damage_that_no_checksum_saw_raises_or_stays_in_bounds(model, data):
    # The sanitised build is what detects a stray read here.
    rng, chains, n_refused = np.random.default_rng(0), model._functions[0].chains, 0
    sound, X = chains[0], data[0]
    for i in range(400):
        chains[0] = sound._replace(forest=damaged(rng, sound.forest))
        try:
            assert np.isfinite(model.predict_draws(X[: 1 + 40 * (i % 2)])).all()
        except ValueError as error:
            assert "damaged" in str(error)
            n_refused += 1
    assert n_refused > 100
    bins, n_refused = np.zeros((len(model._binner.columns), 32), dtype=np.uint8), 0
    for _ in range(400):
        try:
            MergedTrees([damaged(rng, sound.forest)], len(bins)).totals(bins, 32)
        except ValueError as error:
            assert "damaged" in str(error)
            n_refused += 1
    assert n_refused > 100
    for _ in range(150):
        model._functions[0].chains[0] = sound._replace(last_trees=damaged(rng, sound.last_trees))
        with contextlib.suppress(ValueError, OverflowError):
            assert np.isfinite(
                model.set_params(warm_start=True, n_draws=12).fit(*data).sigma_
            ).all()
