"""The field data as the reference fits used them, and the comparison with those fits."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxeco as je


def reference(name):
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())


PEERS = reference("peer_fits")
YEARS = ["99", "00", "01", "02", "03", "04", "05", "06", "07"]


def mallard(path):
    covs = {name: [f"{name}{j}" for j in (1, 2, 3)] for name in ("ivel", "date")}
    return je.Survey.from_wide(path, y=["y1", "y2", "y3"], visit_covs=covs)


def mallard_model(path, **options):
    return je.nmixture(
        mallard(path), "~ length + elev + forest", "~ ivel + date + I(date^2)", **options
    )


def crossbill(folder, seasons):
    table = pd.read_csv(folder / "crossbill.csv")
    y, dates = (
        [f"{kind}{year}{j}" for year in YEARS[:seasons] for j in (1, 2, 3)]
        for kind in ("det", "date")
    )
    table[dates] /= 100
    table = table.assign(ele=table["ele"] / 1000, forest=table["forest"] / 100)
    return je.Survey.from_wide(
        table, y=y, visit_covs={"date": dates}, seasons=seasons if seasons > 1 else None
    )


def crossbill_1999(folder):
    return je.occupancy(crossbill(folder, 1), "~ ele + I(ele^2) + forest", "~ date")


def crossbill_dynamic(folder):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped", je.FitWarning)
        return je.dynamic_occupancy(
            crossbill(folder, 9), "~ forest", "~ ele", "~ forest", "~ date", missing="drop"
        )


def assert_matches_peer(name, loglik, coef, se, peers=PEERS):
    peer = peers[name]
    their_coef, their_se = (np.array(list(peer[key].values())) for key in ("coef", "se"))
    np.testing.assert_allclose(loglik, peer["loglik"], rtol=0, atol=1e-3)
    np.testing.assert_allclose((np.asarray(coef) - their_coef) / their_se, 0, atol=0.02)
    np.testing.assert_allclose(se, their_se, rtol=0.02)
