"""One BART chain. Outcomes, leaf values and variances are all in fixed-point steps."""

from libc.math cimport sqrt
from libc.stdint cimport int32_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy

from .backfit cimport Chain
from .ensemble cimport Ensemble, store_trees, take, update_trees
from .groups cimport set_groups
from .linear cimport set_linear
from .outcome cimport Noise, Probit, apply_variances, draw_latents, draw_variances
from .prior cimport Sparsity, build_alias, draw_split_probabilities
from .residuals cimport queue, settle
from .rowsets cimport SUBSET_BYTES, subset_of
from .shrinkage cimport Horseshoe, write_precisions
from .stored cimport (
    CATEGORICAL_BIT,
    COLUMN_SHIFT,
    CUT_BITS,
    MISSING_LEFT_BIT,
    Buffer,
    Reader,
    extend,
    open_reader,
    read_shape,
    read_values,
)
from .terms cimport Terms, apply_terms, draw_terms, sum_grams
from .trees cimport LEAF, MAX_LEAVES, Node, Tree, bud, graft
from .trend cimport Trend, apply_trend, draw_trend
from .usage cimport count_split

import numpy as np

MOST_LEAVES = MAX_LEAVES
TREE_BYTES = sizeof(Tree)

DAMAGED = "The stored state of a chain is damaged. Fit again without warm_start."


