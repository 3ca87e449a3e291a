"""The two loops over rows. Unlike BLAS, they round alike for any batch and number of threads."""

from bartborrow.hierarchical._factor cimport absorb

import numpy as np


cdef check_sources(const Py_ssize_t[::1] source, Py_ssize_t n_rows, Py_ssize_t n_sources):
    cdef Py_ssize_t i
    if source.shape[0] != n_rows:
        raise ValueError("Each row needs one source.")
    for i in range(n_rows):
        if not 0 <= source[i] < n_sources:
            raise ValueError("A source code is out of range.")


def accumulate(
    double[:, :, ::1] factors,
    const double[:, ::1] design,
    const double[::1] y,
    const Py_ssize_t[::1] source,
):
    """Add rows to their sources' factors, of shape (n_sources, n_terms + 1, n_terms + 1)."""
    cdef Py_ssize_t i, j, n_terms = design.shape[1], width = n_terms + 1
    if factors.shape[1] != width or factors.shape[2] != width or y.shape[0] != design.shape[0]:
        raise ValueError("The factors, the design and y do not match.")
    check_sources(source, design.shape[0], factors.shape[0])
    cdef double[::1] row = np.empty(width)
    with nogil:
        for i in range(design.shape[0]):
            for j in range(n_terms):
                row[j] = design[i, j]
            row[n_terms] = y[i]
            absorb(&factors[source[i], 0, 0], width, &row[0], 1.0, width)


def linear_predictor(
    const double[:, :, ::1] coefs, const double[:, ::1] design, const Py_ssize_t[::1] source
):
    """Apply coefficients of shape (n_sources, n_terms, n_draws). Returns (n_rows, n_draws)."""
    cdef Py_ssize_t i, j, draw, n_draws = coefs.shape[2]
    cdef double x
    cdef double* total
    cdef const double* coef
    if coefs.shape[1] != design.shape[1]:
        raise ValueError("The coefficients and the design do not match.")
    check_sources(source, design.shape[0], coefs.shape[0])
    result = np.zeros((design.shape[0], n_draws))
    cdef double[:, ::1] out = result
    with nogil:
        for i in range(design.shape[0]):
            total = &out[i, 0]
            for j in range(design.shape[1]):
                x, coef = design[i, j], &coefs[source[i], j, 0]
                for draw in range(n_draws):
                    total[draw] += x * coef[draw]
    return result
