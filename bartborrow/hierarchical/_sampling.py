"""Draws the hierarchical model's coefficients, from the posterior and from the prior."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincc, gammainccinv

from bartborrow._core.chains import Monitor
from bartborrow._core.columns import Encoded
from bartborrow.hierarchical._design import Design
from bartborrow.hierarchical._gibbs import MAX_VARIANCE, GibbsSampler
from bartborrow.hierarchical._rows import accumulate

Floats = NDArray[np.float64]

# Arithmetic operations in one compiled call: some tens of milliseconds, so Ctrl-C gets its turn.
_BLOCK_WORK = 3 * 10**7


def summarise_sources(design: Design, encoded: Encoded, y: Floats, n_sources: int) -> Floats:
    """Each source's sufficient statistics: factors of shape (n_sources, width, width)."""
    width = design.n_terms + 1
    factors = np.zeros((n_sources, width, width))
    step = max(1, _BLOCK_WORK // (width * (width + 100)))
    for start in range(0, len(y), step):
        rows = slice(start, start + step)
        accumulate(factors, design.matrix(encoded[rows]), y[rows], encoded.source[rows])
    return factors


def run_chain(
    factors: Floats,
    counts: Floats,
    coef_scale: float,
    variance_prior: float,
    n_burn: int,
    n_draws: int,
    thin: int,
    seed: NDArray[np.uint64],
    monitor: Monitor,
) -> tuple[Floats, Floats]:
    """Draws of the coefficients, (n_sources, n_terms, n_draws), and the error SD, (n_draws,)."""
    n_sources, n_terms = len(factors), factors.shape[1] - 1
    block = max(1, _BLOCK_WORK // (n_sources * n_terms * (4 * n_terms**2 + 500)))
    sampler = GibbsSampler(factors, counts, coef_scale, variance_prior, seed)

    def skip(n_sweeps: int) -> None:
        for start in range(0, n_sweeps, block):
            sampler.run(min(block, n_sweeps - start))
            monitor.advance(min(block, n_sweeps - start))

    skip(n_burn)
    coefs, sigma = np.empty((n_sources, n_terms, n_draws)), np.empty(n_draws)
    step, last_sweeps = max(1, block // thin), min(thin, block)
    for start in range(0, n_draws, step):
        draws = slice(start, start + step)
        skip(thin - last_sweeps)  # nothing, unless one draw takes longer than a block
        sampler.record(coefs[:, :, draws], sigma[draws], last_sweeps)
        monitor.advance(last_sweeps * len(sigma[draws]))
    return coefs, sigma


def prior_coefs(
    shape: tuple[int, ...], coef_scale: float, variance_prior: float, seed: int
) -> Floats:
    """Independent prior draws of the coefficients, of shape (n_sources, n_terms, n_draws)."""
    rng = np.random.default_rng(seed)
    means = rng.normal(0.0, coef_scale, size=(1, *shape[1:]))
    if shape[0] == 1:
        return means
    # Invert the distribution function, so that tau2 stops where it does in the sampler.
    mass = gammaincc(variance_prior, variance_prior / MAX_VARIANCE)
    tau2 = variance_prior / gammainccinv(variance_prior, mass * rng.random(shape[1:]))
    return means + np.sqrt(np.minimum(tau2, MAX_VARIANCE)) * rng.standard_normal(shape)
