"""The two arms' outcome models: the rows that each is fitted to, and that each predicts."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bartborrow._core.columns import brief_list
from bartborrow._core.stored import record
from bartborrow._core.tables import Table, as_table
from bartborrow._core.validation import check_target
from bartborrow.effect._averages import check_paired, draws_by_source
from bartborrow.effect._layout import Data, Layout
from bartborrow.effect._outcome_model import derive_seeds, failing_as, row_blocks
from bartborrow.effect._rows import Labels, Rows


class Seeds(NamedTuple):
    """A seed for each use of randomness. New uses go last, so that results stay as they are."""

    control: int
    treated: int
    bootstrap: int

    @classmethod
    def derive(cls, random_state: Any) -> Seeds:
        """Derive unrelated seeds from one ``random_state``."""
        return cls(*derive_seeds(random_state, len(cls._fields)))


@dataclass(frozen=True)
class TrialData:
    """A checked X and y, with the meaning of each column and row."""

    table: Table
    layout: Layout
    rows: Rows
    y: NDArray[np.float64]

    @classmethod
    def read(cls, X: Any, y: Any, roles: Any) -> TrialData:
        """Read data by the treatment, source, trial, treated and control attributes of `roles`."""
        labels = Labels(roles.trial, roles.treated, roles.control).check()
        table = as_table(X)
        layout = Layout.of(table, roles.treatment, roles.source)
        layout.refuse_ignored_source(table)
        outcome = check_target(y, len(table))
        rows = Rows(table, layout, labels)
        rows.require_labels()
        return cls(table, layout, rows, outcome)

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

    def require_spread(self, borrowing: str) -> None:
        """Refuse an arm whose outcomes would give its model an error SD of 0."""
        rows = self.rows
        treated = self.y[rows.treated & rows.in_trial]
        if _is_constant(treated):
            raise _no_spread("treated arm", treated)
        own = self.y[rows.control & rows.in_trial]
        if len(own) and not _is_constant(own):
            return
        controls = own if borrowing == "none" else self.y[rows.control]
        if _is_constant(controls):
            raise _no_spread("control arm", controls)
        if borrowing != "adaptive":
            return
        codes = rows.source.codes[rows.control]
        if all(_is_constant(controls[codes == code]) for code in np.unique(codes)):
            raise _no_spread("control arm, within the trial or any other source", own)

    def treated_arm(self, model: Any) -> tuple[Data, NDArray[np.float64]]:
        """Return the X and y of the treated arm's model."""
        at = np.flatnonzero(self.rows.treated & self.rows.in_trial)
        return self._arm(model, at, self.rows.source.codes[at])

    def control_arm(self, borrowing: str, model: Any = None) -> tuple[Data, NDArray[np.float64]]:
        """Return the X and y of the control arm's model."""
        rows = self.rows
        at = np.flatnonzero(rows.control & rows.in_trial if borrowing == "none" else rows.control)
        if borrowing == "pooled":
            return self._arm(model, at, np.full(len(at), rows.source.code(rows.labels.trial)))
        return self._arm(model, at, rows.source.codes[at])

    def _arm(
        self, model: Any, at: NDArray[np.intp], codes: NDArray[Any]
    ) -> tuple[Data, NDArray[np.float64]]:
        source = self.rows.source.values[codes]
        return self.layout.model_input(self.covariates_for(model), at, source), self.y[at]


def _is_constant(y: NDArray[np.float64]) -> bool:
    """Whether the values differ by no more than rounding."""
    low, high = float(y.min()), float(y.max())
    return high - low <= 16 * math.ulp(max(-low, high))


def _no_spread(arm: str, y: NDArray[np.float64]) -> ValueError:
    found = "it has 1 patient" if len(y) == 1 else f"{len(y)} patients all have {y[0]:g}"
    return ValueError(
        f"The outcome has no spread in the {arm}: {found}. Its error SD would be 0, and the "
        "effect's interval falsely narrow. An arm needs at least two different outcomes: "
        "check y and the arms' labels, and analyse an arm without events by a method for binary "
        "outcomes, such as an exact test."
    )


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

    @classmethod
    def fit(cls, treated: Any, control: Any, data: TrialData, borrowing: str) -> Arms:
        """Fit the two models, in place, each to its own rows."""
        with failing_as("The treated arm's model cannot be fitted", data.layout):
            treated.fit(*data.treated_arm(treated))
        with failing_as("The control arm's model cannot be fitted", data.layout):
            control.fit(*data.control_arm(borrowing, control))
        seen = data.rows.source.labels
        merged = [] if borrowing == "adaptive" else seen
        sources = data.sources(borrowing)
        return cls(treated, control, data.layout, data.rows.labels, sources, merged, seen)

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
