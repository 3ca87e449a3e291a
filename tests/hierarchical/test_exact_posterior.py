"""The sampler against calculations that share no code with it.

Each comparison allows 4.5 Monte Carlo standard errors. There are about 330, so a correct sampler
fails this file about once in 400 seeds.
"""

from itertools import product

import numpy as np
import pytest
from scipy.special import gammaincc, ndtr
from scipy.stats import kstest, norm

from bartborrow import HLMRegressor, NNHMRegressor, Posterior

N_CHAINS = 4
LONG = {"n_chains": N_CHAINS, "n_draws": 10_000, "random_state": 0}


def assert_mean_is(draws, expected, expected_error=0.0):
    posterior = Posterior(draws, N_CHAINS)
    assert abs(posterior.mean - expected) <= 4.5 * np.hypot(posterior.mcse, expected_error)


def make_data(counts, n_covariates, *, correlation=0.0, origin=0.0, shifts=None):
    """Covariates with the source last, and outcomes whose sources differ a little."""
    rng = np.random.default_rng(1)
    source = np.repeat(np.arange(len(counts)), counts)
    x = np.sqrt(1 - correlation) * rng.normal(size=(len(source), n_covariates))
    x += np.sqrt(correlation) * rng.normal(size=(len(source), 1))
    y = 1 + 0.4 * source + x.sum(axis=1) * (0.5 - 0.3 * source) + rng.normal(0, 0.5, len(source))
    if shifts is not None:
        x = x / 20 + np.array(shifts)[source, None]
    return np.column_stack([x + origin, source]), y


def quadrature(terms, source, y, new_terms, new_source, coef_scale, nu):
    """The posterior as a mixture of normals, over a grid of all the log variances.

    Returns the grid's weights, its log error variances, and the means and SDs of two new rows and
    of their difference.
    """
    n_sources, n_terms = source.max() + 1, terms.shape[1]
    groups = range(n_sources if n_sources > 1 else 0)

    def expand(terms, source):  # columns for the common means, then each source's deviations
        return np.hstack([terms, *(terms * (source == s)[:, None] for s in groups)])

    log_tau2 = np.array(list(product(np.arange(-13, 14, 1.25), repeat=n_terms if groups else 0)))
    log_sigma2 = np.arange(-13, 14, 0.3)
    prior_sd = np.hstack(
        [np.full((len(log_tau2), n_terms), coef_scale), *(np.exp(log_tau2 / 2) for _ in groups)]
    )[:, None, :]
    u, s, vt = np.linalg.svd(expand(terms, source) * prior_sd, full_matrices=False)
    along = y @ u
    across = ((y - (u @ along[..., None])[..., 0]) ** 2).sum(axis=1)
    total = s[:, None, :] ** 2 + np.exp(log_sigma2)[:, None]
    deviance = (np.log(total) + along[:, None, :] ** 2 / total).sum(axis=2)
    deviance += (len(y) - s.shape[1]) * log_sigma2 + across[:, None] * np.exp(-log_sigma2)
    log_weight = -deviance / 2 - nu * (log_sigma2 + np.exp(-log_sigma2))
    log_weight -= nu * (log_tau2 + np.exp(-log_tau2)).sum(axis=1)[:, None]
    weight = np.exp(log_weight - log_weight.max())

    new = expand(new_terms, new_source)
    new = np.vstack([new, new[0] - new[1]]) * prior_sd
    seen = new @ vt.transpose(0, 2, 1)
    means = seen @ ((s * along)[:, None, :] / total).transpose(0, 2, 1)
    variances = seen**2 @ (np.exp(log_sigma2)[:, None] / total).transpose(0, 2, 1)
    variances += ((new - seen @ vt) ** 2).sum(axis=2)[..., None]
    return (
        weight / weight.sum(),
        log_sigma2,
        means.swapaxes(0, 1),
        np.sqrt(variances).swapaxes(0, 1),
    )


