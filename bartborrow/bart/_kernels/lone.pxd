# Evaluates a stored forest at one row, in loops that have next to no branches to mispredict.
#
# Each node is first replaced by the turn that the row would take there. A shape's turns fix the
# row's leaf, and few patterns of them occur, so the leaf is worked out once for each pattern.

from libc.stdint cimport int16_t, int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memchr, memcpy, memset

from .rowsets cimport MISSING, SUBSET_BYTES
from .stored cimport COLUMN_SHIFT, CUT_BITS, MISSING_LEFT_BIT, Reader
from .trees cimport has_bit


cdef enum:
    UNSETTLED, GO_LEFT, GO_RIGHT, AT_LEAF


cdef enum:
    PATTERN_NODES = 16  # a larger shape is walked through every time
    PATTERN_BITS = 10


cdef struct Place:
    uint32_t leaf, n_leaves


cdef struct Lone:
    const uint8_t* bins  # the row's, 32 bytes apart
    uint32_t n_rules  # that its columns can have
    uint8_t* by_rule  # the turns at a leaf, at each of those rules, and last at any other
    uint8_t* turns  # at each of the forest's nodes, and then PATTERN_NODES of padding
    Place* places  # in each tree's present shape
    uint32_t* changed  # room for the trees whose shape is new in a draw
    uint8_t masks[2 * PATTERN_NODES]
    uint64_t patterns[1 << PATTERN_BITS]
    int16_t leaves[1 << PATTERN_BITS]


cdef inline void tabulate_turns(Lone* row) noexcept nogil:
    """`by_rule` starts out unsettled, and stays so for the categorical rules."""
    cdef uint8_t* line
    cdef uint32_t column
    cdef int x, missing_left
    row.by_rule[0] = AT_LEAF
    for column in range(row.n_rules >> COLUMN_SHIFT):
        for missing_left in range(2):
            line = row.by_rule + 1 + (column << COLUMN_SHIFT) + missing_left * MISSING_LEFT_BIT
            x = row.bins[32 * column]
            if x == MISSING:
                x = 0 if missing_left else CUT_BITS + 1
            memset(line, GO_RIGHT, x)
            memset(line + x, GO_LEFT, CUT_BITS + 1 - x)


cdef inline bint find_turns(Lone* row, const Reader* reader) noexcept nogil:
    """False if a rule is unusable, or the subsets are too many or too few."""
    cdef const int32_t* rules = reader.rules
    cdef const uint8_t* by_rule = row.by_rule
    cdef uint8_t* turns = row.turns
    cdef uint8_t* turn = turns
    cdef uint32_t rule, last = row.n_rules + 1
    cdef Py_ssize_t i, n_nodes = reader.n_rules
    for i in range(n_nodes):
        turns[i] = by_rule[min(<uint32_t>rules[i] + 1, last)]
    for i in range(reader.n_subsets + 1):
        turn = <uint8_t*>memchr(turn, UNSETTLED, turns + n_nodes - turn)
        if turn == NULL or i == reader.n_subsets:
            return turn == NULL and i == reader.n_subsets
        rule = rules[turn - turns]
        if rule >= row.n_rules:
            break
        turn[0] = GO_RIGHT - has_bit(
            reader.subsets + SUBSET_BYTES * i, row.bins[32 * (rule >> COLUMN_SHIFT)]
        )
    return False


cdef inline int walk(const uint8_t* turns, int n_nodes) noexcept nogil:
    """The leaf that a shape's turns lead to, or -1 unless they make one whole tree."""
    cdef int i, leaf = 0, unfilled = 1, skipping = 0  # subtrees still to pass over
    cdef bint is_found = False
    for i in range(n_nodes):
        if not unfilled:
            return -1
        if turns[i] == AT_LEAF:
            is_found |= not skipping
            leaf += not is_found
            skipping -= 1
            unfilled -= 1
        else:
            skipping += skipping != 0 or turns[i] == GO_RIGHT
            unfilled += 1
    return -1 if unfilled else leaf


cdef inline uint64_t eight_bytes(const uint8_t* first) noexcept nogil:
    cdef uint64_t word
    memcpy(&word, first, 8)
    return word


cdef inline int find_leaf(Lone* row, const uint8_t* turns, int n_nodes) noexcept nogil:
    """What `walk` returns. A turn takes two bits and is not 0, so a pattern tells its length."""
    if n_nodes > PATTERN_NODES:
        return walk(turns, n_nodes)
    cdef const uint8_t* mask = row.masks + PATTERN_NODES - n_nodes
    cdef uint64_t pattern = eight_bytes(turns) & eight_bytes(mask)
    pattern += 4 * (eight_bytes(turns + 8) & eight_bytes(mask + 8))
    cdef uint64_t slot = pattern * 0x9E3779B97F4A7C15ULL >> (64 - PATTERN_BITS)
    if row.patterns[slot] != pattern:
        row.patterns[slot], row.leaves[slot] = pattern, walk(turns, n_nodes)
    return row.leaves[slot]


cdef inline bint sum_draws(
    Lone* row, const Reader* reader, const uint8_t[:, ::1] all_sizes, int64_t* sums
) noexcept nogil:
    """Each draw's sum of trees, for a `row` that starts as zeros. False if they are damaged."""
    cdef Py_ssize_t draw, t, k, n_changed, n_trees = all_sizes.shape[1]
    cdef Py_ssize_t node = 0, n_leaves = 0, n_values = reader.n_values
    cdef const int32_t* values = reader.values
    cdef const uint8_t* sizes
    cdef Place* places = row.places
    cdef uint32_t* changed = row.changed
    cdef int64_t total
    cdef int leaf, size
    memset(row.masks, 255, PATTERN_NODES)
    tabulate_turns(row)
    if not find_turns(row, reader):
        return False
    for draw in range(all_sizes.shape[0]):
        sizes, n_changed, total = &all_sizes[draw, 0], 0, 0
        for t in range(n_trees):
            changed[n_changed] = t
            n_changed += sizes[t] != 0
        for k in range(n_changed):
            t = changed[k]
            size = sizes[t]
            leaf = find_leaf(row, row.turns + node, size) if node + size <= reader.n_rules else -1
            if leaf < 0:
                return False
            node += size
            n_leaves += ((size + 1) >> 1) - <Py_ssize_t>places[t].n_leaves
            places[t].leaf, places[t].n_leaves = leaf, (size + 1) >> 1
        n_values -= n_leaves
        if n_values < 0 or (draw == 0 and n_changed < n_trees):
            return False
        for t in range(n_trees):
            total += values[places[t].leaf]
            values += places[t].n_leaves
        sums[draw] = total
    return node == reader.n_rules and n_values == 0
