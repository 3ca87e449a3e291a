"""`simulate` with binary and time-to-event trials."""

from functools import partial

import pytest
from sklearn.exceptions import FitFailedWarning

from bartborrow import BARTSurvival, ExternalControlEffect
from bartborrow.datasets import make_trial
from bartborrow.hierarchical import HLMClassifier
from bartborrow.simulation import simulate

pytestmark = pytest.mark.filterwarnings("ignore:Some replicates gave a")

run = partial(simulate, n_replicates=2, return_replicates=True, random_state=0, verbose=0)
survival_trial = partial(make_trial, 1, n_external=40, outcome="survival")


def survival(horizon):
    model = BARTSurvival(horizon=horizon, n_trees=5, n_chains=1, n_burn=20, n_draws=40)
    return ExternalControlEffect(model)


def test_robust_borrowing_of_a_binary_outcome_is_scored_on_the_risk_scale():
    model = ExternalControlEffect(HLMClassifier(), borrowing="robust")
    trial = partial(make_trial, 3, n_trial=200, n_external=60, outcome="binary")
    replicates = run({"robust": model}, trial)[1]
    errors = (replicates["estimate"] - replicates["true_cate"]).abs()
    assert (errors < replicates["upper"] - replicates["lower"]).all()
    assert replicates["pehe"].between(0, 0.3).all()


def test_a_survival_model_takes_the_horizon_of_the_truth_and_no_other():
    models = {"unset": survival(None), "same": survival(3.0), "other": survival(2.0)}
    with pytest.warns(FitFailedWarning, match="'other' in 2 of 2.*for a horizon of 3"):
        estimates = run(models, survival_trial)[1].groupby("estimator")["estimate"].apply(list)
    assert estimates["unset"] == estimates["same"]


def test_a_horizon_that_varies_with_the_data_is_refused():
    def without_horizon(random_state):
        return {**survival_trial(random_state=random_state), "horizon": None}

    with pytest.raises(RuntimeError, match="takes its horizon from each data set"):
        run({"unset": survival(None)}, without_horizon)
