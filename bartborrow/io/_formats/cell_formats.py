"""What a spreadsheet's cell shows, where that is not just what it stores."""

import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bartborrow._core.words import brief_list
from bartborrow.io._formats.column import Unreadable
from bartborrow.io._formats.table import RawTable

_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")
# Text in quotes, one escaped character, a currency, or what shows nothing: colours and padding.
_FORMAT_PART = re.compile(r'"([^"]*)"|\\(.)|\[\$([^\]-]*)[^\]]*\]|\[[^\]]*\]|[_*].')
_DIGITS = re.compile(r"general|e[+-]|[\d#?.,/@()+\-\s]", re.IGNORECASE)
_PERCENT = "%"


def unescape(text: str) -> str:
    """Text with the characters that XML cannot hold, which are stored as in ``_x000D_``."""
    if "_x" not in text:
        return text
    text = _ESCAPE.sub(lambda match: chr(int(match[1], 16)), text)
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def unit_of(number_format: str) -> str:
    """What a format shows besides the number: a percent sign, a unit, a currency or nothing."""
    section = number_format.partition(";")[0]
    bare = _FORMAT_PART.sub("", section)
    if _PERCENT in bare:
        return _PERCENT
    if not re.search("[0#?]|general", bare, re.IGNORECASE):
        return ""
    # A percent sign in quotes leaves the number as it is, and a comma after the digits does not.
    text = _DIGITS.sub("", bare) + "".join(map("".join, _FORMAT_PART.findall(section)))
    scale = " in thousands" if re.search(r"[0#],(?![0#?])", bare) else ""
    return (text.strip("%()+-. \xa0") + scale).strip()


class Quantity(float):
    """A number whose cell shows a unit."""

    __slots__ = ("unit",)
    unit: str


def with_unit(unit: str, number: float) -> Quantity:
    quantity = Quantity(number)
    quantity.unit = unit
    return quantity


def _are_points(percents: list[float], plain: list[float]) -> bool:
    """Whether the plain numbers beside 45% are more like 45 than like 0.45."""
    sizes = [[abs(number) for number in numbers if number] for numbers in (percents, plain)]
    return all(sizes) and bool(np.median(sizes[1]) > 10 * np.median(sizes[0]))


def settle_units(table: RawTable, position: int) -> None:
    """Put a column's numbers on one scale, or mark those that cannot be."""
    values, notes = table.data[position], table.request.notes
    if Quantity not in map(type, values):
        return
    units = {i: value.unit for i, value in enumerate(values) if isinstance(value, Quantity)}
    plain = [value for value in values if type(value) in (int, float)]
    usual = Counter(units.values()).most_common(1)[0][0]
    title, factor = f"{table.file}, column {table.names[position]!r}", 1
    if usual == _PERCENT:
        factor = 100 if _are_points([values[i] for i in units], plain) else 1
        text = f"{title}: percentages are read as {0.45 * factor:g} for 45%."
        if any(plain):
            notes.warn(f"{text} Other cells are plain numbers: check that the scale is the same.")
        else:
            notes.note(text)
    elif any(plain):
        notes.warn(f"{title}: only some numbers are shown with {usual!r}. Check their unit.")
    for i, unit in units.items():
        if unit != usual or unit[0] in "<>\u2264\u2265":
            values[i] = Unreadable(
                f"is shown with {unit!r}, in a column whose formats add "
                f"{brief_list(sorted(set(units.values())))}. Write plain numbers in one unit."
            )
        else:
            values[i] = float(values[i]) if factor == 1 else round(values[i] * factor, 12)


class Merge(NamedTuple):
    """A merged range: its rows from 1, its columns from 0, and the value that it shows."""

    rows: range
    columns: range
    value: Any


def fill_merged(table: RawTable, merges: list[Merge]) -> None:
    """Give each cell of a merged range in the table's body the value that the range shows."""
    request = table.request
    cells = []
    for merge in merges:
        first, end = np.searchsorted(table.rows, [merge.rows.start, merge.rows.stop])
        if first < end and table.rows[first] == merge.rows.start:
            named = [j for j in merge.columns if j in table.data and table.names[j]]
            cells += [(i, j, merge) for i in range(first, end) for j in named]
    cells = [(i, j, m) for i, j, m in cells if (table.rows[i], j) != (m.rows[0], m.columns[0])]
    for i, j, _ in cells:
        table.data[j][i] = None  # Some programs keep the values that a range covers.
    if cells and request.measures:
        # A row with nothing of its own continues the patient above, who must not count twice.
        is_own = np.any([pd.notna(column) for column in table.data.values()], axis=0)
        cells = [cell for cell in cells if is_own[cell[0]]]
    for i, j, merge in cells:
        table.data[j][i] = merge.value
    for j in sorted({j for _, j, _ in cells}):
        request.notes.note(
            f"{table.file}, column {table.names[j]!r}: a merged range gives its value to each of "
            "its cells."
        )
