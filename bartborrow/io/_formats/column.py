"""One column's cells: their distinct values, and which of them mean missing."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, count, product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bartborrow._core.messages import kept, refusal
from bartborrow._core.words import brief_list
from bartborrow.io._formats.spelling import (
    LABEL_WORDS,
    MISSING,
    QUOTED_NA,
    SHEET_ERROR,
    UNDECODED,
    are_sound,
    are_tidy,
    encoding_problem,
    label_key,
    label_text,
    loose_key,
    name_key,
    only_text,
    shown,
    simple_numbers,
    tidy,
    words_in,
)

if TYPE_CHECKING:
    from bartborrow.io._formats.table import RawTable


_FIRST_FEW = 1000
_COMMON_BLANKS = frozenset([None, "", "NA", "."])
_MISSING_IN_ANY_CASE = frozenset(
    [None, *("".join(x) for word in MISSING for x in product(*({c, c.upper()} for c in word)))]
)


@dataclass(frozen=True)
class Unreadable:
    """A cell with no usable value, which is an error only if its column is used."""

    problem: str


class Cells:
    """Some rows of one column, by default all, which know where in the file they came from."""

    def __init__(self, table: RawTable, position: int, selected: Any = None) -> None:
        self.table, self.position, self.request = table, position, table.request
        self._selected = selected
        self.name, self.notes = table.names[position], table.request.notes
        self.title = f"{table.file}, column {self.name!r}"
        self.is_measure = self._is_among(self.request.measures)

    @cached_property
    def selected(self) -> NDArray[np.intp]:
        """The positions of the rows in the table, which ascend."""
        return np.arange(len(self.table.rows)) if self._selected is None else self._selected

    @cached_property
    def value_labels(self) -> dict[Any, str]:
        """The text that each code stands for, unless it means missing."""
        labels = self.table.value_labels.get(self.position, {})
        return {code: text for code, text in labels.items() if not self.means_missing(code)}

    def _is_among(self, names: Sequence[str]) -> bool:
        return name_key(self.name) in map(name_key, names)

    @cached_property
    def named_labels(self) -> set[str]:
        """The keys of the labels that the user names in this column."""
        return {label_key(label) for name, label in self.request.labels if self._is_among([name])}

    @cached_property
    def words(self) -> set[str] | None:
        """The words in all the rows, if this is a column of levels that are only words."""
        return None if self.is_measure else words_in(self.table.data[self.position])

    @property
    def is_declared(self) -> bool:
        """Whether the file or the user says that the words are levels, just as they are."""
        is_listed = self.position in self.table.with_levels
        is_named = self._is_among(self.request.categorical)
        return (is_listed or is_named) and self.words is not None

    def _is_label(self, word: str) -> bool:
        """Whether one of the `LABEL_WORDS` is a label here."""
        table = self.table
        is_level = self.is_declared and self.position in table.with_levels
        if is_level or label_key(word) in self.named_labels:
            return True
        is_text = self.is_declared or (table.is_typed and bool(self.words))
        return is_text and word not in table.missing_words

    @cached_property
    def _missing_keys(self) -> set[str]:
        return {loose_key(code) for code in self.request.missing or ()}

    def _may_be_missing(self, items: list[Any]) -> NDArray[np.bool_]:
        """Which values need a closer look: most numbers and words are like no missing code."""
        if self.request.missing is None:
            return _are_in(items, _MISSING_IN_ANY_CASE)
        if self.table.value_labels.get(self.position):
            return np.ones(len(items), np.bool_)
        numbers, codes = (np.array([*map(_float_or_nan, x)]) for x in (items, self._missing_keys))
        return np.isnan(numbers) | np.isclose(numbers[:, None], codes).any(axis=1)

    def means_missing(self, item: Any) -> bool:
        """Whether a tidy value stands for no value."""
        if item is None or item == "":
            return True
        if self.request.missing is not None:
            text = self.table.value_labels.get(self.position, {}).get(item)
            return any(loose_key(x) in self._missing_keys for x in (item, text) if x is not None)
        if not isinstance(item, str) or (word := item.lower()) not in MISSING:
            return False
        if isinstance(item, _Quoted) and self.words is not None:
            return False
        return not (word in LABEL_WORDS and self._is_label(word))

    @cached_property
    def values(self) -> NDArray[Any]:
        values = self.table.data[self.position]
        return values if len(self.selected) == len(values) else values[self.selected]

    @cached_property
    def stored(self) -> tuple[NDArray[np.intp], list[Any]]:
        """Each row's position among the distinct values, and those values, with None for NaN."""
        if self.values.dtype == object:
            return factorize(self.values)
        codes, found = pandas_factorize(self.values)
        return codes, np.where(np.isnan(found), np.array(None), found).tolist()

    @cached_property
    def texts(self) -> Sequence[str]:
        """Those of the `stored` values that are text."""
        return only_text(self.stored[1])

    @cached_property
    def spelled(self) -> tuple[NDArray[np.intp], list[Any]]:
        """As `stored`, with the text tidied."""
        codes, items = self.stored
        if are_tidy(self.texts):
            return codes, items
        return codes, [_tidied(item) if isinstance(item, str) else item for item in items]

    @cached_property
    def is_missing(self) -> NDArray[np.bool_]:
        """Which of the `spelled` values mean missing."""
        items = self.spelled[1]
        is_missing = self._may_be_missing(items)
        is_missing[is_missing] = [self.means_missing(items[k]) for k in np.flatnonzero(is_missing)]
        return is_missing

    @cached_property
    def distinct(self) -> tuple[NDArray[np.intp], list[Any]]:
        """As `spelled`, with None for each value that means missing."""
        if not self.is_missing.any():
            return self.spelled
        codes, items = self.spelled[0], self.spelled[1].copy()
        for k in np.flatnonzero(self.is_missing):
            items[k] = None
        return codes, items

    @cached_property
    def floats(self) -> NDArray[np.float64] | None:
        """Python's reading of the `stored` values, with NaN for blanks; None if it refuses one."""
        items = self.stored[1]
        usual = self.request.missing is None
        is_known = ~(_are_in(items, _COMMON_BLANKS) if usual else self.is_missing)
        numbers = np.full(len(items), np.nan)
        try:
            numbers[is_known] = np.fromiter(map(float, those(items, is_known)), float)
        except (TypeError, ValueError, OverflowError):
            return None
        return numbers

    @cached_property
    def simple_floats(self) -> NDArray[np.float64] | None:
        """The `distinct` values, with NaN for None, if all the others are `simple_numbers`."""
        texts, is_known = only_text(self.distinct[1]), ~self.is_missing
        if len(texts) != is_known.sum() or (found := simple_numbers(texts)) is None:
            return None
        numbers = np.full(len(is_known), np.nan)
        numbers[is_known] = found
        return numbers

    def take(self, rows: NDArray[Any]) -> Cells:
        """The rows that a mask or positions select."""
        return Cells(self.table, self.position, self.selected[rows])

    def place(self, row: int) -> str:
        return self.table.place(self.selected[row])

    @property
    def is_labelled(self) -> bool:
        """Whether a Stata or SPSS file gives a label to every code in the column."""
        labels = self.value_labels
        return bool(labels) and all(item is None or item in labels for item in self.distinct[1])

    def missing_rows(self) -> NDArray[np.bool_]:
        """Which rows have no value. Nothing in the others is checked."""
        return self.is_missing[self.stored[0]]

    def missing_codes(self) -> set[str]:
        """The codes that are read as missing in these rows."""
        found = (self.spelled[1][k] for k in np.flatnonzero(self.is_missing))
        return {label_text(item) for item in found if item not in (None, "")}

    def note_missing(self, codes: set[str]) -> None:
        if codes:
            self.notes.note(
                f"{self.title}: {brief_list(sorted(codes))} is read as a missing value."
            )

    def present_items(self) -> dict[int, Any]:
        """The distinct values that are not missing, by position. Refuses any that is unreadable."""
        self.check_readable()
        return {k: item for k, item in enumerate(self.distinct[1]) if item is not None}

    def check_readable(self) -> None:
        """Refuse a cell with no usable value, and say which codes are read as missing."""
        items = self.distinct[1]
        is_plain = self.spelled[1] is self.stored[1] and are_sound(self.texts)
        if is_plain and len(self.texts) < len(items):
            is_plain = Unreadable not in set(map(type, items))
        for k, item in enumerate([] if is_plain else items):
            if isinstance(item, Unreadable):
                raise self.error(self.first_row(k), item.problem)
            if isinstance(item, str) and UNDECODED.search(item):
                raise self.error(self.first_row(k), encoding_problem(item))
            if isinstance(item, str) and SHEET_ERROR.fullmatch(item):
                raise self.error(self.first_row(k), "is a spreadsheet error. Correct or empty it.")
        self.note_missing(self.missing_codes())

    def first_row(self, item: int) -> int:
        """The first row that holds one of the `distinct` values."""
        return int(np.argmax(self.distinct[0] == item))

    def error(self, row: int, problem: str) -> ValueError:
        """The error for one cell. `problem` continues a sentence whose subject is its value."""
        value = self.values[row]
        subject = "the cell" if isinstance(value, Unreadable) else shown(value)
        return refusal(
            f"{self.table.file}, {self.place(row)}, column {self.name!r}: {subject} {kept(problem)}"
        )


