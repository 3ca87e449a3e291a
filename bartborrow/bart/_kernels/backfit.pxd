# One step of Bayesian backfitting: a tree's shape and leaves, given all the other trees.

from libc.math cimport fabs, llrint, sqrt
from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t

from .metropolis cimport Ratio, takes_move, takes_reverse
from .moves cimport BIRTH, Move, accept, accept_death, propose, reject, reverse_of_death
from .prior cimport Prior
from .residuals cimport Residuals, clear_queue, narrow, queue, safe_tile
from .rng cimport Rng, below, normal, uniform
from .rowsets cimport LANE_LIMIT, Data, Segment, end_word, run_tiles
from .trees cimport MAX_LEAVES, Node, Tree
from .usage cimport Usage


cdef enum:
    SHORT_START = 24000  # the largest residual with which a 16-bit sweep may begin
    FEW_SUMS = 8  # it is quicker to clear this many than to count how many are needed


# What the rows say of one leaf's value. With b = sum(w) / sigma^2 and M = sum(w r) / sigma^2
# over its partial residuals r, the value is normal with this variance and mean M * variance.
cdef struct Evidence:
    double total  # M
    double variance  # 1 / (b + 1 / tau^2)


cdef struct Chain:
    Data data
    Prior prior
    Usage usage
    Rng rng
    double precision  # 1 / sigma^2, or 1 where the weights hold the variances
    bint may_narrow
    int grid  # leaves are drawn as multiples of 2**grid
    double per_grid_step, rounding_variance
    uint32_t value_bits  # the bits set in any leaf that this sweep has drawn
    Residuals residuals
    Move move
    Evidence old[MAX_LEAVES]  # for the tree's leaves
    Evidence new[MAX_LEAVES]  # for the leaves that the move proposes


cdef inline void choose_grid(Chain* chain, double total_weight) noexcept nogil:
    """Before a sweep: go over to 16 bits if no result could tell the difference.

    A step must be at most half the SD of the best-determined leaf there could be. A normal variable
    is then as good as its version on the grid: their normalising constants differ by exp(-79).
    """
    cdef const Segment* segment
    cdef double variance = 1 / (chain.precision * total_weight + chain.prior.leaf_precision)
    cdef double largest_square = variance / 4
    cdef int s, needed = 0, shift, grid = 0
    cdef bint fits = chain.may_narrow and (chain.data.units == NULL or chain.data.units_are_short)
    for s in range(chain.data.n_segments if chain.data.units != NULL else 0):
        # Weighted residuals are rounded too. That may add 1% to the variance of the lightest rows,
        # and must not swallow their signal where an outlier has made the steps coarse.
        segment = chain.data.segments + s
        largest_square = min(
            largest_square,
            segment.lightest * min(0.12 / (chain.precision * segment.factor), 4 * variance),
        )
    while chain.residuals.bound >> needed >= SHORT_START:
        needed += 1
    if fits and <double>(<int64_t>1 << 2 * needed) <= largest_square:
        # A grid one step coarser than is needed leaves room for the residuals to grow.
        grid = needed + (<double>(<int64_t>4 << 2 * needed) <= largest_square)
        shift = grid
        while chain.value_bits & ((<uint32_t>1 << shift) - 1):
            shift -= 1  # the leaves are still on a finer grid
        if shift >= needed:
            narrow(&chain.data, &chain.residuals, shift)
    chain.grid, chain.per_grid_step, chain.value_bits = grid, 1.0 / (1 << grid), 0
    chain.rounding_variance = <double>(<int64_t>1 << 2 * grid) / 12 if grid else 0


cdef inline double leaf_variance(const Chain* chain, const Node* leaf) noexcept nogil:
    return 1 / (chain.precision * leaf.weight + chain.prior.leaf_precision)


