import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bartborrow import ExternalControlEffect, NNHMRegressor, NNHMSurvival
from bartborrow.datasets import make_trial
from bartborrow.plotting._survival import SurvivalDisplay

plt = pytest.importorskip("matplotlib.pyplot")
pytest.importorskip("matplotlib").use("agg")

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

MODEL = NNHMSurvival(horizon=2.0, n_chains=1, n_burn=30, n_draws=100)


@pytest.fixture(scope="module")
def trial():
    yield make_trial(1, n_external=40, outcome="survival", random_state=0)
    plt.close("all")


def test_each_arm_has_its_adjusted_curve_over_the_trials_own_kaplan_meier(trial):
    model = ExternalControlEffect(MODEL, random_state=0).fit(trial.X, trial.y)
    display = SurvivalDisplay.from_estimator(model, trial.X, trial.y, level=0.8)
    for arm, draws in enumerate(model.survival_curves(trial.X, display.times)):
        assert_allclose(display.lines_[arm].get_ydata(), draws.mean(axis=0))
        assert_allclose(display.band[arm].T, np.quantile(draws, [0.1, 0.9], axis=0))
        y = trial.y[(trial.X["source"] == 0) & (trial.X["treatment"] == 1 - arm)]
        curve = stats.ecdf(stats.CensoredData.right_censored(y["time"], ~y["event"])).sf
        times, survival = display.steps_[arm].get_data()
        assert times[[0, -1]].tolist() == [0, 2]
        assert_allclose(survival, curve.evaluate(times))


def test_a_single_arm_trial_has_one_kaplan_meier_curve_and_labels_stay_plain(trial):
    kept = (trial.X["source"] == 1) | (trial.X["treatment"] == 1)
    X, y = trial.X[kept], trial.y[kept]
    X = X.assign(treatment=np.where(X["treatment"], r"$\dose$", "control"))
    labels = {"treated": r"$\dose$", "control": "control"}
    model = ExternalControlEffect(MODEL, borrowing="pooled", random_state=0, **labels).fit(X, y)
    display = SurvivalDisplay.from_estimator(model, X, y)
    display.figure_.canvas.draw()
    names = [text.get_text().split(":")[0] for text in display.ax_.get_legend().get_texts()]
    assert names == [r"Treated (\$\dose\$)"] * 2 + ["Control"]


def test_an_analysis_of_another_outcome_is_refused(trial):
    model = ExternalControlEffect(NNHMRegressor(), random_state=0).fit(trial.X, trial.y["time"])
    with pytest.raises(ValueError, match="with a survival model"):
        SurvivalDisplay.from_estimator(model, trial.X, trial.y)