@pytest.mark.parametrize(
    ("model", "data"),
    [
        pytest.param(NNHMRegressor(standardize=False), make_data([8, 20], 1), id="nnhm"),
        pytest.param(NNHMRegressor(), make_data([1, 6, 9, 30], 1), id="nnhm, four sources"),
        pytest.param(
            NNHMRegressor(standardize=False, coef_scale=0.4), make_data([6], 1), id="nnhm, alone"
        ),
        pytest.param(HLMRegressor(standardize=False), make_data([10, 25], 1), id="hlm"),
        pytest.param(HLMRegressor(), make_data([8, 14], 2, correlation=0.95), id="collinear"),
        pytest.param(
            HLMRegressor(standardize=False), make_data([9, 12, 7], 1, origin=2000), id="year"
        ),
        pytest.param(HLMRegressor(), make_data([1, 3, 3], 1), id="few residuals"),
        pytest.param(
            HLMRegressor(standardize=False),
            make_data([5, 5, 5, 5], 1, shifts=[-1, -1, 1, 1]),
            id="sources without overlap",
        ),
        pytest.param(
            HLMRegressor(coef_scale=0.3, variance_prior=0.5), make_data([7, 9], 1), id="tight"
        ),
        pytest.param(HLMRegressor(standardize=False), make_data([25], 3), id="alone"),
        pytest.param(HLMRegressor(), make_data([6], 9), id="more columns than rows"),
    ],
)
def test_draws_follow_the_posterior_found_by_quadrature(model, data):
    X, y = data
    model.set_params(source=-1, **LONG).fit(X, y)
    new = X[[0, -1]]
    new[:, :-1] = X[0, :-1] + 2
    if new[0, -1] == new[1, -1]:  # one source
        new[1, :-1] = X[1, :-1]

    used = slice(0, -1 if isinstance(model, HLMRegressor) else 0)
    x_centre, x_scale, y_centre, y_scale = 0, 1, 0, 1
    if model.standardize:
        x_centre, x_scale = X[:, used].mean(axis=0), X[:, used].std(axis=0)
        y_centre, y_scale = y.mean(), y.std()

    def terms_and_source(X):
        terms = np.column_stack([np.ones(len(X)), (X[:, used] - x_centre) / x_scale])
        return terms, X[:, -1].astype(int)

    weight, log_sigma2, means, sds = quadrature(
        *terms_and_source(X),
        (y - y_centre) / y_scale,
        *terms_and_source(new),
        model.coef_scale,
        model.variance_prior,
    )

    for power in (1, 2):
        drawn = (2 * np.log(model.sigma_ / y_scale)) ** power
        assert_mean_is(drawn, (weight * log_sigma2**power).sum())
    draws = (model.predict_draws(new) - y_centre) / y_scale
    for row, mean, sd in zip([*draws.T, draws[:, 0] - draws[:, 1]], means, sds, strict=True):
        if not row.any():  # NNHM with one source: the two rows are alike
            continue
        centre = (weight * mean).sum()
        spread = np.exp((weight * np.log(sd)).sum())
        for z in (-2, -0.7, 0, 0.7, 2):
            point = centre + z * spread
            assert_mean_is(row < point, (weight * ndtr((point - mean) / sd)).sum())
        assert_mean_is(
            np.abs(row - centre) < spread,
            (
                weight * (ndtr((centre + spread - mean) / sd) - ndtr((centre - spread - mean) / sd))
            ).sum(),
        )


@pytest.mark.parametrize(("Model", "counts"), [(NNHMRegressor, [4, 15]), (HLMRegressor, [6, 20])])
def test_separate_variances_follow_the_posterior_found_by_quadrature(Model, counts):
    X, y = make_data(counts, 1)
    source = X[:, -1].astype(int)
    y += 2 * source * np.random.default_rng(3).normal(size=len(y))
    model = Model(source=-1, source_variance="separate", standardize=False, **LONG).fit(X, y)

    # Each source's least-squares estimate is normal around its coefficients.
    q = 2 if Model is HLMRegressor else 1
    terms = np.column_stack([np.ones(len(y)), X[:, 0]])[:, :q]
    axes = [np.arange(-6, 8, 0.5), np.arange(-1, 4.5, 0.3), *[np.arange(-13, 14, 1.5)] * q]
    logs = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2 + q)
    prior = 10.0**2 * np.tile(np.eye(q), (2, 2)) + np.tile(np.exp(logs[:, None, 2:]), 2) * np.eye(
        2 * q
    )
    errors, estimates = np.zeros_like(prior), []
    deviance = 2e-4 * (logs + np.exp(-logs)).sum(axis=1)
    for s in range(2):
        rows, own = source == s, slice(s * q, (s + 1) * q)
        estimate, squares = np.linalg.lstsq(terms[rows], y[rows], rcond=None)[:2]
        estimates.extend(estimate)
        unit = np.linalg.inv(terms[rows].T @ terms[rows])
        errors[:, own, own] = np.exp(logs[:, s, None, None]) * unit
        deviance += (counts[s] - q) * logs[:, s] + squares * np.exp(-logs[:, s])
    precision = np.linalg.inv(prior + errors)
    deviance += precision @ estimates @ estimates - np.linalg.slogdet(precision)[1]
    weight = np.exp((deviance.min() - deviance) / 2)
    weight /= weight.sum()

    for s, power in product(range(2), (1, 2)):
        assert_mean_is((2 * np.log(model.sigma_[:, s])) ** power, weight @ logs[:, s] ** power)
    draws = model.predict_draws([[1.0, 0], [1.0, 1]])
    for contrast in ([1, 0], [0, 1], [1, -1]):
        new = np.repeat(contrast, q)
        gain = np.einsum("gi,gij->gj", prior @ new, precision)
        mean, sd = gain @ estimates, np.sqrt((gain * (errors @ new)).sum(axis=1))
        for z in (-1.5, 0, 1.5):
            point = weight @ (mean + z * sd)
            assert_mean_is(draws @ contrast < point, weight @ ndtr((point - mean) / sd))


