import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxeco import CaptureHistories, DataError, FitWarning, Survey

nan = np.nan


def survey(labels):
    """Two sites, whose counts number the labels."""
    table = pd.DataFrame({"when": labels, "y": range(len(labels))})
    return Survey.from_long(
        pd.concat([table.assign(s=0), table.assign(s=1)]), "y", "s", None, "when"
    )


def seasons(labels):
    return survey(labels).labels["season"].tolist()


@pytest.mark.parametrize(
    "labels",
    [
        ["98/99", "99/00", "00/01"],
        ["1998-1999", "1999-00", "2000/01"],
        ["winter 2018-19", "winter 2020-21", "winter 2022-23"],
        ["05/2020", "10/2020", "05/2021", "10/2021"],
        ["05/2019", "07/2020", "04/2021"],
        ["Nov 2020", "Dec 2020", "Jan 2021"],
        ["Dec-99", "Jan-00", "Feb-00"],
        ["Q3 2020", "Q4 2020", "Q1 2021"],
        ["S1 2020", "S2 2020", "S1 2021"],
        ["2020-W51", "2020-W52", "2021-W01"],
        ["20/05/2019", "14/05/2020", "02/06/2021"],
        ["1 May 2020", "1 June 2020", "1 July 2020"],
        [202011, 202012, 202101],
        [202005, 202105, 202205],
        [112020, 122020, 12021],
        [20201, 20202, 20211, 20212],
        [201819, 201920, 202021],
        [1819, 1920, 2021],
        [20190520, 20200514, 20210602],
        [2020.1, 2020.2, 2021.1, 2021.2],
        list(pd.to_datetime(["2019-04-01", "2020-07-01", "2021-04-15"])),
    ],
    ids=str,
)
def test_times_are_put_in_order_whatever_the_rows(labels):
    assert seasons(labels) == labels
    backwards = survey(labels[::-1])
    assert backwards.labels["season"].tolist() == labels
    assert_array_equal(backwards.y[0, ::-1, 0], range(len(labels)))


@pytest.mark.parametrize(
    "labels",
    [
        ["2018-19", "2019-20", "2020-21", "2021-22"],
        ["97/98", "98/99", "99/00", "00/01"],
        ["Y2018", "Y2019", "Y2020", "Y2021"],
        ["2020-11", "2020-12", "2021-01", "2021-02"],
        ["May 2018", "May 2019", "May 2020", "May 2021"],
        ["2020Q3", "2020Q4", "2021Q1", "2021Q2"],
        [202011, 202012, 202101, 202102],
        [201819, 201920, 202021, 202122],
    ],
    ids=str,
)
def test_a_skipped_season_is_unsurveyed(labels):
    found = survey([*labels[:2], labels[3]])
    assert found.labels["season"].tolist() == labels
    assert_array_equal(found.y[0, :, 0], [0, 1, nan, 2])


@pytest.mark.parametrize(
    "labels",
    [
        [98, 99, 0, 1],
        ["W98", "W99", "W00"],
        ["05/20", "10/20", "05/21", "10/21"],
        ["01/02/2020", "02/01/2020"],
        ["05/2020", "06/2020", "05/2021", "06/2021"],
        [202005, 202006, 202105, 202106],
        ["2018-19", "2018/19", "2019-20"],
        ["fall 2020", "fall 2021", "spring 2020", "spring 2021"],
        ["April", "June", "May"],
        pd.Categorical(["spring 2020", "fall 2020", "spring 2021", "fall 2021"]),
    ],
    ids=lambda labels: str(list(labels)),
)
def test_doubt_is_refused(labels):
    with pytest.raises(DataError, match=r"column 'when'.*Number the seasons"):
        survey(labels)


@pytest.mark.parametrize(
    "labels",
    [
        ["2020-05", "2020-06", "2021-05", "2021-06"],
        ["2018-19", "2023-24"],
        ["round 1", "round 2", "round 4"],
        ["spring 2020", "fall 2020", "fall 2021"],
        ["April", "May", "September"],
        ["2020 fall", "2020 spring", "2021 fall", "2021 spring"],
        [2020, 2020.5, 2022.5],
        pd.to_datetime(["2018-05-01", "2019-05-03", "2021-05-02"]),
        pd.Categorical([2018, 2019, 2021]),
        pd.Categorical(["a", "b", "d"], list("abcd"), ordered=True),
    ],
    ids=lambda labels: str(list(labels)),
)
def test_uneven_steps_that_may_be_meant_are_pointed_out(labels):
    with pytest.warns(FitWarning, match="column 'when'"):
        assert seasons(labels) == list(labels)


@pytest.mark.parametrize("labels", [[11, 12, 1, 2], [2011, 2012, 2101], [43952, 44317]])
def test_numbers_that_may_be_months_or_days_are_pointed_out(labels):
    with pytest.warns(FitWarning, match="dates or months"):
        survey(labels)


def test_categories_in_the_order_of_the_alphabet_and_not_of_the_rows():
    with pytest.warns(FitWarning, match="alphabetical"):
        survey(pd.Categorical(["before", "after"]))


def test_sound_labels_pass():
    for labels in (
        ["spring 2020", "fall 2020", "spring 2021"],
        ["November", "December", "January"],
        ["Y1S1", "Y1S2", "Y2S1", "Y2S2"],
        pd.Categorical(["05/20", "10/20", "09/23"], ["05/20", "10/20", "09/23"], ordered=True),
    ):
        assert seasons(labels) == list(labels)
    assert len(seasons([1911, 1913, 2020])) == 110
    assert seasons(pd.Categorical(["98/99", "99/00", "00/01"])) == ["98/99", "99/00", "00/01"]
    assert seasons([11.202, 12.202, 1.2021]) == ["11.2020", "12.2020", "01.2021"]


def test_visits_named_by_dates_are_in_order():
    table = pd.DataFrame({"day": ["02/06/2020", "28/05/2020"], "y": [2, 1]})
    assert Survey.from_long(table, "y", visit="day").y.tolist() == [[1, 2]]


def test_a_wide_table_that_skips_a_year():
    with pytest.warns(FitWarning, match="not evenly spaced"):
        Survey.from_wide(pd.DataFrame([[0, 1, 1]]), [0, 1, 2], seasons=[2001, 2002, 2004])


def test_histories_with_seasons_of_unequal_length():
    data = CaptureHistories(["123456"], occasion_covs={"day": range(6)})
    assert_array_equal(data.to_survey(seasons=[2, 4]).y[0], [[1, 2, nan, nan], [3, 4, 5, 6]])
    assert data.to_survey(seasons=[3, 3]).y.shape == (1, 2, 3)
    assert data.to_survey(seasons=[1, 1, 4]).y.shape == (1, 3, 4)
    labelled = data.to_survey(seasons={2001: 1, 2002: 5})
    assert (labelled.y.shape, labelled.labels["season"].tolist()) == ((1, 2, 5), [2001, 2002])
    assert data.to_survey(seasons=[1, 2, 3]).y.shape == (1, 3, 2)
    for seasons in ([1, 5], [3, 5]):
        with pytest.warns(FitWarning, match="read as the labels"):
            assert data.to_survey(seasons=seasons).y.shape == (1, 2, 3)
    for seasons in (4, [2, 2], {1: 2, 2: 2}):
        with pytest.raises(DataError, match="6"):
            data.to_survey(seasons=seasons)
