"""A user's external controls, and the table of a trial that is to borrow them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import clone

from bartborrow._core.columns import brief_list, find_column
from bartborrow._core.tables import Table, as_table
from bartborrow._core.warn import warn
from bartborrow.effect._kinds import Kind
from bartborrow.effect._layout import Data, Layout, as_data, take_rows
from bartborrow.effect._rows import LabelColumn, Labels

_FEWEST_REFERENCE_CONTROLS = 10


@dataclass(frozen=True)
class External:
    """The external controls, and the patients from whom a trial's are drawn.

    Attributes
    ----------
    analysis : ExternalControlEffect
        A copy of the user's, for tables from `table`: the covariates, the treatment, the source.
    covariates : DataFrame or ndarray
        The external controls' rows, then those of any population that the user gave.
    labels : ndarray
        The trial's label, then each external source's.
    codes, y : ndarray of shape (n_controls,)
        Each external control's position in `labels`, and their outcome.
    reference : int
        The position in `labels` of the source from which drift is measured.
    population : ndarray
        The rows of `covariates` from which a trial's patients are drawn.
    """

    analysis: Any
    kind: Kind
    covariates: Data
    labels: NDArray[Any]
    codes: NDArray[np.intp]
    y: NDArray[Any]
    reference: int
    population: NDArray[np.intp]
    n_left_out: int

    @classmethod
    def read(cls, model: Any, X: Any, y: Any, population: Any, reference: Any) -> External:
        """Check the data against an analysis. X may lack its treatment and source columns."""
        model._check_parameters()
        Labels(model.trial, model.treated, model.control).check()
        table, kind = as_table(X), model._kind()
        outcome = kind.read(y, len(table))
        arm_at, source_at = (_find(table, model, name) for name in ("treatment", "source"))
        if arm_at is not None and arm_at == source_at:
            raise ValueError("treatment and source are the same column.")
        keep = _controls(table, arm_at, model.control)
        labels, codes = _sources(table, source_at, keep, model.trial)
        chosen = _choose_reference(labels.tolist(), codes, reference)

        positions = [j for j in range(table.shape[1]) if j not in (arm_at, source_at)]
        covariates = take_rows(_columns(table, positions), keep)
        rows = np.flatnonzero(codes == chosen)
        if population is not None:
            covariates = _append(covariates, as_table(population), table, positions)
            rows = np.arange(len(keep), len(covariates))
        analysis = clone(model).set_params(verbose=0, **_roles(model, table, len(positions)))
        outcome, n_left_out = outcome[keep], len(table) - len(keep)
        return cls(analysis, kind, covariates, labels, codes, outcome, chosen, rows, n_left_out)

    @property
    def covariate_names(self) -> list[Any]:
        """The covariates' names, or their positions."""
        return list(getattr(self.covariates, "columns", range(self.covariates.shape[1])))

    def table(self, rows: NDArray[np.intp], treated: NDArray[Any], codes: NDArray[Any]) -> Data:
        """Return some rows of `covariates`, with an arm and a source for each."""
        analysis, taken = self.analysis, take_rows(self.covariates, rows)
        arm = _label_array([analysis.control, analysis.treated])[treated.astype(np.intp)]
        if not isinstance(taken, pd.DataFrame):
            return np.column_stack([taken, arm, self.labels[codes]])
        taken.index = pd.RangeIndex(len(rows))
        taken.insert(taken.shape[1], analysis.treatment, arm)
        taken.insert(taken.shape[1], analysis.source, self.labels[codes])
        return taken

    def layout(self) -> Layout:
        """Return the roles of the columns that `table` gives."""
        first = np.zeros(1, dtype=np.intp)
        table = as_table(self.table(first, first, first))
        return Layout.of(table, self.analysis.treatment, self.analysis.source)


def _find(table: Table, model: Any, parameter: str) -> int | None:
    """A column that is named may be absent. One given by its position must be there."""
    key = getattr(model, parameter)
    if key is None or (isinstance(key, str) and key not in (table.names or ())):
        return None
    return find_column(table, key, parameter)


def _roles(model: Any, table: Table, n_covariates: int) -> dict[str, Any]:
    if table.names is None:
        return {"treatment": n_covariates, "source": n_covariates + 1}
    roles = {}
    for role in ("treatment", "source"):
        key = getattr(model, role)
        if key is None and role in table.names:
            raise ValueError(f"{role}=None, but X has a column {role!r}. Set {role}={role!r}.")
        roles[role] = role if key is None else key if isinstance(key, str) else table.names[key]
    return roles


