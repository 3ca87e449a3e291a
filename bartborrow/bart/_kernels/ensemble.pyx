"""A sum of trees on some rows: its memory, its update and its stored draws.

Every model is made of these. It puts residuals before the trees, and takes back what they leave.
"""

from libc.stdint cimport int16_t, int32_t, uint8_t, uint32_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcpy, memset

from .backfit cimport choose_grid, update_tree
from .outcome cimport set_weights
from .prior cimport build_alias, grow_from_prior
from .residuals cimport clear_queue, measure, settle
from .rows cimport active_loops, unweighted_loops
from .rowsets cimport (
    SUBSET_BYTES,
    Column,
    Segment,
    count_units,
    end_word,
    free_spare_rows,
    new_rows,
    units_of,
    weight_of,
)
from .stored cimport write_tree
from .trees cimport MAX_LEAVES, Node, cut_back, has_rule_left, route_unseen_missing
from .usage cimport FAN

import numpy as np


# Left to choose, compilers keep calls in a tree's update, whose constant arguments are then lost.
cdef extern from *:
    """
    #if defined(__GNUC__) || defined(__clang__)
    #undef CYTHON_INLINE
    #define CYTHON_INLINE inline __attribute__((always_inline, unused))
    #endif
    """


cdef enum:
    MANY_WORDS = 128  # the bins of fewer rows stay in the cache, where prepared cuts gain nothing
    SETS_A_TREE = 8  # prepared cuts then cost a few sweeps' splits, and memory as the trees do


cdef void update_trees(Chain* chain, Tree* trees, int n_trees) noexcept nogil:
    """Update each tree in turn, from settled residuals to settled residuals."""
    cdef int t
    choose_grid(chain, trees.nodes[0].weight)
    for t in range(n_trees):
        update_tree(chain, trees + t)
    settle(&chain.data, &chain.residuals)


cdef void store_trees(Writer* writer, Data* data, Tree* trees, int n_trees) noexcept nogil:
    cdef int t
    for t in range(n_trees):
        if not write_tree(writer, data, trees + t):
            data.out_of_memory = True


cdef object take(Buffer* buffer, dtype):
    cdef uint8_t[::1] copy = np.empty(buffer.size, dtype=np.uint8)
    if buffer.size:
        memcpy(&copy[0], buffer.bytes, buffer.size)
    buffer.size = 0
    return np.asarray(copy).view(dtype)


cdef class ArrayOwner:
    """Keeps alive the arrays that a sampler's structs point into."""

    def __cinit__(self):
        self.arrays = []

    cdef void* hold(self, values, dtype, Py_ssize_t size) except NULL:
        """The address of `size` values that the chain only reads."""
        array = np.require(values, dtype, "CA")
        if array.size != size:
            raise ValueError(f"The sampler expected {size} values, and got {array.size}.")
        self.arrays.append(array)
        return <void*><size_t>array.ctypes.data

    cdef void* own(self, values, dtype, Py_ssize_t size) except NULL:
        """The address of the chain's own copy, which starts on a cache line."""
        block = np.empty(size * np.dtype(dtype).itemsize + 64, dtype=np.uint8)
        array = block[-block.ctypes.data % 64:][:block.size - 64].view(dtype)
        array[:] = values
        return self.hold(array, dtype, size)

    cdef double* reals(self, values, Py_ssize_t size) except NULL:
        return <double*>self.own(values, np.float64, size)


