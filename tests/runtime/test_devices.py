"""Single precision, several devices, and several hosts, against the plain answer."""

import json
import socket
import warnings

import numpy as np
import pytest

import jaxeco as je
from tests import field, processes


def assert_close(single, double):
    assert single.converged
    assert (abs(single.coef - double.coef) < 0.1 * double.se).all()
    np.testing.assert_allclose(single.se, double.se, rtol=0.02)


@pytest.mark.parametrize(
    "build",
    [
        field.crossbill_1999,
        field.crossbill_dynamic,
        lambda folder: field.mallard_model(folder / "mallard.csv", mixture="negbin"),
    ],
    ids=["crossbill_1999", "crossbill_dynamic", "mallard"],
)
@pytest.mark.slow
def test_float32_on_field_data(field_data, build):
    model = build(field_data)
    assert_close(model.mle(dtype="float32"), model.mle())


@pytest.mark.slow
def test_float32_at_100_000_sites():
    rng = np.random.default_rng(0)
    covs = {
        "site_covs": {"x": rng.normal(2000, 10, 100_000)},
        "visit_covs": {"w": rng.normal(size=(100_000, 5))},
    }
    empty = je.occupancy(je.Survey(np.zeros((100_000, 5)), **covs), "~ x", "~ w")
    model = je.occupancy(
        empty.simulate(dict(zip(empty.labels, [-200, 0.1, -0.5, 0.7], strict=True))), "~ x", "~ w"
    )
    assert_close(model.mle(dtype="float32"), model.mle())


def survey(rows=slice(None)):
    """Sorted by habitat and by x, so that neither half has all the levels, nor the same scaling."""
    rng = np.random.default_rng(0)
    x, habitat = np.sort(rng.normal(size=150)), np.repeat(["wood", "heath", "bog"], 50)
    y = rng.binomial(rng.poisson(np.exp(0.8 + 0.4 * x))[:, None], 0.5, (150, 3))
    covs = {"x": x[rows], "habitat": habitat[rows], "block": (np.arange(150) % 10)[rows]}
    return je.Survey(np.minimum(y, 1)[rows], site_covs=covs)


def model(data):
    return je.occupancy(data, "~ scale(x)", "~ habitat")


def report(data):
    """A few draws are enough: with one seed, the hosts must retrace the single process's chain."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", je.FitWarning)
        drawn = model(data).sample(chains=1, warmup=0, draws=15).draws["posterior"]["detection"]
    ml = model(data).mle()
    return {
        "loglik": ml.loglik,
        "aicc": ml.aicc,
        "ml": ml.summary().to_dict(),
        "drawn": drawn.to_numpy().tolist(),
    }


HOST = """
    import json, sys, jax
    rank, address = int(sys.argv[1]), sys.argv[2]
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    import jaxeco as je
    from tests.runtime.test_devices import model, report, survey
    local = report(je.local_rows(survey(slice(60) if rank == 0 else slice(60, None))))
    print(json.dumps({"local": local, "whole": model(survey()).mle(devices="all").loglik}))
"""


def on_two_hosts(code, *arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    hosts = [
        processes.start(code, k, address, *arguments, GLOO_SOCKET_IFNAME="lo") for k in range(2)
    ]
    try:
        return [json.loads(processes.finish(host).splitlines()[-1]) for host in hosts]
    finally:
        for host in hosts:
            host.kill()
            host.communicate()


@pytest.mark.release
def test_two_hosts_with_their_own_rows_match_one_process():
    first, second = on_two_hosts(HOST)
    assert first == second
    alone, local = report(survey()), first["local"]
    assert [local["loglik"], first["whole"], local["aicc"]] == pytest.approx(
        [alone["loglik"]] * 2 + [alone["aicc"]]
    )
    for column in ("estimate", "se"):
        assert local["ml"][column] == pytest.approx(alone["ml"][column], rel=1e-5)
    assert np.ptp(alone["drawn"], axis=1).min() > 0.1
    np.testing.assert_allclose(local["drawn"], alone["drawn"], atol=1e-3)


@pytest.mark.slow
def test_random_effects_split_over_devices():
    output = processes.run(
        """
        import jax
        jax.config.update("jax_num_cpu_devices", 2)
        import jaxeco as je
        from tests.runtime.test_devices import survey
        model = je.occupancy(survey(), "~ x", "~ (1|block)")
        held = {"detection_sd[block]": 0.5}
        print(model.mle(held, nodes=3, devices="all").loglik - model.mle(held, nodes=3).loglik)
        """
    )
    assert abs(float(output)) < 1e-8


def with_effects(data, path):
    """Each site's own effect lies inside one that hosts share."""
    with warnings.catch_warnings(action="ignore", category=je.FitWarning):
        model = je.occupancy(data, "~ x + (1|id)", "~ (1|block)")
        ml = model.mle({"occupancy_sd[id]": 0.7, "detection_sd[block]": 0.5}, starts=1)
        drawn = model.sample(chains=1, warmup=60, draws=200)
        loo = drawn.loo()
    drawn.save(path)
    return {"ml": [ml.loglik, *ml.coef, *ml.se], "loo": [loo.elpd, loo.se, loo.p_loo]}


def with_ids(rows=slice(None)):
    data = survey(rows)
    return je.Survey(data.y, site_covs=data.site_covs.assign(id=np.arange(len(survey().y))[rows]))


EFFECTS = """
    import json, sys, jax, pytest
    rank, address = int(sys.argv[1]), sys.argv[2]
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    import jaxeco as je
    from tests.runtime.test_devices import with_effects, with_ids
    mine = je.local_rows(with_ids(slice(60) if rank == 0 else slice(60, None)))
    with pytest.raises(je.DataError, match="own numbering of observation"):
        je.occupancy(mine, detection="~ (1|observation)")
    print(json.dumps(with_effects(mine, sys.argv[3])))
"""


@pytest.mark.release
def test_two_hosts_fit_random_effects_cross_validate_and_save(tmp_path):
    first, second = on_two_hosts(EFFECTS, tmp_path / "fit.nc")
    assert first == second
    loaded = je.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(loaded.data.y, survey().y)
    with warnings.catch_warnings(action="ignore", category=je.FitWarning):
        ml = loaded.model.mle({"occupancy_sd[id]": 0.7, "detection_sd[block]": 0.5}, starts=1)
        loo = loaded.loo()
    np.testing.assert_allclose(first["ml"], [ml.loglik, *ml.coef, *ml.se], atol=1e-4)
    np.testing.assert_allclose(first["loo"], [loo.elpd, loo.se, loo.p_loo], atol=1e-6)
    assert (abs(loaded.coef - ml.coef) < 1.5 * loaded.se)[:3].all()  # the SDs were held