def factorize(values: NDArray[Any]) -> tuple[NDArray[np.intp], list[Any]]:
    """Each object's position among the distinct ones, and those, in the order that they come."""
    objects = values.tolist()
    if are_distinct(objects):
        return np.arange(len(objects)), objects
    # pandas is right only for text, and only for that without undecoded bytes or a null.
    with suppress(TypeError, UnicodeError):
        if b"\0" not in "".join(objects).encode():
            codes, found = pandas_factorize(values)
            return codes, found.tolist()
    index: dict[Any, int] = defaultdict(count().__next__)
    return np.fromiter(map(index.__getitem__, objects), np.intp, len(objects)), list(index)


def pandas_factorize(values: NDArray[Any]) -> tuple[NDArray[np.intp], NDArray[Any]]:
    """As `factorize`, for numbers or plain text. NaN is a value like any other."""
    # Room for every row is costly, and a waste if the first rows mostly repeat.
    is_varied = len(pd.unique(values[:_FIRST_FEW])) > _FIRST_FEW / 2
    size = len(values) if is_varied else _FIRST_FEW
    is_text = values.dtype == object  # which has no NaN to look for
    return pd.factorize(values, use_na_sentinel=is_text, size_hint=size)


def are_distinct(objects: list[Any]) -> bool:
    """Whether no two are equal. If some are, the first few mostly show it."""
    return all(len(set(part)) == len(part) for part in (objects[:_FIRST_FEW], objects))


def those(items: list[Any], is_wanted: NDArray[np.bool_]) -> list[Any]:
    """The items that a mask selects."""
    return items if is_wanted.all() else list(compress(items, is_wanted.tolist()))


def _are_in(items: list[Any], among: frozenset[Any]) -> NDArray[np.bool_]:
    if among.isdisjoint(items):
        return np.zeros(len(items), np.bool_)
    return np.fromiter(map(among.__contains__, items), np.bool_, len(items))


class _Quoted(str):
    """Text that a file marks as text."""


def _tidied(text: str) -> str:
    return _Quoted("NA") if text == QUOTED_NA else tidy(text)


def _float_or_nan(item: Any) -> float:
    try:
        return float(item)
    except (TypeError, ValueError, OverflowError):
        return np.nan
