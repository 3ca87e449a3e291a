"""Finding the table in the rows of a text file or a worksheet."""

import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, zip_longest
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from bartborrow._core.messages import option, refusal
from bartborrow.io._formats.limits import check_limit, check_shape
from bartborrow.io._formats.request import Request
from bartborrow.io._formats.spelling import MISSING, SHEET_ERROR, is_number, only_text, shown
from bartborrow.io._formats.table import RawTable, column_names, describe_row

_SAMPLE = 200
_LONGEST_FOOTER = 10
_YEAR = re.compile(r"(19|20)\d\d")
_COMMENT = re.compile(rf"(?!#N/A|{SHEET_ERROR.pattern}$)#(?!\d)")
_SUMMARY = re.compile(
    r"\s*(grand |sub)?(totals?|sum|count|mean|average|median|sd|stdev|min|max|overall|std\.? ?dev|"
    r"minimum|maximum|summe|gesamt|mittelwert|moyenne|totale|totaal)( ?\(.*\)| ?± ?sd)?:?\s*",
    re.IGNORECASE,
)
_MARKS = ("#", "```", "\x1a")  # These start a remark, even if it is one word.
# Among the first cells of some rows, one to a line: a blank, a mark or a word such as "Total".
# Ids and numbers are ruled out first, which is quicker.
_DOUBTFUL = re.compile(
    rf"\n(?![a-z]*\d)(\s*\n|{'|'.join(_MARKS)}|{_SUMMARY.pattern}\n)", re.IGNORECASE
)
_CELLS_AT_A_TIME = 5000

#: The fields of a `Record`. Readers give plain tuples, which are several times quicker to make.
Row: TypeAlias = tuple[int, int, Sequence[Any]]


class Record(NamedTuple):
    """A row as a spreadsheet numbers it, the line that it starts on, and its cells."""

    row: int
    line: int
    cells: Sequence[Any]


class Block(NamedTuple):
    """Many rows that are equally long, by their columns."""

    rows: NDArray[np.int64]
    lines: NDArray[np.int64]
    columns: list[Any]


def _is_filled(cell: Any) -> bool:
    return bool(cell.strip()) if isinstance(cell, str) else cell is not None


def _extent(cells: Sequence[Any]) -> int:
    return next((j + 1 for j in reversed(range(len(cells))) if _is_filled(cells[j])), 0)


def _has_number(cells: Sequence[Any]) -> bool:
    return any(is_number(text) and not _YEAR.fullmatch(text) for text in column_names(cells))


def without_blanks(rows: Iterable[Row]) -> Iterator[Record]:
    return (Record(*row) for row in rows if any(map(_is_filled, row[2])))


def take_sample(rows: Iterator[Row], file: str) -> list[Record]:
    """The first rows that are not blank, from which the layout is worked out."""
    sample = []
    for record in islice(without_blanks(rows), _SAMPLE):
        check_limit(file, "columns", len(record.cells))
        sample.append(record)
    return sample


def find_header(sample: list[Record], request: Request) -> int | None:
    """The position in the sample of the row of column names, below any titles."""
    if not sample:
        return None
    found, most = [], request.count_found(request.columns or ())
    for record in sample:
        found.append(request.count_found(record.cells))
        if found[-1] == most:
            break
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
        0 if _has_number(r.cells) else len({x.lower() for x in column_names(r.cells)} - MISSING)
        for r in sample[:first_data]
    ]
    n_filled = sum(map(_is_filled, sample[first_data].cells))
    return words.index(max(words)) if words and 2 * max(words) >= n_filled else None


def _is_remark(cells: Sequence[Any], width: int) -> bool:
    """Whether a row could be a total or a footnote, if nothing else follows it."""
    first = next(filter(_is_filled, cells))
    if not isinstance(first, str):
        return False
    if _SUMMARY.fullmatch(first):
        return True
    is_prose = " " in first.strip() or first.startswith(_MARKS)
    return is_prose and width > 2 and sum(map(_is_filled, cells)) == 1


