"""Tables that describe capture histories before any model is fitted."""

import numpy as np
import pandas as pd

from jaxeco.data.captures.kinds import deaths, live_part
from jaxeco.data.captures.records import CaptureRecords
from jaxeco.data.summaries import (
    Covariates,
    Summary,
    covariate_table,
    observed_covariates,
    whole_numbers,
)


def of_captures(records: CaptureRecords) -> Summary:
    seen, freq, labels = records.codes > 0, records.freq, records.cells.axes["occasion"]
    labels, size = labels.rename("occasion"), len(labels)
    animal, when = np.nonzero(seen)
    first, last = np.diff(animal, prepend=-1) != 0, np.diff(animal, append=-1) != 0
    caught, new, lost = (
        np.bincount(when, freq[animal] * each, size)
        for each in (1, first, last & records.lost[animal])
    )
    pairs = np.flatnonzero(~last)  # each capture that has a later one

    def crossed(values: np.ndarray, size: int) -> np.ndarray:
        cell = values[pairs] * size + values[pairs + 1]
        return whole_numbers(np.bincount(cell, freq[animal[pairs]], size**2).reshape(size, size))

    never = np.bincount(when, freq[animal] * (last & ~records.lost[animal]), size)
    m_array = pd.DataFrame(
        whole_numbers(np.column_stack([caught - lost, crossed(when, size)[:, 1:], never])[:-1]),
        labels[:-1],
        pd.Index(["released", *labels[1:], "never"], dtype=object, name="next seen"),
    )
    columns = {"seen": caught, "new": new, "seen before": caught - new, "lost on capture": lost}
    occasions = pd.DataFrame({name: whole_numbers(each) for name, each in columns.items()}, labels)
    tables = {"occasions": occasions, "m_array": m_array}
    if len(states := pd.Index(records.states)) > 1:
        moves = crossed(records.codes[seen].astype(int) - 1, len(states))
        tables["states"] = pd.DataFrame(moves, states.rename("seen in"), states.rename("next in"))
    totals = {
        "animals": freq.sum(),
        "occasions": size,
        "captures": caught.sum(),
        "animals seen again": freq[seen.sum(1) > 1].sum(),
        "lost on capture": lost.sum(),
    }
    totals = {name: whole_numbers(value) for name, value in totals.items()}
    return Summary(totals, **tables, covariates=covariate_table(covariates_of(records)))


def covariates_of(records: CaptureRecords) -> Covariates:
    return observed_covariates(records.cells, ~np.isnan(records.codes), records.freq)


def summary(data: CaptureRecords) -> Summary:
    """That of the live encounters, with the deaths or failures."""
    found = of_captures(live_part(data))
    if data.kind == "live":
        return found
    labels, ended = found["occasions"].index, deaths(data) * data.freq[:, None]
    if data.kind == "nests":
        active = found["occasions"]["seen"]
        totals = {"nests": data.freq.sum(), "days": len(labels), "failed": ended.sum()}
        days = {"active": active, "found": found["occasions"]["new"], "failed": ended.sum(0)}
        return Summary(totals, occasions=pd.DataFrame(days, labels), covariates=found["covariates"])
    cohorts = np.eye(len(labels))[(data.codes > 0).argmax(1)]
    recoveries = pd.DataFrame(cohorts.T @ ended, labels.rename("marked"), labels.rename("dead"))
    tables = {name: found[name] for name in ("occasions", "m_array", "covariates")}
    totals = {**found["totals"], "found dead": ended.sum()}
    return Summary(totals, **tables, recoveries=recoveries)
