"""Evaluates stored forests. Rows are sorted into a tree's leaves only when its shape changes.

A hazard is wanted for every row in each interval of time. A leaf then holds some rows during a span
of intervals, so it is added where the span starts and taken away where it ends, however long it is.
"""

from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memcpy, memset

from .lone cimport PATTERN_NODES, Lone, Place, sum_draws
from .rows cimport Pass, RowLoops, active_loops
from .rowsets cimport SUBSET_BYTES
from .stored cimport (
    CATEGORICAL_BIT,
    COLUMN_SHIFT,
    CUT_BITS,
    MISSING_LEFT_BIT,
    Reader,
    all_read,
    open_reader,
    read_shape,
    read_values,
    split_rows,
)
from .trees cimport LEAF, MAX_LEAVES

import numpy as np

RULE_LAYOUT = LEAF, CUT_BITS, MISSING_LEFT_BIT, CATEGORICAL_BIT, COLUMN_SHIFT


cdef enum:
    QUEUE = 256  # leaves that are added to the rows in one pass
    LOOK_UPS = 256  # whose places in a table are found together, in a loop that vectorises


cdef enum Status:
    DONE
    DAMAGED
    NO_MEMORY


# A set of rows has its span in the two words that follow it.
cdef enum:
    START, STOP, SPAN_WORDS


cdef struct Shape:
    int n_leaves
    int capacity
    uint32_t* rows  # one set of rows for each leaf


# What is added to the rows' sums at the start of one interval.
cdef struct Change:
    Pass work
    const uint32_t* rows[QUEUE]
    int32_t deltas[QUEUE]


cdef struct Block:
    const RowLoops* loops
    const uint8_t* bins
    int n_columns
    Py_ssize_t n_rows, n_words
    uint32_t* waiting  # a stack of row sets, for right children not yet reached
    int time_column
    uint32_t n_intervals
    uint32_t n_before[CUT_BITS + 1]  # the intervals that go left of each cut on time
    Change* changes


cdef bint sort_rows(
    Block* block, Shape* shape, const int32_t* rules, const uint8_t* subset, int n_nodes
) noexcept nogil:
    """Find the rows and the span of each leaf. False if memory ran out."""
    cdef Py_ssize_t n_words = block.n_words, size = n_words + SPAN_WORDS
    cdef uint32_t* grown
    cdef uint32_t* rows = block.waiting  # the current node's, on top of the stack
    cdef uint32_t* leaf
    cdef uint32_t* left
    cdef uint32_t edge
    cdef int i
    if shape.n_leaves > shape.capacity:
        grown = <uint32_t*>realloc(shape.rows, 4 * size * (shape.n_leaves + 1))
        if grown == NULL:
            return False
        shape.rows, shape.capacity = grown, shape.n_leaves + 1
    leaf = shape.rows
    memset(rows, 255, 4 * n_words)
    rows[n_words + START], rows[n_words + STOP] = 0, block.n_intervals
    for i in range(n_nodes):
        if rules[i] == LEAF:
            memcpy(leaf, rows, 4 * size)
            leaf += size
            if i + 1 < n_nodes:
                rows -= size
            continue
        left = rows + size
        if rules[i] >> COLUMN_SHIFT == block.time_column:
            edge = block.n_before[rules[i] & CUT_BITS]
            memcpy(left, rows, 4 * size)
            left[n_words + STOP] = min(left[n_words + STOP], edge)
            rows[n_words + START] = max(rows[n_words + START], edge)
        else:
            split_rows(block.loops, block.bins, rules[i], subset, rows, left, n_words)
            block.loops.complement(rows, left, rows, n_words)
            memcpy(left + n_words, rows + n_words, 4 * SPAN_WORDS)
        if rules[i] & CATEGORICAL_BIT:
            subset += SUBSET_BYTES
        rows = left
    return True


cdef inline void apply_change(const Block* block, Change* change) noexcept nogil:
    block.loops.run_pass(&change.work, 0, block.n_words)
    change.work.n_updates = 0


cdef inline void add_from(
    const Block* block, uint32_t interval, const uint32_t* rows, uint32_t delta
) noexcept nogil:
    """Add delta to the rows' sums, in this interval and all that follow."""
    cdef Change* change = block.changes + interval
    change.rows[change.work.n_updates], change.deltas[change.work.n_updates] = rows, <int32_t>delta
    change.work.n_updates += 1
    if change.work.n_updates == QUEUE:
        apply_change(block, change)


cdef inline void add_leaf(const Block* block, const uint32_t* rows, uint32_t delta) noexcept nogil:
    cdef const uint32_t* span = rows + block.n_words
    if span[START] < span[STOP]:
        add_from(block, span[START], rows, delta)
        if span[STOP] < block.n_intervals:
            add_from(block, span[STOP], rows, -delta)


