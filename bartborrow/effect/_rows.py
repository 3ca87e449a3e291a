"""The role of each row: its arm, its source, and whether the analysis uses it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bartborrow._core.columns import brief_list
from bartborrow._core.stored import record
from bartborrow._core.tables import Table
from bartborrow._core.warn import warn
from bartborrow.effect._layout import Layout

TREATED = "treated"
CONTROL = "control"
BORROWED = "borrowed"
POOLED = "pooled"
NOT_BORROWED = "not borrowed"
LEFT_OUT = "left out"

#: The role of external controls under each way of borrowing.
EXTERNAL_ROLE = {"none": NOT_BORROWED, "adaptive": BORROWED, "robust": BORROWED, "pooled": POOLED}


def label_text(label: Any) -> str:
    """Write a label the same whether or not an array of floats held it."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


@record
class Labels(NamedTuple):
    """The values that mark the trial in the source column and the arms in the treatment column."""

    trial: Any
    treated: Any
    control: Any

    def check(self) -> Labels:
        """Refuse labels that no column could hold, or that cannot tell the arms apart."""
        for parameter, label in zip(self._fields, self, strict=True):
            if not pd.api.types.is_scalar(label) or pd.isna(label):
                raise ValueError(
                    f"{parameter} must be one label (a number, string or boolean); got {label!r}."
                )
        if self.treated == self.control:
            raise ValueError(
                f"treated={self.treated!r} and control={self.control!r} are the same label."
            )
        return self


@record
class Group(NamedTuple):
    """The patients who share a source and an arm."""

    source: Any
    arm: Any
    role: str
    patients: int


@dataclass(frozen=True)
class LabelColumn:
    """A column of labels: the distinct ones, sorted, and each row's position among them."""

    description: str
    labels: list[Any]
    codes: NDArray[np.intp]

    @classmethod
    def read(cls, table: Table, layout: Layout, position: int, what: str) -> LabelColumn:
        """Read the treatment or source column, refusing missing and ambiguous labels."""
        description = f"the {what} {layout.describe(position)}"
        codes, found = table.columns[position].labels()
        if n_missing := np.count_nonzero(codes < 0):
            raise ValueError(
                f"A value is missing (NaN) in {description}, in {n_missing} of {len(codes)} rows. "
                "Fill them in, or drop those rows."
            )
        if len({label_text(label) for label in found}) < len(found):
            raise ValueError(
                f"The same label is both text and a number in {description}: {brief_list(found)}. "
                "Give the column one type."
            )
        order = sorted(range(len(found)), key=lambda j: (isinstance(found[j], str), found[j]))
        return cls(description, [found[j] for j in order], np.argsort(order)[codes])

    @property
    def values(self) -> NDArray[Any]:
        """The labels as an array that keeps their types."""
        is_plain = {type(label) for label in self.labels} in ({int}, {float}, {bool})
        return np.array(self.labels, dtype=None if is_plain else object)

    def found(self, rows: NDArray[Any]) -> str:
        """List the labels of some rows, for a message."""
        return brief_list([self.labels[code] for code in np.unique(self.codes[rows])])

    def code(self, label: Any) -> int:
        """Return the code of a label, or -1, which no row has, if it is absent."""
        return self.labels.index(label) if label in self.labels else -1

    def require(self, parameter: str, label: Any, advice: str = "") -> None:
        """Refuse a label that no row has."""
        if self.code(label) >= 0:
            return
        if any(isinstance(found, float) and not found.is_integer() for found in self.labels):
            advice = "If a scaler changed this column, let it pass through unscaled."
        raise ValueError(
            f"No row has {parameter}={label!r} in {self.description}; the labels found are "
            f"{brief_list(self.labels)}. {advice or f'Set {parameter} to the right one.'}"
        )


