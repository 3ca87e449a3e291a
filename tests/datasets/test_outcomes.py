"""Binary and survival trials have the stated truth. Checks allow 4.5 standard errors."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from bartborrow.datasets import make_trial

Z = 4.5
N = 30_000


def groups(trial):
    treated, external = (trial.X[name].to_numpy() == 1 for name in ("treatment", "source"))
    return treated, ~treated & ~external, external


def assert_difference(values, first, second, expected):
    error = np.sqrt(values[first].var() / first.sum() + values[second].var() / second.sum())
    assert values[first].mean() - values[second].mean() == pytest.approx(expected, abs=Z * error)


def assert_share(events, share):
    assert events.mean() == pytest.approx(share, abs=Z * np.sqrt(share * (1 - share) / len(events)))


@pytest.mark.parametrize(("scenario", "rate"), [(1, 0.05), (2, 0.3), (3, 0.6)])
def test_a_binary_trial_has_its_event_rate_and_effect(scenario, rate):
    trial = make_trial(scenario, n_trial=N, outcome="binary", event_rate=rate, random_state=0)
    treated, control, _ = groups(trial)
    assert_share(trial.y[control], rate)
    assert_difference(trial.y, treated, control, trial.true_cate)


@pytest.mark.parametrize("hazards", ["proportional", "crossing"])
def test_a_survival_trial_has_its_event_rate_and_restricted_means(hazards):
    trial = make_trial(
        1, n_trial=N, outcome="survival", hazards=hazards, censoring=0, random_state=0
    )
    treated, control, _ = groups(trial)
    times = trial.y["time"]
    assert trial.y["event"].all()
    assert_share(times[control] <= trial.horizon, 0.6)
    assert_difference(np.minimum(times, trial.horizon), treated, control, trial.true_cate)
    early_harm = (times[treated] < 0.2).mean() > (times[control] < 0.2).mean()
    assert early_harm == (hazards == "crossing")
    assert trial.true_cate > 0


def test_the_stated_share_of_the_trial_is_censored():
    trial = make_trial(2, n_trial=N, outcome="survival", censoring=0.5, random_state=0)
    assert_share(trial.y["event"][:N], 0.5)


@pytest.mark.parametrize("outcome", ["binary", "survival"])
def test_drift_lowers_the_external_outcomes_by_the_true_gap(outcome):
    settings = {"outcome": outcome, "censoring": 0, "n_trial": N, "random_state": 0}
    trial = make_trial(3, n_external=N, drift=0.5, **settings)
    _, control, external = groups(trial)
    values = trial.y if outcome == "binary" else np.minimum(trial.y["time"], trial.horizon)
    assert trial.true_gap[1] > 0
    assert_difference(values, control, external, trial.true_gap[1])
    assert_array_equal(make_trial(3, n_external=0, **settings).y, trial.y[:N])


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"outcome": "count"}, "outcome must be one of"),
        ({"event_rate": 0.2}, "event_rate needs outcome='binary'"),
        ({"outcome": "binary", "event_rate": 0}, "event_rate must be"),
        ({"outcome": "survival", "censoring": 1}, "censoring must be"),
        ({"outcome": "survival", "hazards": "late"}, "hazards must be one of"),
    ],
)
def test_impossible_settings_are_refused(parameters, message):
    with pytest.raises(ValueError, match=message):
        make_trial(1, **parameters)