cdef class Ensemble(ArrayOwner):
    """Ensemble(rows, prior, n_trees, seed), for a `Rows` and a `Prior` of `bart/_chain.py`.

    Its owner, or a subclass, must call `set_residuals` and then `plant`.
    """

    def __cinit__(self, rows, prior, int n_trees, seed):
        memcpy(self.chain.rng.s, self.hold(seed, np.uint64, 4), 32)
        self.set_rows(rows)
        if self.chain.data.n_words >= MANY_WORDS:
            self.prepare_cuts(SETS_A_TREE * <Py_ssize_t>n_trees)
        self.set_prior(prior)

    def __dealloc__(self):
        cdef int t
        for t in range(self.n_trees):
            cut_back(&self.chain.data, self.trees + t, 1)
            free(self.trees[t].nodes[0].rows)
        clear_queue(&self.chain.data, &self.chain.residuals)
        free_spare_rows(&self.chain.data)
        free(self.chain.data.everyone)
        free(self.chain.data.segments)
        free(<void*>self.chain.data.columns)
        free(self.trees)
        free(self.writer.sizes.bytes)
        free(self.writer.rules.bytes)
        free(self.writer.subsets.bytes)
        free(self.writer.values.bytes)

    cdef set_rows(self, rows):
        cdef Data* data = &self.chain.data
        cdef Py_ssize_t i, n_slots = rows.bins.shape[1], end = 0
        cdef Column* columns
        cdef Segment* segment
        data.n_columns, data.n_words = len(rows.bins), n_slots >> 5
        data.loops = active_loops(data.n_words)
        data.bins = <uint8_t*>self.hold(rows.bins, np.uint8, 32 * data.n_words * data.n_columns)
        data.n_segments = len(rows.segments)
        data.columns = columns = <Column*>calloc(data.n_columns + 1, sizeof(Column))
        data.segments = <Segment*>calloc(data.n_segments, sizeof(Segment))
        data.everyone = new_rows(data)
        if columns == NULL or data.segments == NULL or data.everyone == NULL:
            raise MemoryError("Not enough memory for the sampler.")
        for i in range(data.n_columns):
            columns[i].size, columns[i].categorical, columns[i].has_missing = rows.columns[i]
            if not 0 < columns[i].size <= 255:
                raise ValueError("A column has no bins, or too many.")
        memset(data.everyone, 0, 4 * data.n_words)
        for s, (start, stop, group) in enumerate(rows.segments):
            if start % 32 or not end <= start <= stop <= n_slots:
                raise ValueError("The segments do not fit the rows.")
            segment, end = data.segments + <int>s, stop
            segment.start, segment.stop, segment.group = start, stop, group
            segment.scale = segment.factor = 1
            for i in range(segment.start, segment.stop):
                data.everyone[i >> 5] |= <uint32_t>1 << (i & 31)
        if data.n_segments < 1 or (rows.weights is None and data.n_segments > 1):
            raise ValueError("Rows are in one segment, or in several with weights.")

    cdef prepare_cuts(self, Py_ssize_t most_sets):
        """Find the rows at or below each cut, which a split reads in an eighth of their bins' size.

        That is for as many columns of numbers as `most_sets` allows, if no value is missing.
        """
        cdef Data* data = &self.chain.data
        cdef Column* column
        cdef Py_ssize_t j, cut, n_words = data.n_words
        for j in range(data.n_columns):
            column = <Column*>data.columns + j
            if column.categorical or column.has_missing or column.size > most_sets:
                continue
            most_sets -= column.size
            column.below = <uint32_t*>self.own(0, np.uint32, column.size * n_words)
            column.n_prepared = column.size
            for cut in range(column.size):
                data.loops.split_ordered(
                    data.bins + 32 * n_words * j,
                    cut,
                    False,
                    data.everyone,
                    column.below + cut * n_words,
                    n_words,
                )

    cdef set_prior(self, prior):
        cdef int depth, n_nodes, n_reached, n = self.chain.data.n_columns
        for depth in range(MAX_LEAVES + 1):
            split = prior.split_base * (1.0 + depth) ** -prior.split_power
            self.chain.prior.split[depth] = split
            self.chain.prior.odds[depth] = split / (1 - split)
        self.chain.prior.leaf_precision = prior.leaf_sd**-2
        self.chain.prior.fewest, self.chain.prior.n_columns = prior.min_samples_leaf, n
        self.chain.prior.probability = <double*>self.own(prior.split_probability, np.float64, n)
        self.chain.prior.keep = <double*>self.own(0, np.float64, n)
        self.chain.prior.alias = <int32_t*>self.own(0, np.int32, n)
        self.chain.prior.stack = <int32_t*>self.own(0, np.int32, n)
        build_alias(&self.chain.prior)
        self.chain.may_narrow = prior.may_narrow
        n_nodes, n_reached, self.chain.usage.n_levels = 1, FAN, 1
        while n_reached < n:
            n_nodes, n_reached = n_nodes + n_reached, FAN * n_reached
            self.chain.usage.n_levels += 1
        self.chain.usage.counts = <int32_t*>self.own(0, np.int32, n)
        self.chain.usage.before = <int32_t*>self.own(0, np.int32, FAN * n_nodes)
        self.chain.usage.pseudocount = 30

    cdef set_residuals(self, values, const double* weights):
        """Start from these residuals. `weights` is NULL if the rows are to stay unweighted."""
        cdef Chain* chain = &self.chain
        cdef Py_ssize_t n = 32 * chain.data.n_words
        chain.residuals.work.residuals = <int32_t*>self.own(values, np.int32, n)
        if weights != NULL:
            chain.data.units = <int32_t*>self.own(0, np.int32, n)
            chain.data.fractions = <float*>self.own(0, np.float32, n)
            chain.data.short_units = <int16_t*>self.own(0, np.int16, n)
            set_weights(&chain.data, weights)
            count_units(&chain.data, chain.data.everyone)
        elif chain.data.segments.start == 0 and end_word(chain.data.segments) == n >> 5:
            chain.data.loops = unweighted_loops(chain.data.n_words)
        chain.residuals.shorts = <int16_t*>self.own(0, np.int16, n)
        chain.residuals.work.short_weights = chain.data.short_units
        chain.residuals.work.weights = chain.data.fractions
        chain.residuals.work.update_rows = chain.residuals.update_rows
        chain.residuals.work.deltas = chain.residuals.deltas
        # The first leaf's sum is what the others leave of the total, so a pass skips it.
        chain.residuals.work.sum_rows = chain.residuals.sum_rows + 1
        chain.residuals.work.sums = chain.residuals.sums + 1
        measure(&chain.data, &chain.residuals)

    cdef plant(self, int n_trees):
        """Start each tree as one leaf of zero."""
        cdef Data* data = &self.chain.data
        cdef Node* root
        cdef int s
        self.trees = <Tree*>malloc(n_trees * sizeof(Tree))
        while self.trees != NULL and self.n_trees < n_trees:
            root = self.trees[self.n_trees].nodes
            memset(root, 0, 3 * sizeof(Node))
            root.rows = new_rows(data)
            if root.rows == NULL:
                break
            memcpy(root.rows, data.everyone, 4 * data.n_words)
            for s in range(data.n_segments):
                root.count += data.segments[s].stop - data.segments[s].start
                if data.units != NULL:
                    units_of(data, root.rows)[s] = units_of(data, data.everyone)[s]
            root.weight = root.count if data.units == NULL else weight_of(data, root.rows)
            root.can_split = has_rule_left(data, root, 0)
            self.trees[self.n_trees].n_nodes = 1
            cut_back(data, self.trees + self.n_trees, self.chain.prior.fewest)
            self.n_trees += 1
        if self.n_trees < n_trees:
            raise MemoryError("Not enough memory for the sampler's trees.")

    cdef check(self):
        if self.chain.data.out_of_memory:
            raise MemoryError("The sampler ran out of memory. Use fewer trees, draws or rows.")
        if self.chain.residuals.overflow:
            raise OverflowError(
                "The trees' values left the sampler's range, which is over 100 times that of the "
                "outcome. Raise k, lower source_scale, or give the rows less extreme weights."
            )

    def store_prior_trees(self, Py_ssize_t n_shapes):
        """Store shapes drawn from the prior. It replaces the first tree, so no sweep may follow.

        Where over 98% of trees are rejected it stores fewer; if all are, one lone leaf.
        """
        cdef Chain* chain = &self.chain
        cdef Node* node
        cdef Py_ssize_t attempts = 50 * n_shapes, n_stored = 0
        cdef int k
        with nogil:
            while n_stored < n_shapes and attempts > 0:
                attempts -= 1
                if not grow_from_prior(&chain.data, &chain.prior, &chain.rng, self.trees) and (
                    attempts or n_stored
                ):
                    continue
                n_stored += 1
                for k in range(self.trees.n_leaves - 1):
                    node = self.trees.nodes + self.trees.picks[k].split
                    route_unseen_missing(&chain.data, &chain.rng, node, node[1].count)
                if not write_tree(&self.writer, &chain.data, self.trees):
                    chain.data.out_of_memory = True
        self.check()

    def take_stored(self):
        """The sizes, rules, subsets and values stored since the last call."""
        return (
            take(&self.writer.sizes, np.uint8).reshape(-1, self.n_trees),
            take(&self.writer.rules, np.int32),
            take(&self.writer.subsets, np.uint8).reshape(-1, SUBSET_BYTES),
            take(&self.writer.values, np.int32),
        )
