"""The Gibbs sampler for a binary outcome, which is the sign of a latent one with unit variance.

Drawing the latent values and the coefficients in turn (Albert and Chib 1993) is a random walk, in
steps that suit the latent values. Where events are rare those say far more than the outcomes do,
and the walk is slow. So each step takes both to the far side of their conditional distributions
(overrelaxation: Adler 1981, Neal 1998), which leaves the posterior as it is and keeps the chain
moving one way. Some fresh noise in each step stops it from merely swinging to and fro.

A source with no events leaves its intercept a long tail, which even those steps cross slowly. So
a sweep also shifts the intercepts and the latent values together (Yu and Meng 2011).
"""

cimport cython
from libc.math cimport INFINITY, exp, fmax, fmin, log, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from bartborrow.bart._kernels.rng cimport Rng, normal, normal_above, uniform
from bartborrow.hierarchical._factor cimport solve_row
from bartborrow.hierarchical._gibbs cimport GibbsSampler
from bartborrow.hierarchical._latent cimport mirror_above, next_error

import numpy as np

from bartborrow.hierarchical._rows import accumulate

# Every term has at least this precision in each source's factor, so that a term which the source
# cannot estimate still has a pivot to divide by. No prior that is allowed is nearly so flat.
cdef double RIDGE = 1e-12

# The share of the chain's momentum that noise replaces in a sweep.
cdef double FRICTION = 0.5


