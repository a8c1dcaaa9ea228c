import pytest

from jaxeco import DataError, read_mark
from jaxeco.data.base import records_of


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "a.inp").write_bytes(text.encode(encoding))
        return read_mark(tmp_path / "a.inp", **options)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1251"])
def test_comments_groups_and_covariates(read, encoding):
    text = "/* Ёлка;\r\n 0101 1; */ 0A.B 2 /* x */ -1.5 7;/*y*/B000\r\n 0 1 . ; /* end */"
    data = read(text, encoding, groups={"sex": ["M", "F"]}, covariates=["mass"])
    assert data.histories.tolist() == ["0A.B", "0A.B", "B000"]
    assert data.freq.tolist() == [2, -1.5, 1]
    assert data.covs["sex"].tolist() == ["M", "F", "F"]
    assert data.covs["mass"].fillna(-1).tolist() == [7, 7, -1]


def test_groups_are_inferred_only_where_they_cannot_be_covariates(read):
    assert read("01 1 0;\n11 0 3;").covs["group"].tolist() == [1, 2]
    for text in ("01 1 0;\n11 1 3;", "01 1 0;\n11 1 0;"):
        with pytest.raises(DataError, match="does not say which are frequencies"):
            read(text)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("/* only this */", {}, "no records"),
        ("0101 1;\n/* open\n0101 1;", {}, "line 2.*never closed"),
        ("/* open\n0101 1; /* a */\n0101 1;", {}, "line 1.*never closed"),
        ("0101 1\n0111 1;\n0101 1;", {}, "line 1.*semicolon"),
        ("0101 1;\n0111 1", {}, "line 2.*semicolon"),
        ("0101 1;\n/*\n*/ 101 1;", {}, "line 3.*3 occasions"),
        ("0101 1;\n0101 1 2;", {}, "line 2.*2 values"),
        ("0101 1;\n01?1 1;", {}, "line 2.*not a history"),
        ("0101 1;\n0101 x;", {}, "line 2.*not a number"),
        ("0101 1;\n0101 .;", {}, "line 2.*not a frequency"),
        ("0101;", {}, "line 1.*no frequency"),
        ("0101 1 0 3;", {"groups": {"sex": ["M", "F"]}}, "3 numbers follow"),
        ("0101 1 0;", {"groups": ["M", "F"]}, "groups must give"),
    ],
)
def test_an_error_gives_the_line(read, text, options, message):
    with pytest.raises(DataError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("file", "options", "animals", "states"),
    [
        ("dipper.inp", {"groups": {"sex": ["M", "F"]}}, 294, "1"),
        ("chase.inp", {"groups": {"age": ["adult", "jack"]}}, 387, "1"),
        ("geese.inp", {}, 21_435, "123"),
        ("msjs.inp", {}, 7239, "B"),
        ("pass3mstrata5.inp", {"covariates": ["weight", "length"]}, 15, "DLUW"),
    ],
)
def test_field_files(field_data, file, options, animals, states):
    data = read_mark(field_data / file, **options)
    assert (abs(data.freq).sum(), records_of(data).states) == (animals, tuple(states))