cdef class Sampler(Ensemble):
    """Sampler(rows, prior, n_trees, seed), for a `Rows` and a `Prior` of `bart/_chain.py`."""

    cdef Noise noise
    cdef Probit probit
    cdef Sparsity sparsity
    cdef Terms terms
    cdef Trend trend
    cdef Buffer term_draws, trend_draws

    def __cinit__(self, rows, prior, int n_trees, seed):
        if prior.sparse is not None:
            self.set_sparsity(prior)
        self.set_outcome(rows, prior)
        if prior.terms is not None:
            self.set_terms(rows, prior.terms)
        if prior.trend is not None:
            self.set_trend(rows, prior.trend)
        self.plant(n_trees)

    def __dealloc__(self):
        free(self.term_draws.bytes)
        free(self.trend_draws.bytes)

    cdef set_sparsity(self, prior):
        cdef Sparsity* sparsity = &self.sparsity
        cdef int n = self.chain.data.n_columns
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
        if rows.weights is not None:
            weights = <double*>self.hold(rows.weights, np.float64, n)
            if prior.noise is None:
                self.probit.weights = weights
                self.probit.fractional = np.any(rows.weights % 1)
                weights = self.probit.copies = <double*>self.own(
                    np.ceil(rows.weights), np.float64, n
                )
        self.set_residuals(0 if prior.noise is None else rows.outcome, weights)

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

    cdef set_trend(self, rows, prior):
        cdef Trend* trend = &self.trend
        cdef Py_ssize_t n = 32 * self.chain.data.n_words
        if len(prior.slopes) != (len(rows.linear) > 0):
            raise ValueError("A linear part has one prior on its slopes.")
        set_groups(self, &trend.groups, [rows.segments[-1, 1]], prior.intercept_sd)
        set_linear(self, &trend.groups, &trend.linear, rows.linear, prior.slopes)
        trend.groups.weights_vary = self.chain.data.units != NULL
        trend.fitted, trend.terms = <int32_t*>self.own(0, np.int32, n), self.terms.fitted
        trend.outcome = self.probit.latent
        if self.noise.n_groups:
            trend.outcome = <int32_t*>self.hold(rows.outcome, np.int32, n)
        trend.leaf_scale, trend.least_leaf_sd, trend.most_leaf_sd = prior.leaf_sd or (0, 0, 0)

    cdef void sweep(self, bint learns) noexcept nogil:
        """One Gibbs sweep."""
        cdef Chain* chain = &self.chain
        if self.noise.n_groups:
            apply_variances(chain, &self.noise, self.trees, self.n_trees)
        else:
            draw_latents(chain, &self.probit, self.trees, self.n_trees)
        # Before the trees, which would be slow to give up a trend that they had once taken on.
        if self.trend.groups.n_groups:
            draw_trend(
                chain,
                &self.trend,
                self.trees,
                self.n_trees,
                self.probit.fractional or self.noise.n_groups > 1,
                learns,
            )
        update_trees(chain, self.trees, self.n_trees)
        if self.terms.n_sources:
            if self.probit.fractional:
                sum_grams(&chain.data, &self.terms)
            draw_terms(chain, &self.noise, &self.terms)
        draw_variances(chain, &self.noise)
        if learns and self.sparsity.n_columns:
            draw_split_probabilities(
                &chain.prior, &self.sparsity, &chain.rng, self.trees, self.n_trees
            )

    cdef void store_terms(self) noexcept nogil:
        cdef Py_ssize_t size = self.terms.n_sources * self.terms.width * sizeof(double)
        cdef void* end = extend(&self.term_draws, size, size)
        if end == NULL:
            self.chain.data.out_of_memory = True
        else:
            memcpy(end, self.terms.beta, size)

    cdef void store_trend(self) noexcept nogil:
        cdef Py_ssize_t size = (2 + self.trend.linear.n_columns) * sizeof(double)
        cdef double* end = <double*>extend(&self.trend_draws, size, size)
        if end == NULL:
            self.chain.data.out_of_memory = True
        else:
            end[0] = 1 / sqrt(self.chain.prior.leaf_precision)
            end[1] = self.trend.groups.each.intercept
            memcpy(end + 2, self.trend.linear.slopes, size - 2 * sizeof(double))

    cdef list trend_state(self):
        """Its numbers: first those that are positive, then the intercept and the slopes."""
        if not self.trend.groups.n_groups:
            return []
        cdef Py_ssize_t j, n = self.trend.linear.n_columns
        cdef Horseshoe* horseshoe = self.trend.linear.horseshoes
        return [
            self.chain.prior.leaf_precision,
            horseshoe.variance if n else 1.0,
            *[horseshoe.local[j] for j in range(n)],
            self.trend.groups.each.intercept,
            *[self.trend.linear.slopes[j] for j in range(n)],
        ]

    cdef restore_trend(self, const double[::1] state):
        cdef Py_ssize_t j, n = self.trend.linear.n_columns
        cdef Horseshoe* horseshoe = self.trend.linear.horseshoes
        if np.min(state[:2 + n]) <= 0:
            raise ValueError(DAMAGED)
        self.chain.prior.leaf_precision, self.trend.groups.each.intercept = state[0], state[2 + n]
        for j in range(n):
            horseshoe.local[j], self.trend.linear.slopes[j] = state[2 + j], state[3 + n + j]
        if n:
            horseshoe.variance = state[1]
            write_precisions(horseshoe)
        apply_trend(&self.chain, &self.trend)

    def run(self, Py_ssize_t n_sweeps, moves, Py_ssize_t first_kept=-1, int thin=1):
        """Sweep. Stores sweep `first_kept` and every `thin`-th after, and returns the variances."""
        cdef bint learns
        self.chain.move.birth_share, self.chain.move.shift_share, learns = moves
        cdef Py_ssize_t i, group, n_kept = 0
        cdef double[:, ::1] variances = np.empty((n_sweeps, self.noise.n_groups))
        with nogil:
            for i in range(n_sweeps):
                self.sweep(learns)
                if i == first_kept:
                    first_kept += thin
                    store_trees(&self.writer, &self.chain.data, self.trees, self.n_trees)
                    if self.terms.n_sources:
                        self.store_terms()
                    if self.trend.groups.n_groups:
                        self.store_trend()
                    for group in range(self.noise.n_groups):
                        variances[n_kept, group] = self.noise.variance[group]
                    n_kept += 1
        self.check()
        return np.asarray(variances)[:n_kept]

    def take_terms(self):
        """The terms' coefficients stored since the last call, one draw after another."""
        return take(&self.term_draws, np.float64)

    def take_trend(self):
        """Each draw's leaf SD, intercept and slopes stored since the last call, all in steps."""
        return take(&self.trend_draws, np.float64)

    def state(self):
        """All that `restore` needs: the trees, the generator, and the other parameters."""
        cdef int t
        for t in range(self.n_trees):
            self.trees[t].changed = True
        store_trees(&self.writer, &self.chain.data, self.trees, self.n_trees)
        self.check()
        parameters = [self.sparsity.concentration]
        parameters += [self.noise.variance[t] for t in range(self.noise.n_groups)]
        parameters += [self.chain.prior.probability[t] for t in range(self.chain.data.n_columns)]
        parameters += [self.terms.beta[t] for t in range(self.terms.n_sources * self.terms.width)]
        parameters += self.trend_state()
        return self.take_stored(), np.array(self.chain.rng.s, np.uint64), np.array(parameters)

    def restore(self, forest, const uint64_t[::1] generator, const double[::1] parameters):
        """Take up, in a new sampler on the same rows, where `state` was called."""
        cdef Reader reader
        cdef const uint8_t[:, ::1] sizes = forest[0]
        cdef int t, n_groups = self.noise.n_groups
        cdef Py_ssize_t first_term = 1 + n_groups + self.chain.data.n_columns
        cdef Py_ssize_t end_of_terms = first_term + self.terms.n_sources * self.terms.width
        open_reader(&reader, forest[1], forest[2], forest[3])
        if (
            (sizes.shape[0], sizes.shape[1], len(generator)) != (1, self.n_trees, 4)
            or len(parameters) != end_of_terms + len(self.trend_state())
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
            for t in range(end_of_terms - first_term):
                self.terms.beta[t] = parameters[first_term + t]
            apply_terms(&self.chain, &self.terms)
        if self.trend.groups.n_groups:
            self.restore_trend(parameters[end_of_terms:])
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
