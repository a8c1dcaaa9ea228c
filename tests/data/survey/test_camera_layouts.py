"""Camera tables as their programs export them."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest

import jaxeco as je

cameras = je.Survey.from_cameras
PLACED = pd.DataFrame(
    {
        "deploymentID": ["d1", "d2"],
        "locationName": ["ford", "mill"],
        "latitude": [52.0, 52.3],
        "longitude": 5.0,
        "deploymentStart": "2022-09-01T00:00:00Z",
        "deploymentEnd": "2022-09-15T00:00:00Z",
    }
)
OTTER = {"deploymentID": "d2", "eventStart": "2022-09-09T03:00:00Z", "scientificName": "otter"}
STATIONS = {"Station": ["a", "b"], "Setup_date": "2022-09-01", "Retrieval_date": "2022-09-08"}


def detections(survey):
    return dict(zip(survey.labels["species"], np.nansum(survey.y, (0, 2)), strict=True))


def test_a_package_with_packed_tables_in_a_folder(tmp_path):
    (tmp_path / "tables").mkdir()
    PLACED.to_csv(tmp_path / "deployments.csv.gz", index=False)
    pd.DataFrame([OTTER]).to_csv(tmp_path / "tables/seen.csv.gz", index=False)

    def read(path):
        resources = [{"name": "observations", "path": path}]
        (tmp_path / "datapackage.json").write_text(json.dumps({"resources": resources}))
        return cameras(tmp_path, species="otter")

    assert read("tables/seen.csv.gz").y.tolist() == [[0, 0], [0, 1]]
    (tmp_path / "cut.csv.gz").write_bytes(gzip.compress(b"a,b\n1,2\n")[:-9])
    for path, message in {
        "cut.csv.gz": "unpacked",
        "../seen.csv": "outside",
        7: "describe",
    }.items():
        with pytest.raises(je.DataError, match=message):
            read(path)


def test_an_export_from_wildlife_insights(tmp_path):
    (tmp_path / "deployments.csv").write_text(
        "project_id,deployment_id,placename,longitude,latitude,start_date,end_date,"
        "camera_functioning\n9,d1,ridge,-110.1,44.2,2022-09-01 "
        "00:00:00,2022-09-14 00:00:00,Camera Functioning\n9,d2,creek,-110.4,44.3,2022-09-01 "
        "00:00:00,2022-09-14 00:00:00,Camera Functioning\n"
    )
    (tmp_path / "images_9.csv").write_text(
        "deployment_id,is_blank,genus,species,common_name,timestamp\n"
        "d1,0,Lynx,canadensis,Canada Lynx,2022-09-02 04:00:00\n"
        "d2,0,Castor,canadensis,Beaver,2022-09-14 09:00:00\n"
        "d2,0,Ursus,arctos,Brown Bear,2022-09-03 04:00:00\n"
        "d2,0,Homo,sapiens,Human,2022-09-01 10:00:00\n"
        "d1,0,No CV Result,No CV Result,No CV Result,2022-09-03 04:00:00\n"
        "d1,1,,,Blank,2031-01-01 00:00:00\n"
    )
    survey = cameras(tmp_path)
    assert list(survey.labels["species"]) == [
        "Castor canadensis",
        "Lynx canadensis",
        "Ursus arctos",
    ]
    assert survey.y.tolist() == [[[0, 0], [1, 0], [0, 0]], [[0, 1], [0, 0], [1, 0]]]
    assert "species='genus' + 'species'" in str(survey)
    assert cameras(tmp_path, species="Homo sapiens").y.tolist() == [[0, 0], [1, 0]]
    with pytest.raises(je.DataError, match="has no 'canadensis'"):
        cameras(tmp_path, species="canadensis")
    failed = pd.read_csv(tmp_path / "deployments.csv").assign(camera_functioning="Theft")
    with pytest.warns(je.FitWarning, match="failures"):
        cameras(tmp_path / "images_9.csv", failed)


def test_a_genus_goes_only_before_a_name_that_needs_it():
    seen = {
        "Station": "a",
        "timestamp": "2022-09-02 01:00",
        "Genus": ["Parus", "Dendrocopos", "Meles"],
    }
    survey = cameras(seen | {"Species": ["major", "major", "badger"]}, STATIONS)
    assert detections(survey) == {"badger": 1, "Dendrocopos major": 1, "Parus major": 1}


def test_dates_and_times_in_columns_of_their_own_and_blank_species():
    seen = {"Station": ["a", "b", "b"], "Species": ["fox", None, ""], "Date": "2022-09-08"}
    placed = STATIONS | {"Setup_time": ["6:00 PM", None], "Retrieval_time": ["06:00:00", "18:00"]}
    survey = cameras(seen | {"Time": "05:10"}, placed, species="fox")
    assert survey.y.tolist() == [[0, 1], [0, 0]]
    effort = survey._records.cells.column("effort", "")
    np.testing.assert_allclose(effort, [6.25, 0.25, 6.5, 0.75])
    assert "time='Date' + 'Time'" in str(survey)
    timed = STATIONS | {"Retrieval_date": "2022-09-08 06:00"}
    with pytest.raises(je.DataError, match="outside every deployment"):
        cameras(seen | {"Time": "17:10"}, timed)
    with pytest.warns(je.FitWarning, match="'Time' may hold the times of day"):
        cameras(seen | {"Time": "dusk"}, timed)


def test_one_name_at_far_places():
    placed = pd.concat([PLACED, PLACED.head(1).assign(deploymentID="d3", latitude=52.001)])
    with pytest.warns(je.FitWarning, match="count as different sites"):
        survey = cameras(pd.DataFrame([OTTER]), placed.assign(locationName="ford"))
    assert list(survey.labels["site"]) == ["ford at (52, 5)", "ford at (52.3, 5)"]
    assert survey.y[:, 0].tolist() == [[0, 0], [0, 1]]
    assert len(cameras(pd.DataFrame([OTTER]), placed).y) == 2
    seen = {"Station": ["a"], "Species": "fox", "timestamp": "2022-09-02"}
    with pytest.warns(je.FitWarning, match="count as one site"):
        cameras(seen, STATIONS | {"Station": ["a", "a"], "utm_x": [5e5, 5.3e5], "utm_y": 4e6})


def test_deployments_numbered_afresh_at_each_station():
    seen = {"Station": ["a"], "deployment_id": [1], "Species": "fox", "timestamp": "2022-09-02"}
    survey = cameras(seen, STATIONS | {"deployment_id": 1}, species="fox")
    assert survey.y[:, 0].tolist() == [1, 0]
    del seen["Station"]
    with pytest.raises(je.DataError, match="at several stations"):
        cameras(seen, STATIONS | {"deployment_id": 1})


def test_an_image_inside_an_event_is_overruled_without_ids():
    rows = [
        ("d2", "event", "otter", "03:00:00", "03:05:00"),
        ("d2", "event", "heron", "03:01:00", "03:02:00"),
        ("d2", "media", "mink", "03:05:00", "03:05:00"),
        ("d2", "media", "stoat", "03:05:01", "03:05:01"),
        ("d1", "media", "coot", "03:03:00", "03:03:00"),
    ]
    columns = ["deploymentID", "observationLevel", "scientificName", "eventStart", "eventEnd"]
    seen = pd.DataFrame(rows, columns=columns).assign(observationType="animal")
    seen[columns[3:]] = "2022-09-09T" + seen[columns[3:]] + "Z"
    assert list(detections(cameras(seen, PLACED))) == ["coot", "heron", "otter", "stoat"]
