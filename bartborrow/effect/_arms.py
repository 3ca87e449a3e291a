"""The two arms' outcome models: the rows that each is fitted to, and that each predicts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bartborrow._core.columns import brief_list
from bartborrow._core.stored import record
from bartborrow._core.tables import Table, as_table
from bartborrow.effect._averages import check_paired, draws_by_source
from bartborrow.effect._kinds import Kind, kind_of
from bartborrow.effect._layout import Data, Layout
from bartborrow.effect._outcome_model import Resampled, require_member, row_blocks
from bartborrow.effect._rows import Labels, Rows


@dataclass(frozen=True)
class CheckedData:
    """A checked X and y, with the meaning of each column and row."""

    table: Table
    layout: Layout
    rows: Rows
    kind: Kind
    y: NDArray[Any]

    @classmethod
    def read(cls, X: Any, y: Any, analysis: Any) -> CheckedData:
        """Read data by an ExternalControlEffect's columns, labels and kind of outcome model."""
        labels = Labels(analysis.trial, analysis.treated, analysis.control).check()
        kind = kind_of(analysis._outcome_models()[1])
        table = as_table(X)
        layout = Layout.of(table, analysis.treatment, analysis.source)
        layout.refuse_ignored_source(table)
        outcome = kind.read(y, len(table))
        rows = Rows(table, layout, labels)
        rows.require_labels()
        return cls(table, layout, rows, kind, outcome)

    @cached_property
    def covariates(self) -> Data:
        """The covariates, as any outcome model takes them."""
        return self.layout.select_covariates(self.table)

    def covariates_for(self, *models: Any) -> Data | Table:
        """Return the covariates. Our own models take the columns as read, which saves a frame."""
        names, positions = self.layout.names, self.layout.covariates
        ours = all(type(model).__module__.startswith("bartborrow.") for model in models)
        if not (ours and names and positions and self.layout.source is not None):
            return self.covariates
        columns = self.table.columns
        return Table.of_columns([names[j] for j in positions], [columns[j] for j in positions])

    def sources(self, borrowing: str) -> NDArray[Any]:
        """Return the labels of the sources that the control model tells apart, the trial first."""
        source = self.rows.source
        codes = [source.code(self.rows.labels.trial)]
        if borrowing == "adaptive":
            codes += np.unique(source.codes[self.rows.control & ~self.rows.in_trial]).tolist()
        return source.values[codes]

    def treated_arm(self, model: Any) -> tuple[Data, NDArray[Any]]:
        """Return the X and y of the treated arm's model."""
        at = np.flatnonzero(self.rows.treated & self.rows.in_trial)
        return self._arm(model, at, self.rows.source.codes[at])

    def control_arm(self, borrowing: str, model: Any = None) -> tuple[Data, NDArray[Any]]:
        """Return the X and y of the control arm's model."""
        rows = self.rows
        at = np.flatnonzero(rows.control & rows.in_trial if borrowing == "none" else rows.control)
        if borrowing == "pooled":
            return self._arm(model, at, np.full(len(at), rows.source.code(rows.labels.trial)))
        return self._arm(model, at, rows.source.codes[at])

    def _arm(
        self, model: Any, at: NDArray[np.intp], codes: NDArray[Any]
    ) -> tuple[Data, NDArray[Any]]:
        source = self.rows.source.values[codes]
        return self.layout.model_input(self.covariates_for(model), at, source), self.y[at]


@record
@dataclass(frozen=True)
class Arms:
    """The fitted outcome models, with what it takes to hand them new rows."""

    treated: Any
    control: Any
    layout: Layout
    labels: Labels
    sources: NDArray[Any]  # those that the control model tells apart, the trial first
    merged_sources: list[Any]  # those seen in fit whose controls are predicted as the trial's
    seen_sources: list[Any]

    def resampled(self, index: NDArray[np.intp]) -> Arms:
        """Return the arms with every result taken from the draws at `index`."""
        treated, control = Resampled(self.treated, index), Resampled(self.control, index)
        return replace(self, treated=treated, control=control)

    def survival_curves(
        self, table: Table, rows: Rows, times: Any
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return each arm's curve over the trial's patients, shape (n_draws, n_times)."""
        covariates, patients = self.layout.select_covariates(table), rows.trial_patients
        if not len(patients):
            raise ValueError("The curves are averaged over the trial's patients, but X has none.")

        def mean_curve(model: Any) -> NDArray[np.float64]:
            require_member(model, "survival_draws", "A survival curve")
            total: Any = 0.0
            for block in row_blocks(model, len(patients), copies=max(np.size(times), 1)):
                source = self.sources[:1].repeat(len(block))
                X = self.layout.model_input(covariates, patients[block], source)
                total += np.sum(model.survival_draws(X, times), axis=1)
            return total / len(patients)

        return mean_curve(self.treated), mean_curve(self.control)

    def effect_draws(self, covariates: Data, at: NDArray[np.intp]) -> NDArray[np.float64]:
        """Return draws of f1(x) - f0(x, trial), shape (n_draws, len(at))."""
        treated, control = (
            draws_by_source(model, self.layout, covariates, at, self.sources[:1])[:, 0]
            for model in (self.treated, self.control)
        )
        check_paired(treated, control)
        return treated - control

    def effect_blocks(self, covariates: Data) -> Iterator[NDArray[np.float64]]:
        """Yield draws of the effect, a block of rows at a time."""
        for at in row_blocks(self.control, len(covariates)):
            yield self.effect_draws(covariates, at)

    def route(
        self, table: Table, rows: Rows, at: NDArray[np.intp]
    ) -> Iterator[tuple[Any, NDArray[np.bool_], Data]]:
        """Yield each arm's model, a mask of its rows among `at`, and those rows as it sees them."""
        other = at[~(rows.treated | rows.control)[at]]
        if len(other):
            raise ValueError(
                f"{len(other)} rows have {rows.arm.found(other)} in {rows.arm.description}, but "
                f"only treated={self.labels.treated!r} and control={self.labels.control!r} have "
                "a model. Drop those rows."
            )
        covariates = self.layout.select_covariates(table)
        for model, in_arm in ((self.treated, rows.treated), (self.control, rows.control)):
            mask = in_arm[at]
            if mask.any():
                source = self._source_of(rows, at[mask], in_arm is rows.control)
                yield model, mask, self.layout.model_input(covariates, at[mask], source)

    def _source_of(self, rows: Rows, at: NDArray[np.intp], is_control: bool) -> NDArray[Any]:
        labels, told_apart = rows.source.labels, self.sources.tolist()
        as_trial = self.merged_sources if is_control else self.seen_sources
        positions = np.zeros(len(labels), dtype=np.intp)
        for code in np.unique(rows.source.codes[at]):
            label = labels[code]
            if label in as_trial:
                continue
            if label not in told_apart:
                problem = "had no controls" if label in self.seen_sources else "was not seen"
                raise ValueError(
                    f"Source {label!r} {problem} in fit, so its patients cannot be predicted. The "
                    f"sources seen were {brief_list(self.seen_sources)}."
                )
            positions[code] = told_apart.index(label)
        return self.sources[positions[rows.source.codes[at]]]
