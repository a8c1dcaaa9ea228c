"""The data of monitoring schemes as their reference fits used them, and those fits."""

import json
from pathlib import Path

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


def peers_priors(model, variances):
    """spAbundance's: normal means with these variances, and InverseGamma(0.1, 0.1) variances."""
    import numpyro.distributions as dist

    root = dist.TransformedDistribution(dist.Gamma(0.1, 0.1), dist.transforms.PowerTransform(-0.5))
    means = {part: dist.Normal(0, variance**0.5) for part, variance in variances.items()}
    return means | {each: root for each in model.labels if "_sd[" in each}


def community_counts(folder, **options):
    table = pd.read_csv(folder / "hubbard_brook_counts.csv")
    table = table.assign(
        elev=(table["elevation"] - 600) / 150,
        day=(table["day"] - 170) / 10,
        tod=(table["tod"] - 450) / 80,
    )
    survey = je.Survey.from_long(table, "count", "site", "visit", species="species")
    formulas = {"abundance": "~ elev + I(elev^2)", "detection": "~ day + tod"}
    return je.community(survey, model="nmixture", **formulas, **options)


def community_distances(folder, **options):
    table = pd.read_csv(folder / "neon_distances.csv")
    table[["forest", "grass"]] = (table[["forest", "grass"]] - 0.2) / 0.1
    points = je.Transects.from_counts(
        table.assign(wind=table["wind"] - 1),
        list(table.columns[2:6]),
        [0, 0.025, 0.05, 0.1, 0.25],
        "point",
        sample="site",
        species="species",
        distance_unit="km",
        area_unit="ha",
    )
    formulas = {"density": "~ forest + grass", "detection": "~ wind"}
    return je.community(points, model="distance_sampling", **formulas, **options)


def dolphins(folder, mixture):
    """The model, and the grid of the region."""
    segments, groups, grid = (
        pd.read_csv(folder / f"gulf_dolphin_{x}.csv") for x in ("segments", "observations", "grid")
    )
    table = segments.merge(groups[["Sample.Label", "size", "distance"]], how="left")
    units = {"effort_unit": "m", "area_unit": "m2"}
    lines = je.Transects(
        table,
        "line",
        "Sample.Label",
        groups["distance"].max(),
        effort="Effort",
        size="size",
        **units,
    )
    return je.distance_sampling(lines, "~ s(x, y)", response="individuals", mixture=mixture), grid
