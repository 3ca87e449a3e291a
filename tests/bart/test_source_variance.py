"""An error variance for each source."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import softmax

from bartborrow import BARTRegressor, ExternalControlEffect

QUICK = {"n_trees": 20, "n_chains": 2, "n_burn": 100, "n_draws": 100, "random_state": 0}
QUICK |= {"source": "source", "source_variance": "separate"}


def make_sources(sizes, sds):
    rng = np.random.default_rng(0)
    source = np.repeat(np.arange(len(sizes)), sizes)
    X = pd.DataFrame({"x": rng.random(len(source)), "source": source})
    return X, rng.normal(X["x"], np.array(sds)[source])


def prior_sds(X, y):
    """The SD to which each source's prior is calibrated: so strong a prior keeps it there."""
    settings = QUICK | {"sigma_df": 1e14, "n_burn": 0, "n_draws": 1, "min_samples_leaf": 1}
    return BARTRegressor(**settings).fit(X, y).sigma_[0]


def test_without_splits_the_variances_follow_their_exact_posterior():
    X, y = make_sources([8, 30], [0.3, 2.0])
    settings = QUICK | {"n_trees": 2, "min_samples_leaf": 1000, "n_chains": 30, "n_draws": 600}
    model = BARTRegressor(source_terms="intercept", **settings).fit(X, y)

    source, rough = X["source"].to_numpy(), prior_sds(X, y) ** 2
    design = np.column_stack([np.ones(38), X["x"]])
    term_variance = np.linalg.lstsq(design, y, rcond=None)[1][0] / 36
    side = source - np.average(source, weights=1 / rough[source])
    prior = (np.ptp(y) / 4) ** 2 + 2 * term_variance * np.outer(side, side)
    grid = np.stack(np.meshgrid(*[np.geomspace(1 / 30, 100, 50)] * 2), -1).reshape(-1, 2) * rough
    covariance = prior + grid[:, source, None] * np.eye(38)
    centred = y - y.mean()
    squares = np.linalg.solve(covariance, centred[None, :, None])[..., 0] @ centred
    log_prior = stats.invgamma.logpdf(grid, 1.5, scale=rough * stats.chi2.ppf(0.1, 3) / 2)
    logs = (log_prior + np.log(grid)).sum(axis=1) - (np.linalg.slogdet(covariance)[1] + squares) / 2

    found = model.sigma_.reshape(30, -1, 2).mean(axis=1)
    z = (found.mean(axis=0) - softmax(logs) @ np.sqrt(grid)) / stats.sem(found)
    assert np.abs(z).max() < stats.t(29).isf(0.0005 / 2)


def test_each_source_gets_its_own_sd_in_the_order_of_the_labels():
    X, y = make_sources([400, 400, 400], [3.0, 0.3, 1.0])
    X["source"] = X["source"].map(dict(enumerate("cab")))
    model = BARTRegressor(**QUICK).fit(X, y)
    assert model.sources_.tolist() == [*"abc"]
    assert_allclose(model.sigma_.mean(axis=0), [0.3, 1.0, 3.0], rtol=4 / np.sqrt(2 * 400))
    assert_allclose(model.outcome_sd(X[:1]), model.sigma_[:, 2].mean())


def test_a_far_noisier_source_hardly_moves_a_quiet_ones_prior():
    X, y = make_sources([40, 400], [1.0, 100.0])
    own = np.sqrt(np.polyfit(X["x"][:40], y[:40], 1, full=True)[1][0] / 38)
    assert own < prior_sds(X, y)[0] < 1.5 * own


def test_a_lone_row_or_a_constant_source_takes_the_common_prior():
    X, y = make_sources([100, 1, 20, 2], [1.0, 1.0, 1.0, 1.0])
    y[101:121], X.loc[121:, "x"] = 0.7, np.nan
    common = BARTRegressor(source="source", min_samples_leaf=1, sigma_df=1e14, n_draws=1, n_burn=0)
    assert_allclose(prior_sds(X, y)[1:3], common.fit(X, y).sigma_[0], rtol=1e-4)
    with pytest.warns(UserWarning, match="fewer rows"):
        model = BARTRegressor(**QUICK).fit(X, y)
    assert np.isfinite(model.log_likelihood_draws(X, y)).all()


def test_one_source_has_the_common_draws_in_one_column():
    X, y = make_sources([50], [1.0])
    common = BARTRegressor(**QUICK | {"source_variance": "common"}).fit(X, y)
    assert_array_equal(BARTRegressor(**QUICK).fit(X, y).sigma_, common.sigma_[:, None])


def test_a_noisy_survey_widens_the_nsw_interval_by_under_8_percent(data_dir):
    sources = {name: pd.read_csv(data_dir / f"{name}.csv") for name in ("nsw", "psid1")}
    X = pd.concat([frame.assign(source=name) for name, frame in sources.items()])
    y = X.pop("re78")

    def length(borrowing):
        bart = BARTRegressor(n_draws=1000, source_variance="separate")
        model = ExternalControlEffect(
            bart, treatment="treat", trial="nsw", borrowing=borrowing, random_state=0
        )
        return np.ptp(model.fit(X, y).cate_.interval())

    # The ratio's Monte Carlo error is about 0.02.
    assert length("adaptive") / length("none") < 1.08
