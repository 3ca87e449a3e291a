# The Metropolis-Hastings moves on one tree's shape.
#
# A birth or a shift replaces a run of neighbouring leaves by new ones that hold the same rows. It
# is proposed before the pass over the rows, so that this one pass takes the sums for both shapes.
# A death needs no sums of its own.

from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy

from .prior cimport Prior, stays_leaf
from .residuals cimport Residuals, queue, retire
from .rng cimport Rng, below, next_bits, uniform
from .rowsets cimport MISSING, SUBSET_BYTES, Data, release_rows, subset_of
from .trees cimport (
    LEAF,
    MAX_LEAVES,
    MAX_NODES,
    Node,
    Tree,
    bud,
    divide,
    draw_rule,
    fill_right,
    flip_bit,
    graft,
    has_bit,
    index_tree,
    is_growable,
    open_cuts,
    open_levels,
    prune,
    route_unseen_missing,
)
from .usage cimport Usage, column_odds, count_split, propose_column


cdef enum Kind:
    NONE
    BIRTH
    SHIFT


cdef struct Move:
    double birth_share, shift_share  # of the visits to a tree
    Kind kind
    int node, end  # the subtree that it changes is nodes[node:end]
    int first, n_old  # the leaves that it replaces
    int n_new  # 0 if the proposal is already rejected
    double odds  # the prior ratio times the proposal ratio
    Node* new[MAX_LEAVES]
    uint8_t old_subset[SUBSET_BYTES]
    Node nodes[MAX_NODES]  # the whole tree, as a shift would leave it


cdef inline double birth_odds(
    const Prior* prior, const Node* parent, const Node* children, int n_growable, int n_prunable
) noexcept nogil:
    """The odds of a birth. Growable leaves are counted before it, and prunable nodes after it."""
    return (
        prior.odds[parent.depth]
        * stays_leaf(prior, children)
        * stays_leaf(prior, children + 1)
        * n_growable
        / n_prunable
    )


cdef inline void propose_birth(
    Data* data, const Prior* prior, const Usage* usage, Rng* rng, Tree* tree, Move* move
) noexcept nogil:
    cdef int i = tree.picks[below(rng, tree.n_growable)].growable
    cdef Node* node = tree.nodes + i
    cdef Node* buds = tree.nodes + tree.n_nodes
    cdef int sibling = i + 1 if node.is_left else node.parent + 1
    cdef int n_prunable = tree.n_prunable + ((i == 0) | (tree.nodes[sibling].column != LEAF))
    if not draw_rule(data, rng, tree.nodes, i, propose_column(prior, usage, rng)):
        return
    if not bud(data, tree, i, prior.fewest):
        node.column = LEAF
        return
    move.node, move.first, move.n_old, move.n_new = i, node.first_leaf, 1, 2
    move.new[0], move.new[1] = buds, buds + 1
    move.odds = birth_odds(prior, node, buds, tree.n_growable, n_prunable) * column_odds(
        prior, usage, node.column, 0
    )


cdef inline double reverse_of_death(
    const Prior* prior, const Usage* usage, const Tree* tree, const Node* node
) noexcept nogil:
    """The odds of the birth that would undo the death of this node's children."""
    cdef int n_growable = (
        tree.n_growable
        + 1
        - is_growable(node + 1, prior.fewest)
        - is_growable(node + 2, prior.fewest)
    )
    return birth_odds(prior, node, node + 1, n_growable, tree.n_prunable) * column_odds(
        prior, usage, node.column, 1
    )


cdef inline void accept_death(
    Data* data, const Prior* prior, Usage* usage, Residuals* residuals, Tree* tree, int i
) noexcept nogil:
    cdef Node* node = tree.nodes + i
    queue(residuals, node + 2, <int64_t>node[2].value - node[1].value)
    retire(residuals, node[2].rows)
    release_rows(data, node[1].rows)
    count_split(usage, node.column, -1)
    prune(tree, i, prior.fewest)


cdef inline bint nudge_rule(Data* data, Rng* rng, Move* move) noexcept nogil:
    """Move the cut, turn the missing rows round, or move one category. Each is symmetric."""
    cdef Node* node = move.nodes + move.node
    cdef uint8_t levels[256]
    cdef uint64_t bits
    cdef int j, n, lowest, cut
    if data.columns[node.column].categorical:
        for j in range(move.node + 1, move.end):
            if move.nodes[j].column == node.column:
                return False  # the lower rule is a subset of the categories that now reach it
        n = open_levels(data, move.nodes, move.node, node.column, levels)
        flip_bit(subset_of(data, node.rows), levels[below(rng, n)])
        node.missing_left = has_bit(subset_of(data, node.rows), MISSING)
        return True
    bits = next_bits(rng)
    if data.columns[node.column].has_missing and bits & 3 == 0:
        node.missing_left ^= 1
        return True
    # Steps of up to 1, 4, 16 or 64 cuts, to suit both sharp and flat likelihoods.
    n = open_cuts(data, move.nodes, move.node, node.column, &lowest)
    j = 1 + below(rng, max(1, min(1 << <int>(bits >> 1 & 6), n - 1)))
    cut = node.cut + (j if bits & 16 else -j)
    node.cut = <uint8_t>cut
    return lowest <= cut < lowest + n


