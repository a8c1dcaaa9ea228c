"""A spatial posterior of field data, against spOccupancy's."""

import numpy as np
import pytest

import jaxeco as je
from benchmarks.workers import ours
from benchmarks.workloads import WORKLOADS
from tests.quiet import quietly

# From 40,000 iterations of spPGOcc in spOccupancy 0.8.0, with 15 neighbours and the same priors.
MEAN = [3.5662, -3.1455, -0.788, 0.8342, -0.0867, -0.0514, 2.8102, 0.6577]
SD = [0.9777, 0.8384, 0.4923, 0.0833, 0.075, 0.0762, 0.8288, 0.294]


@pytest.mark.release
def test_the_ovenbirds_of_hubbard_brook(field_data):
    workload = WORKLOADS["spatial"]
    survey, formulas = ours.arguments(workload)
    model = je.occupancy(survey, **formulas, priors=ours._priors(workload))
    table = quietly(model.sample).summary().loc[workload.compared]
    np.testing.assert_allclose((table["estimate"] - MEAN) / SD, 0, atol=0.3)
    np.testing.assert_allclose(table["se"], SD, rtol=0.2)
    assert table["ess_bulk"].min() > 300  # about 200 if the field's information has no plateau
