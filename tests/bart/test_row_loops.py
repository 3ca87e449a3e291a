"""Each vectorised loop against a naive NumPy twin, on each instruction set."""

import itertools
import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from bartborrow.bart._kernels import rows


def pack(flags):
    return np.packbits(flags, axis=-1, bitorder="little").view("<u4").astype(np.uint32)


@pytest.mark.parametrize("short", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("n_words", [1, 7, 35, 128])
def test_a_pass_equals_numpy(instruction_set, n_words, weighted, short):
    rng, n = np.random.default_rng(0), 32 * n_words
    size = 3000 if short else 2**29 // n_words // 11
    for n_updates, n_sums in itertools.product(range(10), repeat=2):
        residuals = rng.integers(-size, size, n, dtype=np.int32)
        deltas = rng.integers(-size, size, n_updates, dtype=np.int32)
        updated, summed = rng.random((n_updates, n)) < 0.5, rng.random((n_sums, n)) < 0.5
        weights = (rng.integers(2**15, size=n) / 2**15).astype(np.float32) if weighted else None
        if weighted:
            weights[::3] = 0.25  # whole weights make ties to round
        expected = values = residuals + deltas.astype(np.int64) @ updated
        if weighted and short:
            values = (values * weights.astype(float) + 0.5 * np.sign(values)).astype(np.int64)
        elif weighted:
            values = (values.astype(np.float32) * weights).astype(np.int64)
        shift = 0 if short else None
        sums = rows.run_pass(residuals, weights, pack(updated), deltas, pack(summed), shift)
        assert_array_equal(residuals, expected)
        assert_array_equal(sums, [*summed @ values, values.sum() * weighted])


@pytest.mark.parametrize("short", [False, True])
@pytest.mark.parametrize("n_words", [32, 39, 128])
def test_updating_a_trees_leaves_together_equals_numpy(instruction_set, n_words, short):
    rng, n = np.random.default_rng(0), 32 * n_words
    size = 5000 if short else 2**29 // n_words // 6
    for n_leaves, n_before, n_after in itertools.product(range(35), range(3), range(3)):
        residuals = rng.integers(-size, size, n, dtype=np.int32)
        updated = rng.random((n_before + n_leaves + n_after, n)) < 0.5
        leaves = range(n_before, n_before + n_leaves)
        updated[leaves] = rng.integers(-1, n_leaves, size=n) == np.arange(n_leaves)[:, None]
        deltas = rng.integers(-size, size, len(updated), dtype=np.int32)
        summed = rng.random((3, n)) < 0.5
        expected = residuals + deltas.astype(np.int64) @ updated
        sets, shift = (pack(updated), deltas, pack(summed)), 0 if short else None
        sums = rows.run_pass(residuals, None, *sets, shift, disjoint=leaves)
        assert_array_equal(residuals, expected)
        assert_array_equal(sums[:-1], summed @ expected)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("n_words", "largest", "shift"), [(1, 2**29 - 1, None), (128, 2**22 - 1, None), (128, 32767, 0)]
)
def test_sums_are_exact_at_the_stated_bound(instruction_set, n_words, largest, shift, sign):
    residuals = np.full(32 * n_words, sign * largest, dtype=np.int32)
    everyone = pack(np.ones((1, 32 * n_words), dtype=bool))
    sums = rows.run_pass(residuals, None, everyone, np.zeros(1, np.int32), everyone, shift)
    assert sums[0] == sign * largest * 32 * n_words


@pytest.mark.parametrize("shift", [1, 7, 14])
@pytest.mark.parametrize("n", [320, 1120])
def test_residuals_come_back_from_16_bits_exactly(instruction_set, n, shift):
    rng = np.random.default_rng(0)
    residuals = rng.integers(-(20000 << shift), 20000 << shift, n, dtype=np.int32)
    updated, deltas = rng.random((3, n)) < 0.5, np.array([-4000, 17, 3000], dtype=np.int32)
    expected = residuals + (deltas @ updated << shift)
    rows.run_pass(residuals, None, pack(updated), deltas, pack(updated), shift)
    assert_array_equal(residuals, expected)


@pytest.mark.parametrize("n", [96, 1248])
def test_measures_equal_numpy(instruction_set, n):
    for values in np.random.default_rng(0).integers(-32767, 32767, (40, n), dtype=np.int32):
        assert rows.measure(values, 0) == (np.abs(values).max(), values.sum()) * 2


def test_rounding_to_16_bits_cancels_even_among_equal_values(instruction_set):
    # Plain rounding would be out by 0.4 a row, so by 1,638.
    short_total = rows.measure(np.full(4096, 1434, dtype=np.int32), 10)[3]
    assert abs(short_total - 4096 * 1434 / 1024) < np.sqrt(4096 / 4)


def assert_split(result, parent, goes_left):
    assert_array_equal(result[0], pack(parent & goes_left))
    assert_array_equal(result[1], pack(parent & ~goes_left))
    assert result[2] == np.count_nonzero(parent & goes_left)


@pytest.mark.parametrize("n_words", [1, 2, 19])
def test_splits_equal_numpy(instruction_set, n_words):
    rng = np.random.default_rng(0)
    for cut, missing_left in itertools.product(range(255), [False, True]):
        bins = rng.integers(256, size=32 * n_words, dtype=np.uint8)
        bins[:3] = cut, cut + 1, 255
        parent, chosen = rng.random(len(bins)) < 0.8, rng.random(256) < 0.5
        goes_left = np.where(bins == 255, missing_left, bins <= cut)
        assert_split(rows.split(bins, pack(parent), cut, missing_left), parent, goes_left)
        subset = np.packbits(chosen, bitorder="little")
        assert_split(rows.split(bins, pack(parent), subset=subset), parent, chosen[bins])


@pytest.mark.parametrize("n_words", [1, 2, 19])
def test_an_intersection_equals_numpy(instruction_set, n_words):
    chosen, parent = np.random.default_rng(0).random((2, 32 * n_words)) < 0.6
    both, count = rows.intersect(pack(chosen), pack(parent))
    assert_array_equal(both, pack(chosen & parent))
    assert count == np.count_nonzero(chosen & parent)


def test_the_environment_forces_an_instruction_set():
    code = "from bartborrow.bart._kernels import rows; print(rows.current())"
    environment = {**os.environ, "BARTBORROW_SIMD": "portable"}
    output = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert output.strip() == "portable"


def test_an_instruction_set_that_the_machine_lacks_is_refused():
    with pytest.raises(ValueError, match=r"'sse9'.*portable"):
        rows.use("sse9")
