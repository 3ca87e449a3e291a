"""Monte Carlo checks allow 4.5 standard errors: a false alarm in 150,000 comparisons."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from bartborrow.datasets import make_trial
from bartborrow.datasets._scenarios import _random_correlation

Z = 4.5
NOISE_SD = {1: 0.1, 2: 0.5, 3: 0.1}


def surfaces(scenario, X):
    """The treated, control and conflicting control surfaces, from the paper's formulas."""
    if scenario == 1:
        return 1 - 0.16 + (X.x1 - 1) ** 2, 1 - X.x1**2, 1.4 - 1.2 * X.x1**2
    if scenario == 2:
        return (
            5 + 0.7 * X.x1 + 0.1 * X.x2 + 0.7 * X.x3 + 0.1 * X.x4,
            np.exp(0.7 * X.x1 + 0.1 * X.x2 + 0.7 * X.x3 + 0.7 * X.x4),
            np.exp(0.7 * X.x1 - 0.1 * X.x2 + 0.7 * X.x3 + 0.5 * X.x4),
        )
    return 0.7 + 0 * X.x1, 0.2 + 0 * X.x1, 0.4 + 0 * X.x1


def assert_normal_moments(values, mean, sd):
    assert abs(values.mean() - mean) < Z * sd / np.sqrt(len(values))
    assert abs(values.std() - sd) < Z * sd / np.sqrt(2 * len(values))


@pytest.mark.parametrize("scenario", [1, 2, 3])
@pytest.mark.parametrize(
    ("setting", "conflicting"), [("agree", []), ("differ", [1]), ("mixed", [3, 4])]
)
def test_outcomes_and_truth_follow_the_papers_surfaces(scenario, setting, conflicting):
    trial = make_trial(scenario, setting, n_trial=20_000, n_external=40_000, random_state=0)
    X = trial.X
    treated, control, conflict = surfaces(scenario, X)
    expected = treated.where(X.treatment == 1, conflict.where(X.source.isin(conflicting), control))
    for _, error in (trial.y - expected).groupby([X.source, X.treatment]):
        assert_normal_moments(error, 0, NOISE_SD[scenario])

    in_trial = X.source == 0
    assert_allclose(trial.true_effect, treated - control, atol=1e-12)
    assert trial.true_cate == pytest.approx((treated - control)[in_trial].mean())
    gap = (control - conflict)[in_trial].mean()
    assert trial.true_gap == pytest.approx(
        {source: gap * (source in conflicting) for source in set(X.source) - {0}}
    )


@pytest.mark.parametrize("scenario", [1, 2, 3])
@pytest.mark.parametrize(("setting", "wider"), [("agree", [1]), ("mixed", [2, 4])])
def test_each_source_has_the_papers_population(scenario, setting, wider):
    X = make_trial(scenario, setting, n_trial=20_000, n_external=80_000, random_state=0).X
    for source, rows in X.groupby("source"):
        mean, sd = (0.5, 0.5) if scenario == 3 else (0.3, 0.4) if source in wider else (0.7, 0.2)
        for name in ["x1"] if scenario == 1 else ["x1", "x2", "x3"]:
            assert_normal_moments(rows[name], mean, sd)
        if scenario > 1:
            share = 0.5 if scenario == 3 else norm.cdf((mean - 0.5) / np.hypot(1, sd))
            assert set(rows.x4) == {0, 1}
            assert abs(rows.x4.mean() - share) < Z * 0.5 / np.sqrt(len(rows))
        if scenario == 2:
            assert abs(rows.x1.corr(rows.x2) - 0.1) < Z / np.sqrt(len(rows))


def test_half_the_trial_is_treated_and_no_external_patient():
    X = make_trial(1, n_trial=40_000, random_state=0).X
    assert abs(X.treatment[X.source == 0].mean() - 0.5) < Z * 0.5 / np.sqrt(40_000)
    assert not X.treatment[X.source > 0].any()


def test_random_correlations_are_the_papers_values_and_positive_definite():
    rng = np.random.default_rng(0)
    matrices = np.array([_random_correlation(rng) for _ in range(300)])
    assert set(matrices.ravel()) == {1.0, 0.1, 0.4, 0.7, -0.3}
    assert np.linalg.eigvalsh(matrices).min() > 0


@pytest.mark.parametrize("scenario", [1, 2, 3])
@pytest.mark.parametrize(
    "change", [{"setting": "differ"}, {"setting": "mixed"}, {"drift": 2.0}, {"n_external": 0}]
)
def test_one_seed_gives_one_trial_whatever_the_external_data(scenario, change):
    plain, changed = (make_trial(scenario, random_state=3, **kw) for kw in ({}, change))
    pd.testing.assert_frame_equal(plain.X[:50], changed.X[:50], check_exact=True)
    assert_array_equal(plain.y[:50], changed.y[:50])
    assert plain.true_cate == changed.true_cate
    assert not np.array_equal(plain.y[:50], make_trial(scenario, random_state=4).y[:50])


@pytest.mark.parametrize("scenario", [1, 2, 3])
def test_drift_lowers_external_outcomes_in_error_sds(scenario):
    plain, drifted = (make_trial(scenario, "mixed", drift=d, random_state=0) for d in (0, 1.5))
    shift = 1.5 * NOISE_SD[scenario]
    assert_allclose(plain.y - drifted.y, shift * (plain.X.source > 0), atol=1e-12)
    assert drifted.true_gap == pytest.approx({s: g + shift for s, g in plain.true_gap.items()})


def test_external_patients_are_shared_evenly_among_the_sources():
    X = make_trial(1, "mixed", n_trial=7, n_external=10, random_state=0).X
    assert list(X.columns) == ["x1", "treatment", "source"]
    assert list(np.bincount(X.source)) == [7, 3, 3, 2, 2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scenario": 4}, "scenario must be an integer"),
        ({"scenario": "1"}, "scenario must be an integer"),
        ({"setting": "same"}, "setting must be one of"),
        ({"n_trial": 1}, "n_trial"),
        ({"n_external": -1}, "n_external"),
        ({"setting": "mixed", "n_external": 3}, "4 external sources"),
        ({"drift": np.nan}, "drift"),
    ],
)
def test_a_bad_design_is_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        make_trial(**{"scenario": 1, **arguments})
