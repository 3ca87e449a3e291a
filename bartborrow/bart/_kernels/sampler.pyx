"""One BART chain. Outcomes, leaf values and variances are all in fixed-point steps."""

from libc.stdint cimport int16_t, int32_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcpy, memset

from .backfit cimport Chain, choose_grid, update_tree
from .outcome cimport (
    Noise,
    Probit,
    apply_variances,
    draw_latents,
    draw_variances,
    set_weights,
)
from .prior cimport Sparsity, build_alias, draw_split_probabilities, grow_from_prior
from .residuals cimport clear_queue, measure, queue, settle
from .rows cimport active_loops
from .rowsets cimport (
    SUBSET_BYTES,
    Column,
    Data,
    Segment,
    count_units,
    free_spare_rows,
    new_rows,
    subset_of,
    units_of,
    weight_of,
)
from .stored cimport (
    CATEGORICAL_BIT,
    COLUMN_SHIFT,
    CUT_BITS,
    MISSING_LEFT_BIT,
    Buffer,
    Reader,
    Writer,
    extend,
    open_reader,
    read_shape,
    read_values,
    write_tree,
)
from .terms cimport Terms, apply_terms, draw_terms, sum_grams
from .trees cimport (
    LEAF,
    MAX_LEAVES,
    Node,
    Tree,
    bud,
    cut_back,
    graft,
    has_rule_left,
    route_unseen_missing,
)
from .usage cimport count_split

import numpy as np

MOST_LEAVES = MAX_LEAVES
TREE_BYTES = sizeof(Tree)

DAMAGED = "The stored state of a chain is damaged. Fit again without warm_start."


cdef object take(Buffer* buffer, dtype):
    cdef uint8_t[::1] copy = np.empty(buffer.size, dtype=np.uint8)
    if buffer.size:
        memcpy(&copy[0], buffer.bytes, buffer.size)
    buffer.size = 0
    return np.asarray(copy).view(dtype)


