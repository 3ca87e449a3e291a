"""The Gibbs sampler of the hierarchical linear model, of which NNHM is the one-term case.

For source s and term j, with c = coef_scale and nu = variance_prior,

    y ~ N(x . coef[s], error_variance[s])       error_variance ~ IG(nu, nu)
    coef[s, j] ~ N(mean[j], tau2[j])            tau2[j] ~ IG(nu, nu),  mean[j] ~ N(0, c^2)

and with one source, coef = mean. Given the coefficients, a small tau2 would hold them together
and they would hold it small. So each tau2 is drawn with all the coefficients integrated out.

The data enter only through one factor for each source (see _factor.pxd), read afresh in every
sweep. The error variance is common to the sources, or each has its own. _probit.pyx extends the
sampler to a binary outcome.
"""

from libc.math cimport INFINITY, exp, log, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from bartborrow.bart._kernels.rng cimport gamma, normal, uniform
from bartborrow.hierarchical._factor cimport absorb, solve_row
from bartborrow.hierarchical._slice cimport slice_sample

import numpy as np


# What the sources say about one term's coefficient, with all other terms integrated out.
cdef struct MetaAnalysis:
    const double* factors  # 2 by 2 for each source: the first row is a precision and an estimate
    Py_ssize_t n_sources
    double nu, prior_precision, log_max_tau2
    double centre, precision  # the posterior of the sources' mean, at the last tau2 evaluated


cdef double log_tau2_density(void* context, double log_tau2) noexcept nogil:
    """Of log(tau2) in a random-effects meta-analysis, with the mean integrated out."""
    cdef MetaAnalysis* term = <MetaAnalysis*>context
    if log_tau2 > term.log_max_tau2:
        return -INFINITY
    cdef const double* factors = term.factors
    cdef Py_ssize_t s
    cdef double tau2 = exp(log_tau2), deviance = 0, total = 0, widening, weight, gap
    term.precision = term.prior_precision
    for s in range(term.n_sources):
        widening = 1 + factors[4 * s] * tau2
        weight = factors[4 * s] / widening
        deviance += log(widening)
        term.precision += weight
        total += weight * factors[4 * s + 1]
    term.centre = total / term.precision
    deviance += log(term.precision) + term.prior_precision * term.centre * term.centre
    for s in range(term.n_sources):
        gap = factors[4 * s + 1] - term.centre
        deviance += factors[4 * s] / (1 + factors[4 * s] * tau2) * gap * gap
    return -term.nu * (log_tau2 + 1 / tau2) - deviance / 2


cdef double log_error_density(void* sampler, double log_variance) noexcept nogil:
    return (<GibbsSampler>sampler).try_error_variance(log_variance)


