import io
import sys
import zipfile
from functools import partial
from unittest import mock

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from bartborrow.io import _limits, read_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, engine="openpyxl"),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xpt 5": partial(pyreadstat.write_xport, file_format_version=5),
    "xpt 8": pyreadstat.write_xport,
    "sas7bdat": pyreadstat.write_sas7bdat,
    "dta": pyreadstat.write_dta,
    "old dta": lambda frame, path: frame.to_stata(path, version=114, write_index=False),
    "sav": pyreadstat.write_sav,
    "zsav": partial(pyreadstat.write_sav, compress=True),
}


@pytest.fixture
def frame(patients):
    return patients().assign(dose=np.resize([0.0, 2.5, np.nan], 40))


@pytest.fixture
def written(tmp_path, frame):
    def write(form, table=frame):
        WRITERS[form](table, tmp_path / "data.xlsx")
        return (tmp_path / "data.xlsx").replace(tmp_path / "data")

    return write


@pytest.mark.parametrize("form", WRITERS)
def test_each_format_is_found_from_its_content_and_keeps_its_values(written, frame, form):
    table = read_table(written(form))
    assert table.columns.tolist() == frame.columns.tolist()
    for name in frame:
        np.testing.assert_array_equal(np.asarray(table[name]), frame[name].to_numpy())
    assert table.index[0] == (2 if form in ("csv", "xlsx") else 1)


@pytest.mark.parametrize("form", [*WRITERS][1:])
def test_a_file_that_is_cut_short_is_refused(written, save, form):
    content = written(form).read_bytes()
    for size in (40, len(content) // 3, (len(content) - 240) // 80 * 80):
        with pytest.raises(ValueError, match="damaged or cut short"):
            read_table(save(content[:size], "cut"))


@pytest.mark.parametrize("form", ["csv", "xlsx", "parquet", "xpt 5", "sas7bdat", "dta", "zsav"])
def test_each_format_is_held_to_each_limit(written, form):
    path = written(form)
    for unit, limit in {"bytes": 500, "rows": 39, "columns": 6, "cells to read": 279}.items():
        with (
            mock.patch.dict(_limits.LIMITS, {unit: limit}),
            pytest.raises(ValueError, match=f"limit of {limit} {unit}"),
        ):
            read_table(path)


@pytest.mark.parametrize("form", ["xlsx", "parquet", "sas7bdat", "zsav"])
def test_the_unpacked_size_is_limited(written, monkeypatch, form):
    monkeypatch.setitem(_limits.LIMITS, "bytes when unpacked", 1000)
    with pytest.raises(ValueError, match="limit of 1,000 bytes when unpacked"):
        read_table(written(form))


@pytest.mark.parametrize(
    ("form", "module"),
    [("xlsx", "openpyxl"), ("parquet", "pyarrow.parquet"), ("sav", "pyreadstat")],
)
def test_a_missing_library_names_the_extra(written, monkeypatch, form, module):
    path = written(form)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r"bartborrow\[report\]"):
        read_table(path)


def test_sas_text_in_a_code_page_is_asked_for(written, frame, save):
    content = written("xpt 5", frame.assign(sex="Zxrich")).read_bytes()
    path = save(content.replace(b"Zxrich", b"Z\xfcrich"))
    with pytest.raises(ValueError, match=r"row 1, column 'sex'.*option encoding"):
        read_table(path)
    assert read_table(path, ["age"])["age"].tolist() == frame["age"].tolist()
    assert set(read_table(path, encoding="cp1252")["sex"]) == {"Zürich"}


def test_a_transport_file_with_two_data_sets_is_refused(written, save):
    content = written("xpt 5").read_bytes()
    with pytest.raises(ValueError, match="several data sets"):
        read_table(save(content + content[240:]))


def test_value_labels_and_declared_missing_codes_are_applied(tmp_path):
    labels = {"sex": {1: "Male", 2: "Female"}, "age": {99: "Unknown"}}
    spss = pd.DataFrame({"sex": [2.0, 1.0, 1.0], "age": [40.0, 99.0, 50.0]})
    pyreadstat.write_sav(
        spss, tmp_path / "a", variable_value_labels=labels, missing_ranges={"age": [99]}
    )
    pyreadstat.write_dta(
        spss.assign(age=[40.0, "a", 50.0]),
        tmp_path / "b",
        variable_value_labels={"sex": labels["sex"]},
        missing_user_values={"age": ["a"]},
    )
    for name in "ab":
        table = read_table(tmp_path / name)
        assert table["sex"].tolist() == ["Female", "Male", "Male"]
        np.testing.assert_array_equal(table["age"], [40, np.nan, 50])


