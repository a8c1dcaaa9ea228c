import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import jaxeco as je
from jaxeco import DataError, Survey, read_table
from jaxeco.io import text
from jaxeco.io.tables import rows

nan = np.nan
PLAIN = "pond,y1,y2,depth,état\n007,0,1,0.5,sec\n012,2,NA,-1.25,inondé\n113,1,0,3,sec\n"
TABLE = pd.DataFrame(
    {
        "pond": ["007", "012", "113"],
        "y1": [0, 2, 1],
        "y2": [1, nan, 0],
        "depth": [0.5, -1.25, 3],
        "état": ["sec", "inondé", "sec"],
    }
)
SAVED = {
    "plain": lambda t: t.encode(),
    **{
        name: lambda t, name=name: t.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": lambda t: t.replace("\n", "\r\n").encode(),
    "cr": lambda t: t.replace("\n", "\r").encode(),
    "tabs": lambda t: t.replace(",", "\t").encode(),
    "spaces": lambda t: t.replace(",", "   ").encode(),
    "padded": lambda t: t.replace(",", " , ").encode(),
    "decimal commas": lambda t: t.replace(",", ";").replace(".", ",").encode(),
    "declared": lambda t: ("sep=;\n" + t.replace(",", ";")).encode(),
    "title": lambda t: ("Ponds, spring 2024\nSaved by:,Jo\n\n" + t).encode(),
    "title of a sheet": lambda t: ("Ponds,,,,\n,,,,\n" + t + ",,,,\n").encode(),
    "title over spaces": lambda t: ("Counts at ponds in spring\n\n" + t.replace(",", " ")).encode(),
    "comments": lambda t: ("# ponds, ditches\n" + t + "# the end\n").encode(),
    "empty rows": lambda t: t.replace("\n", "\n\n").encode(),
    "empty columns": lambda t: t.replace("\n", ",,\n").encode(),
    "empty first column": lambda t: ("," + t.replace("\n", "\n,")).encode(),
    **{mark: lambda t, mark=mark: t.replace("NA", mark).encode() for mark in ("N/A", "", ".", "-")},
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


@pytest.mark.parametrize("form", SAVED)
def test_every_way_of_saving_gives_the_same_table(read, form):
    assert_frame_equal(read(SAVED[form](PLAIN)), TABLE)


@pytest.mark.parametrize("file", ["mallard.csv", "covey.csv"])
@pytest.mark.parametrize("form", ["plain", "utf-16", "cr", "tabs", "spaces", "title", "-"])
def test_field_data_saved_again_match_pandas(read, field_data, file, form):
    content = (field_data / file).read_text()
    assert_frame_equal(read(SAVED[form](content)), pd.read_csv(field_data / file))


@pytest.mark.parametrize("file", ["mallard.csv", "covey.csv"])
def test_field_data_with_decimal_commas(read, field_data, file):
    clean = pd.read_csv(field_data / file)
    assert_frame_equal(read(clean.to_csv(sep=";", decimal=",", index=False)), clean)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("0,1\n1,NA\n", {}, {"V1": [0, 1], "V2": [1, nan]}),
        ("A1,0,0\nA2,1,0\n", {}, {"V1": ["A1", "A2"], "V2": [0, 1], "V3": [0, 0]}),
        ("A1,,\nA2,1,0\n", {}, {"V1": ["A1", "A2"], "V2": [nan, 1], "V3": [nan, 0]}),
        ("0,A\nA,0\n0,0\n", {}, {"V1": ["0", "A", "0"], "V2": ["A", "0", "0"]}),
        ("0,,1\n0,,0\n", {}, {"V1": [0, 0], "V2": [nan, nan], "V3": [1, 0]}),
        ("1,2,3\n0,0,1\n", {"header": 1}, {"1": [0], "2": [0], "3": [1]}),
        ("1,2,3\n0,0,1\n", {"header": False}, {"V1": [1, 0], "V2": [2, 0], "V3": [3, 1]}),
        ("site,1,2\nA,0,1\n", {}, {"site": ["A"], "1": [0], "2": [1]}),
        ("2001,2002\n0,1\n", {}, {"2001": [0], "2002": [1]}),
        (
            ",2001,,2002,\nid,1,2,1,2\n7,0,1,0,0\n",
            {},
            {"id": [7], "2001_1": [0], "2001_2": [1], "2002_1": [0], "2002_2": [0]},
        ),
        ("name\nGreat tit\nWren\nJay\n", {}, {"name": ["Great tit", "Wren", "Jay"]}),
        ("ch\n0110\n1010\n", {}, {"ch": ["0110", "1010"]}),
        ("tag,x\n12345678901234567,1\n", {}, {"tag": ["12345678901234567"], "x": [1]}),
        ("a,b\n1,2\n1,wet\n1,3\n", {}, {"a": [1, 1, 1], "b": ["2", "wet", "3"]}),
        ("a,b\n1,None\n2,Na\n", {}, {"a": [1, 2], "b": ["None", "Na"]}),
        ("a,b\nTRUE,1\nFALSE,2\n", {}, {"a": [True, False], "b": [1, 2]}),
        ('a,b\n1,"x, ""y""\nz"\n', {}, {"a": [1], "b": ['x, "y"\nz']}),
        ('a,b\n"1,200",0.5\n', {}, {"a": [1200], "b": [0.5]}),
        ("a;b\n1.200;0,5\n", {}, {"a": [1200], "b": [0.5]}),
        ("a;b\n1,200;5\n", {"decimal": ","}, {"a": [1.2], "b": [5]}),
        ("a,b\n1.200,5\n", {}, {"a": [1.2], "b": [5]}),
        ("a,b\n1,Ёлка\n".encode("cp1251"), {"encoding": "cp1251"}, {"a": [1], "b": ["Ёлка"]}),
    ],
)
def test_small_tables(read, content, options, expected):
    assert_frame_equal(read(content, **options), pd.DataFrame(expected))