cdef Status add_trees(
    Block* block, Reader* reader, Shape* shapes, const uint8_t[::1] sizes, uint32_t* shared
) noexcept nogil:
    """Queue one draw's changes. Every row's sum starts from `shared`, and is modulo 2**32."""
    cdef const int32_t* rules
    cdef const int32_t* values
    cdef const uint8_t* subsets
    cdef Shape* shape
    cdef Py_ssize_t t, size = block.n_words + SPAN_WORDS
    cdef int k
    cdef uint32_t total = 0
    for t in range(sizes.shape[0]):
        shape = shapes + t
        if sizes[t]:
            rules = read_shape(reader, sizes[t], block.n_columns, &subsets)
            if rules == NULL:
                return DAMAGED
            shape.n_leaves = (sizes[t] + 1) >> 1
            if not sort_rows(block, shape, rules, subsets, sizes[t]):
                return NO_MEMORY
        values = read_values(reader, shape.n_leaves)
        if values == NULL:
            return DAMAGED
        total += <uint32_t>values[0]
        for k in range(1, shape.n_leaves):
            add_leaf(block, shape.rows + k * size, <uint32_t>values[k] - <uint32_t>values[0])
    shared[0] = total
    return DONE


cdef void write_draw(
    const Block* block, uint32_t* sums, uint32_t shared, double step, double offset, double* out
) noexcept nogil:
    """Apply each interval's change in turn, and leave it empty for the next draw."""
    cdef Py_ssize_t i, j
    cdef int32_t* change
    for i in range(block.n_rows):
        sums[i] = shared
    for j in range(block.n_intervals):
        apply_change(block, block.changes + j)
        change = block.changes[j].work.residuals
        for i in range(block.n_rows):
            sums[i] += <uint32_t>change[i]
            out[i] = <int32_t>sums[i] * step + offset
        out += block.n_rows
        memset(change, 0, 128 * block.n_words)


cdef class Evaluator:
    """Evaluator(forest, bins, n_rows, n_intervals=1, time_column=-1, time_cuts=())

    It goes once through a forest's draws. `bins` has one line for each column, padded to a multiple
    of 32 rows. In place of the time column's line, each row takes every interval's number in turn.
    The forest is checked as it is read, so no content of its arrays leads outside them.
    """

    cdef Block block
    cdef Reader reader
    cdef Shape* shapes
    cdef Py_ssize_t n_trees, n_read
    cdef object forest
    cdef const uint8_t[:, ::1] sizes, bins
    cdef uint32_t[::1] waiting
    cdef int32_t[:, ::1] sums  # each interval's change, and last the running sums

    def __cinit__(
        self,
        forest,
        const uint8_t[:, ::1] bins not None,
        Py_ssize_t n_rows,
        int n_intervals=1,
        int time_column=-1,
        time_cuts=(),
    ):
        cdef Block* block = &self.block
        cdef Change* change
        cdef Py_ssize_t j
        block.n_rows, block.n_words = n_rows, (n_rows + 31) >> 5
        if min(n_rows, n_intervals) < 1 or bins.shape[1] != 32 * block.n_words:
            raise ValueError("The rows and their bins do not fit together.")
        self.forest, self.sizes, self.bins = tuple(forest), forest[0], bins
        open_reader(&self.reader, forest[1], forest[2], forest[3])
        self.waiting = np.empty((MAX_LEAVES + 1) * (block.n_words + SPAN_WORDS), dtype=np.uint32)
        self.sums = np.zeros((n_intervals + 1, 32 * block.n_words), dtype=np.int32)
        self.shapes = <Shape*>calloc(self.sizes.shape[1] + 1, sizeof(Shape))
        block.changes = <Change*>calloc(n_intervals, sizeof(Change))
        if self.shapes == NULL or block.changes == NULL:
            raise MemoryError("Not enough memory to predict.")
        self.n_trees, block.waiting = self.sizes.shape[1], &self.waiting[0]
        block.loops = active_loops(block.n_words)
        block.bins, block.n_columns = &bins[0, 0], bins.shape[0]
        block.time_column, block.n_intervals = time_column, n_intervals
        for j, cut in enumerate(time_cuts[:CUT_BITS + 1]):
            block.n_before[j] = int(max(0, min(cut + 1, n_intervals)))
        for j in range(n_intervals):
            change = block.changes + j
            change.work.residuals = &self.sums[j, 0]
            change.work.update_rows, change.work.deltas = change.rows, change.deltas

    def __dealloc__(self):
        cdef Py_ssize_t t
        for t in range(self.n_trees):
            free(self.shapes[t].rows)
        free(self.shapes)
        free(self.block.changes)

    def write(self, double[:, :, :] out not None, double step=1, double offset=0):
        """Put the next draws of ``sum * step + offset`` in `out`: (draws, intervals, rows)."""
        cdef Block* block = &self.block
        cdef Status status = DONE
        cdef Py_ssize_t draw, n_draws = self.sizes.shape[0]
        cdef uint32_t* sums = <uint32_t*>&self.sums[block.n_intervals, 0]
        cdef uint32_t shared = 0
        if (
            out.shape[0] > n_draws - self.n_read
            or out.shape[1] != block.n_intervals
            or out.shape[2] != block.n_rows
            or not np.asarray(out)[:1].flags.c_contiguous
        ):
            raise ValueError("The rows, the forest and the result do not fit together.")
        with nogil:
            for draw in range(out.shape[0]):
                status = add_trees(
                    block, &self.reader, self.shapes, self.sizes[self.n_read], &shared
                )
                if status != DONE:
                    self.n_read = n_draws
                    break
                write_draw(block, sums, shared, step, offset, &out[draw, 0, 0])
                self.n_read += 1
        if status == NO_MEMORY:
            raise MemoryError("Not enough memory to predict.")
        if status == DAMAGED or (self.n_read == n_draws and not all_read(&self.reader)):
            raise ValueError("The stored trees are damaged. Fit the model again.")


