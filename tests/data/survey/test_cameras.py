"""Camera surveys, against a count made hour by hour."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

import jaxeco as je

ORIGIN = dt.datetime(2021, 3, 20)
cameras = je.Survey.from_cameras


def covariate(survey, name):
    cells = survey._records.cells.only(None)
    return cells.column(name, "test").to_numpy().reshape(cells.dims)


def one(times, start="2024-05-01", end="2024-05-15", species="fox", options=None, **columns):
    records = {"Station": "a", "Species": "fox", "DateTimeOriginal": times}
    placed = {"Station": ["a"], "Setup_date": [start], "Retrieval_date": [end], **columns}
    return cameras(records, placed, species=species, **(options or {}))


@st.composite
def studies(draw):
    """Deployments and problems in whole hours, and records at half past a working hour."""
    placed, hours = [], {}
    for station in "abc"[: draw(st.integers(1, 3))]:
        for _ in range(draw(st.integers(1, 3))):
            start = draw(st.integers(0, 600))
            end = start + draw(st.integers(2, 400))
            row, working = {"Station": station, "start": start, "end": end}, set(range(start, end))
            for k in range(draw(st.integers(0, 2))):
                first = draw(st.integers(start + 1, end - 1))
                last = draw(st.integers(first, end))
                row |= {f"Problem{k + 1}_from": first, f"Problem{k + 1}_to": last}
                working -= set(range(first, last))
            placed.append(row)
            hours.setdefault(station, set()).update(working)
    slots = st.sampled_from([(name, hour) for name in hours for hour in sorted(hours[name])])
    seen = draw(st.lists(st.tuples(slots, st.sampled_from(["fox", "hare"])), min_size=1))
    return draw(st.permutations(placed)), hours, seen


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(studies(), st.integers(1, 9), st.sampled_from([None, -7, 0, 5.5]), st.integers(-11, 12))
def test_occasions_match_a_count_of_hours(study, days, zone, other_zone):
    placed, hours, seen = study

    def text(hour, shown):
        time = ORIGIN + dt.timedelta(hours=hour)
        if zone is not None:
            own, shown = (dt.timezone(dt.timedelta(hours=each)) for each in (zone, shown))
            time = time.replace(tzinfo=own).astimezone(shown)
        return time.isoformat()

    rows = [{k: v if k == "Station" else text(v, zone) for k, v in x.items()} for x in placed]
    records = [(name, what, text(hour + 0.5, other_zone)) for (name, hour), what in seen]
    records = pd.DataFrame(records, columns=["Station", "Species", "DateTimeOriginal"])
    survey = cameras(records, pd.DataFrame(rows), days)
    sites, species = (list(survey.labels[axis]) for axis in ("site", "species"))
    first = {name: min(each) // 24 for name, each in hours.items()}
    effort, y = np.zeros((len(sites), 60)), np.zeros((len(sites), len(species), 60))
    for name, each in hours.items():
        for hour in each:
            effort[sites.index(name), (hour // 24 - first[name]) // days] += 1 / 24
    for (name, hour), what in seen:
        y[sites.index(name), species.index(what), (hour // 24 - first[name]) // days] = 1
    width = np.flatnonzero(effort.any(0))[-1] + 1
    effort = np.where(effort > 0, effort, np.nan)[:, :width]
    np.testing.assert_allclose(covariate(survey, "effort")[:, 0], effort)
    np.testing.assert_array_equal(survey.y, y[..., :width] + 0 * effort[:, None])


def test_camtrapr_tables_as_they_are(field_data):
    paths = field_data / "camera_records.csv", field_data / "camera_stations.csv"
    survey, records = cameras(*paths), pd.read_csv(paths[0], parse_dates=["DateTimeOriginal"])
    # Noon to noon, and the third station failed on 12 May.
    effort = [[6.5, 7, 7, 7, 7, 7, 0.5], [6.5, 7, 7, 7, 7, 7, 1.5], [6.5, 7, 7, 7, 7, 3, np.nan]]
    np.testing.assert_allclose(covariate(survey, "effort")[:, 0], effort)
    y, species = np.zeros((3, 5, 7)), list(survey.labels["species"])
    for station, name, time in records.itertuples(index=False):
        site = "ABC".index(station[-1])
        y[site, species.index(name), (time - dt.datetime(2009, 4, 2 + site)).days // 7] = 1
    y[2, :, 6] = np.nan
    np.testing.assert_array_equal(survey.y, y)
    np.testing.assert_array_equal(cameras(*paths, species="vta").y, y[:, species.index("VTA")])
    np.testing.assert_array_equal(cameras(records, je.read_table(paths[1])).y, y)
    np.testing.assert_array_equal(cameras(records, pd.read_csv(paths[1])).y, y)
    assert list(survey.site_covs) == ["Station", "utm_y", "utm_x"]


def test_a_camtrap_dp_as_it_is(field_data):
    folder = field_data / "camtrap_dp"
    seen, placed = (pd.read_csv(folder / f"{name}.csv") for name in ("observations", "deployments"))
    survey = cameras(folder, days=1)
    y, species = np.zeros(survey.y.shape), list(survey.labels["species"])
    events = seen.query("observationLevel == 'event' and observationType == 'animal'")
    for site, row in placed.iterrows():
        start, end = map(dt.datetime.fromisoformat, row[["deploymentStart", "deploymentEnd"]])
        effort = np.nansum(covariate(survey, "effort")[site, 0])
        assert effort == pytest.approx((end - start) / dt.timedelta(1))
        for event in events[events["deploymentID"] == row["deploymentID"]].itertuples():
            day = dt.datetime.fromisoformat(event.eventStart).astimezone(start.tzinfo).date()
            y[site, species.index(event.scientificName), (day - start.date()).days] = 1
    np.testing.assert_array_equal(np.nan_to_num(survey.y), y)
    np.testing.assert_array_equal(cameras(seen, placed, 1).y, survey.y)
    with pytest.raises(je.DataError, match="lost its zone"):
        cameras(je.read_table(folder / "observations.csv"), placed)


def test_an_event_overrules_its_images_and_only_animals_count():
    placed = {
        "deploymentID": ["d1", "d2"],
        "latitude": 50.0,
        "longitude": 4.0,
        "deploymentStart": ["2024-05-01T00:00:00Z", "2024-05-03T00:00:00Z"],
        "deploymentEnd": ["2024-05-02T00:00:00Z", "2024-05-04T00:00:00Z"],
        "bait": ["none", "fish"],
    }
    seen = {
        "deploymentID": ["d1", "d1", "d2", "d2", "d2"],
        "eventID": ["e1", "e1", "e2", "e3", "e4"],
        "eventStart": ["2024-05-01T05:00:00Z"] * 2 + ["2024-05-03T05:00:00Z"] * 3,
        "observationLevel": ["event", "media", "media", "event", "event"],
        "observationType": ["animal", "animal", "animal", "human", "blank"],
        "scientificName": ["fox", "cat", "cat", "Homo sapiens", None],
    }
    survey = cameras(seen, placed, 1)
    assert list(survey.labels["species"]) == ["cat", "fox"]
    np.testing.assert_array_equal(survey.y, [[[0, np.nan, 1], [1, np.nan, 0]]])
    assert list(covariate(survey, "bait")[0, 0, ::2]) == ["none", "fish"]
    np.testing.assert_array_equal(cameras(seen, placed, 1, "Homo sapiens").y, [[0, np.nan, 1]])
    with pytest.warns(je.FitWarning, match="timestampIssues is true for 'd2'"):
        cameras(seen, placed | {"timestampIssues": [False, True]})
    with pytest.raises(je.DataError, match=r"'fox' at 'd2'.*outside"):
        cameras(seen | {"deploymentID": ["d2"] * 5}, placed)


def test_a_named_zone_sets_midnight_and_follows_summer_time():
    options = {"days": 1, "timezone": "Europe/Brussels"}
    survey = one(["2024-03-31T22:30:00Z"], "2024-03-30", "2024-04-01", options=options)
    np.testing.assert_array_equal(survey.y, [[0, 0, 1]])
    np.testing.assert_allclose(covariate(survey, "effort"), [[0.5, 23 / 24, 0.5]])
    assert covariate(survey, "date")[0, 2] == np.datetime64("2024-04-01")
    ends = (pd.Timestamp(f"2024-{x} 12:00", tz="Europe/Brussels") for x in ("03-30", "04-01"))
    typed = one([pd.Timestamp("2024-03-31 22:30", tz="UTC")], *ends, options={"days": 1})
    np.testing.assert_array_equal(typed.y, survey.y)


def test_records_at_the_edges():
    np.testing.assert_array_equal(one(["2024-05-01 00:00", "2024-05-15 23:59"]).y, [[1, 0, 1]])
    np.testing.assert_array_equal(one(["2024:05:08 00:00:00"]).y, [[0, 1, 0]])
    np.testing.assert_array_equal(one(["2024-05-07"]).y, [[1, 0, 0]])
    np.testing.assert_array_equal(one(["2024-05-15 00:00"], end="2024-05-15 00:00").y, [[0, 1]])
    problem = {"Problem1_from": ["2024-05-08"], "Problem1_to": ["2024-05-14"]}
    for time in ("2024-05-08 03:00", "2024-05-08"):
        with pytest.warns(je.FitWarning, match=f"{time} is left out"):
            np.testing.assert_array_equal(one([time], **problem).y, [[0, np.nan, 0]])


def test_sessions_are_seasons():
    placed = {
        "Station": ["a", "a", "b"],
        "session": [2021, 2023, 2023],
        "start": ["2021-05-01", "2023-06-01", "2023-06-03"],
        "end": ["2021-05-10", "2023-06-05", "2023-06-12"],
        "height": [1, 2, 3],
    }
    seen = {"Station": ["a", "b"], "Species": "fox", "timestamp": ["2023-06-02", "2023-06-11"]}
    survey, gap = cameras(seen, placed, species="fox"), [np.nan] * 2
    np.testing.assert_array_equal(survey.y, [[[0, 0], gap, [1, np.nan]], [gap, gap, [0, 1]]])
    np.testing.assert_array_equal(covariate(survey, "height")[0, :, 0], [1, np.nan, 2])
    with pytest.raises(je.DataError, match="seasons or species"):
        cameras(seen, placed)


def test_ids_that_look_like_numbers_are_not_confused(tmp_path):
    placed, seen = tmp_path / "placed.csv", tmp_path / "seen.csv"
    seen.write_text("Station,Species,DateTimeOriginal\n1.10,fox,2024-05-02 10:00\n")
    for other in ("1.1", "0.5"):
        rows = "".join(f"{name},2024-05-01,2024-05-05\n" for name in (other, "1.10"))
        placed.write_text("Station,start,end\n" + rows)
        np.testing.assert_array_equal(cameras(seen, placed, species="fox").y, [[0], [1]])


FINE = ["2024-05-02 10:00"]


@pytest.mark.parametrize(
    ("times", "changes", "message"),
    [
        ([*FINE, "2024-05-16 00:00"], {}, "row 1: .*'fox' at 'a' on 2024-05-16 00:00 is outside"),
        (["2024-04-30 23:59:59"], {}, "outside every deployment.*from 2024-05-01 to 2024-05-15"),
        (FINE, {"Problem1_from": "2024-05-01", "Problem1_to": "2024-05-03"}, "out of action"),
        (FINE, {"problem start": "2024-05-01", "problem end": "2024-05-03"}, "out of action"),
        (FINE, {"Problem1_from": "2024-05-05"}, "needs both"),
        (FINE, {"Problem1_from": "2024-05-05", "Problem1_to": None}, "Give both ends"),
        (FINE, {"Problem1_from": "2024-05-05", "Problem1_to": "2024-05-04"}, "is before"),
        (FINE, {"Problem1_from": "2023-05-05", "Problem1_to": "2023-05-06"}, "outside its"),
        (FINE, {"Station": ["b"]}, "has no Station 'a'"),
        (FINE, {"end": "2024-04-01"}, "the end is before"),
        (FINE, {"end": None}, "'Retrieval_date': the time is missing"),
        (FINE, {"start": "01/05/2024", "end": "10/05/2024"}, "which number is the day"),
        ([*FINE, "2024-02-30 10:00", *FINE], {}, "row 1, column 'DateTimeOriginal'.*not a date"),
        ([45414.4], {}, "not a date"),
        (["2024-05-02T10:00:00Z"], {}, "states a time zone, but"),
        (FINE, {"options": {"timezone": "Mars"}}, "timezone='Mars'"),
        (FINE, {"options": {"days": 0.5}}, "days must be a whole number"),
        (FINE, {"species": "fix"}, "Did you mean 'fox'"),
        (FINE, {"species": []}, "at least one"),
        (FINE, {"Effort": 14}, "Rename the column"),
    ],
)
def test_bad_input_is_named(times, changes, message):
    with pytest.raises(je.DataError, match=message):
        one(times, **changes)


def test_two_spellings_of_a_species_are_pointed_out():
    seen = {"Station": "a", "Species": ["red fox", "Red_fox"], "timestamp": FINE * 2}
    placed = {"Station": ["a"], "start": ["2024-05-01"], "end": ["2024-05-05"]}
    with pytest.warns(je.FitWarning, match="'Red_fox' and 'red fox' count as two"):
        cameras(seen, placed, species="red fox")


def test_deployments_are_needed_once(tmp_path):
    with pytest.raises(je.DataError, match="needs deployments="):
        cameras({"Station": ["a"]})
    with pytest.raises(je.DataError, match="its own deployments"):
        cameras(tmp_path, 7)


@pytest.mark.slow
def test_a_study_goes_from_two_tables_to_an_estimate(tmp_path):
    rng = np.random.default_rng(2)
    length, present = rng.integers(10, 40, 80), rng.uniform(size=80) < 0.6
    site, day = np.nonzero((rng.uniform(size=(80, 40)) < 0.08) & (np.arange(40) < length[:, None]))
    site, day = site[present[site]], day[present[site]]
    ends = [f"{ORIGIN + dt.timedelta(int(each))}" for each in length]
    placed = pd.DataFrame({"Station": range(80), "start": f"{ORIGIN}", "end": ends})
    placed.to_csv(stations := tmp_path / "stations.csv", index=False)
    when = ORIGIN + pd.to_timedelta(day + 0.25, "D")
    seen = pd.DataFrame({"Station": site, "Species": "fox", "DateTimeOriginal": when})
    seen.to_csv(records := tmp_path / "records.csv", index=False)

    survey = je.Survey.from_cameras(records, stations, days=7, species="fox")
    fit = je.occupancy(survey, detection="~ log(effort)").mle()
    estimate = fit.predict("occupancy")["estimate"].iloc[0]

    effort, y = np.clip(length[:, None] - 7 * np.arange(6), 0, 7), np.zeros((80, 6), bool)
    y[site, day // 7] = True

    def loss(b):
        psi, p = special.expit(b[0]), special.expit(b[1] + b[2] * np.log(np.maximum(effort, 1)))
        chance = np.where(effort > 0, np.where(y, p, 1 - p), 1).prod(1)
        return -np.log(psi * chance + (1 - psi) * ~y.any(1)).sum()

    best = optimize.minimize(loss, np.zeros(3))
    assert estimate == pytest.approx(special.expit(best.x[0]), abs=1e-4)
    assert fit.loglik == pytest.approx(-best.fun)
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(je.load(tmp_path / "fit.nc").data.y, survey.y)