cdef class GibbsSampler:
    """One chain.

    Parameters
    ----------
    data : ndarray of shape (n_sources, n_terms + 1, n_terms + 1)
        Each source's factor. Its first term is the intercept.
    counts : ndarray of shape (n_sources,)
        Each source's number of rows.
    separate : bool
        Whether each source has its own error variance.
    coef_scale, variance_prior, max_tau2 : float
        The priors' parameters; that of tau2 stops at the last.
    seed : ndarray of shape (4,), dtype uint64
        The generator's state.
    """

    def __init__(
        self,
        const double[:, :, ::1] data,
        const double[::1] counts,
        bint separate,
        double coef_scale,
        double variance_prior,
        double max_tau2,
        const uint64_t[::1] seed,
    ):
        cdef Py_ssize_t i, n_sources = data.shape[0], width = data.shape[1], n_terms = width - 1
        if n_sources < 1 or n_terms < 1 or data.shape[2] != width or counts.shape[0] != n_sources:
            raise ValueError("The factors and the counts do not match.")
        if seed.shape[0] != 4 or not np.any(seed):
            raise ValueError("A seed is four 64-bit words, not all zero.")
        if not (coef_scale > 0 and variance_prior > 0 and max_tau2 > 0 and np.min(counts) > 0):
            raise ValueError("The priors' parameters and the counts must be positive.")
        for i in range(4):
            self.rng.s[i] = seed[i]
        self.data, self.counts = data, counts
        self.n_sources, self.n_terms = n_sources, n_terms
        self.mean_precision, self.nu = 1 / (coef_scale * coef_scale), variance_prior
        self.log_max_tau2 = log(max_tau2)

        self.n_pools = n_sources if separate else 1
        self.pool_size = n_sources // self.n_pools
        pools = np.reshape(counts, (self.n_pools, self.pool_size))
        self.pool_rows = pools.sum(axis=1)
        n_fitted = np.minimum(pools, n_terms).sum(axis=1)
        self.few_residuals = (2 * n_fitted > pools.sum(axis=1)).astype(np.uint8)

        self.coef = np.zeros((n_sources, n_terms))
        self.mean, self.tau2 = np.zeros(n_terms), np.empty(n_terms)
        self.error_variance = np.empty(n_sources)
        self.of_means = np.empty((width, width))
        self.of_coefs = np.empty((n_sources if n_sources > 1 else 0, n_terms, n_terms + width))
        self.scores = np.empty((1 + self.of_coefs.shape[0], n_terms))
        self.row, self.scratch = np.empty(n_terms + width), np.empty(width * width)
        cdef Py_ssize_t depth = width * width
        while n_terms > 1:
            n_terms -= n_terms // 2
            depth += (n_terms + 1) * (n_terms + 1)
        self.stack = np.empty(n_sources * depth)
        self.disperse()

    def run(self, Py_ssize_t n_sweeps):
        """Make some sweeps and keep nothing."""
        cdef Py_ssize_t _sweep
        with nogil:
            for _sweep in range(n_sweeps):
                self.sweep()

    def record(self, double[:, :, :] coefs, double[:, :] sigma, Py_ssize_t thin):
        """Fill coefs, (n_sources, n_terms, n_draws), and sigma, (n_pools, n_draws)."""
        cdef Py_ssize_t draw, _sweep, s, j, pool
        if (
            coefs.shape[0] != self.n_sources
            or coefs.shape[1] != self.n_terms
            or coefs.shape[2] != sigma.shape[1]
            or sigma.shape[0] != self.n_pools
        ):
            raise ValueError("The arrays for the draws do not match the data.")
        with nogil:
            for draw in range(sigma.shape[1]):
                for _sweep in range(thin):
                    self.sweep()
                for s in range(self.n_sources):
                    for j in range(self.n_terms):
                        coefs[s, j, draw] = self.coef[s, j]
                for pool in range(self.n_pools):
                    sigma[pool, draw] = sqrt(self.error_variance[pool * self.pool_size])

    cdef void sweep(self) noexcept nogil:
        cdef Py_ssize_t pool
        cdef bint factorised = False
        # The first two steps integrate the coefficients out, so those must be drawn next.
        if self.n_sources > 1:
            self.draw_tau2s()
        for pool in range(self.n_pools):
            # Coefficients that can fit most rows leave residuals that only echo the last variance.
            if self.few_residuals[pool]:
                self.slice_error_variance(pool)
                factorised = True
        if not factorised:
            self.factorise()
        self.draw_coefs()
        for pool in range(self.n_pools):
            self.draw_error_variance(pool)

    cdef void disperse(self) noexcept nogil:
        """Start the variances at random, around the outcome's, so that R-hat means something."""
        cdef Py_ssize_t j, pool
        cdef double squares = 0, n_rows = 0
        for pool in range(self.n_pools):
            squares += self.sum_of_squares(pool)
            n_rows += self.pool_rows[pool]
        cdef double variance = (2 * self.nu + squares) / (2 * self.nu + n_rows)
        for j in range(self.n_terms):
            self.tau2[j] = variance * exp(8 * uniform(&self.rng) - 6)
        for pool in range(self.n_pools):
            self.set_error_variance(pool, variance * exp(4 * uniform(&self.rng) - 3))
        self.factorise()
        self.draw_coefs()

    # The coefficients and their means, in one block.

    cdef void factorise(self) noexcept nogil:
        """Set of_means and of_coefs from the data and the variances."""
        cdef Py_ssize_t s, i, q = self.n_terms
        cdef Py_ssize_t first_mean = q if self.n_sources > 1 else 0, width = first_mean + q + 1
        cdef double weight
        cdef double* row = &self.row[0]
        memset(&self.of_means[0, 0], 0, (q + 1) * (q + 1) * sizeof(double))
        for i in range(q):
            self.of_means[i, i] = self.mean_precision
        for s in range(self.n_sources):
            if first_mean:
                memset(&self.of_coefs[s, 0, 0], 0, q * width * sizeof(double))
                for i in range(q):
                    self.of_coefs[s, i, i] = 1 / self.tau2[i]
                    self.of_coefs[s, i, q + i] = -1
            self.of_means[q, q] += self.data[s, q, q] / self.error_variance[s]
            # From the last row up, each row keeps its leading zeros among the means too.
            for i in range(q - 1, -1, -1):
                weight = self.data[s, i, i] / self.error_variance[s]
                memset(row, 0, width * sizeof(double))
                memcpy(row + i, &self.data[s, i, i], (q - i) * sizeof(double))
                row[i], row[width - 1] = 1, self.data[s, i, q]
                if first_mean:
                    weight = absorb(&self.of_coefs[s, 0, 0], width, row, weight, q)
                absorb(&self.of_means[0, 0], q + 1, row + first_mean, weight, q + 1)

    cdef void draw_coefs(self) noexcept nogil:
        cdef Py_ssize_t s, i
        for s in range(self.scores.shape[0]):
            for i in range(self.n_terms - 1, -1, -1):
                self.scores[s, i] = normal(&self.rng)
        self.set_coefs()

    cdef void set_coefs(self) noexcept nogil:
        """Turn the scores into the means and the coefficients."""
        cdef Py_ssize_t s, q = self.n_terms
        cdef double* both = &self.row[0]
        self.solve(&self.of_means[0, 0], q + 1, &self.scores[0, 0], &self.mean[0])
        if self.n_sources == 1:
            memcpy(&self.coef[0, 0], &self.mean[0], q * sizeof(double))
            return
        memcpy(both + q, &self.mean[0], q * sizeof(double))
        for s in range(self.n_sources):
            self.solve(&self.of_coefs[s, 0, 0], 2 * q + 1, &self.scores[s + 1, 0], both)
            memcpy(&self.coef[s, 0], both, q * sizeof(double))

    cdef void solve(
        self, const double* factor, Py_ssize_t width, const double* scores, double* b
    ) noexcept nogil:
        """Set b[:n_terms] by its scores in the normal that a factor stands for, given the rest."""
        cdef Py_ssize_t i
        for i in range(self.n_terms - 1, -1, -1):
            b[i] = solve_row(factor, width, i, b) + scores[i] / sqrt(factor[i * width + i])

    # The error variances.

    cdef double sum_of_squares(self, Py_ssize_t pool) noexcept nogil:
        cdef Py_ssize_t s, i, q = self.n_terms
        cdef double error, total = 0
        for s in range(pool * self.pool_size, (pool + 1) * self.pool_size):
            total += self.data[s, q, q]
            for i in range(q):
                error = solve_row(&self.data[s, 0, 0], q + 1, i, &self.coef[s, 0]) - self.coef[s, i]
                total += self.data[s, i, i] * error * error
        return total

    cdef void set_error_variance(self, Py_ssize_t pool, double variance) noexcept nogil:
        cdef Py_ssize_t s
        for s in range(pool * self.pool_size, (pool + 1) * self.pool_size):
            self.error_variance[s] = variance

    cdef void draw_error_variance(self, Py_ssize_t pool) noexcept nogil:
        cdef double rate = self.nu + self.sum_of_squares(pool) / 2
        self.set_error_variance(pool, rate / gamma(&self.rng, self.nu + self.pool_rows[pool] / 2))

    cdef void slice_error_variance(self, Py_ssize_t pool) noexcept nogil:
        """Draw it with the coefficients integrated out. That leaves the factors up to date."""
        cdef double start = log(self.error_variance[pool * self.pool_size])
        self.tried_pool = pool
        self.set_error_variance(
            pool, exp(slice_sample(&self.rng, log_error_density, <void*>self, start))
        )

    cdef double try_error_variance(self, double log_variance) noexcept nogil:
        """Set it and factorise. Returns its logarithm's log density, given the other variances."""
        cdef Py_ssize_t s, i
        self.set_error_variance(self.tried_pool, exp(log_variance))
        self.factorise()
        cdef double deviance = self.pool_rows[self.tried_pool] * log_variance
        deviance += self.of_means[self.n_terms, self.n_terms]
        for i in range(self.n_terms):
            deviance += log(self.of_means[i, i])
            for s in range(self.of_coefs.shape[0]):
                deviance += log(self.of_coefs[s, i, i])
        return -self.nu * (log_variance + exp(-log_variance)) - deviance / 2

    # The variances between sources.

    cdef void draw_tau2s(self) noexcept nogil:
        cdef Py_ssize_t s, i, width = self.n_terms + 1
        memcpy(&self.stack[0], &self.data[0, 0, 0], self.n_sources * width * width * sizeof(double))
        for s in range(self.n_sources):
            for i in range(width):
                self.stack[(s * width + i) * width + i] /= self.error_variance[s]
        self.visit_terms(&self.stack[0], 0, self.n_terms)

    cdef void visit_terms(self, double* factors, Py_ssize_t first, Py_ssize_t n) noexcept nogil:
        """Update n terms in turn, from factors with every other term integrated out.

        Halving the terms, and integrating each half out for the other, costs n^3 in all.
        """
        if n == 1:
            self.draw_term(factors, first)
            return
        cdef Py_ssize_t half, s, start, n_kept, size = (n + 1) * (n + 1)
        cdef double* halves = factors + self.n_sources * size
        for half in range(2):
            start = half * (n // 2)
            n_kept = n - start if half else n // 2
            for s in range(self.n_sources):
                self.keep_terms(
                    factors + s * size, first, n, start, n_kept,
                    halves + s * (n_kept + 1) * (n_kept + 1),
                )
            self.visit_terms(halves, first + start, n_kept)

    cdef void keep_terms(
        self,
        const double* factor,
        Py_ssize_t first,
        Py_ssize_t n,
        Py_ssize_t start,
        Py_ssize_t n_kept,
        double* result,
    ) noexcept nogil:
        """Integrate a factor over the priors of all its n terms but n_kept from `start` on."""
        cdef Py_ssize_t i, k, width = n + 1, n_dropped = n - n_kept
        # Rotating the columns by this much puts the dropped terms first.
        cdef Py_ssize_t shift = 0 if start else n_kept
        cdef double* joint = &self.scratch[0]
        cdef double* row = &self.row[0]
        memset(joint, 0, width * width * sizeof(double))
        for i in range(n_dropped):
            joint[i * width + i] = 1 / self.tau2[first + shift + i]
            joint[i * width + n] = self.mean[first + shift + i]
        for i in range(n - 1, -1, -1):
            memset(row, 0, n * sizeof(double))
            for k in range(i, n):
                row[k - shift if k >= shift else k + n_dropped] = (
                    factor[i * width + k] if k > i else 1
                )
            row[n] = factor[i * width + n]
            absorb(joint, width, row, factor[i * width + i], n)
        for i in range(n_kept + 1):
            memcpy(
                result + i * (n_kept + 1),
                joint + (n_dropped + i) * width + n_dropped,
                (n_kept + 1) * sizeof(double),
            )

    cdef void draw_term(self, const double* factors, Py_ssize_t j) noexcept nogil:
        """Draw tau2[j] and mean[j] together."""
        cdef MetaAnalysis term = MetaAnalysis(
            factors, self.n_sources, self.nu, self.mean_precision, self.log_max_tau2, 0, 0
        )
        self.tau2[j] = exp(slice_sample(&self.rng, log_tau2_density, &term, log(self.tau2[j])))
        self.mean[j] = term.centre + normal(&self.rng) / sqrt(term.precision)
