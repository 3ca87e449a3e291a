"""Reading delimited text: its encoding, its separator and its rows."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bartborrow._core.messages import named, option, refusal
from bartborrow.io._formats.layout import (
    Block,
    Row,
    find_header,
    read_grid,
    take_sample,
    without_blanks,
)
from bartborrow.io._formats.limits import check_limit, check_shape
from bartborrow.io._formats.request import Request
from bartborrow.io._formats.spelling import QUOTED_NA, is_number
from bartborrow.io._formats.table import RawTable, column_names

# UTF-32's little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = ",;\t|"
_SEPARATOR_LINE = re.compile(rb'"?sep=([^\r\n])"?[\r\n]', re.IGNORECASE)
_CONTROL_CHARACTERS = re.compile(rb"[\x00-\x08\x0e-\x19]")
_LONGEST_LINE = 10_000_000
_LINES_AT_A_TIME = 10_000
_LONGEST_BLOCK = 4_000_000
_AS_TEXT: dict[str, Any] = {
    "header": None,
    "dtype": object,
    "na_filter": False,
    "skipinitialspace": True,
    "skip_blank_lines": False,
    "low_memory": False,
}
_QUOTE, _CR, _LF = b'"\r\n'


def is_utf8(content: bytes) -> bool:
    try:
        return content.isascii() or bool(content.decode())
    except UnicodeDecodeError:
        return False


def _find_encoding(content: bytes, request: Request) -> str | None:
    """The encoding, or None for UTF-8 and for a code page that nobody has named."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[:2000:2], content[1:2000:2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    if request.encoding is None or codecs.lookup(request.encoding).name.startswith("utf-8"):
        return None
    if is_utf8(content) and b"\0" not in content:
        # One option may serve several files, and other text is hardly ever valid UTF-8.
        if not content.isascii():
            request.notes.note(f"{request.file} is UTF-8, and is not read as {request.encoding}.")
        return None
    return request.encoding


def _to_utf8(content: bytes, request: Request) -> bytes:
    encoding = _find_encoding(content, request)
    if encoding is None:
        return content.removeprefix(codecs.BOM_UTF8)
    try:
        return content.decode(encoding, "surrogateescape").encode("utf-8", "surrogateescape")
    except UnicodeError:
        raise refusal(
            f"{request.file} is not valid {encoding} text. It may be cut short; otherwise set "
            f"{option('encoding')} to the one that it was saved in."
        ) from None


def _is_regular(text: bytes, separator: str) -> bool:
    """Whether every line is one row, with as many values as the others and no stray quotes.

    pandas then splits the text as the csv module does. It would fill out a short row in silence.
    """
    if b"\0" in text or text.startswith(codecs.BOM_UTF8) or not is_utf8(text):
        return False
    data = np.frombuffer(b"\n" + text.removesuffix(b"\n") + b"\n", np.uint8)
    ends, marks, quotes, returns = (
        np.flatnonzero(data == byte) for byte in (_LF, ord(separator), _QUOTE, _CR)
    )
    if (data[returns + 1] != _LF).any() or (np.searchsorted(quotes, ends) % 2).any():
        return False
    beside = np.append(data[quotes[::2] - 1], data[quotes[1::2] + 1])
    if len(quotes):
        marks = marks[np.searchsorted(quotes, marks) % 2 == 0]
    n_marks, n_over = divmod(len(marks), len(ends) - 1)
    return bool(
        np.isin(beside, [_LF, ord(separator), _QUOTE, _CR]).all()
        and n_marks > n_over == 0
        and (marks[::n_marks] > ends[:-1]).all()
        and (marks[n_marks - 1 :: n_marks] < ends[1:]).all()
        and np.diff(ends).max() < min(csv.field_size_limit(), _LONGEST_LINE)
    )


