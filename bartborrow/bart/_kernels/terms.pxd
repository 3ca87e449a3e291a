# The Gibbs block for the sources' terms, which `bart/_terms.py` defines.
#
# Source s adds scale * (z . beta[s]) to a row with design z, where beta[s] = b[s] - sum(share * b)
# and every entry of b is standard normal. No library does the algebra, since its last bits would
# depend on the processor.

from libc.math cimport fabs, llrint, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from .backfit cimport Chain
from .outcome cimport Noise
from .residuals cimport measure
from .rng cimport Rng, normal
from .rowsets cimport LANE_LIMIT, Data, Segment


cdef struct Terms:
    Py_ssize_t n_sources, width
    double scale
    const double* shares
    bint centred  # false if the shares are all zero, so that beta is b
    const double* design  # `width` values for each row
    const int32_t* source  # of each row
    double* beta  # `width` values for each source
    int32_t* fitted  # each row's term, which the residuals have had taken off
    # These two have an entry for each source, and a last for the sum of those times their
    # precisions. A symmetric matrix is kept in its lower triangle.
    double* grams  # sum(w z z')
    double* scores  # sum(w z residual) / scale
    double* factor  # room for a matrix
    double* vectors  # and for three vectors


cdef inline double row_weight(
    const Data* data, const Segment* segment, Py_ssize_t i
) noexcept nogil:
    return 1 if data.units == NULL else segment.scale * data.fractions[i]


cdef inline void add_multiple(
    double* total, double multiple, const double* values, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n):
        total[j] += multiple * values[j]


cdef inline double dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t j
    for j in range(n):
        total += a[j] * b[j]
    return total


cdef inline void add_product(
    double* total, double multiple, const double* symmetric, const double* x, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n):
        total[j] += multiple * dot(symmetric + j * n, x, j + 1)
        add_multiple(total, multiple * x[j], symmetric + j * n, j)


cdef inline void draw_normal(Rng* rng, double* precision, double* x, Py_ssize_t n) noexcept nogil:
    """Turn x into a draw from N(precision^-1 x, precision^-1), and `precision` into its factor."""
    cdef double* row
    cdef Py_ssize_t j, k
    for j in range(n):
        row = precision + j * n
        for k in range(j):
            row[k] = (row[k] - dot(row, precision + k * n, k)) / precision[k * n + k]
        row[j] = sqrt(row[j] - dot(row, row, j))
        x[j] = (x[j] - dot(row, x, j)) / row[j]
    for j in range(n - 1, -1, -1):
        x[j] = (x[j] + normal(rng)) / precision[j * n + j]
        add_multiple(x, -x[j], precision + j * n, j)


cdef inline void sum_grams(const Data* data, Terms* terms) noexcept nogil:
    """Needed again whenever the rows' weights change."""
    cdef Py_ssize_t s, i, j, n = terms.width
    cdef const double* z
    cdef double weight
    memset(terms.grams, 0, terms.n_sources * n * n * sizeof(double))
    for s in range(data.n_segments):
        for i in range(data.segments[s].start, data.segments[s].stop):
            z, weight = terms.design + i * n, row_weight(data, data.segments + s, i)
            for j in range(n):
                add_multiple(terms.grams + (terms.source[i] * n + j) * n, weight * z[j], z, j + 1)


cdef inline double source_precision(
    const Chain* chain, const Noise* noise, const Terms* terms, Py_ssize_t source
) noexcept nogil:
    """What a row of unit weight tells of its term, in units of the prior's precision."""
    if noise.n_groups > 1:
        return terms.scale * terms.scale / noise.variance[source]
    return terms.scale * terms.scale * chain.precision


cdef inline void sum_evidence(const Chain* chain, const Noise* noise, Terms* terms) noexcept nogil:
    cdef const Data* data = &chain.data
    cdef const int32_t* residuals = chain.residuals.work.residuals
    cdef Py_ssize_t s, i, n = terms.width, last = terms.n_sources
    cdef double multiple, per_scale = 1 / terms.scale
    memset(terms.scores, 0, (last + 1) * n * sizeof(double))
    memset(terms.grams + last * n * n, 0, n * n * sizeof(double))
    for s in range(data.n_segments):
        for i in range(data.segments[s].start, data.segments[s].stop):
            multiple = row_weight(data, data.segments + s, i) * residuals[i] * per_scale
            add_multiple(terms.scores + terms.source[i] * n, multiple, terms.design + i * n, n)
    for s in range(last):
        multiple = source_precision(chain, noise, terms, s)
        add_multiple(terms.scores + last * n, multiple, terms.scores + s * n, n)
        add_multiple(terms.grams + last * n * n, multiple, terms.grams + s * n * n, n * n)


cdef inline void apply_terms(Chain* chain, Terms* terms) noexcept nogil:
    """Bring settled residuals up to date with beta."""
    cdef int32_t* residuals = chain.residuals.work.residuals
    cdef Py_ssize_t s, i, n = terms.width
    cdef double value
    cdef int32_t fitted
    for s in range(chain.data.n_segments):
        for i in range(chain.data.segments[s].start, chain.data.segments[s].stop):
            value = terms.scale * dot(terms.design + i * n, terms.beta + terms.source[i] * n, n)
            if not fabs(value) < LANE_LIMIT:
                chain.residuals.overflow, value = True, 0
            fitted = <int32_t>llrint(value)
            residuals[i] = <int32_t>(<int64_t>residuals[i] + terms.fitted[i] - fitted)
            terms.fitted[i] = fitted
    measure(&chain.data, &chain.residuals)


cdef inline void draw_terms(Chain* chain, const Noise* noise, Terms* terms) noexcept nogil:
    """The mean of b, which only the prior knows of, and then each source's b given the others'."""
    cdef Py_ssize_t s, j, k, n = terms.width, last = terms.n_sources
    cdef double* common = terms.vectors  # b - beta, at the start
    cdef double* shift = common + n  # the rise in sum(share * b) since then
    cdef double* change = shift + n
    cdef const double* all_grams = terms.grams + last * n * n
    cdef double* all_scores = terms.scores + last * n
    cdef const double* gram
    cdef double share, precision, own, others
    sum_evidence(chain, noise, terms)
    memset(terms.vectors, 0, 2 * n * sizeof(double))
    if terms.centred:
        for j in range(n):
            common[j] = normal(&chain.rng) / sqrt(last)
        for s in range(last):
            add_multiple(common, -1.0 / last, terms.beta + s * n, n)

    for s in range(last):
        gram, share = terms.grams + s * n * n, terms.shares[s]
        precision = source_precision(chain, noise, terms, s)
        # A change in b[s] moves its own rows by 1 - share times that, and all others by -share.
        for j in range(n):
            for k in range(j + 1):
                own, others = precision * gram[j * n + k], share * share * all_grams[j * n + k]
                terms.factor[j * n + k] = (1 - 2 * share) * own + others
            # The prior, and enough more to outweigh rounding if the rows are all but exact.
            terms.factor[j * n + j] += 1 + 1e-11 * (own + others)
            change[j] = precision * terms.scores[s * n + j] - share * all_scores[j]
            change[j] -= terms.beta[s * n + j] + common[j]
        add_product(change, precision, gram, shift, n)
        draw_normal(&chain.rng, terms.factor, change, n)
        add_multiple(terms.beta + s * n, 1, change, n)
        add_multiple(shift, share, change, n)
        add_product(all_scores, -precision, gram, change, n)
        add_product(all_scores, share, all_grams, change, n)
    for s in range(last):
        add_multiple(terms.beta + s * n, -1, shift, n)
    apply_terms(chain, terms)
