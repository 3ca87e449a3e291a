# The prior on trees: where they split, and on which columns.

from libc.math cimport INFINITY, exp, log
from libc.stdint cimport int32_t, uint32_t, uint64_t

from .rng cimport Rng, log_gamma_variate, next_bits, uniform
from .rowsets cimport Data
from .trees cimport MAX_LEAVES, Node, Tree, bud, cut_back, draw_rule, graft


cdef struct Prior:
    double split[MAX_LEAVES + 1]  # the probability that a node at each depth splits
    double odds[MAX_LEAVES + 1]  # split / (1 - split)
    double leaf_precision  # 1 / tau^2
    int fewest  # rows in a leaf
    int n_columns
    double* probability  # of each column, in a split
    # Walker's alias table: column j is kept with probability keep[j], or else becomes alias[j].
    double* keep
    int32_t* alias
    int32_t* stack


# Linero's Dirichlet prior on the first `n_columns` columns. The rest keep their probabilities.
cdef struct Sparsity:
    int n_columns
    double share  # of the probability that these columns hold together
    const double* base  # their prior means, adding up to 1
    double concentration
    int n_grid
    const double* grid  # equally likely values of the concentration
    const double* log_norm  # the Dirichlet's log normalising constant at each
    double* mass  # room for the grid's posterior


cdef inline double stays_leaf(const Prior* prior, const Node* node) noexcept nogil:
    return 1 - node.can_split * prior.split[node.depth]


cdef inline int draw_column(const Prior* prior, Rng* rng) noexcept nogil:
    cdef uint64_t bits = next_bits(rng)
    cdef int j = <int>(((bits >> 32) * <uint32_t>prior.n_columns) >> 32)
    cdef int other = prior.alias[j]
    return j if <uint32_t>bits * (1.0 / 4294967296.0) < prior.keep[j] else other


cdef inline void build_alias(Prior* prior) noexcept nogil:
    # Columns below the mean stack up from the front, and those above it from the back.
    cdef int j, small, large, n = prior.n_columns, n_small = 0, first_large = n
    for j in range(n):
        prior.keep[j], prior.alias[j] = n * prior.probability[j], j
        if prior.keep[j] < 1:
            prior.stack[n_small] = j
            n_small += 1
        else:
            first_large -= 1
            prior.stack[first_large] = j
    while n_small > 0 and first_large < n:
        small, large = prior.stack[n_small - 1], prior.stack[first_large]
        prior.alias[small] = large
        prior.keep[large] -= 1 - prior.keep[small]
        if prior.keep[large] < 1:
            prior.stack[n_small - 1] = large
            first_large += 1
        else:
            n_small -= 1


cdef inline double exponentiate(double* values, int n) noexcept nogil:
    """Turn logarithms into probabilities, and return the logarithm of their former total."""
    cdef double largest = -INFINITY, total = 0
    cdef int j
    for j in range(n):
        largest = max(largest, values[j])
    for j in range(n):
        values[j] = exp(values[j] - largest)
        total += values[j]
    for j in range(n):
        values[j] /= total
    return largest + log(total)


cdef inline void draw_split_probabilities(
    Prior* prior, Sparsity* sparsity, Rng* rng, const Tree* trees, int n_trees
) noexcept nogil:
    """The columns' probabilities given the splits, then the concentration given those."""
    cdef double* values = prior.probability
    cdef double mean_log = 0, u
    cdef int t, j, k, n = sparsity.n_columns
    for j in range(n):
        values[j] = sparsity.concentration * sparsity.base[j]
    for t in range(n_trees):
        for k in range(trees[t].n_leaves - 1):
            j = trees[t].nodes[trees[t].picks[k].split].column
            if j < n:
                values[j] += 1
    for j in range(n):
        values[j] = log_gamma_variate(rng, values[j])
        mean_log += sparsity.base[j] * values[j]
    mean_log -= exponentiate(values, n)
    for j in range(n):
        values[j] *= sparsity.share
    build_alias(prior)

    for k in range(sparsity.n_grid):
        sparsity.mass[k] = sparsity.log_norm[k] + sparsity.grid[k] * mean_log
    exponentiate(sparsity.mass, sparsity.n_grid)
    u, k = uniform(rng), 0
    while k < sparsity.n_grid - 1 and u > sparsity.mass[k]:
        u -= sparsity.mass[k]
        k += 1
    sparsity.concentration = sparsity.grid[k]


cdef inline bint grow_from_prior(
    Data* data, const Prior* prior, Rng* rng, Tree* tree
) noexcept nogil:
    """One attempt at a tree from the prior. A leaf with too few rows rejects the whole tree."""
    cdef int i = 0
    cut_back(data, tree, prior.fewest)
    while i < tree.n_nodes:
        if uniform(rng) > stays_leaf(prior, tree.nodes + i):
            if not (
                tree.n_leaves < MAX_LEAVES
                and draw_rule(data, rng, tree.nodes, i, draw_column(prior, rng))
                and bud(data, tree, i, prior.fewest)
            ):
                cut_back(data, tree, prior.fewest)
                return False
            graft(data, tree, i, prior.fewest)
        i += 1
    return True
