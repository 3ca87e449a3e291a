"""Finding the table in the rows of a text file or a worksheet."""

import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from bartborrow.io._limits import check_limit, check_shape
from bartborrow.io._raw import RawTable, Request, column_names
from bartborrow.io._spelling import MISSING, decimal_evidence, is_number, shown, tidy

_SAMPLE = 200
_LONGEST_FOOTER = 10
_YEAR = re.compile(r"(19|20)\d\d")
_SUMMARY = re.compile(r"\s*(grand )?(totals?|sum|mean|average|median|sd):?\s*", re.IGNORECASE)


class Record(NamedTuple):
    """A row as a spreadsheet numbers it, the line that it starts on, and its cells."""

    row: int
    line: int
    cells: Sequence[Any]


def _is_filled(cell: Any) -> bool:
    return bool(cell.strip()) if isinstance(cell, str) else cell is not None


def _extent(cells: Sequence[Any]) -> int:
    return next((j + 1 for j in reversed(range(len(cells))) if _is_filled(cells[j])), 0)


def _has_number(cells: Sequence[Any]) -> bool:
    return any(is_number(text) and not _YEAR.fullmatch(text) for text in column_names(cells))


def without_blanks(records: Iterable[Record]) -> Iterator[Record]:
    return (record for record in records if any(map(_is_filled, record.cells)))


def take_sample(records: Iterator[Record], file: str) -> list[Record]:
    """The first rows, from which the layout is worked out."""
    sample = []
    for record in islice(records, _SAMPLE):
        check_limit(file, "columns", len(record.cells))
        sample.append(record)
    return sample


def find_header(sample: list[Record], request: Request) -> int | None:
    """The position in the sample of the row of column names, below any titles."""
    if not sample:
        return None
    found = [request.count_found(record.cells) for record in sample]
    if max(found):
        return found.index(max(found))
    extents = [_extent(record.cells) for record in sample]
    usual = max(Counter(extents).items(), key=lambda item: item[::-1])[0]
    full = [i for i, extent in enumerate(extents) if extent >= usual]
    first_data = next((i for i in full if _has_number(sample[i].cells)), None)
    if first_data is None:
        return full[0]
    # Titles, group names and units all have fewer distinct words than the names do.
    words = [
        0 if _has_number(record.cells) else len(set(column_names(record.cells)) - {""})
        for record in sample[:first_data]
    ]
    n_filled = sum(map(_is_filled, sample[first_data].cells))
    return words.index(max(words)) if words and 2 * max(words) >= n_filled else None


def _decimal_marks(body: list[Record], width: int) -> set[str]:
    """The decimal marks of the columns that hold nothing but numbers."""
    marks: set[str] = set()
    for j in range(width):
        cells = (record.cells[j] for record in body if j < len(record.cells))
        texts = [tidy(cell) for cell in cells if isinstance(cell, str)]
        if all(is_number(text) or text.lower() in MISSING for text in texts):
            marks.update(decimal_evidence(texts))
    return marks


def _is_remark(cells: Sequence[Any], width: int) -> bool:
    """Whether a row could be a total or a footnote, if nothing else follows it."""
    first = next(filter(_is_filled, cells))
    if not isinstance(first, str):
        return False
    if _SUMMARY.fullmatch(first):
        return True
    is_prose = " " in first.strip() or first.startswith(("#", "```", "\x1a"))
    return is_prose and width > 2 and sum(map(_is_filled, cells)) == 1


def _split_footer(body: Iterator[Record], width: int, footer: list[Record]) -> Iterator[Record]:
    """Yield the rows of the table, and leave those below it in `footer`."""
    is_label = False
    for record in body:
        if not is_label and _is_remark(record.cells, width):
            footer.append(record)
            is_label = len(footer) > _LONGEST_FOOTER
            continue
        if footer:
            # Inside the table, "Total" is a patient's value, and so it is in the last row too.
            is_label |= any(sum(map(_is_filled, held.cells)) > 1 for held in footer)
            yield from footer
            footer.clear()
        yield record
    if is_label:
        yield from footer
        footer.clear()


def _ragged(table: RawTable, record: Record, header: Record) -> ValueError:
    place = f"row {record.row}" + (f" (line {record.line})" if record.line != record.row else "")
    if len(record.cells) < len(header.cells):
        advice = "The file may be cut short, or a value may be left out without its separator"
    else:
        advice = (
            f"Put quotes around any value that holds {table.separator!r}, and give every column "
            "a name (in R, write with row.names = FALSE)"
        )
    return ValueError(
        f"{table.file}, {place}: there are {len(record.cells)} values, but row {header.row} names "
        f"{len(header.cells)} columns. {advice}. If {table.separator!r} is not what separates "
        "the values, set the option separator."
    )


def read_grid(
    sample: list[Record], rest: Iterator[Record], request: Request, separator: str | None = None
) -> RawTable:
    """The table in a grid without blank rows. With a separator, rows must be equally long."""
    file, notes = request.file, request.notes
    if not sample:
        raise ValueError(f"{file} is empty.")
    top = find_header(sample, request)
    if top is None:
        raise ValueError(
            f"{file} has no row of column names: its first row, row {sample[0].row}, starts with "
            f"{shown(next(filter(_is_filled, sample[0].cells)))}. Add one above the values."
        )
    header, body = sample[top], sample[top + 1 :]
    if top:
        notes.note(f"{file}: the column names are in row {header.row}; what is above is skipped.")
    names = column_names(header.cells)
    n_named = _extent(names)
    positions = request.positions(names)
    table = RawTable(request, names, {}, np.empty(0, np.int64), separator=separator)
    table.marks = _decimal_marks(body, len(names))

    rows, lines, footer = array("q"), array("q"), list[Record]()
    flat: list[Any] = []
    for record in _split_footer(chain(body, rest), n_named, footer):
        cells = record.cells
        if len(cells) != len(names) or n_named < len(names):
            if separator and len(cells) == 1 and cells[0].startswith("#"):
                notes.note(f"{file}: lines that hold only a comment after '#' are skipped.")
                continue
            if separator and (len(cells) < n_named or _extent(cells) > n_named):
                raise _ragged(table, record, header._replace(cells=names[:n_named]))
            cells = [*cells, *[None] * (len(names) - len(cells))]
        flat += [cells[j] for j in positions]
        rows.append(record.row)
        lines.append(record.line)
        if len(rows) % 1024 == 0:
            check_shape(file, len(rows), len(names), len(positions))
    check_shape(file, len(rows), len(names), len(positions))
    if footer:
        notes.note(f"{file}: totals or footnotes from row {footer[0].row} on are skipped.")
    grid = np.fromiter(flat, object, len(flat)).reshape(len(rows), len(positions))
    table.data = dict(zip(positions, grid.T, strict=True))
    table.rows, table.lines, table.n_footer = np.array(rows), np.array(lines), len(footer)
    return table
