# One step of Bayesian backfitting: a tree's shape and leaves, given all the other trees.

from libc.math cimport exp, fabs, llrint, sqrt
from libc.stdint cimport int32_t, int64_t, uint32_t
from libc.string cimport memmove

from .moves cimport DEATH, Move, accept, propose, reject
from .prior cimport Prior
from .residuals cimport Residuals, clear_queue, narrow, queue, safe_tile
from .rng cimport Rng, normal, uniform
from .rowsets cimport LANE_LIMIT, Data, Segment, end_word, run_tiles
from .trees cimport MAX_LEAVES, Node, Tree


cdef enum:
    SHORT_START = 24000  # the largest residual with which a 16-bit sweep may begin


# What the rows say of one leaf's value. With b = sum(w) / sigma^2 and M = sum(w r) / sigma^2
# over its partial residuals r, the value is normal with this variance and mean M * variance.
cdef struct Evidence:
    double total  # M
    double variance  # 1 / (b + 1 / tau^2)


cdef struct Chain:
    Data data
    Prior prior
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
    cdef double largest_square = 0.25 / (
        chain.precision * total_weight + 1 / chain.prior.leaf_variance
    )
    cdef int s, needed = 0, shift, grid = 0
    cdef bint fits = chain.may_narrow and (chain.data.units == NULL or chain.data.units_are_short)
    for s in range(chain.data.n_segments if chain.data.units != NULL else 0):
        # Weighted residuals are rounded too. That may add 1% to the variance of the lightest rows.
        segment = chain.data.segments + s
        largest_square = min(
            largest_square, 0.12 * segment.lightest / (chain.precision * segment.factor)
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


cdef inline void sum_segment(
    Chain* chain, const Tree* tree, int segment, Py_ssize_t tile, double factor
) noexcept nogil:
    """Add one segment's residuals to the totals. Two of the sums come free, by subtraction."""
    cdef Residuals* residuals = &chain.residuals
    cdef const Move* move = &chain.move
    cdef int64_t* sums = residuals.sums  # the tree's leaves, then the move's
    cdef int k, n_leaves = tree.n_leaves, n_sums = residuals.work.n_sums
    cdef int64_t rest
    for k in range(n_sums + 2):
        sums[k] = 0
    run_tiles(
        chain.data.loops,
        &residuals.work,
        chain.data.segments[segment].start >> 5,
        end_word(chain.data.segments + segment),
        tile,
    )
    rest = residuals.total if chain.data.units == NULL else sums[n_sums + 1]
    for k in range(1, n_leaves):
        rest -= sums[k]
        chain.old[k].total += factor * sums[k]
    sums[0] = rest
    chain.old[0].total += factor * rest
    if move.n_new:
        rest = 0
        for k in range(move.n_old):
            rest += sums[move.first + k]
        for k in range(move.n_new - 1):
            rest -= sums[n_leaves + k]
            chain.new[k].total += factor * sums[n_leaves + k]
        chain.new[move.n_new - 1].total += factor * rest


cdef inline void finish_evidence(
    const Chain* chain, Evidence* evidence, double weight, double fitted
) noexcept nogil:
    """Turn a sum of stored residuals into M. `fitted` is what the leaf adds to them, weighted."""
    evidence.total = chain.precision * (evidence.total + chain.residuals.offset * weight + fitted)
    evidence.variance = chain.prior.leaf_variance / (
        1 + chain.precision * weight * chain.prior.leaf_variance
    )


cdef inline void gather_evidence(Chain* chain, const Tree* tree) noexcept nogil:
    """The one pass over the rows that this tree gets."""
    cdef Residuals* residuals = &chain.residuals
    cdef const Move* move = &chain.move
    cdef Py_ssize_t tile = safe_tile(&chain.data, residuals)
    cdef const Node* leaf
    cdef double fitted
    cdef int k
    for k in range(tree.n_leaves):
        residuals.sum_rows[k] = tree.nodes[tree.picks[k].leaf].rows
        chain.old[k].total = 0
    for k in range(move.n_new):
        residuals.sum_rows[tree.n_leaves + k] = move.new[k].rows
        chain.new[k].total = 0
    residuals.work.n_sums = tree.n_leaves - 1 + max(move.n_new - 1, 0)
    if tile:
        for k in range(chain.data.n_segments):
            sum_segment(
                chain, tree, k, tile, chain.data.segments[k].factor * (1 << residuals.shift)
            )
    clear_queue(&chain.data, residuals)

    for k in range(tree.n_leaves):
        leaf = tree.nodes + tree.picks[k].leaf
        finish_evidence(chain, chain.old + k, leaf.weight, leaf.weight * leaf.value)
    for k in range(move.n_new):
        leaf = move.new[k]
        fitted = leaf.weight * leaf.value
        if move.kind == DEATH:
            fitted = leaf[1].weight * leaf[1].value + leaf[2].weight * leaf[2].value
        finish_evidence(chain, chain.new + k, leaf.weight, fitted)


cdef inline double likelihood_ratio(const Chain* chain) noexcept nogil:
    """Of the proposed shape to the current one, with the leaf values integrated out."""
    cdef const Evidence* old = chain.old + chain.move.first
    cdef const Evidence* new = &chain.new[0]
    cdef double exponent = 0, spread = 1, above, beneath
    cdef int k
    for k in range(max(chain.move.n_old, chain.move.n_new)):
        above = beneath = chain.prior.leaf_variance
        if k < chain.move.n_new:
            above = new[k].variance
            exponent += new[k].total * new[k].total * above
        if k < chain.move.n_old:
            beneath = old[k].variance
            exponent -= old[k].total * old[k].total * beneath
        spread *= above / beneath
    return sqrt(spread) * exp(max(-700.0, min(0.5 * exponent, 700.0)))


cdef inline void draw_leaves(Chain* chain, Tree* tree) noexcept nogil:
    cdef const Evidence* evidence
    cdef Node* leaf
    cdef double value, sd
    cdef int64_t change, shared = 0
    cdef int k
    for k in range(tree.n_leaves):
        leaf, evidence = tree.nodes + tree.picks[k].leaf, chain.old + k
        # Rounding to the grid adds back the variance that is left out here.
        sd = sqrt(evidence.variance - chain.rounding_variance)
        value = evidence.total * evidence.variance + sd * normal(&chain.rng)
        if not fabs(value) < LANE_LIMIT:
            chain.residuals.overflow, value = True, 0
        change = leaf.value - llrint(value * chain.per_grid_step) * (1 << chain.grid)
        leaf.value -= <int32_t>change
        chain.value_bits |= <uint32_t>leaf.value
        if k == 0:
            shared = change
        else:
            queue(&chain.residuals, leaf, change - shared)
    chain.residuals.offset += shared


cdef inline void update_tree(Chain* chain, Tree* tree) noexcept nogil:
    cdef Move* move = &chain.move
    cdef Evidence* replaced
    cdef int k
    propose(&chain.data, &chain.prior, &chain.rng, &chain.residuals, tree, move)
    gather_evidence(chain, tree)
    if move.n_new:
        if uniform(&chain.rng) < move.odds * likelihood_ratio(chain):
            replaced = chain.old + move.first
            memmove(
                replaced + move.n_new,
                replaced + move.n_old,
                (tree.n_leaves - move.first - move.n_old) * sizeof(Evidence),
            )
            for k in range(move.n_new):
                replaced[k] = chain.new[k]
            accept(&chain.data, &chain.prior, &chain.rng, &chain.residuals, tree, move)
        else:
            reject(&chain.data, tree, move)
    draw_leaves(chain, tree)
