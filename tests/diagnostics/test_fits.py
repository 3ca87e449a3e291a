import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from bartborrow import BARTClassifier, BARTRegressor, BARTSurvival, ExternalControlEffect
from bartborrow._analysis.fits import Fits
from bartborrow._models import protocol
from bartborrow._models.survival.hazard import HazardModel
from bartborrow.datasets import make_trial
from bartborrow.diagnostics import borrowed_sample_size, implied_prior, overlap, tipping_point

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

MODELS = {"continuous": BARTRegressor, "binary": BARTClassifier, "survival": BARTSurvival}


@pytest.fixture(scope="module")
def trial(Trial):
    return Trial((10, 1), (10, 0), (50, 0))


@pytest.mark.parametrize("outcome", MODELS)
def test_results_agree_with_a_model_that_was_fitted_without_a_seed(outcome, monkeypatch):
    # NumPy's global generator, which random_state=None draws from, moves on with every use.
    monkeypatch.setattr(np.random.mtrand, "_rand", np.random.RandomState(0))
    trial = make_trial(3, n_trial=30, n_external=30, outcome=outcome, random_state=0)
    X, y = trial.X[["x1", "treatment", "source"]], trial.y
    bart = MODELS[outcome](n_trees=5, n_chains=2, n_burn=50, n_draws=1000)
    model = ExternalControlEffect(bart, borrowing="robust", drift_scale=0.3).fit(X, y)
    stored = pickle.dumps(model)
    borrowed, prior = borrowed_sample_size(model, X, y), implied_prior(model, X, y)
    tipping = tipping_point(model, X, y, grid=[0.5])
    assert pickle.dumps(model) == stored

    assert np.array_equal(borrowed.borrowing.draws, model.control_mean_.draws)
    found = tipping.curve.loc[0.5, ["mean", "probability", "agreement[1]"]].tolist()
    assert found == [model.cate_.mean, model.cate_.prob_greater(0), model.agreement_[1]]
    ends = prior.posterior.loc["gap[1]", ["lower", "upper"]].tolist()
    assert ends == pytest.approx(model.gap_[1].interval())
    for result in (borrowed, prior, tipping, overlap(model, X, y)):
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_the_reference_is_the_fit_without_borrowing(trial):
    alone, robust = (trial.model(b).fit(*trial.data).control_mean_ for b in ("none", "robust"))
    result = borrowed_sample_size(trial.model(), *trial.data)
    assert result.value == pytest.approx(10 * (alone.sd**2 / robust.sd**2 - 1))


def test_a_generator_is_not_advanced_and_an_unfitted_model_stays_so(trial):
    model = trial.model(random_state=np.random.RandomState(0))
    stored = pickle.dumps(model)
    first, second = (borrowed_sample_size(model, *trial.data).value for _ in range(2))
    assert first == second
    assert pickle.dumps(model) == stored


@pytest.mark.parametrize("random_state", [0, None])
def test_a_fit_to_other_outcomes_is_not_reused(trial, random_state):
    model = trial.model(random_state=random_state).fit(*trial.data)
    shifted = trial.y + 10 * trial.X["treatment"]
    mean = tipping_point(model, trial.X, shifted, grid=[0.5]).curve["mean"][0.5]
    assert mean == pytest.approx(model.cate_.mean + 10, abs=1e-3)


def test_shared_fits_add_only_the_trial_alone_to_a_fitted_model(trial, monkeypatch):
    model = trial.model().fit(*trial.data)
    expected = repr(implied_prior(clone(model), *trial.data))
    sizes, fit = [], type(model.estimator).fit
    monkeypatch.setattr(
        type(model.estimator), "fit", lambda self, X, y: sizes.append(len(y)) or fit(self, X, y)
    )
    fits = Fits.of_fitted(model, *trial.data)
    borrowed_sample_size(fits, *trial.data)
    tipping_point(fits, *trial.data, grid=[0, 1])
    assert repr(implied_prior(fits, *trial.data)) == expected
    assert sizes == [10]


class OwnSD(BARTSurvival):
    def outcome_sd(self, X):
        return 2 * super().outcome_sd(X)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("borrowing", ["adaptive", "robust"])
@pytest.mark.parametrize(("kind", "n_calls"), [(BARTSurvival, 0), (OwnSD, 1)])
def test_a_survival_sd_comes_with_the_draws_and_is_not_found_again(
    kind, n_calls, borrowing, monkeypatch
):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=120), "source": np.repeat([0, 0, 1], 40)})
    y = np.rec.fromarrays([np.ones(120, bool), rng.exponential(np.exp(X["x"]))], names="event,time")
    rows = X.assign(treatment=np.repeat([1, 0, 0], 40))
    estimator = kind(10, horizon=1.0, n_chains=2, n_burn=50, n_draws=200)
    model = ExternalControlEffect(estimator, borrowing=borrowing, random_state=0)
    calls, outcome_sd = [], HazardModel.outcome_sd
    monkeypatch.setattr(HazardModel, "outcome_sd", lambda *a: calls.append(1) or outcome_sd(*a))
    monkeypatch.setattr(protocol, "BLOCK_VALUES", 2 * 400 * 33)  # three blocks of patients
    sd = Fits.of_fitted(model.fit(rows, y), rows, y).unweighted().outcome_sd
    assert len(calls) == n_calls
    assert sd == pytest.approx(np.sqrt(np.mean(model.control_estimator_.outcome_sd(X[:80]) ** 2)))


@pytest.mark.parametrize("function", [borrowed_sample_size, implied_prior, overlap, tipping_point])
def test_an_outcome_model_is_no_analysis(trial, function):
    with pytest.raises(TypeError, match="must be an ExternalControlEffect"):
        function(BARTRegressor(), *trial.data)
