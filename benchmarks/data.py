"""Each workload's data as plain arrays, so that every contender gets the same numbers.

A survey is `y` (sites x visits, season by season), and dicts of `site` and `visit` covariates.
"""

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import fft, special


def path(name):
    if not (folder := os.environ.get("JAXECO_DATA")):
        raise FileNotFoundError(f"Set JAXECO_DATA to the folder that holds {name}.")
    return Path(folder, name)


def _scaled(x):
    return (x - np.nanmean(x)) / np.nanstd(x, ddof=1)


def _survey(y, site, visit):
    """Without the visits that lack a covariate, or the sites that then have no visit."""
    made = np.all([~np.isnan(each) for each in (y, *visit.values())], axis=0)
    kept = made.any(-1).reshape(-1, y.shape[-2]).any(0)

    def blanked(x):
        return np.where(made, x, np.nan)[..., kept, :]

    return {
        "y": blanked(y),
        "site": {name: np.asarray(x, float)[kept] for name, x in site.items()},
        "visit": {name: blanked(x) for name, x in visit.items()},
    }


def _columns(table, prefix):
    return table.filter(regex=rf"^{prefix}\d+$").to_numpy(float)


def hubbard_brook(species=None):
    """One species; or all of them, and then `y` is species x sites x visits."""
    table = pd.read_csv(path("hubbard_brook.csv"))

    def wide(name, column):
        return table[table["species"] == name].pivot(index="site", columns="visit", values=column)

    names = [species] if species else sorted(set(table["species"]))
    elev = _scaled(wide(names[0], "elevation").mean(axis=1).to_numpy())
    site = {"elev": elev, "elev2": elev**2}
    visit = {name: _scaled(wide(names[0], name).to_numpy(float)) for name in ("day", "tod")}
    each = [_survey(wide(name, "y").to_numpy(float), site, visit) for name in names]
    return each[0] if species else each[0] | {"y": np.stack([one["y"] for one in each])}


def hubbard_brook_in_space(species=None):
    """With the sites' coordinates in km."""
    places = pd.read_csv(path("hubbard_brook_sites.csv"), index_col="site").sort_index()
    survey, places = hubbard_brook(species), (places - places.min()) / 1000
    return survey | {"site": survey["site"] | {x: km.to_numpy() for x, km in places.items()}}


def hubbard_brook_years():
    """`y` is species x sites x years x visits."""
    table = pd.read_csv(path("hubbard_brook_years.csv"), index_col=["site", "year", "visit"])
    arrays = table.to_xarray()
    sites = pd.read_csv(path("hubbard_brook_years_sites.csv"), index_col="site")
    elev = (sites.loc[arrays["site"], "elevation"].to_numpy() - 600) / 150
    return {
        "y": arrays.drop_vars(["day", "tod"]).to_dataarray().to_numpy(),
        "site": {"elev": elev, "elev2": elev**2},
        "season": {"year": (arrays["year"].to_numpy() - 2014) / 4},
        "visit": {
            "day": (arrays["day"].to_numpy() - 170) / 10,
            "tod": (arrays["tod"].to_numpy() - 450) / 80,
        },
    }


def in_a_field(sites):
    """An exponential field of SD 1.5 and range 15 on a square of side 100, and three visits.

    Returns the survey, and the field at its sites.
    """
    # Circulant embedding is exact on a lattice, of which the sites are a random subset.
    rng, lag = np.random.default_rng(1), np.minimum(np.arange(2000), 2000 - np.arange(2000)) / 5
    spectrum = fft.fft2(np.exp(-np.hypot(lag[:, None], lag) / 15)).real.clip(0)
    lattice = 1.5 * fft.ifft2(spectrum**0.5 * fft.fft2(rng.normal(size=spectrum.shape))).real
    east, north = np.divmod(rng.choice(500**2, sites, replace=False), 500)
    x, field = rng.normal(size=sites), lattice[east, north]
    y = rng.binomial(rng.binomial(1, special.expit(0.8 * x + field))[:, None], 0.5, (sites, 3))
    return {"y": y, "site": {"x": x, "east": east / 5, "north": north / 5}, "visit": {}}, field


def swiss_birds():
    """The 145 species that were seen. `y` is species x sites x visits."""
    table = pd.read_csv(path("swiss_birds.csv"))
    wide = table.pivot(index="site", columns="visit")
    elev, forest = (_scaled(wide[name].mean(axis=1).to_numpy()) for name in ("elev", "forest"))
    site = {"elev": elev, "elev2": elev**2, "forest": forest}
    visit = {name: _scaled(wide[name].to_numpy(float)) for name in ("date", "duration")}
    each = [_survey(wide[x].to_numpy(float).clip(max=1), site, visit) for x in table.columns[8:]]
    return each[0] | {"y": np.stack([one["y"] for one in each if np.nansum(one["y"])])}


