# What plain BART can add to its trees: an intercept, a linear part, and a scale for its leaves.
#
# These are the joint model's blocks, on one group of rows. They work on a copy of the settled
# residuals in real numbers, and their change in the fit goes back as whole steps.

from libc.math cimport fabs, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from .backfit cimport Chain
from .groups cimport Groups, step_along
from .linear cimport Linear, column_of, draw_linear
from .outcome cimport nearest
from .residuals cimport measure
from .rng cimport uniform
from .rowsets cimport LANE_LIMIT, Segment
from .scaled cimport draw_leaf_variance, stretch_leaves
from .shrinkage cimport cauchy_precision
from .trees cimport Tree


cdef struct Trend:
    Groups groups  # none, if the model has no trend
    Linear linear
    int32_t* fitted  # each row's intercept and linear part, which the residuals have had taken off
    const int32_t* outcome  # or the latent values
    const int32_t* terms  # each row's source's term, or NULL
    # A leaf's SD is half-Cauchy with this scale, within limits. With a scale of 0 it is fixed.
    double leaf_scale, least_leaf_sd, most_leaf_sd


cdef inline void copy_residuals(const Chain* chain, Groups* groups) noexcept nogil:
    """The padding between segments has no weight."""
    cdef const Segment* segment
    cdef Py_ssize_t i
    cdef int s
    groups.each.precision = chain.precision
    for i in range(groups.n_rows):
        groups.errors[i] = chain.residuals.work.residuals[i]
    if chain.data.units != NULL:
        memset(groups.weights, 0, groups.n_rows * sizeof(double))
        for s in range(chain.data.n_segments):
            segment = chain.data.segments + s
            for i in range(segment.start, segment.stop):
                groups.weights[i] = segment.factor * chain.data.fractions[i]


cdef inline void apply_trend(Chain* chain, Trend* trend) noexcept nogil:
    """Bring settled residuals up to date with the intercept and the slopes."""
    cdef Groups* groups = &trend.groups
    cdef int32_t* residuals = chain.residuals.work.residuals
    cdef double* values = groups.direction
    cdef int32_t fitted
    cdef Py_ssize_t i, j
    for i in range(groups.n_rows):
        values[i] = groups.each.intercept
    for j in range(trend.linear.n_columns):
        groups.loops.add_multiple(
            values, trend.linear.slopes[j], column_of(groups, &trend.linear, j), groups.n_rows
        )
    for j in range(chain.data.n_segments):
        for i in range(chain.data.segments[j].start, chain.data.segments[j].stop):
            if not fabs(values[i]) < LANE_LIMIT:
                chain.residuals.overflow, values[i] = True, 0
            fitted = nearest(values[i])
            residuals[i] = <int32_t>(<int64_t>residuals[i] + trend.fitted[i] - fitted)
            trend.fitted[i] = fitted
    measure(&chain.data, &chain.residuals)


cdef inline void draw_leaf_scale(
    Chain* chain, Trend* trend, Tree* trees, int n_trees
) noexcept nogil:
    """With the leaves as they are, and in one sweep of four with the whole forest stretched.

    A stretch takes the leaves off their grid, so the next sweep cannot run in 16 bits.
    """
    cdef Groups* groups = &trend.groups
    cdef double sd = 1 / sqrt(chain.prior.leaf_precision)
    cdef double proposal = sqrt(
        draw_leaf_variance(&groups.rng, trees, n_trees, sd * sd, trend.leaf_scale)
    )
    cdef double precision, stretch, intercept = groups.each.intercept
    cdef Py_ssize_t i
    if trend.least_leaf_sd < proposal < trend.most_leaf_sd:
        sd = proposal
    if uniform(&groups.rng) < 0.25:
        for i in range(groups.n_rows):
            groups.direction[i] = (
                <double>trend.outcome[i]
                - chain.residuals.work.residuals[i]
                - trend.fitted[i]
                - (0 if trend.terms == NULL else trend.terms[i])
            )
        precision = cauchy_precision(&groups.rng, 1, trend.leaf_scale / sd)
        stretch = 1 + step_along(groups, 0, 1, precision, -precision)
        if trend.least_leaf_sd < sd * fabs(stretch) < trend.most_leaf_sd:
            sd *= fabs(stretch)
            stretch_leaves(chain, trees, n_trees, stretch)
        else:
            groups.each.intercept = intercept
    chain.prior.leaf_precision = 1 / (sd * sd)


cdef inline void draw_trend(
    Chain* chain, Trend* trend, Tree* trees, int n_trees, bint weights_change, bint learns
) noexcept nogil:
    trend.groups.rng = chain.rng
    copy_residuals(chain, &trend.groups)
    draw_linear(&trend.groups, &trend.linear)
    trend.linear.grams_are_current = not weights_change
    if learns and trend.leaf_scale and chain.value_bits:  # the first sweep finds no leaves drawn
        draw_leaf_scale(chain, trend, trees, n_trees)
    apply_trend(chain, trend)
    chain.rng = trend.groups.rng