class Rows:
    """The arm and source of each row of a table.

    Attributes
    ----------
    arm, source : LabelColumn
        The two columns. Without a source column, every row is from the trial.
    treated, control, in_trial : ndarray of bool, shape (n_rows,)
        Whether each row has the treated arm's, the control arm's and the trial's label.
    """

    def __init__(self, table: Table, layout: Layout, labels: Labels) -> None:
        self.labels = labels
        self.arm = LabelColumn.read(table, layout, layout.treatment, "treatment")
        if layout.source is None:
            self.source = LabelColumn("the source", [labels.trial], np.zeros(len(table), np.intp))
        else:
            self.source = LabelColumn.read(table, layout, layout.source, "source")
        self.treated = self.arm.codes == self.arm.code(labels.treated)
        self.control = self.arm.codes == self.arm.code(labels.control)
        self.in_trial = self.source.codes == self.source.code(labels.trial)

    @property
    def trial_patients(self) -> NDArray[np.intp]:
        """The positions of the trial's patients in the two arms compared."""
        return np.flatnonzero(self.in_trial & (self.treated | self.control))

    @property
    def left_out(self) -> NDArray[np.bool_]:
        """Whether each row is one that no way of borrowing uses."""
        return ~(self.control | (self.treated & self.in_trial))

    def require_labels(self) -> None:
        """Refuse data that lack the trial, its treated arm, or any control."""
        self.source.require("trial", self.labels.trial)
        self.arm.require("treated", self.labels.treated)
        self.arm.require("control", self.labels.control)
        if not np.any(self.treated & self.in_trial):
            raise ValueError(
                f"No patient of the trial (trial={self.labels.trial!r}) has "
                f"treated={self.labels.treated!r}; its arms are {self.arm.found(self.in_trial)}."
            )

    def groups(self, borrowing: str) -> list[Group]:
        """Count the rows of each source and arm, the trial's first, and give each its role."""
        arms, sources = self.arm.labels, self.source.labels
        cells, counts = np.unique(
            self.source.codes * len(arms) + self.arm.codes, return_counts=True
        )
        groups = []
        for cell, count in zip(cells.tolist(), counts.tolist(), strict=True):
            source, arm = sources[cell // len(arms)], arms[cell % len(arms)]
            in_trial = source == self.labels.trial
            if arm == self.labels.control:
                role = CONTROL if in_trial else EXTERNAL_ROLE[borrowing]
            else:
                role = TREATED if in_trial and arm == self.labels.treated else LEFT_OUT
            groups.append(Group(source, arm, role, count))
        order = {TREATED: 0, CONTROL: 1, LEFT_OUT: 3}
        return sorted(groups, key=lambda group: order.get(group.role, 2))

    def warn_left_out(self) -> None:
        """Count, in a warning, the treated external patients and those of other arms."""
        n_external = np.count_nonzero(self.treated & ~self.in_trial)
        other = ~(self.treated | self.control)
        reasons = []
        if n_external:
            reasons.append(f"{n_external} treated in an external source")
        if other.any():
            reasons.append(f"{np.count_nonzero(other)} in other arms ({self.arm.found(other)})")
        if reasons:
            warn(
                f"Left out {np.count_nonzero(self.left_out)} of {len(other)} rows: "
                f"{' and '.join(reasons)}."
            )


def small_sources(groups: list[Group], min_samples_leaf: int | None) -> list[Group]:
    """Return the borrowed sources that have too few controls to fill a leaf."""
    return [g for g in groups if g.role == BORROWED and g.patients < (min_samples_leaf or 0)]


def check_borrowing(groups: list[Group], borrowing: str, min_samples_leaf: int | None) -> None:
    """Refuse, or warn of, sources that would be pooled although the user did not ask for it."""
    n_controls = sum(group.patients for group in groups if group.role == CONTROL)
    if n_controls == 0 and borrowing != "pooled":
        raise ValueError(
            "The trial has no controls. A single-arm trial needs borrowing='pooled', which assumes "
            "that external controls fare as the trial's patients would have, given the "
            "covariates. The data cannot check that assumption."
        )
    borrowed = [group for group in groups if group.role == BORROWED]
    if min_samples_leaf is None or not borrowed:
        return
    if n_controls < min_samples_leaf:
        raise ValueError(
            f"The trial has {n_controls} controls, fewer than min_samples_leaf={min_samples_leaf}, "
            "so no tree can tell them from the external controls and they would be pooled. Lower "
            "min_samples_leaf, use borrowing='none', or accept pooling with borrowing='pooled'."
        )
    small = [f"{g.source!r} has {g.patients}" for g in small_sources(groups, min_samples_leaf)]
    if small:
        warn(
            f"No tree can tell apart a source with fewer than min_samples_leaf={min_samples_leaf} "
            f"controls, so it is pooled with the others and its gap understates any conflict: "
            f"source {', source '.join(small)}. Merge or drop it, or lower min_samples_leaf."
        )