def mallard():
    table = pd.read_csv(path("mallard.csv"))
    visit = {name: _columns(table, name) for name in ("ivel", "date")}
    site = {name: table[name] for name in ("length", "elev", "forest")}
    return _survey(_columns(table, "y"), site, visit | {"date2": visit["date"] ** 2})


def crossbill(seasons):
    table = pd.read_csv(path("crossbill.csv"))
    y, date = (_columns(table, name)[:, : 3 * seasons] for name in ("det", "date"))
    ele = table["ele"] / 1000
    site = {"ele": ele, "ele2": ele**2, "forest": table["forest"] / 100}
    return _survey(y, site, {"date": date / 100}) | {"seasons": seasons}


def ovenbird_removals():
    table = pd.read_csv(path("ovenbird.csv"))
    return _survey(_columns(table, "y"), {x: _scaled(table[x]) for x in ("ufc", "trba")}, {})


def scrub_jays():
    table = pd.read_csv(path("issj.csv"))
    site = {"chaparral": table["chaparral"], "elevation": table["elevation"] / 1000}
    return _survey(_columns(table, "y"), site, {}) | {"cutpoints": [0, 100, 200, 300]}


def simulated(sites, *, counts):
    """Five visits, with two covariates of the site and one of the visit."""
    rng = np.random.default_rng(1)
    (x1, x2), w = rng.normal(size=(2, sites)), rng.normal(size=(sites, 5))
    linear = 0.5 + 0.6 * x1 - 0.4 * x2
    state = rng.poisson(np.exp(linear)) if counts else rng.binomial(1, 1 / (1 + np.exp(-linear)))
    y = rng.binomial(state[:, None], 1 / (1 + np.exp(0.3 - 0.5 * w)))
    return {"y": y.astype(float), "site": {"x1": x1, "x2": x2}, "visit": {"w": w}}


def captures(name):
    """A MARK file's m-array, which is all that a model with no animal covariates needs.

    A row is a release (occasion, state). A column is the next sighting (lag, state), and the last
    column is never.
    """
    text = re.sub(r"/\*.*?\*/", "", path(name).read_text(), flags=re.DOTALL)
    rows = [each.split() for each in text.split(";") if each.strip()]
    codes = np.array([[int(code) for code in row[0]] for row in rows])
    states, lags = int(codes.max()), codes.shape[1] - 1
    marray = np.zeros((lags * states, lags * states + 1))
    for history, row in zip(codes, rows, strict=True):
        seen = np.flatnonzero(history)
        for now, then in zip(seen, [*seen[1:], None], strict=True):
            if now < lags:
                column = -1 if then is None else (then - now - 1) * states + history[then] - 1
                marray[now * states + history[now] - 1, column] += sum(map(int, row[1:]))
    return {"file": name, "marray": marray, "states": states, "lags": lags}


def bobwhite():
    """Samples with one Type and State share a detection function, and are of one `kind`."""
    table = pd.read_csv(path("covey.csv"))
    table["kind"] = table.groupby(["Type", "State"]).ngroup()
    table["group"] = pd.factorize(table["gr.id"])[0]
    table["count"] = table.groupby(["smp.id", "vis.id"])["distance"].transform("count")
    table["treated"] = 1.0 * (table["Type"] == "TREAT")
    states = ["MS", "NC", "TN"]
    table[states] = 1.0 * (table[["State"]].to_numpy() == np.array(states))
    samples = table.drop_duplicates(["smp.id", "vis.id"])
    seen = table.dropna(subset="distance").sort_values("kind")
    nodes, weights = np.polynomial.legendre.leggauss(24)
    radii = 250 * (nodes + 1)
    return {
        **{x: samples[x].to_numpy() for x in ("count", "kind", "group", "treated", "JDctr")},
        "kind_design": table.groupby("kind")[["treated", *states]].first().to_numpy(),
        "group_design": table.groupby("group")[states].first().to_numpy(),
        "distance": seen["distance"].to_numpy(),
        "distance_kind": seen["kind"].to_numpy(),
        "radii": radii,
        "rings": 2 * np.pi * radii * 250 * weights,
    }


def breeding_birds():
    totals = pd.read_csv(path("breeding_birds.csv"), index_col=0).to_numpy()
    return {"totals": totals[totals.any(1)], "visits": 11, "pool": 250}


def trend():
    table = pd.read_csv(path("trend_counts.csv"))
    return {name: column.to_numpy() for name, column in table.items()}


def design(survey, terms):
    """The intercept and the terms on a last axis: by visit if any term is, and else by site."""
    columns = [np.nan_to_num((survey["site"] | survey["visit"])[name]) for name in terms]
    return np.stack(np.broadcast_arrays(np.ones(columns[0].shape), *columns), axis=-1)
