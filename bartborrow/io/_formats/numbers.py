"""Interpreting one column's cells as numbers, and telling numbers from text and dates."""

import datetime
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bartborrow._core.messages import Message, kept, option
from bartborrow._core.validation import LARGEST_VALUE
from bartborrow.io._formats import spelling
from bartborrow.io._formats.column import Cells

_DATES = (datetime.date, datetime.time, datetime.timedelta, pd.Period)
_NUMBERS = (int, float, Decimal)
_MOST_BANDS = 8
_FEWEST_FOR_PATTERN = 8
_MARK_NAMES = {".": "point", ",": "comma"}
CATEGORY_ADVICE = Message(f" If the column holds categories, name it in {option('categorical')}.")


def _plain_numbers(cells: Cells) -> NDArray[np.float64] | None:
    """The numbers, if Python reads every cell and no other reading is possible."""
    if cells.values.dtype != object and cells.request.missing is None:
        return cells.values.astype(np.float64)
    if (numbers := cells.floats) is None:
        return None
    codes, items = cells.stored
    blanks = {k: items[k] for k in np.flatnonzero(np.isnan(numbers)) if isinstance(items[k], str)}
    words = set(filter(None, blanks.values()))
    if cells.request.missing is not None:
        if not cells.is_missing[list(blanks)].all():  # NaN is not among the codes.
            return None
        words = cells.missing_codes()
    skipped = set(blanks.values())
    texts = [text for text in cells.texts if text not in skipped] if skipped else cells.texts
    joined = "".join(texts)
    if "_" in joined or not joined.isascii():
        return None
    if "." in joined and (mark := cells.request.decimal) != ".":
        settled = ("." in text and not spelling.TWO_READINGS.fullmatch(text) for text in texts)
        if mark == "," or not any(settled):
            return None
    cells.note_missing(words)
    return numbers[codes]


def _is_date(item: Any) -> bool:
    return isinstance(item, _DATES) or bool(isinstance(item, str) and spelling.DATE.fullmatch(item))


def _is_number(item: Any) -> bool:
    return spelling.is_number(item) if isinstance(item, str) else isinstance(item, _NUMBERS)


