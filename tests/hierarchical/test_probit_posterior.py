"""The probit sampler against calculations that share no code with it.

Each comparison allows 4.5 Monte Carlo standard errors. There are about 130, so a correct sampler
fails this file about once in 1,000 seeds.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import log_ndtr, ndtr, ndtri
from scipy.stats import beta, norm

from bartborrow import Posterior
from bartborrow.hierarchical import HLMClassifier, NNHMClassifier
from bartborrow.hierarchical._probit import mirror

LONG = {"source": -1, "classes": [0, 1], "n_burn": 100, "n_draws": 2500, "random_state": 0}


def assert_mean_is(draws, expected, expected_error=0.0):
    posterior = Posterior(draws, 4)
    assert abs(posterior.mean - expected) <= 4.5 * np.hypot(posterior.mcse, expected_error)


def rows_from_counts(counts):
    """X, which is the source alone, and y, from each source's events and patients."""
    source = np.repeat(np.arange(len(counts)), [n for _, n in counts])
    return source[:, None], np.concatenate([np.arange(n) < events for events, n in counts])


def tau_prior(nu, n_cells):
    """The midpoints of equal cells of log tau up to an SD of 2, and their probabilities."""
    edges = np.linspace(-13, np.log(4), n_cells + 1)
    log_tau2 = (edges[1:] + edges[:-1]) / 2
    weight = np.exp(-nu * (log_tau2 + np.exp(-log_tau2)))
    return np.exp(log_tau2 / 2), weight / weight.sum()


def binomial_log_likelihood(probit, events, n):
    return events * log_ndtr(probit) + (n - events) * log_ndtr(-probit)


@pytest.mark.parametrize(("events", "n"), [(0, 25), (0, 100), (25, 25), (5, 100), (9, 20)])
def test_one_rate_follows_its_posterior_by_quadrature(events, n):
    probit = np.linspace(-9, 9, 9001)
    weight = np.exp(binomial_log_likelihood(probit, events, n)) * norm.pdf(probit, scale=1.5)
    below = (np.cumsum(weight) - weight / 2) / weight.sum()
    model = NNHMClassifier(**LONG).fit(*rows_from_counts([(events, n)]))
    draws = model.predict_draws([[0]])[:, 0]
    for share in (0.025, 0.25, 0.5, 0.75, 0.975):
        assert_mean_is(draws < ndtr(np.interp(share, below, probit)), share)


@pytest.mark.parametrize("n", [25, 100])
def test_no_events_give_an_upper_limit_near_jeffreys(n):
    draws = NNHMClassifier(**LONG).fit(*rows_from_counts([(0, n)])).predict_draws([[0]])[:, 0]
    # The priors differ, so 0.003 is no Monte Carlo error: it is how near they must be.
    assert_mean_is(draws > beta(0.5, n + 0.5).ppf(0.975), 0.025, 0.003 / 4.5)


@pytest.mark.parametrize(
    "counts", [[(0, 15), (0, 40)], [(0, 25), (20, 50)], [(2, 30), (3, 60)], [(8, 8), (0, 12)]]
)
def test_two_rates_follow_their_posterior_by_quadrature(counts):
    # Given tau, the probits' average and their gap are independent normals.
    tau, weight = (part[:, None, None] for part in tau_prior(1e-4, 60))
    average, z = np.linspace(-8, 8, 121)[:, None], np.linspace(-6, 6, 61)
    gap = np.sqrt(2) * tau * z
    weight = weight * norm.pdf(z) * norm.pdf(average, scale=np.sqrt(1.5**2 + tau**2 / 2))
    exact = [average + gap / 2, average - gap / 2]
    for probit, (events, n) in zip(exact, counts, strict=True):
        weight *= np.exp(binomial_log_likelihood(probit, events, n))
    weight /= weight.sum()

    drawn = ndtri(NNHMClassifier(**LONG).fit(*rows_from_counts(counts)).predict_draws([[0], [1]]))
    for summary in (
        lambda a, b: a,
        lambda a, b: b,
        lambda a, b: ndtr(a) ** 2,
        lambda a, b: (a + b) ** 2,
        lambda a, b: np.log(0.01 + (a - b) ** 2),
    ):
        # Beyond a probit of 8, a probability rounds to 1.
        expected = (weight * summary(*np.minimum(exact, 8))).sum()
        assert_mean_is(summary(*np.minimum(drawn.T, 8)), expected)


