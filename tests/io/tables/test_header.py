import datetime

import openpyxl
import pytest

from jaxeco import read_table


@pytest.mark.parametrize("first", ["7", "A"])
@pytest.mark.parametrize(
    "header",
    [
        ",2019,,2020,,,\nplot,1,2,1,2,3,burnt",
        ",2019,2019,2020,2020,2020,\nplot,1,2,1,2,3,burnt",
        "plot,2019,,2020,,,burnt\n,1,2,1,2,3,",
        "Skinks,May\n\nplot,2019,,2020,,,burnt\n,1,2,1,2,3,",
        "Skinks\nplot,2019,2019,2020,2020,2020,burnt\n,1,2,1,2,3,",
    ],
)
def test_a_covariate_beside_two_rows_of_header(tmp_path, header, first):
    (tmp_path / "a.csv").write_text(f"{header}\n{first},0,1,0,0,1,yes\n{first}2,1,1,0,0,0,no\n")
    table = read_table(tmp_path / "a.csv")
    assert list(table) == ["plot", "2019_1", "2019_2", "2020_1", "2020_2", "2020_3", "burnt"]
    assert table["burnt"].tolist() == ["yes", "no"]
    if header.endswith(","):
        assert table.index.tolist() == table["plot"].tolist()


def test_a_covariate_between_the_seasons(tmp_path):
    (tmp_path / "a.csv").write_text(",wet,,,dry,,\nplot,A,B,pH,A,B,C\n7,0,1,6.5,0,0,1\n")
    names = ["plot", "wet_A", "wet_B", "pH", "dry_A", "dry_B", "dry_C"]
    assert list(read_table(tmp_path / "a.csv")) == names


def test_full_width_digits_are_numbers(tmp_path):
    (tmp_path / "a.csv").write_text("plot,depth\na,\uff11\uff0e\uff15\nb,1.5\n", encoding="utf-8")
    assert read_table(tmp_path / "a.csv")["depth"].tolist() == [1.5, 1.5]


def test_a_workbooks_times_stay_clock_times(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["start", "end", "frogs"])
    book.active.append([datetime.time(23, 5), datetime.timedelta(hours=25.5), 1])
    book.save(tmp_path / "a.xlsx")
    assert read_table(tmp_path / "a.xlsx").iloc[0].tolist() == ["23:05:00", "25:30:00", 1]