cdef inline double node_prior(
    const Data* data, const Prior* prior, const Node* nodes, int i
) noexcept nogil:
    """The factor of node i's prior that a shift above it can change."""
    cdef int n, lowest
    if nodes[i].column == LEAF:
        return stays_leaf(prior, nodes + i)
    if data.columns[nodes[i].column].categorical:
        return 1
    n = open_cuts(data, nodes, i, nodes[i].column, &lowest)
    return 1.0 / n if lowest <= nodes[i].cut < lowest + n else 0


cdef inline void drop_shift(Data* data, Move* move, int end) noexcept nogil:
    """Release the rows of the children of the splits in move.nodes[move.node:end]."""
    cdef int j
    for j in range(move.node, end):
        if move.nodes[j].column != LEAF:
            release_rows(data, move.nodes[j + 1].rows)
            release_rows(data, move.nodes[move.nodes[j].right].rows)
    memcpy(subset_of(data, move.nodes[move.node].rows), move.old_subset, SUBSET_BYTES)


cdef inline void propose_shift(
    Data* data, const Prior* prior, Rng* rng, Residuals* residuals, Tree* tree, Move* move
) noexcept nogil:
    cdef int j, i = tree.picks[below(rng, tree.n_leaves - 1)].split, last = i, n_new = 0
    cdef Node* nodes = move.nodes
    cdef int64_t level
    cdef double odds = 1
    while tree.nodes[last].column != LEAF:
        last = tree.nodes[last].right
    move.node, move.end = i, last + 1
    memcpy(nodes, tree.nodes, move.end * sizeof(Node))
    memcpy(move.old_subset, subset_of(data, nodes[i].rows), SUBSET_BYTES)
    if not nudge_rule(data, rng, move):
        return
    for j in range(i, move.end):
        if nodes[j].column == LEAF:
            move.new[n_new] = nodes + j
            n_new += 1
            continue
        if j > i and data.columns[nodes[j].column].categorical:
            memcpy(
                subset_of(data, nodes[j].rows), subset_of(data, tree.nodes[j].rows), SUBSET_BYTES
            )
        if not divide(data, nodes, j, j + 1, nodes[j].right, prior.fewest):
            drop_shift(data, move, j)
            return
        fill_right(data, nodes, j, j + 1, nodes[j].right)
    for j in range(i + 1, move.end):
        odds *= node_prior(data, prior, nodes, j) / node_prior(data, prior, tree.nodes, j)
    move.first, move.n_old, move.n_new, move.odds = nodes[i].first_leaf, n_new, n_new, odds

    # Old and new leaves cross. With one value in all of them, it does not matter how.
    level = move.new[0].value
    for j in range(1, n_new):
        last = tree.picks[move.first + j].leaf
        queue(residuals, tree.nodes + last, tree.nodes[last].value - level)
        tree.nodes[last].value = nodes[last].value = level


cdef inline void propose(
    Data* data,
    const Prior* prior,
    const Usage* usage,
    Rng* rng,
    Residuals* residuals,
    Tree* tree,
    Move* move,
) noexcept nogil:
    cdef double u = uniform(rng)
    move.kind, move.n_new = NONE, 0
    if u < move.birth_share:
        move.kind = BIRTH
        if tree.n_growable and tree.n_leaves < MAX_LEAVES:
            propose_birth(data, prior, usage, rng, tree, move)
    elif u < move.birth_share + move.shift_share and tree.n_leaves > 1:
        move.kind = SHIFT
        propose_shift(data, prior, rng, residuals, tree, move)


cdef inline void accept(
    Data* data, const Prior* prior, Usage* usage, Rng* rng, Tree* tree, Move* move
) noexcept nogil:
    cdef Node* node = tree.nodes + move.node
    cdef int j
    if move.kind == BIRTH:
        graft(data, tree, move.node, prior.fewest)
        route_unseen_missing(data, rng, node, node[1].count)
        count_split(usage, node.column, 1)
    else:
        for j in range(move.node + 1, move.end):
            release_rows(data, tree.nodes[j].rows)
        memcpy(node, move.nodes + move.node, (move.end - move.node) * sizeof(Node))
        for j in range(move.node, move.end):
            if tree.nodes[j].column != LEAF:
                route_unseen_missing(data, rng, tree.nodes + j, tree.nodes[j + 1].count)
        index_tree(tree, prior.fewest)


cdef inline void reject(Data* data, Tree* tree, Move* move) noexcept nogil:
    if move.kind == BIRTH:
        tree.nodes[move.node].column = LEAF
        release_rows(data, move.new[1].rows)
        release_rows(data, move.new[0].rows)
    else:
        drop_shift(data, move, move.end)
