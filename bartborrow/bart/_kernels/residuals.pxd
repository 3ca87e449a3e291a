# The residuals, in fixed point.
#
# A change to a tree is queued, and reaches the residuals in the pass that takes the next tree's
# sums. The part of a change that all rows share goes into `offset` and costs no pass at all.
#
# The residuals are exact 32-bit integers. Where the posterior is wide enough for leaves to lie on
# a coarser grid, a sweep works on a 16-bit copy, twice as fast. Every change is then a whole
# number of the copy's steps, so the exact residuals are recovered from it without loss.

from libc.stdint cimport int16_t, int32_t, int64_t, uint32_t
from libc.stdlib cimport llabs

from .rows cimport Pass
from .rowsets cimport LANE_LIMIT, TILE_WORDS, Data, release_rows, run_tiles
from .trees cimport MAX_LEAVES, Node


cdef enum:
    SHORT_LIMIT = 1 << 15


cdef struct Residuals:
    Pass work  # work.residuals[row] + offset is the row's residual, once the queue has run
    int64_t offset
    int16_t* shorts  # room for the copy, which is in use while work.shorts is set
    int shift  # the copy's step is 2**shift; 0 when it is not in use
    # These two, and the deltas, are in the steps of whichever array is in use.
    int64_t total  # of its entries, once the queue has run; kept only for unweighted rows
    int64_t bound  # none of them is then larger in size
    bint overflow
    int n_retired
    uint32_t* retired[MAX_LEAVES]  # the rows of pruned leaves, which the queue still needs
    const uint32_t* update_rows[2 * MAX_LEAVES]
    int32_t deltas[2 * MAX_LEAVES]
    const uint32_t* sum_rows[2 * MAX_LEAVES]
    int64_t sums[2 * MAX_LEAVES + 1]


cdef inline void queue(Residuals* residuals, const Node* leaf, int64_t delta) noexcept nogil:
    """Add delta to the residuals of the leaf's rows, in the next pass."""
    cdef int k = residuals.work.n_updates
    delta >>= residuals.shift
    residuals.update_rows[k], residuals.deltas[k] = leaf.rows, <int32_t>delta
    residuals.work.n_updates = k + 1
    residuals.total += delta * leaf.count
    residuals.bound += llabs(delta)


cdef inline void retire(Residuals* residuals, uint32_t* rows) noexcept nogil:
    residuals.retired[residuals.n_retired] = rows
    residuals.n_retired += 1


cdef inline void clear_queue(Data* data, Residuals* residuals) noexcept nogil:
    residuals.work.n_updates = residuals.work.n_disjoint = 0
    while residuals.n_retired:
        residuals.n_retired -= 1
        release_rows(data, residuals.retired[residuals.n_retired])


cdef inline void measure(const Data* data, Residuals* residuals) noexcept nogil:
    """Find the exact total and bound. The queue must be empty, and the padding is zero."""
    residuals.bound = data.loops.largest(residuals.work.residuals, data.n_words, &residuals.total)
    residuals.overflow |= residuals.bound >= LANE_LIMIT


cdef inline void narrow(const Data* data, Residuals* residuals, int shift) noexcept nogil:
    """Go over to the 16-bit copy, from settled residuals."""
    residuals.work.shorts, residuals.shift = residuals.shorts, shift
    residuals.total = data.loops.narrow(
        residuals.work.residuals, residuals.shorts, shift, data.n_words
    )
    residuals.bound = (residuals.bound >> shift) + 1


cdef inline void widen(const Data* data, Residuals* residuals) noexcept nogil:
    """Leave the 16-bit copy. The total is then out of date."""
    cdef int k
    data.loops.widen(residuals.work.residuals, residuals.shorts, residuals.shift, data.n_words)
    for k in range(residuals.work.n_updates):
        residuals.deltas[k] = <int32_t>(<uint32_t>residuals.deltas[k] << residuals.shift)
    residuals.bound = (residuals.bound + 1) << residuals.shift
    residuals.work.shorts, residuals.shift = NULL, 0


cdef inline void settle(Data* data, Residuals* residuals) noexcept nogil:
    """Apply the queue and the offset, so that the array holds the residuals themselves."""
    if residuals.work.shorts != NULL:
        widen(data, residuals)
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
    cdef int k
    # The bound only ever grows, so it is measured again when it has become too loose.
    if residuals.work.shorts != NULL:
        if residuals.bound >= SHORT_LIMIT:
            residuals.bound = data.loops.largest_short(residuals.shorts, data.n_words)
            for k in range(residuals.work.n_updates):
                residuals.bound += llabs(residuals.deltas[k])
        if residuals.bound < SHORT_LIMIT:
            return tile
        settle(data, residuals)
    elif residuals.bound >= LANE_LIMIT // 8:
        settle(data, residuals)
    while tile * residuals.bound >= LANE_LIMIT and tile > 0:
        tile >>= 1
    return tile
