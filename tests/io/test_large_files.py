"""Large files are read a block at a time, by pandas and calamine. That must change nothing."""

import datetime
import io
import sys
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from bartborrow.io import read_table
from bartborrow.io._formats import column, delimited, layout, spelling, xlsx

N_ROWS = 260  # More than the sample from which the layout is worked out.


def outcome(path, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            table = read_table(path, **options)
        except ValueError as error:
            return str(error)
    return table.to_csv(), table.dtypes.tolist(), table.attrs


def row_by_row(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(delimited, "_is_regular", lambda *_: False)
        patch.setattr(layout._Body, "_is_ordinary", lambda *_: False)
        patch.setattr(xlsx, "_LARGE_SHEET", np.inf)
        patch.setattr(column, "simple_numbers", lambda _: None)
        return outcome(path)


def text_with(line, at=240, ending="\n"):
    lines = ["id,arm,pain", *(f'P{i},"{"AB"[i % 2]}, x",{i % 7}.5' for i in range(N_ROWS))]
    lines.insert(at, line)
    return ending.join(lines).encode("utf-8", "surrogateescape")


ODD_LINES = [
    *("", ",,", " , , ", "Q,A", "Q,A,1,2", "Q,A,1,", ",A,1", "# a comment", "# Q,A,1"),
    *("Total,,9", "Mean (SD),A,9", "Some words,,", "pain,id,arm", "id,arm,pain", "\ufeffQ,A,1"),
    *('Q,"A\nB",1', 'Q,"A,1', 'Q,5"11,1', 'Q, "A,B",1', 'Q,"A"B,1', 'Q,"A""B",1', 'Q," A",""'),
    *("Q,A\0B,1", "Q,Z\udcfcrich,1", "Q,Zürich,1", "Q,A,1\rR,B,2", "Q,A,#DIV/0!", "Q, A,\t1"),
    *("Q,A\nR,B,1,2", "Q,A,1,2\nR,B"),
]


@pytest.mark.parametrize("line", ODD_LINES, ids=ascii)
def test_an_odd_line_in_a_block_is_read_as_it_is_alone(save, monkeypatch, line):
    monkeypatch.setattr(delimited, "_LINES_AT_A_TIME", 12)
    for at, ending in ((240, "\n"), (N_ROWS + 1, "\r\n")):
        path = save(text_with(line, at, ending))
        assert outcome(path) == row_by_row(path, monkeypatch)


def test_rows_and_lines_are_counted_across_blocks(save, monkeypatch):
    monkeypatch.setattr(delimited, "_LINES_AT_A_TIME", 12)
    content = text_with('Q,"A\nB",1', at=220)
    assert "row 263 (line 264): there are 2 values" in outcome(save(content + b"\nR,A"))
    assert "line 264: a quotation mark" in outcome(save(content + b'\nR,"A\nS,B,1\nT,B,2'))


def test_regular_text_goes_to_pandas():
    splitter = delimited._Splitter(text_with("Q,A,1"), ",", "file")
    layout.take_sample(splitter.rows(), "file")
    (block,) = splitter.rest()
    assert block.rows[[0, -1]].tolist() == [201, N_ROWS + 2]


@pytest.mark.parametrize(
    "text",
    [
        *("-2,25", "+4", "5,", ",5", "1,5e-3", "1,234", "1,234E2", "1e999", "n/a", " 2,5 "),
        *("2.5", "1.234", "1.234,5", "1,234,567", "1 234", "1_0", "inf", "e", "-", "2024-01"),
    ],
)
@pytest.mark.parametrize("above", ["7", "1,234", "0,5", "0.5"])
def test_numbers_are_read_all_at_once_as_they_are_one_by_one(save, monkeypatch, above, text):
    lines = ["id;pain", *(f"P{i};{i + 1}{above}" for i in range(110)), "Q;missing", f"R;{text}"]
    path = save("\n".join(lines).encode())
    assert outcome(path) == row_by_row(path, monkeypatch)


def test_simple_numbers_have_one_kind_of_mark():
    assert spelling.simple_numbers(["-1,5", "2", "1,25e2"]) == [-1.5, 2, 125]
    assert spelling.simple_numbers(["-1.5", "2"]) == [-1.5, 2]
    assert spelling.simple_numbers(["1.5", "1,5"]) is None


def sheet_with(value, number_format="General", place="D241", edit=(b"", b"")):
    """A table that starts in B2."""
    book, saved, edited = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    sheet = book.active
    sheet.append([])
    sheet.append([None, "id", "arm", "pain"])
    for i in range(N_ROWS):
        sheet.append([None, f"P{i}", "AB"[i % 2], i / 2])
    sheet[place], sheet[place].number_format = value, number_format
    book.save(saved)
    with zipfile.ZipFile(saved) as before, zipfile.ZipFile(edited, "w") as after:
        parts = {name: before.read(name) for name in before.namelist()}
        assert edit[0] in parts["xl/worksheets/sheet1.xml"]
        parts["xl/worksheets/sheet1.xml"] = parts["xl/worksheets/sheet1.xml"].replace(*edit)
        for name, content in parts.items():
            after.writestr(name, content)
    return edited.getvalue()


ODD_CELLS = {
    "error": ("#DIV/0!",),
    "formula": ("=1+1",),
    "saved formula": (7777, "General", "D241", (b"<v>7777<", b"<f>1+1</f><v>2<")),
    "long id": (7777, "General", "B241", (b">7777<", b">12345678901234567<")),
    "date": (datetime.datetime(2024, 5, 1), "yyyy-mm-dd", "E241"),
    "duration": (1.5, "[h]:mm", "E241"),
    "no date": (-1e12, "yyyy-mm-dd"),
    "percent": (0.45, "0%"),
    "unit": (70, '0 "kg"'),
    "flag": (True, "General", "C241"),
    "escape": (" A_x0020_B_x000D_\n", "General", "C241"),
    "blank": (None, "0.00"),
    "total": ("Total", "General", "B263"),
    "below": ("=1+1", "General", "D270"),
    "beside": (None, "0.00", "G2"),
    "far": ("x", "General", "XFD100000"),
    "no place": (7777, "General", "D241", (b' r="D241"', b"")),
    "broken": (7777, "General", "D241", (b"7777</v>", b"7777</w>")),
    "control character": ("xyz", "General", "C241", (b"xyz", b"x\x01z")),
    "no character": ("xyz", "General", "C241", (b"xyz", b"x\xef\xbf\xbez")),
    "not UTF-8": ("xyz", "General", "C241", (b"xyz", b"x\xffz")),
    "end of no section": ("xyz", "General", "C241", (b"xyz", b"x]]>z")),
    "outside its row": (7777, "General", "D241", (b'"D241"', b'"D9000"')),
    "error outside its row": ("#REF!", "General", "D241", (b'"D241"', b'"D9000"')),
}


@pytest.mark.parametrize("case", ODD_CELLS)
def test_an_odd_cell_in_a_large_sheet_is_read_as_in_a_small_one(save, monkeypatch, capfd, case):
    monkeypatch.setattr(xlsx, "_LARGE_SHEET", 0)
    path = save(sheet_with(*ODD_CELLS[case]))
    assert outcome(path) == row_by_row(path, monkeypatch)
    assert capfd.readouterr().err == ""


def test_calamine_gives_the_rows_that_the_xml_does(monkeypatch):
    monkeypatch.setattr(xlsx, "_LARGE_SHEET", 0)
    book = xlsx.Workbook(sheet_with("#DIV/0!"), "file")
    quick, slow = (
        [row for row in rows if row[2]] for rows in (book._quick_rows("Sheet"), book.rows("Sheet"))
    )
    assert repr(quick) == repr(slow)
    assert quick[239] == (241, 241, (None, "P238", "A", "#DIV/0!"))


def test_a_large_sheet_is_read_without_calamine_too(save, monkeypatch):
    monkeypatch.setattr(xlsx, "_LARGE_SHEET", 0)
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    assert len(read_table(save(sheet_with(1)))) == N_ROWS


def test_rows_out_of_order_are_refused_and_not_dropped(save):
    content = sheet_with(1, edit=(b'<row r="241"', b'<row r="100"'))
    assert "damaged" in outcome(save(content))


@pytest.mark.parametrize(
    "labels",
    [
        ["007", "0", "000", "0A", "01-02", "Aß", "", "\u0660\u0661"],
        [7, 7.0, "07"],
        ["1.0", "a.", 2.5],
        ["P1", "P2", "7"],
        ["P1", "p1"],
        ["P1", "7", "07"],
        ["SS1", "ß1"],
    ],
)
def test_many_labels_share_keys_where_they_would_one_by_one(labels):
    keys, expected = spelling.label_keys(labels), list(map(spelling.label_key, labels))
    assert list(map(keys.index, keys)) == list(map(expected.index, expected))


def test_text_that_pandas_cannot_hash_stays_distinct(read, patients):
    frame = patients().assign(code=pd.Series([f"P\0{i}" for i in range(40)], dtype=object))
    assert len(read(frame, id="code").y) == 40
    frame.loc[39, "code"] = "P\x0038"
    with pytest.raises(ValueError, match=r"row 39 repeats .* row 38; repeated ids: 1\."):
        read(frame, id="code")


def test_an_id_that_repeats_only_after_many_rows_is_found(read, patients):
    frame = patients(1200)
    frame.loc[1199, "code"] = "P1"
    with pytest.raises(ValueError, match=r"row 1199 repeats .* row 0; repeated ids: 1\."):
        read(frame, id="code")
