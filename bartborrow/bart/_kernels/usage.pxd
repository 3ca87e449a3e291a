# How often the forest splits on each column. Births lean towards the columns in use, which speeds
# up the search without changing the posterior: `column_odds` corrects the acceptance ratio.

from libc.stdint cimport int32_t

from .prior cimport Prior, draw_column
from .rng cimport Rng, below


cdef struct Usage:
    int32_t* counts  # of the splits on each column
    int32_t* partial  # a Fenwick tree over them, with `size` + 1 entries
    int size  # a power of two, at least the number of columns
    int total
    int pseudocount  # the prior's weight in a proposal, in splits


cdef inline void count_split(Usage* usage, int column, int change) noexcept nogil:
    cdef int at = column + 1
    usage.counts[column] += change
    usage.total += change
    while at < usage.size:
        usage.partial[at] += change
        at += at & -at


cdef inline int propose_column(const Prior* prior, const Usage* usage, Rng* rng) noexcept nogil:
    """A column, with probability proportional to counts + pseudocount * prior."""
    cdef int split = below(rng, usage.total + usage.pseudocount)
    cdef int passed, column = 0, stride = usage.size >> 1
    if split >= usage.total:
        return draw_column(prior, rng)
    while stride:
        passed = -(usage.partial[column + stride] <= split)
        split -= usage.partial[column + stride] & passed
        column += stride & passed
        stride >>= 1
    return column


cdef inline double column_odds(
    const Prior* prior, const Usage* usage, int column, int without
) noexcept nogil:
    """The column's prior over its chance of being proposed, leaving out that many of its splits."""
    cdef double probability = max(prior.probability[column], 1e-100)
    return (
        probability
        * (usage.total - without + usage.pseudocount)
        / (usage.counts[column] - without + usage.pseudocount * probability)
    )