@pytest.mark.parametrize("case", ["two sources", "separated", "dummy without events", "collinear"])
def test_regressions_match_prior_draws_weighted_by_the_likelihood(case):
    rng = np.random.default_rng(1)
    counts = {"separated": [14], "collinear": [2, 5, 7]}.get(case, [6, 8])
    source = np.repeat(np.arange(len(counts)), counts)
    x = rng.normal(size=(14, 2))
    y = x[:, 0] + (case != "separated") * rng.normal(source - 0.5) > 0
    if case == "dummy without events":
        x[:, 1] = ~y & (source == 1)
    if case == "collinear":  # and the first source has fewer rows than terms
        x[:, 1] = -0.7 * x[:, 0]
    nu = 0.3 if case == "two sources" else 1e-4
    model = HLMClassifier(standardize=False, coef_scale=1.0, variance_prior=nu, **LONG)
    model.fit(np.column_stack([x, source]), y)

    size = 150_000
    coefs = rng.normal(size=(1, 3, size))
    if len(counts) > 1:
        tau, weight = tau_prior(nu, 2000)
        spread = rng.choice(tau, p=weight, size=(3, size))
        coefs = coefs + spread * rng.normal(size=(len(counts), 3, size))
    terms = np.column_stack([np.ones(14), x]) * np.where(y, 1, -1)[:, None]
    weight = np.prod([ndtr(row @ coefs[s]) for row, s in zip(terms, source, strict=True)], axis=0)
    weight /= weight.sum()
    assert 1 / (weight**2).sum() > 1000

    def summaries(coefs):
        wanted = [*coefs[0], *np.abs(coefs[-1])]
        return wanted + list(np.sqrt(np.abs(coefs[0] - coefs[-1]))) * (len(counts) > 1)

    def drawn_coefs(s):
        at = ndtri(model.predict_draws([[0, 0, s], [0.1, 0, s], [0, 0.1, s]])).T
        return np.vstack([at[0], (at[1:] - at[0]) / 0.1])

    drawn = [drawn_coefs(s) for s in range(len(counts))]
    for mine, theirs in zip(summaries(drawn), summaries(coefs), strict=True):
        mean = weight @ theirs
        assert_mean_is(mine, mean, np.linalg.norm(weight * (theirs - mean)))


def test_prior_draws_follow_the_prior_that_stops_at_an_sd_of_two():
    model = NNHMClassifier(**LONG).fit(*rows_from_counts([(1, 2), (1, 2)]))
    first, second = model.prior_draws([[0], [1]]).T
    tau, weight = tau_prior(1e-4, 2000)
    for rate in (0.01, 0.3):
        assert_mean_is(first < rate, weight @ ndtr(ndtri(rate) / np.hypot(1.5, tau)))
    # Two correlated normals differ in sign with a probability of their angle over pi.
    angle = np.arccos(1.5**2 / (1.5**2 + tau**2))
    assert_mean_is((first < 0.5) != (second < 0.5), weight @ angle / np.pi)


@pytest.mark.parametrize("bound", [-9.0, -2.0, 0.0, 2.0])
def test_a_latent_error_is_mirrored_to_the_opposite_quantile(bound):
    errors = bound + np.geomspace(1e-3, 5.0 - bound, 200)
    errors = errors[errors > -4]  # further down, the mass below is lost in rounding
    expected = norm.isf(norm.sf(bound) - norm.sf(errors))
    assert_allclose([mirror(error, bound) for error in errors], expected, rtol=1e-8)


def test_the_far_tail_is_mirrored_too():
    assert mirror(7.0, -20.0) == pytest.approx(-7.0, abs=1e-4)