@pytest.mark.parametrize("header", ['"","a","b"', '"a","b"'])
def test_row_names_from_r(read, header):
    table = read(f'{header}\n"wren",1,2\n"jay",3,4\n')
    assert table.to_dict("index") == {"wren": {"a": 1, "b": 2}, "jay": {"a": 3, "b": 4}}


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        ("2024-02-01 2024-02-13", {}),
        ("01/02/2024 13/02/2024", {}),
        ("2/1/2024 2/13/2024", {}),
        ("1-Feb-24 13-Feb-24", {}),
        ("01.02.24 13.02.24", {"dayfirst": True}),
    ],
)
def test_dates(read, cells, options):
    table = read("y,day\n" + "".join(f"1,{cell}\n" for cell in [*cells.split(), "NA"]), **options)
    assert table["day"].tolist() == [pd.Timestamp(2024, 2, 1), pd.Timestamp(2024, 2, 13), pd.NaT]


def test_a_date_that_does_not_exist_stays_text(read):
    assert read("y,day\n1,13/02/2024\n", dayfirst=False)["day"].tolist() == ["13/02/2024"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of data"),
        ("a,b\n", "no rows of data"),
        ("y,day\n1,01/02/2024\n", "line 2, column 'day'.*dayfirst"),
        ("y,day\n1,24/05/13\n", "dayfirst"),
        ("y,day\n1,13/02/2024\n1,02/13/2024\n", "line 2.*day first.*line 3"),
        ("a;b\n1,200;5\n", "line 2, column 'a'.*decimal="),
        ("a;b\n1,5;2.5\n", "decimal comma.*has a point"),
        ("depth\n1,5\n2,5\n", "line 1.*header="),
        ("1,2,3\n0,0,1\n", "line 1.*header=1"),
        ("0,x,1\n0,0,1\n1,1,1\n", "line 1.*header=False"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "line 3 has 2 cells"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3 has 3 cells"),
        ("a,b,a\n1,2,3\n", "called 'a'"),
        ('a,b\n1,2\n3,"x\n4,y\n', "line 3.*quote"),
        ('a,b\n1,"x\n2,y\n3,y\n4,y\n5,z"\n6,y\n', "line 2.*quote"),
        ("id,y\nA,1\nB,2\nTotal,3\n", "line 4.*'Total'"),
        ("a,b\n1,Ёлка\n".encode("cp1251"), "not plain text.*encoding="),
        (b"PK\x03\x04broken", "as a workbook"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not plain text"),
        ("a," * 30_000, "limit of 20,000"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_ambiguous_and_damaged_files_are_refused(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("reader", "cure"),
    [
        (lambda path: Survey.from_wide(path, ["y"]), "read_table"),
        (lambda path: Survey.from_cameras(path, path), "read_table"),
        (je.CaptureHistories, "read_table"),
        (je.read_mark, "read_table"),
        (je.read_presence, "read_presence"),
    ],
)
def test_an_unknown_code_page_names_a_function_that_takes_one(tmp_path, reader, cure):
    (tmp_path / "a.csv").write_text("ch,y,name\n11,1,полёвка\n", encoding="cp1251")
    with pytest.raises(DataError, match=rf"{cure}\(path, encoding="):
        reader(tmp_path / "a.csv")


@pytest.mark.parametrize(
    "option",
    [{"sheet": 0}, {"header": 0}, {"decimal": ";"}, {"encoding": "utf-9"}, {"dayfirst": 1}],
)
def test_bad_options(read, option):
    with pytest.raises(DataError, match=next(iter(option))):
        read(PLAIN, **option)


def test_limits_on_size(read, monkeypatch):
    monkeypatch.setattr(rows, "MAX_TABLE_CELLS", 10)
    with pytest.raises(DataError, match="limit of 10 cells"):
        read(PLAIN)
    monkeypatch.setattr(text, "MAX_FILE_BYTES", 10)
    with pytest.raises(DataError, match="bytes, and the limit"):
        read(PLAIN)


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    (tmp_path / "mallard.csv").touch()
    with pytest.raises(DataError, match=r"Did you mean 'mallard\.csv'"):
        read_table(tmp_path / "malard.csv")
    with pytest.raises(DataError, match="cannot be read as a file"):
        read_table(tmp_path)


def test_workbooks(tmp_path):
    path, book = tmp_path / "ponds.xlsx", openpyxl.Workbook()
    day = datetime.date(2024, 2, 1)
    for row in (["Ponds"], [], ["pond", "y", "x", "day"], ["007", "-", 1.234, day], [8, 2, 3, day]):
        book.active.append(row)
    notes = book.create_sheet("notes")
    book.save(path)
    table = read_table(path)
    assert table["pond"].tolist() == ["007", "8"]
    assert_array_equal(table[["y", "x"]], [[nan, 1.234], [2, 3]])
    assert table["day"][0] == pd.Timestamp(day)
    notes["A1"] = "cold"
    book.save(path)
    with pytest.raises(DataError, match="several sheets: 'Sheet', 'notes'"):
        read_table(path)
    assert_frame_equal(read_table(path, "sheet", decimal=","), table)
    notes["XFD1048576"] = "stray"
    book.save(path)
    with pytest.raises(DataError, match="stray cell"):
        read_table(path, "notes")


def test_a_failed_formula_is_not_a_missing_value(tmp_path):
    book = openpyxl.Workbook()
    for row in (["id", "y"], [1, "#DIV/0!"], [2, "#N/A"], [3, "=1+1"], [4, 0], [5, 1]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    cells = read_table(tmp_path / "a.xlsx")["y"].fillna("missing").tolist()
    assert cells == ["#DIV/0!", "missing", "#UNCALCULATED", "0", "1"]


def test_ids_that_would_merge_as_numbers_stay_apart(tmp_path):
    (tmp_path / "stops.csv").write_text("stop,y\n7.1,0\n7.10,1\n")
    survey = Survey.from_long(tmp_path / "stops.csv", y="y", site="stop")
    assert survey.labels["site"].tolist() == ["7.1", "7.10"]


def test_field_files_with_unusual_headers(field_data):
    assert read_table(field_data / "titis_with_uncertainty.csv").shape == (1013, 7)
    birds = read_table(field_data / "breeding_birds.csv")
    assert_frame_equal(birds, pd.read_csv(field_data / "breeding_birds.csv"))


@pytest.mark.parametrize("word", ["♂", "€", "≥", "полёвка", "大熊猫"])
def test_symbols_in_utf_8_are_not_taken_for_a_code_page(read, word):
    assert read(f"site\tF\ty1\ty2\n{word}\t0.09\t0\t1\n".encode())["site"].tolist() == [word]
