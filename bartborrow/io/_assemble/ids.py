"""Finding patients who are there twice by their ids."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bartborrow._core.messages import Message, kept, option, refusal
from bartborrow._core.words import brief_list
from bartborrow.io._assemble.source_table import SourceTable
from bartborrow.io._assemble.stack import Stack
from bartborrow.io._formats.column import Cells, are_distinct, factorize, those
from bartborrow.io._formats.spelling import label_keys, name_key, shown

#: Where to look for an id if none is named. CDISC requires the first to be unique.
ID_COLUMNS = ("USUBJID", "SUBJID", "id", "patient id", "subject id", "patient", "subject")
#: Less sure names, which are checked only for a file in which most patients have several rows.
OTHER_ID_COLUMNS = tuple(
    f"{who}{space}{what}"
    for who in ("patient", "pat", "pt", "p", "subject", "subj", "participant", "person", "record")
    for space in ("", " ", ".")
    for what in ("id", "no", "num", "number", "idnum", "")
    if what or len(who) > 3
)
_SITE_NAME = re.compile(r".*(site|cent(er|re)|clinic|hosp|inst|study|trial|country|source).*")
_FEWEST_IDS = 5


def _id_codes(stack: Stack, name: str, files: Sequence[int], is_named: bool) -> NDArray[np.intp]:
    labels: list[Any] = []
    ids = np.full(len(stack), -1)
    for i, cells in zip(files, stack.columns(name, files), strict=True):
        if is_named:
            cells.check_readable()
        (rows, items), is_known = cells.distinct, ~cells.is_missing
        ids[stack.file == i] = np.where(is_known, len(labels) + is_known.cumsum() - 1, -1)[rows]
        labels += those(items, is_known)
    keys = label_keys(labels)
    if are_distinct(keys):
        return ids
    return np.append(factorize(np.array(keys, object))[0], -1)[ids]


def _telling_columns(
    table: SourceTable, rows: NDArray[np.intp], ids: NDArray[np.intp]
) -> list[str]:
    """The columns that tell nearly all the rows of an id apart, with the fewest values."""
    n_repeats, sizes = len(ids) - len(np.unique(ids)), {}
    for j in table.data:
        codes, items = Cells(*table.homes[j], rows).distinct
        n_left = len(ids) - len(np.unique(ids * len(items) + codes))
        if n_left <= 0.1 * n_repeats and len(items) <= len(ids) / 2:
            sizes[table.names[j]] = len(items)
    return [name for name, size in sizes.items() if size == min(sizes.values())]


def _remedy(telling: list[str]) -> str:
    if not telling:
        return Message(f"Remove the others, or choose rows with {option('where')}.")
    return Message(
        f"A patient's rows differ in {brief_list(telling, 3)}: choose with {option('where')}."
    )


class Ids:
    """The id column that the user named, or else one that is named like an id.

    `whole_table` reads a file again, with all its columns.
    """

    def __init__(
        self, stack: Stack, name: str | None, whole_table: Callable[[int], SourceTable]
    ) -> None:
        self.stack, self._whole_table = stack, whole_table
        self.is_sure = is_named = name is not None
        if name is None:
            usual = (n for n in ID_COLUMNS if any(table.hint(n) for table in stack.tables))
            name = next(usual, None)
            self.is_sure = name == ID_COLUMNS[0]
            self.files = [i for i, table in enumerate(stack.tables) if name and table.hint(name)]
        else:
            self.files = sorted({0, *stack.having(name)})
            for file in (t.file for t in stack.tables[1:] if not t.matches(name)):
                stack.notes.note(f"{file} has no column {name!r}: no id is checked there.")
        self.name = name or ""
        self._ids = np.full(stack.used[-1] + 1, -1)
        self._ids[stack.used] = _id_codes(stack, self.name, self.files, is_named)

    def _codes(self) -> NDArray[np.intp]:
        """The ids of the rows that are still in use, with -1 for none."""
        return self._ids[self.stack.used]

    def _telling(self, name: str, file: int, source: int) -> list[str]:
        """The columns that tell apart the rows of an id, in one source of a file."""
        stack = self.stack
        ids = _id_codes(stack, name, [file], False)
        rows = (ids >= 0) & (stack.source == source)
        (cells,) = stack.columns(name, [file], rows)
        return _telling_columns(self._whole_table(file), cells.selected, ids[rows])

    def check_one_row_each(self) -> None:
        """Refuse a source in which most rows share an id, whatever its file calls the id."""
        stack = self.stack
        for i, table in enumerate(stack.tables):
            name = next(filter(table.hint, ID_COLUMNS + OTHER_ID_COLUMNS), None)
            if name is None or (self.is_sure and i in self.files):
                continue
            ids = _id_codes(stack, name, [i], False)
            for source in np.unique(stack.source[ids >= 0]).tolist():
                counts = np.bincount(ids[(ids >= 0) & (stack.source == source)])
                n_ids = np.count_nonzero(counts)
                if n_ids < _FEWEST_IDS or 2 * counts[counts > 1].sum() <= counts.sum():
                    continue
                telling = self._telling(name, i, source)
                # Each site may number its own patients from 1.
                if not any(_SITE_NAME.fullmatch(name_key(column)) for column in telling):
                    raise refusal(
                        f"{table.column(name).title} has {n_ids} ids in {counts.sum()} rows, and "
                        f"each patient must have one row. {kept(_remedy(telling))} If it is not "
                        f"the patient's id, rename it, or name the right one with {option('id')}."
                    )

    def check_within_sources(self) -> None:
        """Refuse an id that one source has twice."""
        stack, ids = self.stack, self._codes()
        pairs = np.where(ids >= 0, ids * len(stack.sources) + stack.source, -1)
        is_repeat = pd.Index(pairs).duplicated() & (ids >= 0)
        if not is_repeat.any():
            return
        second = int(is_repeat.argmax())
        first = int(np.argmax(pairs == pairs[second]))
        (cells,) = stack.columns(self.name, [stack.file[second]], [second])
        problem = (
            f"{stack.place(second)} repeats the id in column {cells.name!r} of "
            f"{stack.place(first)}; repeated ids: {is_repeat.sum()}."
        )
        if not self.is_sure:
            stack.notes.warn(f"{problem} Each row is analysed as a different patient.")
            return
        is_common = is_repeat.sum() >= _FEWEST_IDS
        telling = self._telling(self.name, stack.file[second], stack.source[second])
        raise refusal(
            f"{problem} Each patient must have one row, and {shown(cells.values[0])} has more. "
            + kept(_remedy(telling if is_common else []))
        )

    def check_across_sources(self, patterns: NDArray[np.intp]) -> None:
        """Refuse an id that two sources give to the same patient, and warn of any other."""
        stack, ids = self.stack, self._codes()
        _, firsts, inverse = np.unique(ids, return_index=True, return_inverse=True)
        first, source = firsts[inverse], stack.source
        shared = np.flatnonzero((ids >= 0) & (source != source[first]))
        if not len(shared):
            return
        same = shared[patterns[shared] == patterns[first[shared]]]
        # Two studies may both number their patients from 1, and then few values agree.
        is_same = 2 * len(same) >= len(shared) and len(np.unique(patterns)) > len(patterns) / 2
        row = int(same[0] if is_same else shared[0])
        problem = (
            f"{stack.place(row)} has the same id, in column {self.name!r}, as "
            f"{stack.place(first[row])}; ids in more than one source: {len(shared)}."
        )
        if is_same or (self.is_sure and self.name.upper() == ID_COLUMNS[0]):
            raise ValueError(f"{problem} A patient may count only once: remove the copies.")
        stack.notes.warn(
            f"{problem} They are analysed as different patients, which is right only if each "
            "source has its own numbering."
        )
