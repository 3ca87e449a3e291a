"""Interpreting the same column of one or more files as labels."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bartborrow._core.columns import brief_list
from bartborrow.io._raw import Cells, encoding_problem
from bartborrow.io._spelling import FLAGS, UNDECODED, are_flags, is_number, label_key, label_text
from bartborrow.io._values import is_missing, present_items


def is_labelled(cells: Cells) -> bool:
    """Whether a Stata or SPSS file gives a label to every code in the column."""
    labels = cells.value_labels
    return bool(labels) and all(is_missing(item) or item in labels for item in cells.distinct[1])


def uses_value_labels(columns: Sequence[Cells]) -> bool:
    """Whether to go by value labels: not if another file has only the bare codes."""
    bare = [cells for cells in columns if not is_labelled(cells)]
    return len(bare) < len(columns) and not any(
        not is_missing(item) and is_number(label_text(item))
        for cells in bare
        for item in cells.distinct[1]
    )


def check_codes(columns: Sequence[Cells]) -> None:
    """Before going by codes, refuse files that give one label different codes."""
    seen: dict[str, tuple[Any, Cells]] = {}
    for cells in columns:
        for code, text in cells.value_labels.items():
            first_code, first = seen.setdefault(label_key(text), (code, cells))
            if first is not cells and first_code != code:
                raise ValueError(
                    f"Column {cells.name!r} codes {text!r} as {label_text(first_code)} in "
                    f"{first.table.file} and as {label_text(code)} in {cells.table.file}. Code "
                    "it alike in every file."
                )


class Labels:
    """The labels of some columns, with the spellings of each taken as one.

    Attributes
    ----------
    codes : ndarray of shape (n_rows,)
        For the rows of all the columns in turn, a position in `texts`, or -1 if missing.
    texts : list of str
        The commonest spelling of each label, in the first column that has it.
    keys : list of str
        What the spellings share. If all say yes or no (`are_flags`), "1" and "0".
    """

    def __init__(self, columns: Sequence[Cells]) -> None:
        self.columns = columns
        by_label = uses_value_labels(columns)
        if not by_label:
            check_codes(columns)
        spelled = [self._spellings(cells, by_label) for cells in columns]
        key_of = {text: label_key(text) for texts in spelled for text in texts.values()}
        self._spelled = set(key_of.values())
        self.are_flags = are_flags(self._spelled)
        if self.are_flags:
            key_of = {text: FLAGS[key] for text, key in key_of.items()}
        self.keys = sorted(set(key_of.values()))
        self._index = {key: code for code, key in enumerate(self.keys)}

        best: dict[str, str] = {}
        parts = []
        for cells, texts in zip(columns, spelled, strict=True):
            rows, items = cells.distinct
            counts = np.bincount(rows, minlength=len(items))
            codes = np.full(len(items), -1)
            for k in sorted(texts, key=lambda k: -counts[k]):
                key = key_of[texts[k]]
                best.setdefault(key, key if key.isdigit() and not self.are_flags else texts[k])
                codes[k] = self._index[key]
            parts.append(codes[rows])
        self.texts = [best[key] for key in self.keys]
        self.codes: NDArray[np.intp] = np.concatenate(parts)
        self._note_spellings(key_of)
        self._add_aliases(by_label)

    @staticmethod
    def _spellings(cells: Cells, by_label: bool) -> dict[int, str]:
        names = cells.value_labels if by_label else {}
        texts = {k: label_text(names.get(item, item)) for k, item in present_items(cells).items()}
        if names:
            cells.notes.note(f"{cells.title}: the codes are read as their value labels.")
            for k, text in texts.items():
                if UNDECODED.search(text):
                    problem = f"has a value label that {encoding_problem(text)}"
                    raise cells.error(cells.first_row(k), problem)
        return texts

    def _note_spellings(self, key_of: dict[str, str]) -> None:
        repeated = {key for key, count in Counter(key_of.values()).items() if count > 1}
        if repeated:
            key = min(repeated)
            spellings = sorted(text for text in key_of if key_of[text] == key)
            self.columns[0].notes.note(
                f"Column {self.columns[0].name!r}: spellings such as {brief_list(spellings, 4)} "
                "are read as one label."
            )

    def _add_aliases(self, by_label: bool) -> None:
        """Let a code find its value label, or the reverse. The first file decides."""
        self._aliases: dict[str, int] = {}
        for cells in self.columns:
            for code, text in cells.value_labels.items():
                alias, target = (code, text) if by_label else (text, code)
                found = self._find_spelling(label_key(target))
                if found is not None and label_key(alias) not in self._spelled:
                    self._aliases.setdefault(label_key(alias), found)

    def _find_spelling(self, key: str) -> int | None:
        return self._index.get(FLAGS.get(key, key) if self.are_flags else key)

    def find(self, label: Any) -> int | None:
        """The code of a label that a user gives, or None if no row has it."""
        key = label_key(label)
        return self._aliases.get(key, self._find_spelling(key))

    def find_any(self, labels: Sequence[str], among: Sequence[int]) -> list[int]:
        """Those of the codes `among` that one of the labels finds."""
        return sorted({code for code in map(self.find, labels) if code is not None} & set(among))

    def present(self, rows: Any = slice(None)) -> list[int]:
        """The codes that some rows have."""
        return [code for code in np.unique(self.codes[rows]).tolist() if code >= 0]

    def listed(self, codes: Sequence[int]) -> str:
        return brief_list([self.texts[code] for code in codes]) or "none"

    def error(self, row: int, problem: str) -> ValueError:
        """The error for a cell, given its position in `codes`."""
        return cell_error(self.columns, row, problem)


def cell_error(columns: Sequence[Cells], row: int, problem: str) -> ValueError:
    """The error for a cell, given its position among the rows of all the columns in turn."""
    for cells in columns:
        if row < len(cells.selected):
            break
        row -= len(cells.selected)
    return cells.error(row, problem)
