"""Strata of patients who are about equally likely to be in the trial."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from bartborrow._core.columns import ColumnEncoder
from bartborrow.effect._layout import Data


def propensity_strata(covariates: Data, in_trial: NDArray[np.bool_], n: int) -> NDArray[np.intp]:
    """Number the rows' strata, which hold equal shares of the trial's patients.

    External patients who are less like the trial than any of its own patients get a further
    stratum, 0, so that they never stand in for one.
    """
    if n == 1 or covariates.shape[1] == 0:
        return np.ones(len(in_trial), dtype=np.intp)
    features = _features(covariates)
    score = LogisticRegression(max_iter=1000).fit(features, in_trial).decision_function(features)
    # Equal patients must share a stratum, although their scores may differ in the last digit.
    score = score.round(9)
    cuts = np.quantile(score[in_trial], np.arange(n) / n, method="higher")
    return np.searchsorted(cuts, score, side="right")


def _features(covariates: Data) -> NDArray[np.float64]:
    """Each number and its square, and an indicator of each category and of missing values."""
    encoder = ColumnEncoder.fit(covariates, source=None, categorical_features="from_dtype")
    features: list[NDArray[np.generic]] = []
    columns = encoder.transform(covariates).covariates.T
    for values, levels in zip(columns, encoder.categories, strict=True):
        missing = np.isnan(values)
        features.append(missing)
        if levels is not None:
            features.extend(values == level for level in range(len(levels)))
        elif not missing.all():
            centred = np.where(missing, 0.0, values - np.nanmean(values))
            centred /= np.abs(centred).max() or 1.0
            features += [centred, centred**2]
    return StandardScaler().fit_transform(np.column_stack(features).astype(np.float64))