cdef inline double dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j
    cdef double even = 0, odd = 0
    for j in range(n // 2):
        even += a[2 * j] * b[2 * j]
        odd += a[2 * j + 1] * b[2 * j + 1]
    return even + odd + (a[n - 1] * b[n - 1] if n % 2 else 0)


cdef inline double draw_shift(
    Rng* rng, double offset, double variance, double low, double high
) noexcept nogil:
    """A slice sampler's move, between low and high, of a normal that is `offset` from its mean."""
    cdef double reach = sqrt(offset * offset - 2 * variance * log(uniform(rng)))
    low, high = fmax(low, -offset - reach), fmin(high, -offset + reach)
    return low + (high - low) * uniform(rng)


@cython.final
cdef class ProbitSampler(GibbsSampler):
    """One chain.

    Parameters
    ----------
    terms : ndarray of shape (n_rows, n_terms)
        Each row's terms, the intercept first, negated if the row has no event.
    source : ndarray of shape (n_rows,)
        Each row's source, counting from 0.
    n_steps : int
        The updates of the latent values and the coefficients in a sweep.
    coef_scale, variance_prior, max_tau2 : float
        The priors' parameters.
    seed : ndarray of shape (4,), dtype uint64
        The generator's state.
    """

    cdef const double[:, ::1] terms
    cdef const Py_ssize_t[::1] source
    cdef Py_ssize_t n_steps
    cdef double refresh

    # With its terms negated a row without an event is one with, so all these are positive.
    cdef double[::1] latent
    cdef double[:, :, ::1] factors  # `data`, writable
    cdef double[:, ::1] products  # of each source's terms with the latent values
    cdef double[::1] lowest, highest  # how far each source's intercept can shift

    def __init__(
        self,
        const double[:, ::1] terms,
        const Py_ssize_t[::1] source,
        Py_ssize_t n_steps,
        double coef_scale,
        double variance_prior,
        double max_tau2,
        const uint64_t[::1] seed,
    ):
        if n_steps < 1:
            raise ValueError("A sweep needs at least one step.")
        self.terms, self.source = terms, source
        self.n_steps, self.refresh = n_steps, FRICTION / n_steps
        counts = np.bincount(source).astype(np.float64)
        n_sources, n_terms = len(counts), terms.shape[1]
        self.latent = np.zeros(terms.shape[0])
        self.products = np.empty((n_sources, n_terms))
        self.lowest, self.highest = np.empty(n_sources), np.empty(n_sources)
        self.factors = np.tile(RIDGE * np.eye(n_terms + 1), (n_sources, 1, 1))
        accumulate(self.factors, terms, self.latent, source)
        super().__init__(self.factors, counts, False, coef_scale, variance_prior, max_tau2, seed)
        self.n_pools = 0

    cdef void sweep(self) noexcept nogil:
        cdef Py_ssize_t step
        self.shift_intercepts()
        for step in range(self.n_steps):
            self.move_latent()
            self.factorise()
            self.read_scores()
            if step == 0 and self.n_sources > 1:
                # Given the latent values, the scores are independent of tau2. Its update depends
                # on the means, so it gets fresh ones, and the scores are still good after it.
                self.draw_means()
                self.draw_tau2s()
                self.factorise()
            self.mirror_coefs()

    cdef void disperse(self) noexcept nogil:
        """Start tau2 and the event rate at random, so that R-hat means something."""
        cdef Py_ssize_t i, s
        cdef double margin
        self.set_error_variance(0, 1)
        for i in range(self.n_terms):
            self.tau2[i] = exp(self.log_max_tau2 - 8 * uniform(&self.rng))
        self.mean[0] = normal(&self.rng)
        for s in range(self.n_sources):
            self.coef[s, 0] = self.mean[0]
        for i in range(self.terms.shape[0]):
            margin = self.terms[i, 0] * self.mean[0]
            self.latent[i] = margin + normal_above(&self.rng, -margin)

    cdef void shift_intercepts(self) noexcept nogil:
        """Move all of them with their mean, then each alone, while every error stays as it is."""
        cdef Py_ssize_t i, s
        cdef double shared, own, low = -INFINITY, high = INFINITY
        cdef double* shifts = &self.products[0, 0]
        self.lowest[:] = low
        self.highest[:] = high
        for i in range(self.terms.shape[0]):
            s = self.source[i]
            if self.terms[i, 0] > 0:
                self.lowest[s] = max(self.lowest[s], -self.latent[i])
            else:
                self.highest[s] = min(self.highest[s], self.latent[i])
        for s in range(self.n_sources):
            low, high = fmax(low, self.lowest[s]), fmin(high, self.highest[s])
        shared = draw_shift(&self.rng, self.mean[0], 1 / self.mean_precision, low, high)
        for s in range(self.n_sources):
            own = 0
            if self.n_sources > 1:
                own = draw_shift(
                    &self.rng,
                    self.coef[s, 0] - self.mean[0],
                    self.tau2[0],
                    self.lowest[s] - shared,
                    self.highest[s] - shared,
                )
            shifts[s] = shared + own
            self.coef[s, 0] += shifts[s]
        self.mean[0] += shared
        for i in range(self.terms.shape[0]):
            self.latent[i] += self.terms[i, 0] * shifts[self.source[i]]

    cdef void move_latent(self) noexcept nogil:
        """Update the latent values, and the factors' outcome columns with them."""
        cdef Py_ssize_t i, j, s, q = self.n_terms
        cdef double margin, value
        cdef const double* row
        cdef double* products
        memset(&self.products[0, 0], 0, self.n_sources * q * sizeof(double))
        for i in range(self.terms.shape[0]):
            s, row = self.source[i], &self.terms[i, 0]
            margin = dot(row, &self.coef[s, 0], q)
            value = margin + next_error(&self.rng, self.latent[i] - margin, -margin, self.refresh)
            self.latent[i], products = value, &self.products[s, 0]
            for j in range(q):
                products[j] += value * row[j]
        for s in range(self.n_sources):
            products = &self.products[s, 0]
            for i in range(q):
                self.factors[s, i, q] = products[i] / self.factors[s, i, i]
                for j in range(i + 1, q):
                    products[j] -= products[i] * self.factors[s, i, j]

    cdef void draw_means(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n_terms):
            self.row[i] = normal(&self.rng)
        self.solve(&self.of_means[0, 0], self.n_terms + 1, &self.row[0], &self.mean[0])

    cdef void read_scores(self) noexcept nogil:
        """Find the scores that give the present coefficients: the inverse of set_coefs."""
        cdef Py_ssize_t s, q = self.n_terms
        cdef double* both = &self.row[0]
        self.score(&self.of_means[0, 0], q + 1, &self.mean[0], &self.scores[0, 0])
        memcpy(both + q, &self.mean[0], q * sizeof(double))
        for s in range(self.of_coefs.shape[0]):
            memcpy(both, &self.coef[s, 0], q * sizeof(double))
            self.score(&self.of_coefs[s, 0, 0], 2 * q + 1, both, &self.scores[s + 1, 0])

    cdef void score(
        self, const double* factor, Py_ssize_t width, const double* b, double* scores
    ) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n_terms):
            scores[i] = (b[i] - solve_row(factor, width, i, b)) * sqrt(factor[i * width + i])

    cdef void mirror_coefs(self) noexcept nogil:
        """Draw the coefficients and their means from the negated scores, with some noise."""
        cdef Py_ssize_t s, i
        cdef double kept = 1 - self.refresh, noise = sqrt(1 - kept * kept)
        for s in range(self.scores.shape[0]):
            for i in range(self.n_terms):
                self.scores[s, i] = noise * normal(&self.rng) - kept * self.scores[s, i]
        self.set_coefs()


def mirror(double error, double bound):
    """The mirror image of a latent error, so that tests can reach it."""
    return mirror_above(error, bound)
