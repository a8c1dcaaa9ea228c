import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jaxeco as je
from jaxeco import batches
from tests.cases import occupancy as case


def species(count):
    design = case.model()
    return {
        f"bird {k}": je.occupancy(design.simulate(case.TRUTH, k), "~ x", "~ w")
        for k in range(count)
    }


@pytest.fixture
def attempts(monkeypatch):
    made, real = [], batches._attempt
    monkeypatch.setattr(
        batches, "_attempt", lambda model, *x, **y: made.append(model) or real(model, *x, **y)
    )
    return made


@pytest.mark.parametrize("threads", [False, True])
def test_each_fit_is_the_models_own_and_a_failure_stops_no_other(threads):
    models, held = species(3), {"occupancy[x]": 0.5}
    models = {"plain": je.occupancy(case.model().mle().data), **models}
    with ThreadPoolExecutor(2) as pool, pytest.warns(je.FitWarning, match="'plain'") as caught:
        fits = je.fit_each(models, "mle", pool if threads else None, fixed=held)
    assert [each.message.code for each in caught] == ["failed_fits"]
    assert list(fits) == list(models)[1:]
    assert "has no 'occupancy[x]'" in fits.failed["plain"]
    for name, fit in fits.items():
        assert fit.summary().equals(models[name].mle(held).summary())


def test_a_folder_is_gone_on_from_but_never_passes_for_other_data_or_options(tmp_path, attempts):
    models = dict(zip(["a/b", "A/B", ("a", 1)], species(3).values(), strict=True))
    first = je.fit_each(models, folder=tmp_path / "new" / "fits")
    again = je.fit_each(models, folder=tmp_path / "new" / "fits", progress=False)
    assert len(attempts) == 3
    assert [x.loglik for x in again.values()] == [x.loglik for x in first.values()]
    damaged, *_ = sorted((tmp_path / "new" / "fits").iterdir())
    damaged.write_bytes(b"half a file")
    je.fit_each(models, folder=damaged.parent)
    assert len(attempts) == 4
    other = je.fit_each(models | {"a/b": models["A/B"]}, folder=damaged.parent)
    assert (len(attempts), other["a/b"].loglik) == (5, first["A/B"].loglik)
    je.fit_each(models, folder=damaged.parent, starts=1)
    assert len(attempts) == 8


def test_the_fits_warnings_are_counted_once():
    models = dict.fromkeys("ab", je.occupancy(je.Survey([[1], [0], [1], [0]])))
    with pytest.warns(je.FitWarning, match="2 of the 2 fits") as caught:
        fits = je.fit_each(models)
    assert len(caught) == 1
    assert "not identified" in fits["b"].warnings[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"strats": 2}, "Did you mean 'starts'"),
        ({"method": "sample", "checkpoint": "run.nc"}, "folder="),
        ({"executor": 4}, "concurrent.futures"),
        ({"method": "nuts"}, "not known"),
    ],
)
def test_a_slip_is_refused_before_any_fit(arguments, message, attempts):
    with pytest.raises(je.DataError, match=message):
        je.fit_each(species(1), **arguments)
    assert not attempts


@pytest.mark.slow
def test_samplers_take_their_options():
    fits = je.fit_each(models := species(1), "sample", method="rw", seed=3)
    assert fits["bird 0"].coef.equals(models["bird 0"].sample("rw", seed=3).coef)


@pytest.mark.release
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_dask_cluster_that_loses_a_worker_finishes_every_fit(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    models, keep, killed = species(24), batches._Folder.keep, threading.Event()
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        victim, survivor = client.run(os.getpid).values()

        def keep_and_kill(*arguments):
            if not killed.is_set():
                killed.set()
                os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
            return keep(*arguments)

        monkeypatch.setattr(batches._Folder, "keep", keep_and_kill)
        with je.FitWarning.silenced("doubtful_fits"):
            fits = je.fit_each(models, "mle", client.get_executor(), tmp_path)
        alive = set(client.run(os.getpid).values())
    assert victim not in alive
    assert survivor in alive
    assert (fits.failed, len(list(tmp_path.iterdir()))) == ({}, 24)
    with je.FitWarning.silenced("doubtful_fits"):
        alone = je.fit_each(models)
    np.testing.assert_allclose(*([each.loglik for each in x.values()] for x in (fits, alone)))


def test_a_sub_model_does_not_get_another_ones_fit_from_the_folder(tmp_path):
    whole = species(1)["bird 0"]
    for model in (whole.mle({"occupancy[x]": 0}).model, whole):
        fit = je.fit_each({"bird": model}, folder=tmp_path)["bird"]
        assert fit.coef.equals(model.mle().coef)
