"""Each distribution against SciPy's. A test raises a false alarm once in 10,000 seeds."""

import numpy as np
import pytest
from scipy import stats

from bartborrow.bart._kernels.rng import sample, sample_above

SEED = np.random.SeedSequence(0).generate_state(4, np.uint64)
ALARM = 1e-4


@pytest.mark.parametrize(
    ("name", "parameter", "exact"),
    [
        ("uniform", 0, stats.uniform()),
        ("normal", 0, stats.norm()),
        *[("normal_above", a, stats.truncnorm(a, np.inf)) for a in (-2, 0, 0.5, 0.9, 4, 30)],
        *[("gamma", a, stats.gamma(a)) for a in (0.3, 1, 2.5, 1e6)],
        *[("log_gamma", a, stats.loggamma(a)) for a in (1e-4, 0.5, 3)],
    ],
)
def test_continuous_draws_follow_their_distribution(name, parameter, exact):
    assert stats.kstest(sample(name, SEED, 50_000, parameter), exact.cdf).pvalue > ALARM


@pytest.mark.parametrize("order", [np.array, np.sort], ids=["short runs", "long runs"])
def test_truncated_normals_drawn_in_runs_are_those_drawn_one_by_one(order):
    edges = np.repeat([-np.inf, -5e-324, -0.0, 0.0, np.nextafter(0.8, 0), 0.8, 40], 50)
    rng = np.random.default_rng(0)
    bounds = order(rng.permutation(np.append(rng.uniform(-3, 3, 50_000), edges)))
    draws = sample_above(SEED, bounds, True)
    assert (draws > bounds).all()
    np.testing.assert_array_equal(draws, sample_above(SEED, bounds, False))


def test_the_bounds_on_a_wedge_decide_as_the_curve_itself_does():
    draws = sample_above(SEED, np.full(2_000_000, -np.inf), True)
    np.testing.assert_array_equal(draws, sample("normal", SEED, len(draws)))


def test_a_bound_that_is_not_a_number_does_not_hang_the_sampler():
    assert np.isfinite(sample_above(SEED, np.array([np.nan, -1, -np.nan, 2]), True)).all()


def test_normal_wedges_and_tails_have_the_right_mass():
    edges = np.r_[-np.inf, np.linspace(-4.4, 4.4, 177), np.inf]
    counts = np.histogram(sample("normal", SEED, 5_000_000), edges)[0]
    assert stats.chisquare(counts, counts.sum() * np.diff(stats.norm.cdf(edges))).pvalue > ALARM


@pytest.mark.parametrize(
    ("name", "parameter", "exact"),
    [
        ("below", 7, stats.randint(0, 7)),
        *[("poisson", mean, stats.poisson(mean)) for mean in (0.2, 8, 45, 1e6)],
    ],
)
def test_discrete_draws_follow_their_distribution(name, parameter, exact):
    draws = sample(name, SEED, 100_000, parameter)
    jitter = np.random.default_rng(0).random(draws.size)
    assert stats.kstest(exact.cdf(draws) - jitter * exact.pmf(draws), "uniform").pvalue > ALARM
