import numpy as np
import pytest
from scipy.stats import norm

from bartborrow import ExternalControlEffect, HLMRegressor
from bartborrow.datasets import make_trial
from bartborrow.diagnostics import implied_prior

POINTS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


@pytest.fixture(scope="module")
def trial(Trial):
    return Trial((10, 1), (10, 0), (50, 0))


@pytest.mark.parametrize(("prior_sd", "w"), [(2.0, 0.0), (2.0, 0.5), (0.3, 0.5), (1.0, 1.0)])
def test_the_priors_match_the_normal_model(trial, prior_sd, w):
    model = trial.model(prior_weight=w, estimator__prior_sd=prior_sd)
    result = implied_prior(model, *trial.data, level=0.9)
    v, total = prior_sd**2, 2 * prior_sd**2 + 0.1**2
    mass = np.array([1 - w, w / np.sqrt(total)])
    mass /= mass.sum()
    error = 1 / np.sqrt(result.effective_draws)
    assert abs(result.agreement.loc[1, "prior"] - mass[1]) < 4 * 0.5 * error
    variances = {"gap[1]": [2 * v, 2 * v * 0.1**2 / total], "cate": [2 * v, 2 * v - v * v / total]}
    for name, variance in variances.items():
        cdf = norm.cdf(result.prior.loc[name].to_numpy()[:, None] / np.sqrt(variance)) @ mass
        assert np.all(np.abs(cdf - POINTS) < 4 * np.sqrt(POINTS * (1 - POINTS)) * error)


@pytest.mark.parametrize(("borrowing", "rows"), [("adaptive", 2), ("pooled", 1), ("none", 1)])
def test_other_ways_of_borrowing_have_no_agreement(trial, borrowing, rows):
    result = implied_prior(trial.model(borrowing), *trial.data)
    assert (len(result.prior), len(result.agreement), result.masked) == (rows, 0, False)


@pytest.mark.parametrize("settings", [{"prior_weight": 1}, {"prior_weight": 0.999}])
def test_a_prior_that_the_draws_cannot_reach_is_masked(trial, settings):
    result = implied_prior(trial.model(estimator__prior_sd=1e6, **settings), *trial.data)
    assert result.masked and not result.prior_draws
    assert result.prior.isna().all(axis=None) and result.agreement["prior"].isna().all()
    assert result.posterior.notna().all(axis=None)
    assert "not shown" in result.note


def test_heavy_tails_are_called_diffuse_rather_than_printed():
    trial = make_trial(3, random_state=0)
    model = ExternalControlEffect(HLMRegressor(), borrowing="robust", random_state=0)
    result = implied_prior(model, trial.X, trial.y)
    assert np.isfinite(result.prior).all(axis=None)
    assert "diffuse" in repr(result) and "e+" not in repr(result)


def test_a_model_without_prior_draws_is_told_so(trial, monkeypatch):
    model = trial.model()
    monkeypatch.delattr(type(model.estimator), "prior_draws")
    with pytest.raises(TypeError, match="implied prior needs the outcome model's prior_draws"):
        implied_prior(model, *trial.data)
