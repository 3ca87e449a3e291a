# A tree, and the rules that its nodes may still use.
#
# Nodes are kept in preorder, so a node's left child is the next node and a subtree is a slice.
# The layout depends only on the shape, so a stored tree resumes exactly where it stopped.

from libc.stdint cimport int32_t, uint8_t, uint32_t
from libc.string cimport memmove, memset

from .rng cimport Rng, below, next_bits
from .rowsets cimport (
    MISSING,
    SUBSET_BYTES,
    Column,
    Data,
    count_units,
    new_rows,
    release_rows,
    subset_of,
    units_of,
    weight_of,
)


cdef enum:
    MAX_LEAVES = 128
    MAX_NODES = 2 * MAX_LEAVES - 1
    LEAF = -1


cdef struct Node:
    uint32_t* rows
    double weight
    int32_t count
    int32_t value  # a leaf's value, in fixed point
    int32_t column  # LEAF, or the column that it splits on
    uint8_t cut, missing_left
    uint8_t parent, right, is_left, depth
    uint8_t first_leaf  # the place among the leaves of its leftmost leaf
    uint8_t can_split  # whether its ancestors leave it any rule


# The k-th node of each kind that a move can pick. They are interleaved to share a cache line.
cdef struct Pick:
    uint8_t leaf
    uint8_t growable  # a leaf with a rule left, and rows enough for two children
    uint8_t prunable  # a split whose children are both leaves
    uint8_t split


cdef struct Tree:
    int n_nodes, n_leaves, n_growable, n_prunable
    bint changed  # since it was last stored
    Pick picks[MAX_LEAVES]
    Node nodes[MAX_NODES]


cdef inline bint has_bit(const uint8_t* subset, int level) noexcept nogil:
    return (subset[level >> 3] >> (level & 7)) & 1


cdef inline void flip_bit(uint8_t* subset, int level) noexcept nogil:
    subset[level >> 3] ^= 1 << (level & 7)


cdef inline int open_cuts(
    const Data* data, const Node* nodes, int i, int column, int* lowest
) noexcept nogil:
    """How many cuts of an ordered column node i may use. They start at `lowest`."""
    cdef int low = 0, high = data.columns[column].size
    cdef const Node* parent
    while i != 0:
        parent = nodes + nodes[i].parent
        if parent.column == column:
            if nodes[i].is_left:
                high = min(high, parent.cut)
            else:
                low = max(low, parent.cut + 1)
        i = nodes[i].parent
    lowest[0] = low
    return high - low


cdef inline int open_levels(
    const Data* data, const Node* nodes, int i, int column, uint8_t* levels
) noexcept nogil:
    """List the categories that can reach node i, and return their number."""
    cdef int k, kept, n = data.columns[column].size
    cdef const uint8_t* subset
    for k in range(n):
        levels[k] = k
    levels[n] = MISSING
    n += data.columns[column].has_missing
    while i != 0:
        if nodes[nodes[i].parent].column == column:
            subset = subset_of(data, nodes[nodes[i].parent].rows)
            kept = 0
            for k in range(n):
                levels[kept] = levels[k]
                kept += has_bit(subset, levels[k]) == nodes[i].is_left
            n = kept
        i = nodes[i].parent
    return n


cdef inline bint has_open_column(const Data* data, const Node* nodes, int i) noexcept nogil:
    cdef uint8_t levels[256]
    cdef int column, lowest
    for column in range(data.n_columns):
        if data.columns[column].categorical:
            if open_levels(data, nodes, i, column, levels) > 1:
                return True
        elif open_cuts(data, nodes, i, column, &lowest) > 0:
            return True
    return False


cdef inline bint has_rule_left(const Data* data, const Node* nodes, int i) noexcept nogil:
    # Each ancestor uses up one column at most.
    return nodes[i].depth < data.n_columns or has_open_column(data, nodes, i)


cdef inline bint draw_subset(Data* data, Rng* rng, Node* nodes, int i, int column) noexcept nogil:
    cdef uint8_t levels[256]
    cdef uint8_t* subset = subset_of(data, nodes[i].rows)
    cdef int k, is_left, n_left = 0, n = open_levels(data, nodes, i, column, levels)
    if n < 2:
        return False
    while n_left == 0 or n_left == n:
        memset(subset, 0, SUBSET_BYTES)
        n_left = 0
        for k in range(n):
            is_left = next_bits(rng) >> 63
            subset[levels[k] >> 3] |= is_left << (levels[k] & 7)
            n_left += is_left
    nodes[i].column, nodes[i].cut, nodes[i].missing_left = column, 0, has_bit(subset, MISSING)
    return True


cdef inline bint draw_rule(Data* data, Rng* rng, Node* nodes, int i, int column) noexcept nogil:
    """Give node i a rule from the prior. False, and no rule, if the column is used up."""
    if data.columns[column].categorical:
        return draw_subset(data, rng, nodes, i, column)
    cdef int k, lowest, n = open_cuts(data, nodes, i, column, &lowest)
    if n < 1:
        return False
    k = below(rng, 2 * n)
    nodes[i].column, nodes[i].cut, nodes[i].missing_left = column, lowest + (k >> 1), k & 1
    return True


cdef inline void route_unseen_missing(
    const Data* data, Rng* rng, Node* node, int32_t n_left
) noexcept nogil:
    """Where no training row is missing, a missing value follows a random one of the node's rows."""
    cdef const Column* column = data.columns + node.column
    if not column.has_missing:
        node.missing_left = below(rng, node.count) < n_left
        if column.categorical and has_bit(subset_of(data, node.rows), MISSING) != node.missing_left:
            flip_bit(subset_of(data, node.rows), MISSING)