def _is_like_patient(cells: Sequence[Any], patient: Sequence[Any]) -> bool:
    """Whether a row has a value wherever a patient's row has one."""
    return all(_is_filled(a) or not _is_filled(b) for a, b in zip_longest(cells, patient))


def _row_length(names: list[str], body: list[Record]) -> int:
    """How many values a row of text must have. All rows or the header may end in separators."""
    lengths = Counter(len(record.cells) for record in body)
    usual = max(lengths, key=lambda n: (lengths[n], n == len(names)), default=0)
    is_padded = all(_extent(r.cells) <= len(names) for r in body if len(r.cells) == usual)
    return usual if usual >= _extent(names) and is_padded else len(names)


def _ragged(table: RawTable, record: Record, length: int) -> ValueError:
    place = describe_row(record.row, record.line)
    if len(record.cells) < length:
        advice = "The file may be cut short, or a value may be left out without its separator"
    else:
        advice = (
            f"Put quotes around any value that holds {table.separator!r}, and give every column "
            "a name (in R, write with row.names = FALSE)"
        )
    return refusal(
        f"{table.file}, {place}: there are {len(record.cells)} values for {length} columns. "
        f"{advice}. If {table.separator!r} is not what separates the values, set "
        f"{option('separator')}."
    )


def _check_second_header(table: RawTable, record: Record, names: set[str]) -> None:
    """Refuse a row that holds the column names again, in another order."""
    found = column_names(record.cells)
    moved = [a for a, b in zip(found, table.names, strict=False) if a != b and a in names]
    if len(set(moved)) > 1:
        raise ValueError(
            f"{table.file}, {describe_row(record.row, record.line)} holds the column names again, "
            "in another order. Put each table in a file of its own."
        )


