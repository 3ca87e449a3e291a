"""Reading a sheet of an xlsx workbook."""

import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any

from bartborrow._core.columns import brief_list
from bartborrow.io._grid import Record, find_header, read_grid, take_sample, without_blanks
from bartborrow.io._limits import check_limit
from bartborrow.io._raw import RawTable, Request, Unreadable, library_errors, require
from bartborrow.io._spelling import name_key

_KIND = "an xlsx"
_NOT_CALCULATED = Unreadable(
    "is a formula whose result was never saved. Open the workbook in a spreadsheet program, "
    "recalculate it and save it."
)
_ROWS_AT_A_TIME = 100


class _Workbook:
    """openpyxl gives either a cell's formula or its saved result, so this may open it twice."""

    def __init__(self, content: bytes, file: str) -> None:
        self.content, self.file = content, file
        with library_errors(file, _KIND), zipfile.ZipFile(io.BytesIO(content)) as archive:
            # zipfile never unpacks more of a member than the size that it declares.
            sizes = {member.filename: member.file_size for member in archive.infolist()}
            settings = b""
            if "xl/workbook.xml" in sizes:
                settings = archive.open("xl/workbook.xml").read(1_000_000)
        if not settings:
            raise ValueError(
                f"{file} is a zip archive, but not an xlsx workbook. Unpack it, or save it as "
                "xlsx or CSV."
            )
        check_limit(file, "bytes when unpacked", sum(sizes.values()))
        # Programs that cannot calculate save 0 as every result, and ask for a recalculation.
        self.is_uncalculated = re.search(rb'fullCalcOnLoad="(1|true)"', settings) is not None
        self.formulas = self._load(data_only=False)

    def _load(self, data_only: bool) -> Any:
        openpyxl = require("openpyxl", self.file)
        with library_errors(self.file, _KIND):
            return openpyxl.load_workbook(
                io.BytesIO(self.content), read_only=True, data_only=data_only, keep_links=False
            )

    @cached_property
    def results(self) -> Any:
        return self._load(data_only=True)

    def _rows(self, sheet: Any) -> Iterator[tuple[Any, ...]]:
        # The size that a sheet declares is often wrong.
        sheet.reset_dimensions()
        rows = sheet.iter_rows()
        while True:
            with library_errors(self.file, _KIND):
                batch = list(islice(rows, _ROWS_AT_A_TIME))
            if not batch:
                return
            yield from batch

    def _result(self, cell: Any) -> Any:
        if cell.value is None:
            return None if cell.data_type == "str" else _NOT_CALCULATED
        is_placeholder = self.is_uncalculated and cell.data_type == "n" and cell.value == 0
        return _NOT_CALCULATED if is_placeholder else cell.value

    def records(self, title: str) -> Iterator[Record]:
        results, n_cells = None, 0
        for row, cells in enumerate(self._rows(self.formulas[title]), 1):
            n_cells += len(cells)
            check_limit(self.file, "rows", row - 1)
            if not cells:
                continue
            check_limit(self.file, "cells to read", n_cells)
            values = [cell.value for cell in cells]
            if formulas := [j for j, cell in enumerate(cells) if cell.data_type == "f"]:
                results = results or enumerate(self._rows(self.results[title]), 1)
                saved = next(found for number, found in results if number == row)
                for j in formulas:
                    values[j] = self._result(saved[j])
            yield Record(row, row, [str(v) if isinstance(v, bool) else v for v in values])


def _named_sheet(titles: list[str], request: Request) -> str:
    for title in titles:
        if name_key(title) == name_key(request.sheet):
            return title
    numbers = [str(number) for number in range(1, len(titles) + 1)]
    if str(request.sheet) in numbers:
        return titles[numbers.index(str(request.sheet))]
    raise ValueError(
        f"{request.file} has no sheet {request.sheet!r}. Its sheets are {brief_list(titles)}; "
        "give a name, or a number from 1."
    )


def _only_table(book: _Workbook, titles: list[str], request: Request) -> str:
    """The one sheet that has most of the wanted columns, or that holds a table at all."""
    scores = {}
    for title in titles:
        sample = take_sample(without_blanks(book.records(title)), request.file)
        top = find_header(sample, request)
        header = [] if top is None or top + 1 == len(sample) else sample[top].cells
        is_table = sum(cell is not None for cell in header) > 1
        scores[title] = (request.count_found(header), is_table, bool(sample))
    best = [title for title in titles if scores[title] == max(scores.values())]
    if len(best) > 1 and any(scores[best[0]]):
        raise ValueError(
            f"{request.file} has several sheets that could hold the data: {brief_list(best)}. "
            "Set the option sheet to one of them."
        )
    return best[0]


def read_workbook(content: bytes, request: Request) -> RawTable:
    """The table in the sheet that was asked for, or in the only one that fits."""
    book = _Workbook(content, request.file)
    sheets = book.formulas.worksheets
    titles = [sheet.title for sheet in sheets]
    if not titles:
        raise ValueError(f"{request.file} has no worksheet.")
    if request.sheet is not None:
        title = _named_sheet(titles, request)
    else:
        visible = [sheet.title for sheet in sheets if sheet.sheet_state == "visible"] or titles
        title = visible[0] if len(visible) == 1 else _only_table(book, visible, request)
        if len(titles) > 1:
            request.notes.note(f"{request.file}: of {len(titles)} sheets, {title!r} is read.")
    if len(titles) > 1:
        request = replace(request, file=f"{request.file} [{title}]")
    records = without_blanks(book.records(title))
    table = read_grid(take_sample(records, request.file), records, request)
    table.sheet = title if len(titles) > 1 else None
    return table
