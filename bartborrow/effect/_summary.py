"""The table of a fitted analysis."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bartborrow.effect._rows import BORROWED, CONTROL, LEFT_OUT, TREATED, Group, label_text
from bartborrow.posterior import Posterior

_STATISTICS = ["mean", "sd", "lower", "upper", "rhat", "ess", "mcse"]


def named_posteriors(model: Any) -> dict[str, Posterior]:
    """Return a fitted analysis's posteriors under the names that tables and plots use."""
    ratios = ["risk_ratio", "odds_ratio"] if hasattr(model, "risk_ratio_") else []
    return {
        "cate": model.cate_,
        "pate": model.pate_,
        "treated_mean": model.treated_mean_,
        "control_mean": model.control_mean_,
        **{name: getattr(model, f"{name}_") for name in ratios},
        **{f"gap[{label_text(source)}]": gap for source, gap in model.gap_.items()},
    }


def _row_name(group: Group) -> str:
    if group.role in (TREATED, CONTROL):
        return f"{group.role}_mean"
    source = label_text(group.source)
    if group.role == LEFT_OUT:
        return f"left out[source {source}, arm {label_text(group.arm)}]"
    return f"{'gap' if group.role == BORROWED else group.role}[{source}]"


def summarize(
    posteriors: dict[str, Posterior], groups: list[Group], agreement: dict[Any, float], level: float
) -> pd.DataFrame:
    """Tabulate the posteriors, with each group of patients counted in exactly one row."""
    patients = {_row_name(group): group.patients for group in groups}
    names = list(dict.fromkeys([*posteriors, *patients]))
    values = np.full((len(names), len(_STATISTICS)), np.nan)
    for row, p in zip(values, posteriors.values(), strict=False):
        row[:] = p.mean, p.sd, *p.interval(level), p.rhat, p.ess, p.mcse
    table = pd.DataFrame(values, index=names, columns=_STATISTICS)
    # A single-arm trial has a control mean, and no patient behind it.
    patients.setdefault("control_mean", 0)
    table["patients"] = pd.array([patients.get(name) for name in names], dtype="Int64")
    if agreement:
        table["agreement"] = {f"gap[{label_text(s)}]": p for s, p in agreement.items()}
    return table
