"""Published answers on public trials."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from bartborrow import BARTRegressor, ExternalControlEffect


def test_the_acupuncture_trial_gives_the_papers_effect(data_dir):
    trial = pd.read_csv(data_dir / "acupuncture.csv").dropna(subset="pk5")
    X = trial[["group", "pk1", "age", "sex", "migraine", "chronicity"]]
    model = ExternalControlEffect(treatment="group", source=None, random_state=0)
    cate = model.fit(X, trial["pk1"] - trial["pk5"]).cate_

    # The paper's figures have Monte Carlo error too: it kept 1,000 draws, which mix as ours do.
    error = cate.mcse * np.sqrt(1 + len(cate.draws) / 1000)
    tail_error = error * np.sqrt(0.025 * 0.975) / norm.pdf(norm.ppf(0.025))
    rounding = 0.005
    assert cate.mean == pytest.approx(4.38, abs=3.5 * error + rounding)
    assert cate.interval() == pytest.approx((2.06, 6.70), abs=3.5 * tail_error + rounding)


def test_badly_matched_survey_controls_do_not_move_the_nsw_estimate(data_dir):
    sources = {name: pd.read_csv(data_dir / f"{name}.csv") for name in ("nsw", "cps1")}
    X = pd.concat([frame.assign(source=name) for name, frame in sources.items()])
    y = X.pop("re78")
    assert y[X["treat"] == 1].mean() - y[X["source"] == "cps1"].mean() == pytest.approx(
        -8498, abs=1
    )

    bart = BARTRegressor(n_draws=500)
    model = ExternalControlEffect(bart, treatment="treat", trial="nsw", random_state=0).fit(X, y)
    # The reference, 1,550, is rounded to the nearest 50.
    assert model.cate_.mean == pytest.approx(1550, abs=25 + 3.5 * model.cate_.mcse)
    assert model.summary()["patients"].dropna().tolist() == [185, 260, 15_992]
