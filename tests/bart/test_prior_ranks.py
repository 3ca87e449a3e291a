"""Simulation-based calibration (Talts et al. 2018): the truth has a uniform rank among the draws.

The truth comes from a prior sampler written here in plain Python. The centre and the two scales
are held fixed, since the estimator takes them from y. False alarms come once in 1,000 seeds.
"""

import numpy as np
import pytest
from scipy import stats

from bartborrow._core.validation import chain_seeds
from bartborrow.bart._chain import BURNING, SAMPLING, Rows
from bartborrow.bart._forest import Forest
from bartborrow.bart._kernels.sampler import Sampler
from bartborrow.bart._priors import NoisePrior, Prior

N_ROWS, N_TREES, CUTS, STEP = 64, 10, (15, 7, 1), 2.0**-18
LEAF_SD, DF, SCALE, N_DRAWS = 0.3, 6.0, 0.2, 19


def prior_tree(rng, bins, rows, ranges, depth=0):
    """A tree's leaves, or None if it must be rejected as a whole."""
    if not any(ranges) or rng.random() > 0.95 / (1 + depth) ** 2:
        return [rows]
    j = rng.integers(len(ranges))
    if not ranges[j]:
        return None
    at = rng.integers(len(ranges[j]))
    goes_left, leaves = bins[j, rows] <= ranges[j][at], []
    for side, cuts in ((goes_left, ranges[j][:at]), (~goes_left, ranges[j][at + 1 :])):
        remaining = [*ranges[:j], cuts, *ranges[j + 1 :]]
        below = side.sum() >= 5 and prior_tree(rng, bins, rows[side], remaining, depth + 1)
        if not below:
            return None
        leaves += below
    return leaves


def prior_function(rng, bins):
    fit, n_leaves, n_trees = np.zeros(N_ROWS), 0, 0
    while n_trees < N_TREES:
        if leaves := prior_tree(rng, bins, np.arange(N_ROWS), [range(n) for n in CUTS]):
            n_trees, n_leaves = n_trees + 1, n_leaves + len(leaves)
            for rows in leaves:
                fit[rows] += rng.normal(0, LEAF_SD)
    return fit, n_leaves


@pytest.mark.parametrize("probit", [False, True])
def test_ranks_are_uniform_for_data_from_the_prior(probit):
    rng = np.random.default_rng(0)
    bins = np.array([rng.integers(n + 1, size=N_ROWS) for n in CUTS], dtype=np.uint8)
    columns, segments = np.array([(n, 0, 0) for n in CUTS]), np.array([[0, N_ROWS, 0]])
    scale = np.array([SCALE / STEP**2])
    noise = None if probit else NoisePrior(DF, scale, scale)
    prior = Prior(0.0, STEP, LEAF_SD / STEP, noise, 0.95, 2.0, 5, np.full(3, 1 / 3), None)
    ranks = []
    for seed in chain_seeds(0, 500):
        fit, n_leaves = prior_function(rng, bins)
        variance = 1.0 if probit else DF * SCALE / rng.chisquare(DF)
        y = fit + rng.normal(0, np.sqrt(variance), N_ROWS)
        outcome = (y > 0).astype(np.uint8) if probit else np.rint(y / STEP).astype(np.int32)
        sampler = Sampler(Rows(bins, columns, segments, outcome, None), prior, N_TREES, seed)
        sampler.run(100, BURNING)
        variances = sampler.run(30 * N_DRAWS, SAMPLING, 29, 30) * STEP**2
        forest, draws = Forest(*sampler.take_stored()), np.empty((N_DRAWS, N_ROWS))
        forest.write_sums(bins, draws)
        draws *= STEP
        sizes = forest.select(np.arange(N_DRAWS)).sizes.astype(int)
        pairs = [
            (fit[0], draws[:, 0]),
            (fit.mean(), draws.mean(axis=1)),
            (fit.std(), draws.std(axis=1)),
            (n_leaves + rng.random(), ((sizes + 1) // 2).sum(axis=1) + rng.random(N_DRAWS)),
            *([] if probit else [(variance, variances)]),
        ]
        ranks.append([np.count_nonzero(found < truth) for truth, found in pairs])
    ranks, uniform = np.transpose(ranks), stats.randint(0, N_DRAWS + 1)
    alarm = 0.001 / (3 * len(ranks))
    for found in ranks:
        assert stats.chisquare(np.bincount(found, minlength=N_DRAWS + 1)).pvalue > alarm
        # A shift and a wrong spread are the likely faults, and each has a sharper test.
        assert stats.ttest_1samp(found, uniform.mean()).pvalue > alarm
        assert stats.ttest_1samp((found - uniform.mean()) ** 2, uniform.var()).pvalue > alarm
