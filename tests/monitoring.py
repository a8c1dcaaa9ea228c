"""The data of monitoring schemes as their reference fits used them, and those fits."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import jaxeco as je

PEERS = json.loads((Path(__file__).parent / "reference" / "monitoring_fits.json").read_text())


def warblers(folder):
    table = pd.read_csv(folder / "chestnut_sided_warbler.csv").rename(columns={"visit": "round"})
    table = table.assign(day=(table["day"] - 160) / 10, hour=table["hour"] - 8)
    minutes = ["min0_2", "min2_5", "min5_10"]
    table = table.melt(table.columns.difference(minutes), minutes, "minutes", "count")
    survey = je.Survey.from_long(table, "count", "site", "minutes", season="round")
    abundance = "~ wood_height + offset(log(plot_area))"
    return je.removal(survey, abundance, "~ hour", availability="~ day", intervals=[2, 3, 5])


def wagtails(folder, mixture="poisson"):
    table = pd.read_csv(folder / "wagtail.csv")
    table = table.assign(
        potato=table["potato"] / 100, date=(table["date"] - 140) / 30, hour=(table["hour"] - 10) / 3
    )
    rings, edges = list(table.columns[2:8]), range(0, 301, 50)
    points = je.Transects.from_counts(
        table, rings, edges, "point", sample=["site", "visit"], area_unit="ha"
    )
    options = {"availability": "~ hour", "site": "site", "mixture": mixture}
    return je.distance_sampling(points, "~ potato", "~ date", **options)


def available_counts(folder):
    path = folder / "available_counts_simulated.csv"
    survey = je.Survey.from_long(path, "count", "site", "visit", season="period")
    return je.nmixture(survey, "~ habitat", "~ wind", availability="~ season")


def multiscale(folder):
    path = folder / "multiscale_simulated.csv"
    survey = je.Survey.from_long(path, "y", "site", "visit", season="period")
    return je.occupancy(survey, "~ habitat", "~ wind", availability="~ season")


def assert_matches(name, loglik, coef, se):
    peer = PEERS[name]
    their_coef, their_se = (np.array(list(peer[key].values())) for key in ("coef", "se"))
    np.testing.assert_allclose(loglik, peer["loglik"], rtol=0, atol=1e-3)
    np.testing.assert_allclose((np.asarray(coef) - their_coef) / their_se, 0, atol=0.02)
    np.testing.assert_allclose(se, their_se, rtol=0.02)
