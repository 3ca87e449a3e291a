"""The displays of the diagnostics, and all displays for other outcomes and robust borrowing."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import trapezoid
from scipy.special import ndtri

from bartborrow import (
    BARTClassifier,
    BARTSurvival,
    ExternalControlEffect,
    HLMRegressor,
    Posterior,
    plotting,
)
from bartborrow.datasets import make_trial
from bartborrow.diagnostics import tipping_point

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("agg")
plt = pytest.importorskip("matplotlib.pyplot")

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

ODD = r"_$\nonsense{$"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def binary():
    trial = make_trial(1, n_external=50, outcome="binary", random_state=0)
    X = trial.X.rename(columns={"x1": ODD}).assign(source=trial.X["source"].map({0: "t", 1: ODD}))
    y = pd.Series(np.where(trial.y, "yes", "no"), name="relapse")
    bart = BARTClassifier(n_trees=10, n_chains=2, n_burn=50, n_draws=500)
    model = ExternalControlEffect(bart, trial="t", borrowing="robust", random_state=0)
    return model.fit(X, y), X, y


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_binary_surface_is_a_risk_over_points_at_0_and_1(binary):
    model, X, y = binary
    display = plotting.SurfaceDisplay.from_estimator(model, X, y, ODD, grid_resolution=3)
    assert display.ax_.get_ylabel() == "Risk of relapse = yes"
    assert_array_equal(display.points["Trial, treated"]["y"], (y == "yes")[X["treatment"] == 1])
    x, risk = display.lines_["Trial, control"].get_data()
    rows = pd.DataFrame({ODD: x, "treatment": 0, "source": "t"})[X.columns]
    assert_allclose(risk, model.predict_proba(rows)[:, 1])


def test_a_survival_surface_cuts_times_at_the_horizon_and_marks_the_censored():
    trial = make_trial(1, n_external=30, outcome="survival", random_state=0)
    bart = BARTSurvival(horizon=4, n_trees=5, n_chains=1, n_burn=20, n_draws=50)
    model = ExternalControlEffect(bart, random_state=0).fit(trial.X, trial.y)
    display = plotting.SurfaceDisplay.from_estimator(model, trial.X, trial.y, "x1")
    points, y = display.points["Source 1"], trial.y[50:]
    assert_array_equal(points["y"], np.minimum(y["time"], 4))
    assert_array_equal(points["censored"], ~y["event"] & (y["time"] < 4))
    assert len(display.scatters_["Source 1"].get_offsets()) == np.sum(~points["censored"])
    assert legend(display.ax_)[-1] == "Censored before the horizon"
    assert display.ax_.get_ylabel() == "Restricted mean time up to 4"
    label = plotting.PosteriorDisplay.from_estimator(model).ax_.get_xlabel()
    assert label.startswith("Difference in restricted mean time up to 4")


def test_a_binary_effect_is_called_a_risk_difference(binary):
    model, X, y = binary
    patients = plotting.PatientEffectDisplay.from_estimator(model, X[:5])
    assert patients.ax_.get_ylabel() == "Risk difference"
    methods = plotting.ComparisonDisplay.from_estimator(
        model, X, y, estimators={"BART": model.estimator}, borrowing=["none"], cv=2
    )
    assert methods.axes_[0].get_xlabel().startswith("Risk difference")


def test_a_ratio_gets_a_log_axis_and_its_median(binary):
    ratio = binary[0].risk_ratio_
    display = plotting.PosteriorDisplay.from_estimator(
        binary[0], "risk_ratio", name="_first", margin=2, better="lower"
    )
    x, density = display.line_.get_data()
    assert display.ax_.get_xscale() == "log"
    assert trapezoid(density, np.log(x)) == pytest.approx(1, abs=0.01)
    (label,) = legend(display.ax_)
    assert label.startswith(f"_first: {np.median(ratio.draws):.3g} (")
    assert label.endswith(f"Pr(< 2) = {np.mean(ratio.draws < 2):.3f}")


def test_a_density_keeps_its_mass_within_its_bounds():
    risk = Posterior(np.linspace(0, 1, 500) ** 3 / 10)
    x, density = plotting.PosteriorDisplay(risk, bounds=(0, 1)).plot().line_.get_data()
    assert x.min() == 0
    assert trapezoid(density, x) == pytest.approx(1, abs=0.01)


def test_resampled_draws_are_traced_at_their_places_in_their_own_chains(binary):
    model, X, y = binary
    adaptive = ExternalControlEffect(model.estimator, trial="t", random_state=0).fit(X, y)
    lines = plotting.TraceDisplay.from_estimator(model).lines_["cate"]
    for line, chain in zip(lines, adaptive.cate_.draws.reshape(2, -1), strict=True):
        assert_array_equal(line.get_ydata(), chain[line.get_xdata()])
    assert sum(len(line.get_xdata()) for line in lines) == len(set(model.cate_.draws))
    assert len(plotting.TraceDisplay({"cate": model.cate_}).plot().lines_["cate"]) == 1


def test_a_classifiers_lone_tree_is_on_the_probit_scale():
    X, y = np.zeros((40, 1)), np.arange(40) < 5
    bart = BARTClassifier(n_trees=1, n_chains=1, n_burn=5, n_draws=5, random_state=0).fit(X, y)
    display = plotting.TreeDisplay.from_estimator(bart)
    probit = float(display.texts_[0].get_text().replace("\N{MINUS SIGN}", "-"))
    assert probit == pytest.approx(ndtri(bart.predict_draws(X[:1])[0, 0]), abs=1e-3)
    assert "probit" in display.caption


def test_the_diagnostics_draw_their_numbers_and_plain_labels(binary):
    bars = plotting.BorrowedSampleSizeDisplay.from_estimator(*binary)
    assert [bar.get_width() for bar in bars.bars_] == [
        bars.result.n_controls,
        bars.result.value,
        50,
    ]
    overlap = plotting.OverlapDisplay.from_estimator(*binary)
    assert_array_equal(
        overlap.points_[f"source {ODD}"].get_xdata(), overlap.result.differences[ODD]
    )
    prior = plotting.ImpliedPriorDisplay.from_estimator(*binary, level=0.8)
    ends = prior.intervals_["cate", "prior"].get_segments()[0][:, 0]
    assert_array_equal(ends, prior.result.prior.loc["cate", ["lower", "upper"]])
    tipping = plotting.TippingPointDisplay.from_estimator(*binary, source=ODD, grid=[0, 0.5])
    assert_array_equal(tipping.probability_line_.get_ydata(), tipping.result.curve["probability"])
    for display in (overlap, prior, tipping):
        display.figure_.draw_without_rendering()  # mathtext would raise
        texts = display.figure_.findobj(matplotlib.text.Text)
        assert any(r"_\$\nonsense{\$" in text.get_text() for text in texts)


def test_masked_points_are_shaded_and_not_drawn():
    trial = make_trial(3, "differ", drift=5, random_state=0)
    model = ExternalControlEffect(HLMRegressor(), random_state=0)
    result = tipping_point(model, trial.X, trial.y, grid=[0, 0.5, 1])
    result = replace(result, flips=(0.25,), flip_ranges=((0, np.nan),))
    display = plotting.TippingPointDisplay(result).plot()
    assert np.isnan(display.effect_line_.get_ydata()).tolist() == [False, False, True]
    assert legend(display.axes_[1])[-2:] == ["Flip at 0.25 (uncertain)", "Too few effective draws"]
