import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxeco import CaptureHistories, DataError, FitWarning, read_mark
from jaxeco.data.base import records_of
from tests.records import round_trip

nan = np.nan
PROGRAM = """ proc title Wrens 2020;
 proc chmatrix occasions= 3 groups= 2 etype= Live icovar = 1 ICMeans NoHist hist= 2 ;
 time interval 1 2.5 ;
 icovariates mass ;
glabel(1)=Males;
GLABEL(2) = Young females;
101 2 1 9.5;
110 3 4 8;
proc estimate link=Logit NOLOOP varest=2ndPart ;
model={ Phi(~1)p(~1) };
group=1 Phi rows=2 cols=2 Triang ;
 1 1 ;
proc stop;
"""


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "a.inp").write_text(text)
        return read_mark(tmp_path / "a.inp", **options)

    return read


def two_digits(counts):
    return "".join("".join(f"{each:02d}" for each in row) + " 1;\n" for row in counts)


def test_counts(read):
    survey = read("1203.. 2;\n000099 1;", kind="counts").to_survey()
    assert_array_equal(survey.y, [[12, 3, nan], [12, 3, nan], [0, 0, 99]])
    counts = np.random.default_rng(1).poisson(2, (15, 4))
    assert_array_equal(read(two_digits(counts)).to_survey().y, counts)
    assert read(two_digits(counts), kind="live").to_survey().y.shape == (15, 8)
    assert read("proc chmatrix etype=OccupRPoisson;\n1011 1;").to_survey().y.tolist() == [[10, 11]]


@pytest.mark.parametrize("mean", [7, 15, 40])
def test_what_may_be_larger_counts_is_pointed_out(read, mean):
    with pytest.warns(FitWarning, match="kind='counts'"):
        read(two_digits(np.random.default_rng(1).poisson(mean, (20, 3))))


@pytest.mark.parametrize("states", [1, 3, 9])
def test_live_encounters_are_not_mistaken(read, states):
    rng = np.random.default_rng(states)
    for _ in range(30):
        shape = rng.integers(5, 60), rng.choice([4, 6, 8])
        codes = rng.integers(1, states + 1, shape) * (rng.random(shape) < rng.uniform(0.2, 0.9))
        histories = ["".join(map(str, row)) for row in codes if row.any()]
        assert read("".join(f"{h} 1;\n" for h in histories)).histories.tolist() == histories


def test_live_dead_pairs(read):
    collars = "110000 9;\n101100 7;\n101011 6;\n101010 30;\n"
    with pytest.warns(FitWarning, match="live-dead.*kind='live'"):
        read(collars)
    assert len(read(collars, kind="live").freq) == 4
    rings = [f"{'00' * i}1{'00' * j}1".ljust(8, "0") for i in range(4) for j in range(4 - i)]
    found = read("".join(f"{each} 5;\n" for each in rings))
    assert (records_of(found).kind, found.histories.tolist()) == ("live-dead", rings)
    with pytest.warns(FitWarning, match="live-dead"):
        CaptureHistories(rings, freq=5)


def test_a_program_brings_its_groups_covariates_and_intervals(read):
    data = read(PROGRAM)
    assert data.freq.tolist() == [2, 1, 3, 4]
    assert data.covs["group"].tolist() == ["Males", "Young females"] * 2
    assert data.covs["mass"].tolist() == [9.5, 9.5, 8, 8]
    assert records_of(data).intervals.tolist() == [1, 2.5]
    data = read(PROGRAM, groups={"sex": ["M", "F"]}, covariates=["g"], intervals=3)
    assert (list(data.covs), records_of(data).intervals.tolist()) == (["sex", "g"], [3, 3])
    robust = read(PROGRAM.replace("1 2.5", "0 1"))
    assert records_of(robust).secondary == (2, 1)
    assert robust.to_survey().y.shape == (10, 2, 2)