def in_blocks(rows: Iterator[Row], length: int) -> Iterator[Block]:
    """The rows of a sheet, filled out with empty cells to one length."""
    while batch := list(islice(rows, max(_CELLS_AT_A_TIME // length, 20))):
        numbers, lines, cells = zip(*batch, strict=True)
        columns: list[Sequence[Any]] = list(zip_longest(*cells))
        columns += [[None] * len(batch)] * (length - len(columns))
        yield Block(np.array(numbers, np.int64), np.array(lines, np.int64), columns)


class _Body:
    """Collects the rows below the header, less the totals and footnotes at the end.

    Attributes
    ----------
    columns : dict
        Each column to read, in pieces: arrays from blocks, and lists of the cells between them.
    footer : list of Record
        The rows left out, once all have been read.
    summaries, commented : list of int
        The rows inside the table that start with a word such as "Total", and with a "#".
    """

    def __init__(self, table: RawTable, length: int) -> None:
        self.table, self.length, self.width = table, length, _extent(table.names)
        self.known = {name for name in table.names if len(name) > 1 and not is_number(name)}
        self.columns: dict[int, list[Any]] = {j: [[]] for j in table.request.positions(table.names)}
        self.rows, self.lines = array("q"), array("q")
        self.footer: list[Record] = []
        self.summaries: list[int] = []
        self.commented: list[int] = []

    def read(self, parts: Iterable[Row | Block]) -> None:
        """Take ordinary rows a block at a time, and look at the others one by one."""
        for i, part in enumerate(parts):
            if not isinstance(part, Block):
                self._look_at([part])
            elif self._is_ordinary(part.columns):
                self._release()
                self.rows.frombytes(part.rows.tobytes())
                self.lines.frombytes(part.lines.tobytes())
                for j, pieces in self.columns.items():
                    pieces += [np.array(part.columns[j], object), []]
            else:
                cells = zip(*part.columns, strict=True)
                self._look_at(zip(part.rows.tolist(), part.lines.tolist(), cells, strict=True))
            if i % 1024 == 0 or isinstance(part, Block):
                self._check_size()
        # Where "Total" is some patients' value, it is the last patient's too.
        # Without a mean, SD is stable disease or a state.
        starts = {next(filter(_is_filled, r.cells)).strip().lower() for r in self.footer}
        if self.summaries or len(self.footer) > _LONGEST_FOOTER or starts == {"sd"}:
            self._release()
        self._check_size()

    def _check_size(self) -> None:
        check_shape(self.table.file, len(self.rows), len(self.table.names), len(self.columns))

    def _is_ordinary(self, columns: list[Any]) -> bool:
        """Whether surely no row of a block is ragged, blank, a remark, a comment or a header."""
        extra = chain(*columns[len(self.table.names) :])
        if self.table.separator and (len(columns) != self.length or any(extra)):
            return False
        if len(columns) < len(self.table.names) or not all(map(self.known.isdisjoint, columns)):
            return False
        start = next((j for j, column in enumerate(columns) if any(column)), 0)
        firsts = list(columns[start])
        texts = only_text(firsts)
        lines = "\n".join(["", *texts, ""])
        if (texts is not firsts and None in firsts) or _DOUBTFUL.search(lines):
            return False
        # Words with a space between them are a remark only in a row that has nothing else.
        return " " not in lines or any(all(map(_is_filled, set(c))) for c in columns[start + 1 :])

    def _look_at(self, rows: Iterable[Row]) -> None:
        for record in without_blanks(rows):
            if _is_remark(record.cells, self.width):
                self.footer.append(record)
            else:
                self._release()
                self._add(record)

    def _release(self) -> None:
        """Add the rows that were held as a footer, and have proved not to be one."""
        held, self.footer = self.footer, []
        self.summaries += [r.row for r in held if sum(map(_is_filled, r.cells)) > 1]
        for record in held:
            self._add(record)

    def _add(self, record: Record) -> None:
        table, cells, length, n_names = self.table, record.cells, self.length, len(self.table.names)
        if table.separator and (len(cells) != length or any(map(_is_filled, cells[n_names:]))):
            if not _COMMENT.match(cells[0]) or len(cells) == length:
                raise _ragged(table, record, length if len(cells) != length else n_names)
            table.request.notes.note(
                f"{table.file}: lines that hold only a comment after '#' are skipped."
            )
            return
        if not self.known.isdisjoint(cells):
            _check_second_header(table, record, self.known)
        if table.separator and _COMMENT.match(cells[0]):
            self.commented.append(record.row)
        self.rows.append(record.row)
        self.lines.append(record.line)
        for j, pieces in self.columns.items():
            pieces[-1].append(cells[j] if j < len(cells) else None)


def read_grid(
    sample: list[Record], rest: Iterator[Any], request: Request, separator: str | None = None
) -> RawTable:
    """The table in a sample and the rest: a sheet's rows, or with a separator rows and blocks."""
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
    if separator is None:
        names += [""] * (max((_extent(record.cells) for record in body), default=0) - len(names))
    length = _row_length(names, body) if separator else len(names)
    table = RawTable(request, names, {}, np.empty(0, np.int64), separator=separator)
    table.sample = [record.cells for record in body]

    found = _Body(table, length)
    found.read(chain(body, rest if separator else in_blocks(rest, length)))
    rows, commented = found.rows, found.commented
    if footer := found.footer:
        text = f"{file}: totals or footnotes from row {footer[0].row} on are skipped."
        if any(_is_like_patient(record.cells, body[0].cells) for record in footer):
            notes.warn(f"{text} If they are patients, put another column first.")
        else:
            notes.note(text)
    if 0 < len(commented) < len(rows) / 2:
        notes.warn(
            f"{file}, row {commented[0]} starts with '#' as a comment does, but has a value for "
            "each column and is read as a patient. If it is not one, remove it."
        )
    if 0 < len(found.summaries) < max(len(rows) / 10, 3):
        notes.warn(
            f"{file}, row {found.summaries[0]} starts as a total or a mean does, and is read as "
            "a patient. If it is not one, remove it."
        )
    for j, pieces in found.columns.items():
        table.data[j] = np.concatenate([np.asarray(piece, object) for piece in pieces])
    table.rows, table.lines, table.n_footer = np.array(rows), np.array(found.lines), len(footer)
    return table
