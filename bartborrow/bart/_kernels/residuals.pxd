# The residuals, in 32-bit fixed point.
#
# A change to a tree is queued, and reaches the residuals in the pass that takes the next tree's
# sums. The part of a change that all rows share goes into `offset` and costs no pass at all.

from libc.stdint cimport int32_t, int64_t, uint32_t
from libc.stdlib cimport llabs

from .rows cimport Pass
from .rowsets cimport LANE_LIMIT, TILE_WORDS, Data, release_rows, run_tiles
from .trees cimport MAX_LEAVES, Node


cdef struct Residuals:
    Pass work  # work.residuals[row] + offset is the row's residual, once the queue has run
    int64_t offset
    int64_t total  # of work.residuals; kept only for unweighted rows
    int64_t bound  # no entry of work.residuals is larger in size
    bint overflow
    uint32_t* retired  # the rows of a pruned leaf, which the queue still needs
    const uint32_t* update_rows[2 * MAX_LEAVES]
    int32_t deltas[2 * MAX_LEAVES]
    const uint32_t* sum_rows[2 * MAX_LEAVES]
    int64_t sums[2 * MAX_LEAVES + 1]


cdef inline void queue(Residuals* residuals, const Node* leaf, int64_t delta) noexcept nogil:
    """Add delta to the residuals of the leaf's rows, in the next pass."""
    cdef int k = residuals.work.n_updates
    residuals.update_rows[k], residuals.deltas[k] = leaf.rows, <int32_t>delta
    residuals.work.n_updates = k + 1
    residuals.total += delta * leaf.count
    residuals.bound += llabs(delta)


cdef inline void clear_queue(Data* data, Residuals* residuals) noexcept nogil:
    residuals.work.n_updates = 0
    release_rows(data, residuals.retired)
    residuals.retired = NULL


cdef inline void measure(const Data* data, Residuals* residuals) noexcept nogil:
    """Find the exact total and bound. The queue must be empty, and the padding is zero."""
    cdef const int32_t* values = residuals.work.residuals
    cdef int64_t total = 0
    cdef uint32_t sizes = 0  # their bits, which is within a factor of two of the largest
    cdef Py_ssize_t i
    for i in range(32 * data.n_words):
        total += values[i]
        sizes |= <uint32_t>(values[i] ^ (values[i] >> 31))
    residuals.total, residuals.bound = total, <int64_t>sizes + 1
    residuals.overflow |= residuals.bound >= LANE_LIMIT


cdef inline void settle(Data* data, Residuals* residuals) noexcept nogil:
    """Apply the queue and the offset, so that the array holds the residuals themselves."""
    cdef Pass work = residuals.work
    residuals.overflow |= residuals.bound + llabs(residuals.offset) >= 4 * <int64_t>LANE_LIMIT
    residuals.update_rows[work.n_updates] = data.everyone
    residuals.deltas[work.n_updates] = <int32_t>residuals.offset
    work.weights, work.n_updates, work.n_sums = NULL, work.n_updates + 1, 0
    run_tiles(data.loops, &work, 0, data.n_words, TILE_WORDS)
    residuals.offset = 0
    clear_queue(data, residuals)
    measure(data, residuals)


cdef inline Py_ssize_t safe_tile(Data* data, Residuals* residuals) noexcept nogil:
    """How many words one pass may sum before a 32-bit lane could overflow; 0 if none."""
    cdef Py_ssize_t tile = TILE_WORDS
    if residuals.bound >= LANE_LIMIT // 8:
        settle(data, residuals)  # the bound only ever grows, and has become loose
    while tile * residuals.bound >= LANE_LIMIT and tile > 0:
        tile >>= 1
    return tile