def kind_of(cells: Cells) -> Literal["empty", "number", "text", "date"]:
    """What a column is meant to hold. Numbers with some stray text among them are "number"."""
    if (numbers := _plain_numbers(cells)) is None:
        cells.check_readable()
        numbers = cells.simple_floats
    if numbers is not None:
        return "empty" if np.isnan(numbers).all() else "number"
    present = cells.present_items()
    if spelling.are_flags(map(spelling.label_key, present.values())):
        return "number" if all(map(_is_number, present.values())) else "text"
    if 2 * sum(map(_is_date, present.values())) > len(present):
        return "date"
    words = {k: str(item) for k, item in present.items() if not _is_number(item)}
    n_numbers = len(present) - len(words)
    n_decorated = sum(bool(spelling.DECORATED.fullmatch(word)) for word in words.values())
    counts = np.bincount(cells.distinct[0])
    n_rows = counts[list(present)].sum()
    if n_numbers:
        is_mostly_words = 2 * counts[list(words)].sum() > n_rows
        is_text = is_mostly_words and n_numbers + n_decorated < len(words) - n_decorated
        return "text" if is_text else "number"
    # A few values such as "<65" or "10 mg", each in many rows, are bands or doses.
    is_banded = len(words) <= max(2, min(_MOST_BANDS, n_rows // 2))
    return "number" if 2 * n_decorated > len(words) and not is_banded else "text"


def _decimal_mark(cells: Cells, texts: Sequence[str]) -> str:
    """The mark that the option, the column or else the rest of the file shows to be decimal."""
    table, items = cells.table, cells.distinct[1]
    if table.request.decimal:
        return table.request.decimal
    # Simple numbers cannot show both marks, so the first few mostly settle it.
    first_few = [] if cells.simple_floats is None else texts[:100]
    evidence = spelling.decimal_evidence(first_few) or spelling.decimal_evidence(texts)
    if len(evidence) == 2:
        first, second = (cells.first_row(items.index(text)) for text in evidence.values())
        raise cells.error(
            second,
            f"has another decimal mark than {spelling.shown(cells.values[first])} in "
            f"{cells.place(first)}. Write the column with one mark.",
        )
    if evidence or not (text := next(filter(spelling.TWO_READINGS.fullmatch, texts), None)):
        return next(iter(evidence), ".")
    if len(table.marks) == 1:
        (mark,) = table.marks
        if table.separator != "," or mark == ",":
            cells.notes.note(
                f"{cells.title} is read with a decimal {_MARK_NAMES[mark]}, as other columns show."
            )
        return mark
    if table.separator == "," and "," not in table.marks and "." in text:
        return "."
    raise cells.error(
        cells.first_row(items.index(text)),
        f"is {spelling.to_number(text, '.'):g} with a decimal point and "
        f"{spelling.to_number(text, ','):g} with a decimal comma, and the file does not show "
        f"which it uses. Set {option('decimal')} to '.' or ','.",
    )


def _one_by_one(cells: Cells, mark: str, advice: str) -> NDArray[np.float64]:
    """The `distinct` values as numbers."""
    numbers = np.full(len(cells.distinct[1]), np.nan)
    for k, item in cells.present_items().items():
        if isinstance(item, _NUMBERS):
            numbers[k] = Decimal(item)  # An integer too large for a float becomes infinity.
        elif isinstance(item, str) and (number := spelling.to_number(item, mark)) is not None:
            numbers[k] = number
        elif _is_date(item):
            raise cells.error(
                cells.first_row(k),
                "is a date or a time, not a number. Work out a number from it, such as the days "
                "since randomisation.",
            )
        elif _is_number(item):
            raise cells.error(
                cells.first_row(k),
                f"is not a number with a decimal {_MARK_NAMES[mark]}. Correct it, or change "
                f"{option('decimal')}.",
            )
        else:
            raise cells.error(
                cells.first_row(k),
                "is not a number. Replace it with a plain number or, if it stands for no value, "
                f"list it in {option('missing')}.{kept(advice)}",
            )
    return numbers


def _parsed_numbers(cells: Cells, advice: str) -> NDArray[np.float64]:
    cells.check_readable()
    codes, texts = cells.distinct[0], spelling.only_text(cells.distinct[1])
    mark = _decimal_mark(cells, texts)
    joined, other = "".join(texts), "," if mark == "." else "."
    if (numbers := cells.simple_floats) is None or other in joined:
        numbers = _one_by_one(cells, mark, advice)
    if mark == "," and mark in joined:
        cells.notes.note(f"{cells.table.file}: numbers are read with a decimal comma.")
        if "." in cells.table.marks and not cells.request.decimal:
            cells.notes.warn(
                f"{cells.title} is read with a decimal comma, but other columns have a decimal "
                f"point. Check that its values are not lists, such as 1,2 for two answers."
            )
    if other in joined:
        cells.notes.note(f"{cells.title}: {other!r} is read as a separator of thousands.")
    return numbers[codes]


def _warn_of_other_meanings(cells: Cells, numbers: NDArray[np.float64]) -> None:
    """Point out dates written as 20240131, and a total or a mean without a label."""
    known = numbers[~np.isnan(numbers)]
    if len(known) < _FEWEST_FOR_PATTERN:
        return
    if known.min() > 19e6 and known.max() < 21e6:
        month, day = divmod(known % 10_000, 100)
        if np.isin(month, range(1, 13)).all() and np.isin(day, range(1, 32)).all():
            cells.notes.warn(f"{cells.title} looks like dates (YYYYMMDD), but is read as numbers.")
    table, above, last = cells.table, known[:-1], numbers[-1]
    if cells.selected[-1] == len(table.rows) - 1 and not table.is_typed:
        is_total = above.min() >= 0 and last > 3 * above.max() and np.isclose(last, above.sum())
        is_mean = last % 1 and last not in above and np.isclose(last, above.mean(), 1e-9, 0)
        if is_total or is_mean:
            cells.notes.warn(
                f"{cells.title}: the last value, in {cells.place(-1)}, is the total or the mean of "
                "those above, and is read as a patient's. If it is not one, remove the row."
            )


def as_numbers(cells: Cells, advice: str = "") -> NDArray[np.float64]:
    """The column as finite numbers, with NaN where it is missing. Anything else is refused."""
    numbers = _plain_numbers(cells)
    if numbers is None:
        numbers = _parsed_numbers(cells, advice)
    if (is_huge := np.abs(numbers) > LARGEST_VALUE).any():
        raise cells.error(
            int(is_huge.argmax()), "is infinite or too large. Correct it, or empty the cell."
        )
    if (is_zero := spelling.is_sas_zero(numbers)).any():
        numbers[is_zero] = 0.0
        cells.notes.note(f"{cells.title}: 5.4e-79, a misread SAS zero, is read as 0.")
    codes = (spelling.to_number(code, ".") for code in cells.request.missing or ())
    if (is_code := np.isin(numbers, [code for code in codes if code is not None])).any():
        raise cells.error(
            int(is_code.argmax()),
            f"is a missing code written another way. List it in {option('missing')} just as it is.",
        )
    _warn_of_other_meanings(cells, numbers)
    return numbers