def test_recovery_matrices(read):
    text = "Recovery Matrix Group = 2;\n5 2 1;\n4 0;\n50 60;\n"
    text += "recovery matrix group=1;\n1 0 0;\n0 0 3;\n1 9;"
    data = read(text, groups={"age": ["young", "adult"]}, intervals=[1, 2, 1])
    assert list(zip(data.histories, data.freq, data.covs["age"], strict=True)) == [
        ("100000", 42, "adult"),
        ("110000", 5, "adult"),
        ("100100", 2, "adult"),
        ("100001", 1, "adult"),
        ("001000", 56, "adult"),
        ("001100", 4, "adult"),
        ("110000", 1, "young"),
        ("001000", 6, "young"),
        ("001001", 3, "young"),
    ]
    assert data.summary()["recoveries"].to_numpy().tolist() == [[6, 2, 1], [0, 4, 3], [0, 0, 0]]
    assert read("15 12 1;\n14 2;\n13;\n50 60 70;").freq.sum() == 180
    assert read("5 2;\n4;\n50 60;", kind="recovery-matrix").freq.sum() == 110


def test_known_fate_totals(read):
    data = read("known fate group=1;\n40 3;\n37 1;", kind="live-dead")
    found = dict(zip(data.histories, data.freq, strict=True))
    assert found == {"1000": 37, "1100": 3, "0010": 36, "0011": 1}


def test_nests(read, tmp_path):
    text = "nest survival group=1;\n1 3 3 0 2 0.5;\nNest Survival Group=2;\n/*B*/ 2 2 4 1 1 7;"
    table = "FirstFound,LastPresent,LastChecked,Fate,Freq,cover\n1,3,3,0,2,0.5\n2,2,4,1,1,7\n"
    (tmp_path / "a.csv").write_text(table)
    for data in (read_mark(tmp_path / "a.csv", kind="nests"), read(text, covariates=["cover"])):
        assert (data.histories.tolist(), data.freq.tolist()) == (["1110", "01.F"], [2, 1])
        assert data.covs["cover"].tolist() == [0.5, 7]
    assert data.covs["group"].tolist() == [1, 2]
    assert data.summary()["totals"].to_dict() == {"nests": 3, "days": 4, "failed": 1}
    assert len(read("11 19 19 0 1;\n12 15 18 1 1;\n14 30 30 0 1;").freq) == 3


def test_a_robust_design_takes_values_by_period_or_by_occasion(read):
    for intervals in ([2, 3], [0, 2, 3, 0]):
        covs = {"rain": [7, 8, 9], "cold": [5, 6], "wind": range(5)}
        data = read("10101 1;", secondary=[2, 1, 2], intervals=intervals, occasion_covs=covs)
        records = records_of(round_trip(data))
        assert (records.secondary, records.intervals.tolist()) == ((2, 1, 2), [0, 2, 3, 0])
        found = [records.cells.column(name, "") for name in covs]
        assert_array_equal(found, [[7, 7, 8, 9, 9], [5, 5, 6, nan, nan], range(5)])


