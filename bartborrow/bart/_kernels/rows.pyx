"""Chooses the instruction set at import, and lets tests call each row loop directly."""

import os
from functools import cache
from time import perf_counter

import numpy as np


cdef extern from "simd/rows.h":
    const RowLoops* portable_loops()
    const RowLoops* avx2_loops()
    const RowLoops* avx512_loops()
    const RowLoops* avx2_block_loops()

cdef enum:
    FEW_WORDS = 64  # in shorter passes AVX-512 gains less than the lower clock rate costs
    MANY_WORDS = 32  # from here on, passes in blocks repay the turning of the 16-bit copy
    MOST_SETS = 40  # in a test's pass

cdef const RowLoops* avx2 = avx2_loops()
cdef const RowLoops* avx2_blocks = avx2_block_loops()
cdef const RowLoops* active = NULL
cdef const RowLoops* active_for_few = NULL
cdef str chosen = None


cdef const RowLoops* active_loops(Py_ssize_t n_words) noexcept nogil:
    return active_for_few if n_words < FEW_WORDS else active


cdef const RowLoops* unweighted_loops(Py_ssize_t n_words) noexcept nogil:
    """The same, for passes without weights that cover all the rows, tile after tile."""
    cdef const RowLoops* loops = active_loops(n_words)
    return avx2_blocks if loops == avx2 and n_words >= MANY_WORDS else loops


cdef const RowLoops* find(str name):
    if name == "avx512":
        return avx512_loops()
    if name == "avx2":
        return avx2
    return portable_loops() if name == "portable" else NULL


def available():
    """The instruction sets that this machine can run."""
    return [name for name in ("portable", "avx2", "avx512") if find(name) != NULL]


def current():
    """The instruction set in use, or "auto"."""
    return chosen


def use(str name):
    """Run later fits and predictions of this process on the named instruction set, or "auto"."""
    global active, active_for_few, chosen
    cdef str for_many = _fastest() if name == "auto" else name
    if find(for_many) == NULL:
        raise ValueError(
            f"BARTBORROW_SIMD asks for {name!r}, but this machine runs only {available()}."
        )
    active, chosen = find(for_many), name
    active_for_few = find("avx2") if name == "auto" and for_many == "avx512" else active


def run_pass(
    int32_t[::1] residuals,
    const float[::1] weights,
    const uint32_t[:, ::1] update_rows,
    int32_t[::1] deltas,
    const uint32_t[:, ::1] sum_rows,
    shift=None,
    int repeats=1,
    disjoint=range(0),
):
    """Update the residuals in place. Returns the sums, and then the weighted total.

    With a `shift` the pass is in 16 bits: deltas and sums are then in units of 2**shift.
    `disjoint` is a range of the updates whose sets share no row.
    """
    cdef const uint32_t* updates[MOST_SETS]
    cdef const uint32_t* summed[MOST_SETS]
    cdef Py_ssize_t k, n_words = update_rows.shape[1]
    cdef const RowLoops* loops = unweighted_loops(n_words) if weights is None else active
    cdef Pass work
    if (
        max(len(update_rows), len(sum_rows)) > MOST_SETS
        or not 0 <= disjoint.start <= disjoint.stop <= len(update_rows)
        or (shift is not None and n_words > 128)
        or len(deltas) != len(update_rows)
        or sum_rows.shape[1] != n_words
        or len(residuals) != 32 * n_words
        or (weights is not None and len(weights) != 32 * n_words)
    ):
        raise ValueError("The arrays of a pass do not fit together.")
    cdef int64_t[::1] sums = np.zeros(len(sum_rows) + 1, dtype=np.int64)
    for k in range(len(update_rows)):
        updates[k] = &update_rows[k, 0]
    for k in range(len(sum_rows)):
        summed[k] = &sum_rows[k, 0]
    work.residuals = &residuals[0]
    work.weights, work.shorts, work.short_weights = NULL, NULL, NULL
    cdef int16_t[:, ::1] shorts = np.zeros((2, 32 * n_words), dtype=np.int16)
    cdef int32_t[::1] units
    if weights is not None:
        work.weights, work.short_weights = &weights[0], &shorts[1, 0]
        units = (np.asarray(weights) * 2**15).astype(np.int32)
        loops.narrow(&units[0], &shorts[1, 0], 0, n_words)
    if shift is not None:
        work.shorts = &shorts[0, 0]
        loops.narrow(work.residuals, work.shorts, shift, n_words)
    work.update_rows, work.deltas, work.n_updates = updates, &deltas[0], len(update_rows)
    work.first_disjoint, work.n_disjoint = disjoint.start, len(disjoint)
    work.sum_rows, work.sums, work.n_sums = summed, &sums[0], len(sum_rows)
    for _ in range(repeats):
        loops.run_pass(&work, 0, n_words)
    if shift is not None:
        loops.widen(work.residuals, work.shorts, shift, n_words)
    return np.asarray(sums)


def measure(const int32_t[::1] values, int shift):
    """The largest size and the sum of the values, and the same of their 16-bit copy."""
    cdef Py_ssize_t n_words = len(values) // 32
    cdef int16_t[::1] shorts = np.zeros(len(values), dtype=np.int16)
    cdef const RowLoops* loops = unweighted_loops(n_words)
    cdef int64_t total = 0, largest = loops.largest(&values[0], n_words, &total)
    cdef int64_t short_total = loops.narrow(&values[0], &shorts[0], shift, n_words)
    return largest, total, loops.largest_short(&shorts[0], n_words), short_total


def split(
    const uint8_t[::1] bins,
    const uint32_t[::1] parent,
    int cut=0,
    bint missing_left=False,
    const uint8_t[::1] subset=None,
):
    """The left rows, the right rows, and the number on the left."""
    cdef Py_ssize_t n_words = len(parent)
    cdef uint32_t[::1] left = np.empty_like(parent), right = np.empty_like(parent)
    if len(bins) != 32 * n_words or (subset is not None and len(subset) != 32):
        raise ValueError("The arrays of a split do not fit together.")
    if subset is None:
        count = active.split_ordered(&bins[0], cut, missing_left, &parent[0], &left[0], n_words)
    else:
        count = active.split_subset(&bins[0], &subset[0], &parent[0], &left[0], n_words)
    active.complement(&parent[0], &left[0], &right[0], n_words)
    return np.asarray(left), np.asarray(right), count


def intersect(const uint32_t[::1] chosen, const uint32_t[::1] parent):
    """The rows in both sets, and their number."""
    cdef uint32_t[::1] both = np.empty_like(parent)
    if len(chosen) != len(parent):
        raise ValueError("The sets differ in length.")
    return np.asarray(both), active.intersect(&chosen[0], &parent[0], &both[0], len(parent))


def _seconds_for_typical_passes(str name):
    residuals, deltas = np.zeros(2048, dtype=np.int32), np.zeros(2, dtype=np.int32)
    rows = np.ones((2, 64), dtype=np.uint32)
    use(name)
    times = []
    for _ in range(5):
        start = perf_counter()
        run_pass(residuals, None, rows, deltas, rows, 0, 200, range(2))
        times.append(perf_counter() - start)
    return min(times)


@cache
def _fastest():
    # Some processors slow down for AVX-512, so it is timed. The draws are the same either way.
    if "avx512" in available():
        return min(("avx512", "avx2"), key=_seconds_for_typical_passes)
    return available().pop()


use(os.environ.get("BARTBORROW_SIMD") or "auto")