def test_codes_are_matched_across_files_by_their_labels(tmp_path, patients, read):
    def spss(name, frame, drug, placebo):
        coded = frame.assign(arm=frame["arm"].map({"Drug": drug, "Placebo": placebo}))
        labels = {"arm": {drug: "Drug", placebo: "Placebo"}}
        pyreadstat.write_sav(coded, tmp_path / name, variable_value_labels=labels)
        return tmp_path / name

    trial, external = patients(), patients(seed=1)
    expected = read(trial, {"b": external})
    files = spss("a", trial, 0, 1), spss("b", external, 2, 0)
    for arms in ({}, {"treated": "0"}, {"control": "placebo"}):
        pd.testing.assert_frame_equal(read(*files, **arms).X, expected.X)
    bare = external.assign(arm=np.resize([1, 0], 40))
    np.testing.assert_array_equal(read(files[0], bare).y, expected.y)


def test_parquet_types(tmp_path):
    columns = [[1, 2], [[1], [2]], [3, 4], [True, None], [2**60 + 1, None], [5, 6]]
    pq.write_table(pa.table(columns, names=["a", "list", "b", "ok", "id", "a"]), tmp_path / "p")
    table = read_table(tmp_path / "p", ["id", "ok", "b"])
    assert table.iloc[0].tolist() == [str(2**60 + 1), 1, 3]
    with pytest.raises(ValueError, match=r"row 1, column 'list'.*other than one number"):
        read_table(tmp_path / "p", ["list"])


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def edited(content, old, new):
    changed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as before, zipfile.ZipFile(changed, "w") as after:
        assert any(old in before.read(name) for name in before.namelist())
        for name in before.namelist():
            after.writestr(name, before.read(name).replace(old, new))
    return changed.getvalue()


def test_the_only_sheet_with_a_table_is_found_below_its_title(save):
    data = [["Study 12"], [], [None, "a", "b"], [None, 1, "2,5"], [], [None, 3, 4]]
    table = read_table(save(workbook(Notes=[["Read me"], ["first"]], Data=data)))
    assert table.to_dict() == {"a": {4: 1, 6: 3}, "b": {4: 2.5, 6: 4}}


def test_one_of_several_sheets_must_be_chosen(save):
    path = save(workbook(One=[["a", "b"], [1, 2]], Two=[["a", "c"], [3, 4]]))
    with pytest.raises(ValueError, match=r"'One', 'Two'.*option sheet"):
        read_table(path)
    with pytest.raises(ValueError, match="no sheet 'Three'"):
        read_table(path, sheet="Three")
    for options in ({"sheet": "two"}, {"sheet": "2"}, {"columns": ["a", "c"]}):
        assert read_table(path, **options)["a"].tolist() == [3]


def test_two_sheets_of_one_workbook_are_two_sources(save, patients, read):
    frames = {"Trial": patients(), "Registry": patients(seed=1)}
    path = save(workbook(**{k: [[*v], *v.to_numpy().tolist()] for k, v in frames.items()}))
    data = read(path, path, sheet=["trial", "registry"])
    assert data.sources == ("trial", "Registry")
    assert [item["sheet"] for item in data.inputs] == ["Trial", "Registry"]


def test_a_formula_needs_its_saved_result(save):
    content = workbook(Data=[["a", "b"], [1, 5], [2, "=A3*3"]])
    unsaved = b"<v></v>" if b"<v></v>" in _sheet_xml(content) else b"<v />"
    for lacking in (content, edited(content, unsaved, b"<v>0</v>")):
        with pytest.raises(ValueError, match="row 3, column 'b': the cell is a formula"):
            read_table(save(lacking))
    assert read_table(save(content), ["a"])["a"].tolist() == [1, 2]
    assert read_table(save(edited(content, unsaved, b"<v>6</v>")))["b"].tolist() == [5, 6]
    blank = edited(content, b'<c r="B3">', b'<c r="B3" t="str">')
    np.testing.assert_array_equal(read_table(save(blank))["b"], [5, np.nan])


def _sheet_xml(content):
    return zipfile.ZipFile(io.BytesIO(content)).read("xl/worksheets/sheet1.xml")


def test_a_number_that_a_spreadsheet_made_a_date_is_refused(save):
    rows = [["a", "b"], [1, 2.5], [2, pd.Timestamp("2024-05-01")], [3, 4.5]]
    with pytest.raises(ValueError, match=r"row 3, column 'b'.*is a date"):
        read_table(save(workbook(Data=rows)))
