# Least squares by square-root-free Givens rotations (Gentleman 1973).
#
# A factor is a row-major upper-triangular matrix F whose last column is the outcome. It stands for
# the sum over its rows i of
#
#     F[i, i] * (F[i, last] - b[i] - sum of F[i, k] * b[k] for i < k < last) ** 2,
#
# so the diagonal holds precisions, and F[last, last] the sum of squares that no b can remove.
# Cross-products are never formed and nothing is ever taken out of a factor, which keeps it
# accurate for collinear columns and for residuals that are tiny beside the outcome.


cdef inline double absorb(
    double* factor, Py_ssize_t width, double* row, double weight, Py_ssize_t n_pivots
) noexcept nogil:
    """Add a weighted row to the first rows of a factor.

    What they cannot take up is left in row[n_pivots:], and its weight is returned.
    """
    cdef Py_ssize_t i, k
    cdef double x, gain, kept, added, entry
    cdef double* pivot
    for i in range(n_pivots):
        x = row[i]
        gain = weight * x * x
        if gain < 1e-200:  # zero, or so near it that dividing by it could overflow
            continue
        pivot = factor + i * width
        kept = pivot[i] / (pivot[i] + gain)
        added = weight * x / (pivot[i] + gain)
        pivot[i] += gain
        weight *= kept
        for k in range(i + 1, width):
            entry = row[k]
            row[k] = entry - x * pivot[k]
            pivot[k] = kept * pivot[k] + added * entry
    return weight


cdef inline double solve_row(
    const double* factor, Py_ssize_t width, Py_ssize_t i, const double* b
) noexcept nogil:
    """The value of b[i] that fits row i exactly, given the later entries of b."""
    cdef Py_ssize_t k
    cdef const double* row = factor + i * width
    cdef double value = row[width - 1]
    for k in range(i + 1, width - 1):
        value -= row[k] * b[k]
    return value