def textbook_gibbs(terms, source, y, pool, coef_scale, nu, n_sweeps):
    """Every variance from its inverse-gamma conditional, which mixes well if nu is not small."""
    rng = np.random.default_rng(2)
    n_sources, n_terms = source.max() + 1, terms.shape[1]
    blocks = np.hstack([0 * terms, *(terms * (source == s)[:, None] for s in range(n_sources))])
    differences = np.kron(
        np.column_stack([-np.ones(n_sources), np.eye(n_sources)]), np.eye(n_terms)
    )
    on_means = np.diag(np.arange(blocks.shape[1]) < n_terms) / coef_scale**2
    tau2, sigma2, kept = np.ones(n_terms), np.ones(pool.max() + 1), []
    for _ in range(100 + n_sweeps):
        precision = blocks.T / sigma2[pool] @ blocks + on_means
        precision += differences.T / np.tile(tau2, n_sources) @ differences
        noise = np.linalg.cholesky(precision) @ rng.normal(size=len(precision))
        b = np.linalg.solve(precision, blocks.T / sigma2[pool] @ y + noise)
        squares = ((differences @ b).reshape(n_sources, n_terms) ** 2).sum(axis=0)
        tau2 = (nu + squares / 2) / rng.gamma(nu + n_sources / 2, size=n_terms)
        squares = np.bincount(pool, (y - blocks @ b) ** 2)
        sigma2 = (nu + squares / 2) / rng.gamma(nu + np.bincount(pool) / 2)
        kept.append([*b[n_terms:], *np.sqrt(sigma2)])
    return np.array(kept[100:])


@pytest.mark.parametrize(
    ("source_variance", "counts", "n_draws"),
    [("common", [16, 20, 30], 10_000), ("separate", [12, 30, 13], 1500)],
)
def test_seven_terms_match_a_textbook_gibbs_sampler(source_variance, counts, n_draws):
    X, y = make_data(counts, 6, correlation=0.6)
    source = X[:, -1].astype(int)
    y += 3 * X[:, 1] * (source == 1) - 2 * X[:, 5] * (source == 2)  # unequal tau2s
    model = HLMRegressor(source=-1, standardize=False, coef_scale=2.0, variance_prior=0.05, **LONG)
    pool = source * (source_variance == "separate")
    y += 2 * (pool == 2) * np.random.default_rng(3).normal(size=len(y))
    model.set_params(source_variance=source_variance, n_draws=n_draws).fit(X, y)
    terms = np.column_stack([np.ones(len(y)), X[:, :-1]])
    reference = textbook_gibbs(terms, source, y, pool, 2.0, 0.05, n_sweeps=n_draws)

    def coefs(s):
        at = model.predict_draws(np.column_stack([np.eye(7, 6, k=-1), np.full(7, s)]))
        return np.column_stack([at[:, 0], at[:, 1:] - at[:, :1]])

    ours = np.column_stack([coefs(0), coefs(1), coefs(2), model.sigma_])
    for mine, theirs in zip(ours.T, reference.T, strict=True):
        centre = theirs.mean()
        for drawn, other in ((mine, theirs), (np.abs(mine - centre), np.abs(theirs - centre))):
            expected = Posterior(other)
            assert_mean_is(drawn, expected.mean, expected.mcse)


def test_with_one_source_prior_draws_are_the_plain_normal_prior():
    X, y = make_data([20], 2)
    model = HLMRegressor(source=-1, standardize=False, coef_scale=3.0, **LONG).fit(X, y)
    draws = model.prior_draws([[2.0, -2.0, 0]])[:, 0]
    assert kstest(draws, norm(0, 3.0 * np.sqrt(1 + 4 + 4)).cdf).pvalue > 1e-5


@pytest.mark.parametrize("nu", [1e-4, 2.0])
def test_the_prior_gap_between_sources_follows_the_inverse_gamma(nu):
    X, y = make_data([10, 10], 1)
    model = NNHMRegressor(source=-1, variance_prior=nu, **LONG).fit(X, y)
    draws = model.prior_draws(X[[0, -1]])
    assert np.isfinite(draws).all()
    gap = np.abs(draws[:, 0] - draws[:, 1]) / y.std()
    z = norm.ppf(0.5 + (np.arange(20_000) + 0.5) / 40_000)
    for size in (1.0, 3.0) if nu > 1 else (1.0, 1e20, 1e60):
        # |gap| < size when tau2 < size^2 / (2 z^2); the prior stops at tau2 = 1e150.
        share = gammaincc(nu, 2 * nu * z**2 / size**2).mean() / gammaincc(nu, nu / 1e150)
        assert_mean_is(gap < size, share)
