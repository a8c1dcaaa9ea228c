import re
import sys
import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jaxeco as je
from jaxeco.inference.mcmc import chains
from jaxeco.inference.optimise import objective
from jaxeco.results.prediction import estimates
from jaxeco.runtime import blas, meters, programs
from jaxeco.runtime.devices import in_threads
from tests.cases import occupancy as case
from tests.quiet import quietly


def test_long_work_shows_its_progress_only_if_asked(capsys):
    model = case.model()
    fit = model.mle()
    fit.gof(3)
    assert capsys.readouterr() == ("", "")
    calls = {
        "maximising: 00:0": lambda: model.mle(progress=True),
        "replicates: 100%": lambda: fit.gof(3, progress=True),
        "| 5/5": lambda: fit.bootstrap(5, progress=True),
        "sub-models: 100%": lambda: model.dredge(progress=True),
    }
    for shown, call in calls.items():
        call()
        assert shown in capsys.readouterr().err
    for call in (fit.gof, fit.bootstrap):
        with pytest.raises(je.DataError, match=r"replicates must be .* to 100,000"):
            call(10**9)


@pytest.mark.slow
def test_a_program_holds_few_draws_when_they_are_large(monkeypatch):
    model, rows, advance = case.model(), [], chains.advance_all

    def watched(*arguments):
        states, record = advance(*arguments)
        rows.append(record["position"].size)
        return states, record

    monkeypatch.setattr(chains, "advance_all", watched)
    monkeypatch.setattr(chains, "_NUMBERS_A_CHUNK", 1_000)
    fit = quietly(model.sample, draws=40, warmup=40, vectorize=True)
    assert max(rows) <= 1_000
    assert fit.draws["posterior"].sizes["draw"] == 40


def test_a_long_call_shows_the_time_left_on_a_terminal(capsys, monkeypatch):
    fit = case.model().mle()
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    fit.predict("occupancy")
    assert not capsys.readouterr().err
    monkeypatch.setattr(meters, "PATIENCE", 0)
    monkeypatch.setattr(estimates, "_ENTRIES", 100)
    fit.predict("occupancy")
    assert re.search(r"predicting: 100%.*\[00:0\d<00:00", capsys.readouterr().err)


def test_blas_has_one_thread_inside_a_call_and_its_own_number_after():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before = threads()
        with meters.working("anything"):
            assert threads() == {1}
            with blas.usual_threads():
                assert threads() == before
            assert threads() == {1}
        assert threads() == before


def test_a_search_cut_into_the_shortest_calls_gives_the_same_fit(monkeypatch):
    whole, calls, fetch = case.model().mle(), [], objective.minimise.fetch
    monkeypatch.setattr(programs, "_SECONDS_A_CALL", 0)
    monkeypatch.setattr(objective.minimise, "fetch", lambda *x: calls.append(1) or fetch(*x))
    cut = case.model().mle()
    assert len(calls) > 20
    assert cut.summary().equals(whole.summary())


def test_workers_stop_when_nobody_waits_for_them():
    begun, ended = threading.Event(), threading.Event()

    def work(item):
        if item == "interrupted":
            begun.wait(60)
            raise KeyboardInterrupt
        begun.set()
        try:
            while True:
                case.model().mle()
        finally:
            ended.set()

    with pytest.raises(KeyboardInterrupt):
        in_threads(work, ["interrupted", "endless"], 2)
    assert ended.wait(60)