cdef inline bint divide(Data* data, Node* nodes, int i, int l, int r, int fewest) noexcept nogil:
    """Send node i's rows to nodes l and r. False, holding no memory, if either gets too few.

    The right child's bits wait for `fill_right`, since a rejected birth never needs them.
    """
    cdef Node* node = nodes + i
    cdef Node* left = nodes + l
    cdef Node* right = nodes + r
    cdef const Column* column = data.columns + node.column
    cdef const uint8_t* bins = data.bins + 32 * data.n_words * node.column
    cdef int s
    left.rows = new_rows(data)
    if left.rows == NULL:
        return False
    if node.cut < column.n_prepared:
        left.count = data.loops.intersect(
            column.below + node.cut * data.n_words, node.rows, left.rows, data.n_words
        )
    elif column.categorical:
        left.count = data.loops.split_subset(
            bins, subset_of(data, node.rows), node.rows, left.rows, data.n_words
        )
    else:
        left.count = data.loops.split_ordered(
            bins, node.cut, node.missing_left, node.rows, left.rows, data.n_words
        )
    right.count = node.count - left.count
    right.rows = new_rows(data) if min(left.count, right.count) >= fewest else NULL
    if right.rows == NULL:
        release_rows(data, left.rows)
        return False
    if data.units == NULL:
        left.weight, right.weight = left.count, right.count
    else:
        count_units(data, left.rows)
        for s in range(data.n_segments):
            units_of(data, right.rows)[s] = (
                units_of(data, node.rows)[s] - units_of(data, left.rows)[s]
            )
        left.weight, right.weight = weight_of(data, left.rows), weight_of(data, right.rows)
    left.can_split = has_rule_left(data, nodes, l)
    right.can_split = has_rule_left(data, nodes, r)
    return True


cdef inline void fill_right(
    const Data* data, const Node* nodes, int i, int l, int r
) noexcept nogil:
    data.loops.complement(nodes[i].rows, nodes[l].rows, nodes[r].rows, data.n_words)


cdef inline bint bud(Data* data, Tree* tree, int i, int fewest) noexcept nogil:
    """Make children for node i's rule, just past the tree's last node."""
    cdef Node* child
    cdef int k
    for k in range(2):
        child = tree.nodes + tree.n_nodes + k
        child.column, child.value = LEAF, tree.nodes[i].value
        child.parent, child.is_left, child.depth = i, k == 0, tree.nodes[i].depth + 1
    return divide(data, tree.nodes, i, tree.n_nodes, tree.n_nodes + 1, fewest)


cdef inline bint is_growable(const Node* node, int fewest) noexcept nogil:
    return node.can_split & (node.count >> 1 >= fewest)


cdef inline void index_tree(Tree* tree, int fewest) noexcept nogil:
    """Rebuild the links and the lists, after a change of shape."""
    cdef uint8_t waiting[MAX_LEAVES]  # the splits whose right child is still to come
    cdef int i, n_waiting = 0, n_leaves = 0, n_growable = 0, n_prunable = 0
    cdef Node* node
    for i in range(tree.n_nodes):
        node = tree.nodes + i
        node.first_leaf = n_leaves
        if node.column != LEAF:
            tree.picks[i - n_leaves].split = i
            tree.picks[n_prunable].prunable = i
            n_prunable += (node[1].column == LEAF) & (node[2].column == LEAF)
            node[1].parent = i
            waiting[n_waiting] = i
            n_waiting += 1
            continue
        tree.picks[n_leaves].leaf = i
        n_leaves += 1
        tree.picks[n_growable].growable = i
        n_growable += is_growable(node, fewest)
        if n_waiting:
            n_waiting -= 1
            node[1].parent = waiting[n_waiting]
            tree.nodes[waiting[n_waiting]].right = i + 1
    tree.n_leaves, tree.n_growable, tree.n_prunable = n_leaves, n_growable, n_prunable
    tree.changed = True


cdef inline void graft(const Data* data, Tree* tree, int i, int fewest) noexcept nogil:
    """Move the buds of node i into their place."""
    cdef Node left = tree.nodes[tree.n_nodes], right = tree.nodes[tree.n_nodes + 1]
    fill_right(data, tree.nodes, i, tree.n_nodes, tree.n_nodes + 1)
    memmove(tree.nodes + i + 3, tree.nodes + i + 1, (tree.n_nodes - i - 1) * sizeof(Node))
    tree.nodes[i + 1], tree.nodes[i + 2] = left, right
    tree.n_nodes += 2
    index_tree(tree, fewest)


cdef inline void prune(Tree* tree, int i, int fewest) noexcept nogil:
    """Make node i a leaf with its left child's value. The caller releases the children's rows."""
    tree.nodes[i].column, tree.nodes[i].value = LEAF, tree.nodes[i + 1].value
    tree.n_nodes -= 2
    memmove(tree.nodes + i + 1, tree.nodes + i + 3, (tree.n_nodes - i - 1) * sizeof(Node))
    index_tree(tree, fewest)


cdef inline void cut_back(Data* data, Tree* tree, int fewest) noexcept nogil:
    """Leave only the root, with a value of zero."""
    cdef int i
    for i in range(1, tree.n_nodes):
        release_rows(data, tree.nodes[i].rows)
    tree.n_nodes = 1
    tree.nodes[0].column, tree.nodes[0].value = LEAF, 0
    index_tree(tree, fewest)
