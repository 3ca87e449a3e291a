"""The rows of all the inputs, and what becomes of each."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bartborrow._core.messages import Message, kept, option
from bartborrow.io._assemble.source_table import SourceTable
from bartborrow.io._formats.column import Cells
from bartborrow.io._formats.labels import ColumnLabels
from bartborrow.io._formats.request import Notes

STATUSES = (
    "used",
    "outcome modelled",
    "missing outcome",
    "missing baseline",
    "missing flag",
    "missing treatment",
    "missing source",
    "other arm",
    "treated in an external source",
    "not selected",
    "total or footnote",
)


class Stack:
    """The tables end to end. Methods take and give arrays over the rows still in use.

    Attributes
    ----------
    used : ndarray of shape (n_used,)
        The positions, among all the rows, of those still in use.
    file, source, arm : ndarray of shape (n_used,)
        The codes of those rows, with -1 for none.
    sources, arms : list of str
        The labels. The trial is the first source; the control and the treated arm come first.
    """

    def __init__(self, tables: list[SourceTable], notes: Notes) -> None:
        self.tables, self.notes = tables, notes
        sizes = [len(table.rows) for table in tables]
        self._starts = np.cumsum([0, *sizes])
        self._file = np.repeat(np.arange(len(tables)), sizes)
        self._status = np.zeros(len(self._file), np.intp)
        self._source, self._arm = np.full((2, len(self._file)), -1)
        self._use(np.arange(len(self._file)))
        self.sources: list[str] = []
        self.arms: list[str] = []
        self._cells: dict[tuple[int, str], Cells] = {}  # which keep what they have worked out

    def __len__(self) -> int:
        return len(self.used)

    def _use(self, positions: NDArray[np.intp]) -> None:
        self.used, self.file = positions, self._file[positions]
        self.source, self.arm = self._source[positions], self._arm[positions]

    def set_sources(self, labels: list[str], codes: NDArray[np.intp]) -> None:
        self.sources, self._source[self.used] = labels, codes
        self._use(self.used)

    def set_arms(self, labels: list[str], codes: NDArray[np.intp]) -> None:
        self.arms, self._arm[self.used] = labels, codes
        self._use(self.used)

    def could_be_trial(self, source: int) -> bool:
        """Whether a source has treated rows, in use or not, in the trial's file."""
        return bool(((self._file == 0) & (self._source == source) & (self._arm == 1)).any())

    def having(self, name: str) -> list[int]:
        """The tables that have a column."""
        return [i for i, table in enumerate(self.tables) if table.matches(name)]

    def columns(self, name: str, files: Any = None, rows: Any = slice(None)) -> list[Cells]:
        """A column of each table or of some `files`, with all the rows in use or some of them."""
        used, columns = self.used[rows], []
        ends = np.searchsorted(used, self._starts)
        for i in range(len(self.tables)) if files is None else files:
            cells, selected = (
                self._cells.get((i, name)),
                used[ends[i] : ends[i + 1]] - self._starts[i],
            )
            if cells is None or not np.array_equal(cells.selected, selected):
                cells = self._cells[i, name] = self.tables[i].column(name).take(selected)
            columns.append(cells)
        return columns

    def rewrite(self, cells: Cells, values: NDArray[Any]) -> None:
        """Give a whole column of one table other values."""
        cells.table.data[cells.position] = values
        self._cells.clear()

    def hinted(self, name: str) -> list[Cells]:
        """A column that nobody asked for, of each table that has just one of that name."""
        return self.columns(name, [i for i, table in enumerate(self.tables) if table.hint(name)])

    def rows_with(self, name: str) -> NDArray[np.bool_]:
        """Which rows are of a table that has a column."""
        return np.array([bool(table.matches(name)) for table in self.tables])[self.file]

    def labels(self, name: str) -> ColumnLabels:
        """The labels of a column that one table at least must have. Other rows count as missing."""
        # If none has it, the error lists the trial's columns.
        labels = ColumnLabels(self.columns(name, self.having(name) or [0]))
        found, labels.codes = labels.codes, np.full(len(self), -1)
        labels.codes[self.rows_with(name)] = found
        return labels

    def table_of(self, label: str) -> SourceTable:
        """The table that holds a source's rows."""
        return self.tables[self.file[np.argmax(self.source == self.sources.index(label))]]

    def sources_in_use(self) -> list[int]:
        return np.flatnonzero(np.bincount(self.source)).tolist()

    def by_source(self) -> list[tuple[str, NDArray[np.bool_]]]:
        """The label and the rows of each source that is in use."""
        return [(self.sources[code], self.source == code) for code in self.sources_in_use()]

    def place(self, row: int) -> str:
        """The file and the row, for a message."""
        position = self.used[row]
        table = self.tables[self._file[position]]
        return f"{table.file}, {table.place(position - self._starts[self._file[position]])}"

    def drop(self, rows: NDArray[np.bool_], status: str) -> None:
        """Take rows out of use. A file must keep some."""
        if not rows.any():
            return
        self._status[self.used[rows]] = STATUSES.index(status)
        self._use(self.used[~rows])
        for i in np.flatnonzero(np.bincount(self.file, minlength=len(self.tables)) == 0):
            table = self.tables[i]
            lacks_arms = status == "missing treatment" and table.label != "trial"
            advice = f" {table.how_to_vouch()}" * lacks_arms
            raise ValueError(self._none_left(table.file, self._file == i) + advice)

    def restore(self, positions: NDArray[np.intp], status: str) -> NDArray[np.bool_]:
        """Put dropped rows back into use, and return which of those now in use they are."""
        self._status[positions] = STATUSES.index(status)
        self._use(np.union1d(self.used, positions))
        return np.isin(self.used, positions)

    def _none_left(self, subject: str, rows: NDArray[np.bool_]) -> str:
        counts = np.bincount(self._status[rows], minlength=len(STATUSES))
        reasons = [f"{n} {status}" for status, n in zip(STATUSES, counts, strict=True) if n]
        return f"No row of {subject} can be used: {', '.join(reasons)}."

    def check_losses(self) -> None:
        """Refuse a trial that has lost an arm, and warn of a source that has lost every row."""
        for code in np.setdiff1d(np.arange(1, len(self.sources)), self.sources_in_use()):
            advice = Message(f" If it is the trial, set {option('trial_label')}.")
            problem = self._none_left(f"source {self.sources[code]!r}", self._source == code)
            self.notes.warn(problem + kept(advice) * self.could_be_trial(code))
        for code, arm in enumerate(self.arms[:2]):
            rows = (self._source == 0) & (self._arm == code)
            if rows.any() and not (self._status[rows] == 0).any():
                raise ValueError(self._none_left(f"the trial's arm {arm!r}", rows))

    def accounting(self) -> pd.DataFrame:
        """How many rows have each file, source, arm and status."""
        codes = (self._file, self._source, self._arm, self._status)
        sources, arms = [*self.sources, ""], [*self.arms, ""]
        shape = (len(self.tables), len(sources), len(arms), len(STATUSES))
        kinds = np.ravel_multi_index(codes, shape, mode="wrap")
        _, firsts, counts = np.unique(kinds, return_index=True, return_counts=True)
        keys = zip(*(each[firsts].tolist() for each in codes), strict=True)
        sizes = Counter(dict(zip(keys, counts.tolist(), strict=True)))
        for i, table in enumerate(self.tables):
            sizes[i, -1, -1, STATUSES.index("not selected")] += table.n_unselected
        rows = [(*key, n) for key, n in sizes.items() if n]
        rows += [(i, -1, -1, -1, t.n_footer) for i, t in enumerate(self.tables) if t.n_footer]
        rows.sort(key=lambda row: [(code < 0, code) for code in row[:4]])
        return pd.DataFrame(
            [(self.tables[i].file, sources[s], arms[a], STATUSES[k], n) for i, s, a, k, n in rows],
            columns=["file", "source", "arm", "status", "rows"],
        )
