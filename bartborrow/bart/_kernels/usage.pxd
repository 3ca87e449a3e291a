# How often the forest splits on each column. Births lean towards the columns in use, which speeds
# up the search without changing the posterior: `column_odds` corrects the acceptance ratio.

from libc.stdint cimport int32_t

from .prior cimport Prior, draw_column
from .rng cimport Rng, below


cdef enum:
    FAN_BITS = 4
    FAN = 1 << FAN_BITS  # a few vector steps compare so many, sooner than a binary search would


cdef struct Usage:
    int32_t* counts  # of the splits on each column
    # A search tree over them, level after level. For each of its FAN children, a node holds the
    # number of splits under the children before it.
    int32_t* before
    int n_levels
    int total
    int pseudocount  # the prior's weight in a proposal, in splits


cdef inline void count_split(Usage* usage, int column, int change) noexcept nogil:
    cdef int32_t* before
    cdef int k, level, child, node = 0
    usage.counts[column] += change
    usage.total += change
    for level in range(usage.n_levels - 1, -1, -1):
        before, child = usage.before + FAN * node, (column >> FAN_BITS * level) & (FAN - 1)
        for k in range(FAN):
            before[k] += change & -(k > child)
        node = FAN * node + 1 + child


cdef inline int propose_column(const Prior* prior, const Usage* usage, Rng* rng) noexcept nogil:
    """A column, with probability proportional to counts + pseudocount * prior."""
    cdef int split = below(rng, usage.total + usage.pseudocount)
    cdef const int32_t* before
    cdef int k, _level, child, node = 0, column = 0
    if split >= usage.total:
        return draw_column(prior, rng)
    for _level in range(usage.n_levels):
        before, child = usage.before + FAN * node, FAN - 1
        for k in range(FAN):
            child -= before[k] > split
        split -= before[child]
        column, node = FAN * column + child, FAN * node + 1 + child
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