def _label_column(table: Table, position: int, what: str) -> LabelColumn:
    return LabelColumn.read(table, Layout(table.names, True, table.shape[1], 0, 0), position, what)


def _label_array(labels: list[Any]) -> NDArray[Any]:
    return LabelColumn("", labels, np.zeros(0, dtype=np.intp)).values


def _controls(table: Table, position: int | None, control: Any) -> NDArray[np.intp]:
    if position is None:
        return np.arange(len(table))
    arm = _label_column(table, position, "treatment")
    arm.require("control", control)
    is_control = arm.codes == arm.code(control)
    if not is_control.all():
        warn(
            f"Left out {np.count_nonzero(~is_control)} of {len(table)} rows, which are not "
            f"controls: they have {arm.found(~is_control)} in {arm.description}."
        )
    return np.flatnonzero(is_control)


def _sources(
    table: Table, position: int | None, keep: NDArray[np.intp], trial: Any
) -> tuple[NDArray[Any], NDArray[np.intp]]:
    if position is None:
        label = "external" if isinstance(trial, str) and trial != "external" else int(trial != 1)
        return _label_array([trial, label]), np.ones(len(keep), dtype=np.intp)
    source = _label_column(table, position, "source")
    if source.code(trial) >= 0:
        raise ValueError(
            f"X must hold external patients only, since the trial is simulated, but "
            f"{np.count_nonzero(source.codes == source.code(trial))} rows have trial={trial!r} in "
            f"{source.description}. Drop them; or, to borrow them too, give trial a new label."
        )
    present, codes = np.unique(source.codes[keep], return_inverse=True)
    return _label_array([trial, *(source.labels[code] for code in present)]), codes + 1


def _choose_reference(labels: list[Any], codes: NDArray[np.intp], reference: Any) -> int:
    sizes = np.bincount(codes)
    if reference is not None and not (
        pd.api.types.is_scalar(reference) and reference in labels[1:]
    ):
        raise ValueError(
            f"reference={reference!r} is not an external source with controls; those are "
            f"{brief_list(labels[1:])}."
        )
    chosen = int(sizes.argmax()) if reference is None else labels.index(reference)
    if sizes[chosen] < _FEWEST_REFERENCE_CONTROLS:
        raise ValueError(
            f"Trials are modelled on source {labels[chosen]!r}, which has {sizes[chosen]} "
            f"controls; that takes at least {_FEWEST_REFERENCE_CONTROLS}. Merge it with another."
        )
    return chosen


def _columns(table: Table, positions: list[int]) -> Data:
    data = as_data(table).take(np.array(positions, dtype=np.intp), axis=1)
    if isinstance(data, pd.DataFrame) and table.names is None:
        data.columns = pd.RangeIndex(len(positions))
    return data


def _append(covariates: Data, population: Table, table: Table, positions: list[int]) -> Data:
    """Put the population's rows under the external controls', with the same columns and types."""
    width = covariates.shape[1]
    if table.names is not None and population.names is not None:
        names = list(getattr(covariates, "columns", ()))
        if missing := [name for name in names if name not in population.names]:
            raise ValueError(f"population lacks the covariates {brief_list(missing)}.")
        rows = _columns(population, [find_column(population, name, "X") for name in names])
    elif population.shape[1] == table.shape[1]:
        rows = _columns(population, positions)
    elif population.shape[1] == width:
        rows = _columns(population, list(range(width)))
    else:
        raise ValueError(
            f"population has {population.shape[1]} columns, but X has {width} covariates. Without "
            "names in both, it must hold just those, or all the columns of X, in order."
        )
    if not isinstance(covariates, pd.DataFrame):
        return np.concatenate([covariates, np.asarray(rows)])
    rows = pd.DataFrame(rows).infer_objects().set_axis(covariates.columns, axis=1)
    categorical = covariates.select_dtypes("category").columns
    as_objects = dict.fromkeys(categorical, object)
    both = pd.concat([covariates.astype(as_objects), rows.astype(as_objects)], ignore_index=True)
    return both.astype(dict.fromkeys(categorical, "category"))