def lone_sums(forest, const uint8_t[:, ::1] bins not None):
    """Each draw's sum of trees at the first of 32 rows. The forest is checked as it is read."""
    if bins.shape[1] != 32 or bins.shape[0] > 1 << (31 - COLUMN_SHIFT):
        raise ValueError("The rows and their bins do not fit together.")
    cdef const uint8_t[:, ::1] sizes = forest[0]
    cdef int64_t[::1] sums = np.empty(sizes.shape[0], dtype=np.int64)
    cdef Reader reader
    cdef Lone row
    cdef bint has_room, sound = False
    open_reader(&reader, forest[1], forest[2], forest[3])
    with nogil:
        memset(&row, 0, sizeof(Lone))
        row.bins, row.n_rules = &bins[0, 0], bins.shape[0] << COLUMN_SHIFT
        row.by_rule = <uint8_t*>calloc(row.n_rules + 2, 1)
        row.turns = <uint8_t*>calloc(reader.n_rules + PATTERN_NODES, 1)
        row.places = <Place*>calloc(sizes.shape[1] + 1, sizeof(Place))
        row.changed = <uint32_t*>calloc(sizes.shape[1] + 1, sizeof(uint32_t))
        has_room = row.by_rule and row.turns and row.places and row.changed
        if has_room:
            sound = sum_draws(&row, &reader, sizes, &sums[0])
        free(row.by_rule)
        free(row.turns)
        free(row.places)
        free(row.changed)
    if not has_room:
        raise MemoryError("Not enough memory to predict.")
    if not sound:
        raise ValueError("The stored trees are damaged. Fit the model again.")
    return np.asarray(sums)


def look_up(double[::1] values not None, const double[::1] table not None, double reach):
    """Replace each value by the nearest entry of a table that runs from -reach to reach."""
    if not (0 < len(table) < 2**31 and 1e-100 < reach < 1e100):
        raise ValueError("The table's length or reach is out of range.")
    cdef Py_ssize_t i, n, n_left = values.shape[0]
    cdef double value, middle = len(table) / 2.0, per_unit = (len(table) - 1) / (2 * reach)
    cdef double* run = &values[0]
    cdef int32_t entries[LOOK_UPS]
    with nogil:
        while n_left:
            n = min(n_left, <Py_ssize_t>LOOK_UPS)
            for i in range(n):
                value = run[i] if run[i] > -reach else -reach
                entries[i] = <int32_t>((value if value < reach else reach) * per_unit + middle)
            for i in range(n):
                run[i] = table[entries[i]]
            run += n
            n_left -= n


def add_linear(
    double[:, ::1] draws not None,
    const double[:, :] coefficients not None,
    const double[:, ::1] design not None,
):
    """Add ``coefficients @ design``. Unlike BLAS, it rounds a row alike in every batch."""
    cdef Py_ssize_t draw, j, n_rows = draws.shape[1]
    cdef const RowLoops* loops = active_loops(n_rows >> 5)
    if (
        coefficients.shape[0] != draws.shape[0]
        or coefficients.shape[1] != design.shape[0]
        or design.shape[1] != n_rows
    ):
        raise ValueError("The rows, the coefficients and the result do not fit together.")
    with nogil:
        for draw in range(draws.shape[0]):
            for j in range(design.shape[0]):
                loops.add_multiple(&draws[draw, 0], coefficients[draw, j], &design[j, 0], n_rows)