cdef inline void add_evidence(
    const Chain* chain, Evidence* evidence, const Node* leaf, double stored, int segment
) noexcept nogil:
    """Add one segment's sum of stored residuals. After the last, turn the total into M."""
    cdef double total = evidence.total + stored if segment else stored
    if segment == chain.data.n_segments - 1:
        total = (total + (chain.residuals.offset + leaf.value) * leaf.weight) * chain.precision
        evidence.variance = leaf_variance(chain, leaf)
    evidence.total = total


cdef inline void sum_segment(Chain* chain, const Tree* tree, int s, Py_ssize_t tile) noexcept nogil:
    """Add one segment's residuals to the evidence. Two of the sums come free, by subtraction."""
    cdef Residuals* residuals = &chain.residuals
    cdef const Move* move = &chain.move
    cdef const Segment* segment = chain.data.segments + s
    cdef int64_t* sums = residuals.sums  # the tree's leaves, then the move's
    cdef int k, n_leaves = tree.n_leaves, n_sums = residuals.work.n_sums
    cdef double factor = segment.factor * (1 << residuals.shift)
    cdef int64_t rest
    for k in range(FEW_SUMS):
        sums[k] = 0
    for k in range(FEW_SUMS, n_sums + 2):
        sums[k] = 0
    if tile:
        run_tiles(chain.data.loops, &residuals.work, segment.start >> 5, end_word(segment), tile)
    rest = residuals.total if chain.data.units == NULL else sums[n_sums + 1]
    for k in range(1, n_leaves):
        rest -= sums[k]
        add_evidence(chain, chain.old + k, tree.nodes + tree.picks[k].leaf, factor * sums[k], s)
    sums[0] = rest
    add_evidence(chain, chain.old, tree.nodes + tree.picks[0].leaf, factor * rest, s)
    if move.n_new:
        rest = sums[move.first]
        for k in range(1, move.n_old):
            rest += sums[move.first + k]
        for k in range(move.n_new - 1):
            rest -= sums[n_leaves + k]
            add_evidence(chain, chain.new + k, move.new[k], factor * sums[n_leaves + k], s)
        k = move.n_new - 1
        add_evidence(chain, chain.new + k, move.new[k], factor * rest, s)


cdef inline void gather_evidence(Chain* chain, const Tree* tree) noexcept nogil:
    """The one pass over the rows that this tree gets."""
    cdef Residuals* residuals = &chain.residuals
    cdef const Move* move = &chain.move
    cdef Py_ssize_t tile = safe_tile(&chain.data, residuals)
    cdef int k
    for k in range(1, tree.n_leaves):
        residuals.sum_rows[k] = tree.nodes[tree.picks[k].leaf].rows
    for k in range(move.n_new - 1):
        residuals.sum_rows[tree.n_leaves + k] = move.new[k].rows
    residuals.work.n_sums = tree.n_leaves - 1 + max(move.n_new - 1, 0)
    if chain.data.n_segments == 1:  # by itself, so that the compiler drops the tests above
        sum_segment(chain, tree, 0, tile)
    else:
        for k in range(chain.data.n_segments):
            sum_segment(chain, tree, k, tile)
    clear_queue(&chain.data, residuals)


cdef inline double fit(const Evidence* leaf) noexcept nogil:
    return 0.5 * leaf.total * leaf.total * leaf.variance


cdef inline Ratio split_ratio(
    const Chain* chain, const Evidence* whole, const Evidence* parts
) noexcept nogil:
    """The likelihood of two leaves over that of their union, with the values integrated out."""
    return Ratio(
        parts[0].variance * parts[1].variance * chain.prior.leaf_precision / whole.variance,
        fit(parts) + fit(parts + 1) - fit(whole),
    )


cdef inline Ratio shift_ratio(const Chain* chain) noexcept nogil:
    """The same, for the leaves after a shift and before it."""
    cdef const Evidence* old = chain.old + chain.move.first
    cdef Ratio ratio = Ratio(1, 0)
    cdef int k
    for k in range(chain.move.n_new):
        ratio.exponent += fit(chain.new + k) - fit(old + k)
        ratio.spread *= chain.new[k].variance / old[k].variance
    return ratio