cdef class Sampler:
    """Sampler(rows, prior, n_trees, seed), for a `Rows` and a `Prior` of `bart/_chain.py`."""

    cdef Chain chain
    cdef Noise noise
    cdef Probit probit
    cdef Sparsity sparsity
    cdef Terms terms
    cdef Writer writer
    cdef Buffer term_draws
    cdef Tree* trees
    cdef int n_trees
    cdef list arrays  # keeps alive what the structs point into

    def __cinit__(self, rows, prior, int n_trees, seed):
        self.arrays = []
        memcpy(self.chain.rng.s, self.hold(seed, np.uint64, 4), 32)
        self.set_rows(rows)
        self.set_prior(prior)
        self.set_outcome(rows, prior)
        if prior.terms is not None:
            self.set_terms(rows, prior.terms)
        self.plant(n_trees)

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
        free(self.term_draws.bytes)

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
        if rows.weights is None and data.n_segments != 1:
            raise ValueError("Rows in several segments need weights.")

    cdef set_prior(self, prior):
        cdef int depth, n = self.chain.data.n_columns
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
        self.chain.usage.size = 1 << int(max(n - 1, 0)).bit_length()
        self.chain.usage.counts = <int32_t*>self.own(0, np.int32, n)
        self.chain.usage.partial = <int32_t*>self.own(0, np.int32, self.chain.usage.size + 1)
        self.chain.usage.pseudocount = 30
        if prior.sparse is None:
            return
        cdef Sparsity* sparsity = &self.sparsity
        sparsity.n_columns, sparsity.n_grid = min(len(prior.sparse.base), n), len(prior.sparse.grid)
        sparsity.share = prior.split_probability[:sparsity.n_columns].sum()
        sparsity.concentration = prior.sparse.grid[sparsity.n_grid // 2]
        sparsity.base = <double*>self.hold(prior.sparse.base, np.float64, sparsity.n_columns)
        sparsity.grid = <double*>self.hold(prior.sparse.grid, np.float64, sparsity.n_grid)
        sparsity.log_norm = <double*>self.hold(prior.sparse.log_norm, np.float64, sparsity.n_grid)
        sparsity.mass = <double*>self.own(0, np.float64, sparsity.n_grid)

    cdef set_outcome(self, rows, prior):
        cdef Chain* chain = &self.chain
        cdef Py_ssize_t n = 32 * chain.data.n_words
        cdef double* weights = NULL
        if prior.noise is None:
            self.probit.events = <uint8_t*>self.hold(rows.outcome, np.uint8, n)
            self.probit.latent = <int32_t*>self.own(0, np.int32, n)
            self.probit.intercept, self.probit.step = prior.intercept, prior.step
            chain.precision = prior.step**2
            chain.residuals.work.residuals = <int32_t*>self.own(0, np.int32, n)
        else:
            self.noise.n_groups, self.noise.df = len(prior.noise.scale), prior.noise.df
            if not all(0 <= group < len(prior.noise.scale) for group in rows.segments[:, 2]):
                raise ValueError("A segment has no error variance.")
            self.noise.prior_scale = <double*>self.hold(
                prior.noise.scale, np.float64, self.noise.n_groups
            )
            self.noise.variance = <double*>self.own(
                prior.noise.start, np.float64, self.noise.n_groups
            )
            chain.residuals.work.residuals = <int32_t*>self.own(rows.outcome, np.int32, n)
        if rows.weights is not None:
            weights = <double*>self.hold(rows.weights, np.float64, n)
            if prior.noise is None:
                self.probit.weights = weights
                self.probit.fractional = np.any(rows.weights % 1)
                weights = self.probit.copies = <double*>self.own(
                    np.ceil(rows.weights), np.float64, n
                )
            chain.data.units = <int32_t*>self.own(0, np.int32, n)
            chain.data.fractions = <float*>self.own(0, np.float32, n)
            chain.data.short_units = <int16_t*>self.own(0, np.int16, n)
            set_weights(&chain.data, weights)
            count_units(&chain.data, chain.data.everyone)
        chain.residuals.shorts = <int16_t*>self.own(0, np.int16, n)
        chain.residuals.work.short_weights = chain.data.short_units
        chain.residuals.work.weights = chain.data.fractions
        chain.residuals.work.update_rows = chain.residuals.update_rows
        chain.residuals.work.deltas = chain.residuals.deltas
        # The first leaf's sum is what the others leave of the total, so a pass skips it.
        chain.residuals.work.sum_rows = chain.residuals.sum_rows + 1
        chain.residuals.work.sums = chain.residuals.sums + 1
        measure(&chain.data, &chain.residuals)

    cdef set_terms(self, rows, prior):
        cdef Terms* terms = &self.terms
        cdef Py_ssize_t n = 32 * self.chain.data.n_words
        cdef Py_ssize_t n_sources = len(prior.shares), width = rows.design.shape[1]
        if not 0 <= rows.source.min() <= rows.source.max() < n_sources:
            raise ValueError("A row's source has no terms.")
        if self.noise.n_groups not in (0, 1, n_sources):
            raise ValueError("With terms, the error variance is common or one for each source.")
        terms.n_sources, terms.width, terms.scale = n_sources, width, prior.scale
        terms.shares = <double*>self.hold(prior.shares, np.float64, n_sources)
        terms.centred = np.any(prior.shares)
        terms.design = <double*>self.hold(rows.design, np.float64, n * width)
        terms.source = <int32_t*>self.hold(rows.source, np.int32, n)
        terms.beta = <double*>self.own(0, np.float64, n_sources * width)
        terms.fitted = <int32_t*>self.own(0, np.int32, n)
        terms.grams = <double*>self.own(0, np.float64, (n_sources + 1) * width * width)
        terms.scores = <double*>self.own(0, np.float64, (n_sources + 1) * width)
        terms.factor = <double*>self.own(0, np.float64, width * width)
        terms.vectors = <double*>self.own(0, np.float64, 3 * width)
        sum_grams(&self.chain.data, terms)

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

    cdef void sweep(self, bint sparse) noexcept nogil:
        """One Gibbs sweep."""
        cdef Chain* chain = &self.chain
        cdef int t
        if self.noise.n_groups:
            apply_variances(chain, &self.noise, self.trees, self.n_trees)
        else:
            draw_latents(chain, &self.probit, self.trees, self.n_trees)
        choose_grid(chain, self.trees.nodes[0].weight)
        for t in range(self.n_trees):
            update_tree(chain, self.trees + t)
        settle(&chain.data, &chain.residuals)
        if self.terms.n_sources:
            if self.probit.fractional:
                sum_grams(&chain.data, &self.terms)
            draw_terms(chain, &self.noise, &self.terms)
        draw_variances(chain, &self.noise)
        if sparse and self.sparsity.n_columns:
            draw_split_probabilities(
                &chain.prior, &self.sparsity, &chain.rng, self.trees, self.n_trees
            )

    cdef void store(self) noexcept nogil:
        cdef int t
        for t in range(self.n_trees):
            if not write_tree(&self.writer, &self.chain.data, self.trees + t):
                self.chain.data.out_of_memory = True

    cdef void store_terms(self) noexcept nogil:
        cdef Py_ssize_t size = self.terms.n_sources * self.terms.width * sizeof(double)
        cdef void* end = extend(&self.term_draws, size, size)
        if end == NULL:
            self.chain.data.out_of_memory = True
        else:
            memcpy(end, self.terms.beta, size)

    cdef check(self):
        if self.chain.data.out_of_memory:
            raise MemoryError("The sampler ran out of memory. Use fewer trees, draws or rows.")
        if self.chain.residuals.overflow:
            raise OverflowError(
                "The trees' values left the sampler's range, which is over 100 times that of the "
                "outcome. Raise k, lower source_scale, or give the rows less extreme weights."
            )

    def run(self, Py_ssize_t n_sweeps, moves, Py_ssize_t first_kept=-1, int thin=1):
        """Sweep. Stores sweep `first_kept` and every `thin`-th after, and returns the variances."""
        cdef bint sparse
        self.chain.move.birth_share, self.chain.move.shift_share, sparse = moves
        cdef Py_ssize_t i, group, n_kept = 0
        cdef double[:, ::1] variances = np.empty((n_sweeps, self.noise.n_groups))
        with nogil:
            for i in range(n_sweeps):
                self.sweep(sparse)
                if i == first_kept:
                    first_kept += thin
                    self.store()
                    if self.terms.n_sources:
                        self.store_terms()
                    for group in range(self.noise.n_groups):
                        variances[n_kept, group] = self.noise.variance[group]
                    n_kept += 1
        self.check()
        return np.asarray(variances)[:n_kept]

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

    def take_terms(self):
        """The terms' coefficients stored since the last call, one draw after another."""
        return take(&self.term_draws, np.float64)

    def state(self):
        """All that `restore` needs: the trees, the generator, and the other parameters."""
        cdef int t
        for t in range(self.n_trees):
            self.trees[t].changed = True
        self.store()
        self.check()
        parameters = [self.sparsity.concentration]
        parameters += [self.noise.variance[t] for t in range(self.noise.n_groups)]
        parameters += [self.chain.prior.probability[t] for t in range(self.chain.data.n_columns)]
        parameters += [self.terms.beta[t] for t in range(self.terms.n_sources * self.terms.width)]
        return self.take_stored(), np.array(self.chain.rng.s, np.uint64), np.array(parameters)

    def restore(self, forest, const uint64_t[::1] generator, const double[::1] parameters):
        """Take up, in a new sampler on the same rows, where `state` was called."""
        cdef Reader reader
        cdef const uint8_t[:, ::1] sizes = forest[0]
        cdef int t, n_groups = self.noise.n_groups
        cdef Py_ssize_t first_term = 1 + n_groups + self.chain.data.n_columns
        open_reader(&reader, forest[1], forest[2], forest[3])
        if (
            (sizes.shape[0], sizes.shape[1], len(generator)) != (1, self.n_trees, 4)
            or len(parameters) != first_term + self.terms.n_sources * self.terms.width
            or not np.any(generator)
            or not np.all(np.isfinite(parameters))
            or np.min(parameters[:first_term]) < 0
        ):
            raise ValueError(DAMAGED)
        memcpy(self.chain.rng.s, &generator[0], 32)
        self.sparsity.concentration = parameters[0]
        for t in range(n_groups):
            self.noise.variance[t] = parameters[1 + t]
        for t in range(self.chain.data.n_columns):
            self.chain.prior.probability[t] = parameters[1 + n_groups + t]
        build_alias(&self.chain.prior)
        for t in range(self.n_trees):
            if not self.regrow(self.trees + t, &reader, sizes[0, t]):
                self.check()
                raise ValueError(DAMAGED)
        if self.terms.n_sources:
            for t in range(len(parameters) - first_term):
                self.terms.beta[t] = parameters[first_term + t]
            apply_terms(&self.chain, &self.terms)
        self.check()

    cdef bint regrow(self, Tree* tree, Reader* reader, int n_nodes) noexcept nogil:
        cdef Chain* chain = &self.chain
        cdef const uint8_t* subset
        cdef const int32_t* rules = read_shape(reader, n_nodes, chain.data.n_columns, &subset)
        cdef const int32_t* values = read_values(reader, (n_nodes + 1) >> 1)
        cdef Node* node
        cdef int i
        if rules == NULL or values == NULL:
            return False
        for i in range(n_nodes):
            node = tree.nodes + i
            if rules[i] == LEAF:
                node.value = values[node.first_leaf]
                chain.value_bits |= <uint32_t>node.value
                queue(&chain.residuals, node, -<long long>node.value)
                continue
            node.column, node.cut = rules[i] >> COLUMN_SHIFT, rules[i] & CUT_BITS
            node.missing_left = rules[i] & MISSING_LEFT_BIT != 0
            if (rules[i] & CATEGORICAL_BIT != 0) != chain.data.columns[node.column].categorical:
                return False
            if rules[i] & CATEGORICAL_BIT:
                memcpy(subset_of(&chain.data, node.rows), subset, SUBSET_BYTES)
                subset += SUBSET_BYTES
            if not bud(&chain.data, tree, i, chain.prior.fewest):
                return False
            graft(&chain.data, tree, i, chain.prior.fewest)
            count_split(&chain.usage, node.column, 1)
        settle(&chain.data, &chain.residuals)
        return True