class _Splitter:
    """Splits text into rows. Each method goes on from where the last one stopped."""

    def __init__(self, content: bytes, separator: str, file: str) -> None:
        self.content, self.separator, self.file = content, separator, file
        self._offset, self._row, self._line, self._width = 0, 1, 1, 0

    def _lines(self) -> Iterator[str]:
        stream = io.BytesIO(self.content)
        stream.seek(self._offset)
        # Bytes that are not UTF-8 are kept, to be an error only in a column that is used.
        text = io.TextIOWrapper(stream, "utf-8", "surrogateescape", newline="")
        while line := text.readline(_LONGEST_LINE):
            if len(line) == _LONGEST_LINE:
                raise ValueError(
                    f"{self.file} has a line beyond the limit of {_LONGEST_LINE:,} characters."
                )
            self._offset += len(line.encode("utf-8", "surrogateescape"))
            yield line.replace("\0", "")

    def rows(self, end: float = np.inf) -> Iterator[Row]:
        """One row at a time, up to the one that holds the byte before `end`."""
        separator, first = self.separator, self._line
        reader = csv.reader(self._lines(), delimiter=separator, skipinitialspace=True)
        with suppress(csv.Error):
            while self._offset < end and (cells := next(reader, None)) is not None:
                row, line, following = self._row, self._line, first + reader.line_num
                # A quote that is left open takes in whole rows, up to the next quote.
                if following > line + 1 and any(
                    _holds_row(c, separator, self._width) for c in cells
                ):
                    break
                self._row, self._line, self._width = row + 1, following, len(cells) or self._width
                if row > 1 or not _SEPARATOR_LINE.match(self.content):
                    yield row, line, cells
            else:
                return
        raise ValueError(
            f"{self.file}, line {self._line}: a quotation mark is opened and not closed, or a "
            f"value is longer than {csv.field_size_limit():,} characters. Correct that line."
        )

    def rest(self) -> Iterator[Row | Block]:
        """Blocks of rows from pandas where the text is regular, and single rows elsewhere."""
        content, separator = self.content, self.separator
        while (start := self._offset) < len(content):
            size = min(_LINES_AT_A_TIME * start // self._line, _LONGEST_BLOCK)
            end = content.find(b"\n", start + size) + 1 or len(content)
            is_fit = separator in _SEPARATORS and end - start < 2 * _LONGEST_BLOCK
            if not (is_fit and _is_regular(content[start:end], separator)):
                yield from self.rows(end)
                continue
            text = io.BytesIO(content[start:end])
            frame = pd.read_csv(text, sep=separator, **_AS_TEXT)
            steps = np.arange(len(frame), dtype=np.int64)
            columns = [np.asarray(column) for _, column in frame.items()]
            yield Block(self._row + steps, self._line + steps, columns)
            self._row, self._line = self._row + len(frame), self._line + len(frame)
            self._offset, self._width = end, frame.shape[1]


def _holds_row(cell: str, separator: str, width: int) -> bool:
    if len(cell.splitlines()) < 2 and not cell.endswith(("\r", "\n")):
        return False
    parts = [part.strip() for line in cell.splitlines() for part in line.split(separator)]
    return cell.count(separator) >= width - 1 > 0 and any(map(is_number, parts))


def _fit(content: bytes, separator: str, request: Request) -> tuple[int, int, int] | None:
    """How many of the wanted names a separator finds, and how many rows fit them and do not."""
    sample = []
    # An error that the right separator also meets is raised when the file is read.
    with suppress(ValueError):
        for record in without_blanks(_Splitter(content, separator, request.file).rows()):
            sample.append(record)
            if len(sample) == 50:
                break
    if not sample:
        return None
    top = find_header(sample, request)
    names = column_names(sample[top or 0].cells)
    if len(names) < 2:
        return None
    widths = [len(record.cells) for record in sample[top or 0 :]]
    n_fitting = widths.count(len(names))
    return request.count_found(names), n_fitting - (top is None), n_fitting - len(widths)


def _find_separator(content: bytes, request: Request) -> str:
    if declared := _SEPARATOR_LINE.match(content):
        return _checked(declared[1].decode("latin-1"))
    start = content[: 2 * _LONGEST_LINE]
    present = [separator for separator in _SEPARATORS if separator.encode() in start]
    if len(present) == 1 and present != [","]:
        return present[0]
    fits = {s: fit for s in present if (fit := _fit(start, s, request))}
    if not fits:
        spaces = _fit(start, " ", request)
        if spaces and spaces[2] == 0:
            return " "
        # With one column, a comma can only be part of a number.
        return ";" if b"," in start and b"," not in start.partition(b"\n")[0] else ","
    best = [separator for separator, fit in fits.items() if fit == max(fits.values())]
    if len(best) > 1:
        raise refusal(
            f"{request.file}: the rows split equally well at {best[0]!r} and at {best[1]!r}. Set "
            f"{option('separator')} to the right one."
        )
    return best[0]


def _checked(separator: str) -> str:
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(str(separator).lower(), separator)
    if not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n\0':
        raise refusal(
            f"{named('separator')} must be one character, 'tab' or 'space', got {separator!r}."
        )
    return separator


def read_text(content: bytes, request: Request) -> RawTable:
    """The table in a CSV, TSV or other delimited file."""
    file = request.file
    content = _to_utf8(content, request)
    start = content[:4096]
    if len(_CONTROL_CHARACTERS.findall(start)) > len(start) / 20:
        raise ValueError(
            f"{file} is neither text nor an xlsx, Parquet, SAS, Stata or SPSS file. Save it as "
            "one of those."
        )
    n_lines = max(content.count(b"\n"), content.count(b"\r") if b"\r" in content else 0)
    check_limit(file, "rows", n_lines - 1)
    if request.separator is None:
        separator = _find_separator(content, request)
    else:
        separator = _checked(request.separator)
    has_bare_na = False
    if b'"' in content and content.count(b'"') >= 2 * n_lines:
        # R writes a missing value as NA, and the label as "NA".
        edge = re.escape(separator.encode()) + rb"\r\n"
        bare, quoted = (b"%b(?<![^%b]%b)(?![^%b])" % (x, edge, x, edge) for x in (b"NA", b'"NA"'))
        if has_bare_na := bool(re.search(bare, content)):
            content = re.sub(quoted, QUOTED_NA.encode(), content)
    splitter = _Splitter(content, separator, file)
    sample = take_sample(splitter.rows(), file)
    if (top := find_header(sample, request)) is not None:
        names = column_names(sample[top].cells)
        check_shape(file, n_lines - sample[top].line, len(names), len(request.positions(names)))
    table = read_grid(sample, splitter.rest(), request, separator)
    table.has_bare_na = has_bare_na
    return table