cdef inline bint try_move(Chain* chain, Tree* tree) noexcept nogil:
    """Accept or reject the proposed birth or shift."""
    cdef Move* move = &chain.move
    cdef Ratio ratio
    cdef int k
    if move.n_new == 0:
        return False
    if move.kind == BIRTH:
        ratio = split_ratio(chain, chain.old + move.first, chain.new)
    else:
        ratio = shift_ratio(chain)
    if not takes_move(uniform(&chain.rng), move.odds, ratio):
        reject(&chain.data, tree, move)
        return False
    if move.kind == BIRTH:
        for k in range(tree.n_leaves, move.first + 1, -1):
            chain.old[k] = chain.old[k - 1]
    for k in range(move.n_new):
        chain.old[move.first + k] = chain.new[k]
    accept(&chain.data, &chain.prior, &chain.usage, &chain.rng, tree, move)
    return True


cdef inline bint try_death(Chain* chain, Tree* tree) noexcept nogil:
    cdef int k, i = tree.picks[below(&chain.rng, tree.n_prunable)].prunable
    cdef const Node* node = tree.nodes + i
    cdef Evidence* parts = chain.old + node.first_leaf
    cdef Evidence whole
    whole.total, whole.variance = parts[0].total + parts[1].total, leaf_variance(chain, node)
    cdef double odds = reverse_of_death(&chain.prior, &chain.usage, tree, node)
    if not takes_reverse(uniform(&chain.rng), odds, split_ratio(chain, &whole, parts)):
        return False
    parts[0] = whole
    for k in range(node.first_leaf + 1, tree.n_leaves - 1):
        chain.old[k] = chain.old[k + 1]
    accept_death(&chain.data, &chain.prior, &chain.usage, &chain.residuals, tree, i)
    return True


cdef inline int64_t draw_leaf(Chain* chain, Node* leaf, const Evidence* evidence) noexcept nogil:
    """Give the leaf a new value, and return what its rows' residuals gain."""
    cdef double z = normal(&chain.rng)
    # Rounding to the grid adds back the variance that is left out here.
    cdef double sd = sqrt(evidence.variance - chain.rounding_variance)
    cdef double value = evidence.total * evidence.variance + sd * z
    cdef int64_t before = leaf.value
    if not fabs(value) < LANE_LIMIT:
        chain.residuals.overflow, value = True, 0
    cdef int64_t after = <int64_t>(<uint64_t>llrint(value * chain.per_grid_step) << chain.grid)
    leaf.value = <int32_t>after
    chain.value_bits |= <uint32_t>after
    return before - after


cdef inline void draw_leaves(Chain* chain, Tree* tree) noexcept nogil:
    cdef int64_t shared = draw_leaf(chain, tree.nodes + tree.picks[0].leaf, chain.old)
    cdef Node* leaf
    cdef int k
    chain.residuals.offset += shared
    chain.residuals.work.first_disjoint = chain.residuals.work.n_updates
    chain.residuals.work.n_disjoint = tree.n_leaves - 1
    for k in range(1, tree.n_leaves):
        leaf = tree.nodes + tree.picks[k].leaf
        queue(&chain.residuals, leaf, draw_leaf(chain, leaf, chain.old + k) - shared)


cdef inline void update_tree(Chain* chain, Tree* tree) noexcept nogil:
    """A shift, or else a birth and, if that fails, deaths until one fails. Then new leaves.

    The second is a lifted Metropolis chain, which keeps growing or pruning until it is refused and
    then turns round, seen only when it is about to grow. That leaves the posterior as it is, and
    gives each pass over the rows a birth to judge, where a coin toss would give it to half.
    """
    cdef Move* move = &chain.move
    propose(&chain.data, &chain.prior, &chain.usage, &chain.rng, &chain.residuals, tree, move)
    gather_evidence(chain, tree)
    if not try_move(chain, tree) and move.kind == BIRTH:
        while tree.n_leaves > 1 and try_death(chain, tree):
            pass
    draw_leaves(chain, tree)