@pytest.mark.parametrize("mark", ["\t", ",", " ", ";"])
def test_a_table_of_ch(read, mark):
    data = read("Wrens\nch freq sex\n1.10 3 F\n1.00 -1 M\n".replace(" ", mark))
    assert (data.histories.tolist(), data.freq.tolist()) == (["1.10", "1.00"], [3, -1])
    assert data.covs["sex"].tolist() == ["F", "M"]
    assert read("CH 1;\nHC 2;").histories.tolist() == ["CH", "HC"]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("recovery matrix group=1;\n5 2;\n4;\n6 60;", {}, "line 2: 7 animals were recovered"),
        ("recovery matrix group=1;\n5 2;\n4 1;\n50 60;", {}, "line 3: row 2.*needs 1"),
        ("recovery matrix group=1;\n5 2 1;\n4 1;\n3;", {}, "line 4.*number marked"),
        ("recovery matrix group=1;\n5 2;\n50;", {"kind": "nests"}, "Leave out kind="),
        ("nest survival group=1\n1 9 9 0 1;", {}, "line 1.*semicolon"),
        ("nest survival group=1;\n1 9 9 0 1", {}, "line 2.*semicolon"),
        ("nest survival group=1;\n1 9 9 1 1;", {}, "line 2.*must be checked after"),
        ("nest survival group=1;\n0 9 9 0 1;", {}, "line 2.*from 1 up"),
        ("nest survival group=1;\n1 8 9 2 1;", {}, "line 2.*fate must be"),
        ("nest survival group=1;\n1 8.5 9 1 1;", {}, "line 2.*whole number"),
        ("11 19 19 0 1;\n12 15 18 1 1;\n14 30 30 0 1;", {"covariates": list("abc")}, "nest"),
        ("known fate group=1;\n4 5;", {}, "line 2.*how many of them died"),
        (PROGRAM.replace("Live", "Barker"), {}, "line 2.*resightings"),
        (PROGRAM.replace("Live", "2SpecConOccup"), {}, "two-species"),
        (PROGRAM.replace("occasions= 3", "occasions= 4"), {}, "states 4 occasions"),
        (PROGRAM.replace("females;", "females"), {}, "line 6.*semicolon"),
        (PROGRAM * 2, {}, "several data sets"),
        (PROGRAM, {"groups": {"sex": ["M"]}, "covariates": ["a", "b"]}, "declares 2 groups"),
        (PROGRAM, {"kind": "counts"}, "Leave out kind="),
        ("1000 1;\n1110 1;", {"kind": "live-dead"}, "line 2.*after its death"),
        ("0110 1;", {"kind": "live-dead"}, "line 1.*before it is marked"),
        ("1100 -1;", {"kind": "live-dead"}, "line 1.*not released"),
        ("1012 1;", {"kind": "live-dead"}, "only 0, 1"),
        ("101 1;", {"kind": "live-dead"}, "3 characters"),
        ("1010 1;", {"kind": "live-dead", "intervals": [1, 1, 1]}, "2 numbers"),
        ("1010 1;", {"kind": "live-dead", "secondary": [1, 1]}, "Leave out secondary="),
        ("1010 1;", {"secondary": [2, 3]}, "adds up to 5"),
        ("1010 1;", {"secondary": [2, 2], "intervals": [1, 0, 1]}, "each period and the next"),
        ("1010 1;", {"intervals": [0, 1, 0]}, "secondary="),
        ("1010 1;", {"kind": "count"}, "Did you mean 'counts'"),
        ("101 1;", {"kind": "counts"}, "not two digits"),
        ("0101 1;\n01.1 1;", {"kind": "counts"}, r"line 2: '\.1' is not a count"),
        ("ch\n101\n11\n", {}, "line 3.*leading zeros"),
        ("ch\n101\n", {"covariates": ["mass"]}, "Leave out groups and covariates"),
    ],
)
def test_other_kinds_and_contradictions_are_named(read, text, options, message):
    with pytest.raises(DataError, match=message):
        read(text, **options)


def test_field_files_of_other_kinds(field_data):
    assert read_mark(field_data / "two_digit_counts.inp").to_survey().y.shape == (20, 5)
    salamanders = read_mark(field_data / "salamander_seasons.inp").to_survey(seasons=[48, 31])
    assert salamanders.y.shape[1:] == (2, 48)
    for file, (covariates, kind, count) in {
        "blackduck": ("abcd", "live-dead", 48),
        "mallard_adult_recovery_matrix": ("", "live-dead", 6835),
        "mallard_nests": ("abcdef", "nests", 565),
        "killdeer_nests": ("", "nests", 18),
    }.items():
        data = read_mark(field_data / f"{file}.inp", covariates=list(covariates))
        assert (records_of(data).kind, data.freq.sum()) == (kind, count)


def test_the_columns_of_nests_may_be_spelt_as_words():
    table = {"First Found": [1], "last_present": [2], "Last.Checked": [4], "Fate": [1]}
    assert CaptureHistories(table, kind="nests").histories.tolist() == ["11.F"]
