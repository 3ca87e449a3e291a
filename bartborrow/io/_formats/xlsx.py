"""The cells of an xlsx file, as they show.

openpyxl finds the parts of the file and knows the date formats. In a large sheet, calamine reads
the cells that hold plain numbers or text. All others are read from the XML, since calamine gives no
number formats, and takes an error such as #DIV/0! or a formula without a result for a blank.
"""

import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from datetime import timedelta
from functools import lru_cache, partial
from itertools import chain, islice
from typing import Any
from xml.etree.ElementTree import Element, fromstring, iterparse
from xml.parsers import expat

from bartborrow.io._formats.cell_formats import unescape, unit_of, with_unit
from bartborrow.io._formats.column import Unreadable
from bartborrow.io._formats.delimited import is_utf8
from bartborrow.io._formats.layout import Row
from bartborrow.io._formats.libraries import library_errors, require
from bartborrow.io._formats.limits import LIMITS, check_limit

_KIND = "an xlsx"
_NOT_CALCULATED = Unreadable(
    "is a formula whose result was never saved. Open the workbook in a spreadsheet program, "
    "recalculate it and save it."
)
_ROWS_AT_A_TIME = 100
_MAIN = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"
_ROW, _VALUE, _FORMULA, _INLINE, _SHARED, _RUN, _TEXT = (
    _MAIN + tag for tag in ("row", "v", "f", "is", "si", "r", "t")
)
_STYLES = "xl/styles.xml"
_LARGE_SHEET = 200_000  # bytes
_MOST_ODD_STRINGS = 200
_LARGEST_SAFE_DATE = 1e9  # calamine panics at a number with a date format that is far beyond it.
_ROW_NUMBER, _COLUMN = re.compile(rb'<row r="(\d+)"'), re.compile(rb'<c r="([A-Z]+)')
_PLAIN_FORMAT = "General|@|[0#.,]+"
_PLAIN_NUMBER = r"-?\d{1,15}(?:\.\d*[1-9])?"
_LETTERS = r"[^<>&_\x00-\x1f\xef]*"  # In UTF-8, EF starts two characters that XML forbids.
_PLAIN_TEXT = rf"(?![ <]){_LETTERS}(?:(?:&(?:amp|lt|gt);|_(?!x)){_LETTERS})*(?<! )"
_CELL = re.compile(rb"<c(?=[\s/>])[^>]*?(?:/>|>.*?</c>)", re.DOTALL)
_MERGED = re.compile(rb"""[<:]mergeCell\s[^>]*?\bref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_HIDDEN_ROW = re.compile(rb"""[<:]row\s[^>]*?\bhidden=["'](?:1|true)[^>]*>""")
#: The built-in Chinese, Japanese, Korean and Thai date formats, which openpyxl does not know.
_ASIAN_DATES = frozenset([*range(27, 37), *range(50, 59), *range(71, 82)])
_LAST_DAY = 2_950_000
#: The member that gives away each kind of zip archive that is not read.
_OTHER_KINDS = {
    "xl/workbook.bin": "a binary (xlsb) workbook",
    "content.xml": "an OpenDocument (ods) file",
    "Index/Document.iwa": "an Apple Numbers file",
    "word/document.xml": "a Word document",
}


def _text(element: Element) -> str:
    """A string with all its runs of formatting, and without its guides to pronunciation."""
    text = element.findtext(_TEXT, "")
    for run in element.findall(_RUN):
        text += run.findtext(_TEXT, "")
    return unescape(text)


def _read_strings(elements: Iterable[Element]) -> tuple[list[str], list[int]]:
    """The strings that cells share, and the positions of those that are not plain text."""
    strings, odd = [], []
    for k, element in enumerate(elements):
        strings.append(text := _text(element))
        if not text or text != element.findtext(_TEXT) or text != " ".join(text.split()):
            odd.append(k)
    return strings, odd


def _parsed(cells: list[bytes]) -> Iterator[Element]:
    for start in range(0, len(cells), 1000):
        some = b"".join(cells[start : start + 1000])
        yield from fromstring(b'<row xmlns="%b">%b</row>' % (_MAIN[1:-1].encode(), some))


def _mended(sheet: Any, odd: dict[int, dict[int, Any]]) -> Iterator[Row]:
    """The rows of calamine's sheet, with other values for some rows and columns."""
    margin = [None] * sheet.start[1]
    below: list[list[Any]] = [[]] * (max(odd, default=0) - sheet.end[0] - 1)
    for row, cells in enumerate(chain(sheet.iter_rows(), below), 1):
        values = margin + [
            (int(x) if x.is_integer() else x) if type(x) is float else x or None for x in cells
        ]
        while values and values[-1] is None:
            values.pop()
        if row in odd:
            for j, value in odd[row].items():
                values += [None] * (j + 1 - len(values))
                values[j] = value
        yield row, row, tuple(values)  # which the garbage collector soon leaves alone


class Workbook:
    """An xlsx file.

    Attributes
    ----------
    titles, visible : list of str
        The names of the worksheets, and of those that are not hidden.
    """

    def __init__(self, content: bytes, file: str) -> None:
        self.content, self.file = content, file
        with library_errors(file, _KIND), zipfile.ZipFile(io.BytesIO(content)) as archive:
            # zipfile never unpacks more of a member than the size that it declares.
            sizes = {member.filename: member.file_size for member in archive.infolist()}
            settings = b""
            if "xl/workbook.xml" in sizes:
                settings = archive.open("xl/workbook.xml").read(1_000_000)
        kind = next((kind for name, kind in _OTHER_KINDS.items() if name in sizes), None)
        if b"purl.oclc.org/ooxml/spreadsheetml" in settings:
            kind = "a Strict Open XML workbook"
        if kind:
            raise ValueError(
                f"{file} is {kind}, which is not read. Save it as an ordinary Excel workbook "
                "(xlsx) or as CSV."
            )
        if not settings:
            raise ValueError(
                f"{file} is a zip archive, but not an xlsx workbook. Unpack it, or save it as "
                "xlsx or CSV."
            )
        check_limit(file, "bytes when unpacked", sum(sizes.values()))
        # Programs that cannot calculate save 0 as every result, and ask for a recalculation.
        self.is_uncalculated = re.search(rb'fullCalcOnLoad="(1|true)"', settings) is not None
        excel = require("openpyxl.reader.excel", file)
        self._utils, self._dates, self._formats = (
            require(f"openpyxl.{name}", file)
            for name in ("utils", "utils.datetime", "styles.numbers")
        )
        with library_errors(file, _KIND):
            reader = excel.ExcelReader(io.BytesIO(content), keep_links=False)
            reader.read_manifest()
            reader.read_workbook()
            self._archive, self._epoch = reader.archive, reader.wb.epoch
            sheets = [
                (sheet, link.target)
                for sheet, link in reader.parser.find_sheets()
                if link.target in sizes and "chartsheet" not in link.Type
            ]
            strings = reader.package.find(excel.SHARED_STRINGS)
            elements = self._elements(strings.PartName[1:], _SHARED) if strings else ()
            self._strings, self._odd_strings = _read_strings(elements)
            self._number_formats = self._read_formats() if _STYLES in sizes else [(0, "General")]
            self._styles = [self._style(k, *f) for k, f in enumerate(self._number_formats)]
        self._xml = lru_cache(1)(self._archive.read)
        self._paths = {sheet.name: path for sheet, path in sheets}
        self.titles = list(self._paths)
        self.visible = [sheet.name for sheet, _ in sheets if sheet.state == "visible"]

    def _elements(self, path: str, tag: str) -> Iterator[Element]:
        """The elements of one kind in a part of the file, each emptied after its turn."""
        with self._archive.open(path) as stream:
            for _, element in iterparse(stream):
                if element.tag == tag:
                    yield element
                    element.clear()

    def _read_formats(self) -> list[tuple[int, str | None]]:
        """The number and the code of each style's number format."""
        root = fromstring(self._archive.read(_STYLES))
        own = root.iterfind(f"{_MAIN}numFmts/{_MAIN}numFmt")
        codes = self._formats.BUILTIN_FORMATS | {
            int(element.attrib["numFmtId"]): element.attrib["formatCode"] for element in own
        }
        styles = root.iterfind(f"{_MAIN}cellXfs/{_MAIN}xf")
        numbers = [int(style.get("numFmtId", 0)) for style in styles] or [0]
        return [(number, codes.get(number)) for number in numbers]

    def _style(self, position: int, number: int, code: str | None) -> Callable[[Any], Any] | None:
        """What turns a stored number into the date or the quantity that shows, if anything."""
        if self._formats.is_date_format(code):
            return partial(self._date, self._formats.is_timedelta_format(code))
        if code is None and number in _ASIAN_DATES:
            return self._asian_date
        unit = unit_of(code) if code and position else ""  # The first style is no style.
        return partial(with_unit, unit) if unit else None

    def _date(self, is_duration: bool, number: float) -> Any:
        try:
            return self._dates.from_excel(number, self._epoch, timedelta=is_duration)
        except (OverflowError, ValueError):
            return "#VALUE!"

    def _asian_date(self, number: float) -> Any:
        return self._epoch + timedelta(days=number) if 0 <= number < _LAST_DAY else number

    def _value(self, cell: Element) -> Any:
        kind, text = cell.get("t", "n"), cell.findtext(_VALUE)
        if kind == "inlineStr" and (inline := cell.find(_INLINE)) is not None:
            return _text(inline)
        if not text or kind == "inlineStr":
            return None if kind == "str" or cell.find(_FORMULA) is None else _NOT_CALCULATED
        if kind == "n":
            number = float(text) if "." in text or "e" in text or "E" in text else int(text)
            if number == 0 and self.is_uncalculated and cell.find(_FORMULA) is not None:
                return _NOT_CALCULATED
            show = self._styles[int(cell.get("s") or 0)]
            return show(number) if show else number
        if kind == "s":
            return self._strings[int(text)]
        if kind == "b":
            return str(bool(int(text)))
        return self._dates.from_ISO8601(text) if kind == "d" else unescape(text)

    def _rows(self, title: str) -> Iterator[Row]:
        """A row or a cell that does not say where it is follows the one before."""
        row, column_of = 0, self._utils.column_index_from_string
        for element in self._elements(self._paths[title], _ROW):
            above, row = row, int(float(element.get("r", row + 1)))
            if row <= above and len(element):
                raise ValueError("The rows are out of order.")
            values: list[Any] = []
            column = 0
            for cell in element:
                place = cell.get("r")
                column = column_of(place.rstrip("0123456789")) if place else column + 1
                if column == len(values) + 1:
                    values.append(self._value(cell))
                else:
                    values += [None] * (column - len(values))
                    values[column - 1] = self._value(cell)
            yield row, row, tuple(values)

    def _plain_cells(self) -> re.Pattern[bytes]:
        """Matches a run of cells that calamine surely reads as they show, and finds their row."""
        styles = "|".join(
            str(k)
            for k, (_, code) in enumerate(self._number_formats)
            if not self._styles[k] and re.fullmatch(_PLAIN_FORMAT, code or "")
        )
        # An empty list must match nothing, and too long a list of odd strings matches them all.
        style = f'(?: s="(?:{styles or "!"})"){"?" if styles.startswith("0") else ""}'
        odd = "|".join(map(str, self._odd_strings))
        odd = r"\d+" if len(self._odd_strings) > _MOST_ODD_STRINGS else odd
        kinds = (
            rf'{style}(?: t="n")?><v>{_PLAIN_NUMBER}</v></c>',
            rf'(?: s="\d+")? t="s"><v>(?!(?:{odd})<)\d+</v></c>',
            rf'(?: s="\d+")? t="inlineStr"><is><t>{_PLAIN_TEXT}</t></is></c>',
        )
        plain = f"(?:{'|'.join(kinds)})"
        return re.compile(rf'<c r="[A-Z]+(\d+)"{plain}(?:<c r="[A-Z]+\1"{plain})*'.encode())

    def _odd_cells(self, path: str) -> dict[int, dict[int, Any]] | None:
        """The other cells, by row and column. None if the sheet is sparse or oddly written."""
        xml, column_of = self._xml(path), self._utils.column_index_from_string
        parts = self._plain_cells().split(xml)
        # calamine overlooks some kinds of damage, which can lie only in the rest.
        rest, plain_rows = b"<plain/>".join(parts[::2]), set(map(int, parts[1::2]))
        expat.ParserCreate().Parse(rest, True)
        rows, letters = list(map(int, _ROW_NUMBER.findall(rest))), _COLUMN.findall(xml)
        if not letters or len(rows) != rest.count(b"<row ") + rest.count(b"<row>"):
            return None
        if b"<!" in rest or not is_utf8(xml) or not plain_rows.issubset(rows):
            return None
        # calamine holds a cell for every place between the corners of the sheet.
        area = rows[-1] * max(column_of(name.decode()) for name in set(letters))
        most = min(10 * len(letters), LIMITS["cells to read"])
        if area > most or rows != sorted(set(rows)):
            return None
        odd: dict[int, dict[int, Any]] = defaultdict(dict)
        for cell in _parsed(_CELL.findall(rest)):
            number = (
                cell.findtext(_VALUE) if cell.get("t", "n") == "n" and "s" in cell.attrib else 0
            )
            if "r" not in cell.attrib or abs(float(number or 0)) > _LARGEST_SAFE_DATE:
                return None
            row, column = self._utils.coordinate_to_tuple(cell.attrib["r"])
            if row > rows[-1]:
                return None
            odd[row][column - 1] = self._value(cell)
        return odd

    def _quick_rows(self, title: str) -> Iterator[Row] | None:
        """The same rows as `_rows`, by calamine, if the sheet is large and fit for it."""
        path = self._paths[title]
        if self._archive.getinfo(path).file_size < _LARGE_SHEET:
            return None
        calamine = require("python_calamine", self.file)
        if (odd := self._odd_cells(path)) is None:
            return None
        self._xml.cache_clear()
        sheet = calamine.load_workbook(io.BytesIO(self.content)).get_sheet_by_name(title)
        return _mended(sheet, odd) if sheet.start else None

    def rows(self, title: str, *, quickly: bool = False) -> Iterator[Row]:
        """The rows of a sheet, each as far as its last cell. `quickly` pays if all are wanted."""
        rows, n_cells = self._rows(title), 0
        if quickly:
            # Without calamine, or if it fails, the XML gives the rows or shows the damage.
            with suppress(ValueError), library_errors(self.file, _KIND):
                rows = self._quick_rows(title) or rows
        while True:
            with library_errors(self.file, _KIND):
                batch = list(islice(rows, _ROWS_AT_A_TIME))
            if not batch:
                return
            n_cells += sum(len(cells) for _, _, cells in batch)
            check_limit(self.file, "rows", batch[-1][0] - 1)
            check_limit(self.file, "cells to read", n_cells)
            yield from batch

    def layout(self, title: str) -> tuple[list[tuple[int, int, int, int]], list[int]]:
        """A sheet's merged ranges, as left, top, right and bottom, and its hidden rows."""
        # The ranges are stored after the cells, and are needed before them.
        with library_errors(self.file, _KIND):
            xml = self._xml(self._paths[title])
            found = _MERGED.findall(xml) if b"mergeCell" in xml else []
            ranges = [self._utils.range_boundaries(cells.decode()) for cells in found]
        tags = b"".join(_HIDDEN_ROW.findall(xml)) if b"hidden=" in xml else b""
        return ranges, list(map(int, re.findall(rb"""\sr=["'](\d+)""", tags)))
