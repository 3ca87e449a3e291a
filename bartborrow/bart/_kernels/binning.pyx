"""Finds each value's bin. Its search has no branch on the data, unlike NumPy's."""

from libc.math cimport INFINITY, isnan
from libc.stdint cimport uint8_t

from .rowsets cimport MISSING

import numpy as np


def find_bins(const double[:] values, const double[:] cuts):
    """How many of the sorted cuts lie below each value, or the missing bin for NaN."""
    cdef double table[256]
    cdef Py_ssize_t i, first = 0, last, n_values = len(values), n_cuts = len(cuts)
    cdef uint8_t[::1] bins = np.zeros(n_values, dtype=np.uint8)
    cdef int step
    if n_cuts > MISSING:
        raise ValueError(f"A column can have at most {<int>MISSING} cuts, got {n_cuts}.")
    with nogil:
        for i in range(256):
            table[i] = cuts[i] if i < n_cuts else INFINITY
        # Each step of a search waits on the last, so a block of searches advances together.
        while first < n_values:
            last, step = min(first + 256, n_values), 128
            while step:
                for i in range(first, last):
                    bins[i] += step * (table[bins[i] + step - 1] < values[i])
                step >>= 1
            for i in range(first, last):
                if isnan(values[i]):
                    bins[i] = MISSING
            first = last
    return np.asarray(bins)
