"""Every family and sampler on the GPU against the CPU, and then the times of three large fits.

    JAXECO_DATA=folder python -m benchmarks.gpu --out DIR

It writes DIR/gpu.md a row at a time, and begins nothing new after `--minutes`. With
`--compile-only` it needs no GPU, and reports each program's memory, launches and waits on an H100.
With `--on-cpu` the CPU takes the GPU's code paths, which tries the command itself.
"""

import argparse
import contextlib
import functools
import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np

from benchmarks import data, h100
from benchmarks.processes import in_processes

SAMPLERS = {
    "nuts": ("~ x", {"method": "nuts"}),
    "nuts, ar1": ("~ x + ar1(year)", {"method": "nuts"}),
    "blocks": ("~ x + (1|id)", {}),
    "chees": ("~ x", {"method": "chees", "chains": 64, "draws": 200}),
    "rw": ("~ x", {"method": "rw"}),
    "jump": ("~ x + year", None),
}
# In standard errors. Two samplers' means also differ by their Monte Carlo error.
AGREEMENT = {"mle": 0.1, "sample": 0.3}
SIZES = 10_000, 100_000


def occupancy(formula, sites=200):
    import jaxeco as je

    rng = np.random.default_rng(0)
    covariates = {
        "x": rng.normal(size=sites),
        "year": np.arange(sites) % 10,
        "id": np.arange(sites),
    }
    present = rng.binomial(1, 1 / (1 + np.exp(-covariates["x"])))
    return je.occupancy(
        je.Survey(rng.binomial(present[:, None], 0.5, (sites, 4)), covariates), formula
    )


def calls(name):
    """A family's or a sampler's ways of fitting, by name."""
    from tests import cases

    if name in SAMPLERS:
        formula, options = SAMPLERS[name]
        model = occupancy(formula)
        return {
            "sample": model.select
            if options is None
            else functools.partial(model.sample, **options)
        }
    model = cases.model(name)
    return ({} if model._spec.about.no_maximum else {"mle": model.mle}) | {"sample": model.sample}


@contextlib.contextmanager
def on_the_gpu(really):
    """Gives the value of `devices`."""
    from jaxeco.runtime.devices import as_on_a_gpu

    with contextlib.nullcontext() if really else as_on_a_gpu():
        yield "gpu" if really else "cpu"


def checked(really, name):
    """The first way of fitting, in both precisions."""
    method, fit = next(iter(calls(name).items()))
    reference = fit(devices="cpu")
    for dtype in ("float64", "float32"):
        with on_the_gpu(really) as device:
            other = fit(devices=device, dtype=dtype)
        worst = (abs(other.coef - reference.coef) / reference.se.where(reference.se > 0)).max()
        yield worst < AGREEMENT[method], f"{name}, {method}", dtype, f"{worst:.1e}"


def compiled(name):
    if name in SIZES:
        model = occupancy("~ x + (1|id)", name)
        ways = {f"{name:,} effects": functools.partial(model.sample, "chees", 10, chains=256)}
    else:
        ways = calls(name)
    for method, call in ways.items():
        wanted = ["tune_chees"] if name in SIZES else ["advance_all"]
        if method == "mle":
            wanted = ["_derivatives" if call.__self__._spec.effects else "minimise"]
        programs = h100.programs_of(call, wanted + ["tune_chees"] * (name == "chees"))
        for program, (megabytes, *counts, outside) in programs.items():
            where = method if name in SIZES else f"{name}, {method}"
            yield not counts[-1], where, program, f"{megabytes:.1f}", *counts, ", ".join(outside)


def _rows(task, deadline, name):
    if time.time() > deadline:
        return [(False, name, "not begun in time")]
    with warnings.catch_warnings(action="ignore"):
        try:
            return list(task(name))
        except Exception as error:
            return [(False, name, f"{type(error).__name__}: {str(error).splitlines()[0]}")]


def workloads():
    """Each gives a call that takes `devices`, and the target for a GPU."""
    import jaxeco as je
    from benchmarks.workers import ours
    from benchmarks.workloads import WORKLOADS

    def built(name):
        survey, formulas = ours.arguments(WORKLOADS[name])
        return getattr(je, WORKLOADS[name].family)(survey, **formulas)

    def to_ess_400(model, devices):
        for draws in (250, 500, 1000, 2000):
            if model.sample(draws=draws, devices=devices).summary()["ess_bulk"].min() >= 400:
                break

    large = je.occupancy(ours.survey(data.simulated(2_000_000, counts=False)), "~ x1 + x2", "~ w")
    yield "occupancy by ML, 10 million visits", large.mle, 1
    crossbills = built("bootstrap")
    yield (
        "1,000 bootstrap refits",
        lambda devices: crossbills.mle(devices=devices).bootstrap(1000),
        0.3,
    )
    yield "Swiss birds to an ESS of 400", functools.partial(to_ess_400, built("swiss")), 5


def timed(really, deadline):
    def seconds(call, devices):
        """The second of two runs, so that it is compiled."""
        for _ in range(2):
            if time.time() > deadline:
                return "not begun in time"
            began = time.perf_counter()
            call(devices=devices)
        return f"{time.perf_counter() - began:.2f}"

    for name, call, target in workloads():
        with on_the_gpu(really) as device:
            fast = seconds(call, device)
        yield name, fast, seconds(call, "cpu"), target


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--compile-only", action="store_true")
    parser.add_argument("--on-cpu", action="store_true")
    parser.add_argument("--only", nargs="+", help="families or samplers, with no large fits")
    parser.add_argument("--minutes", type=float, help="7 by default, and no limit with no GPU")
    parser.add_argument("--workers", type=int, default=max(os.cpu_count() // 2, 1))
    given = parser.parse_args()
    really = not (given.compile_only or given.on_cpu)
    if given.compile_only:
        h100.set_up()
    from jaxeco.runtime.devices import device_for
    from tests import cases

    device_for("gpu" if really else "cpu", 0)  # or it says that there is none
    began, allowed = time.time(), 60 * (given.minutes or (7 if really else 1e6))
    given.out.mkdir(parents=True, exist_ok=True)
    (path := given.out / "gpu.md").write_text("")

    def write(*cells, heading=False):
        line = f"| {' | '.join(map(str, cells))} |"
        text = f"\n{line}\n{'|---' * len(cells)}|" if heading else line
        print(text, flush=True)
        with path.open("a") as file:
            print(text, file=file)

    names, task = [*SAMPLERS, *cases.NAMES], functools.partial(checked, really)
    if given.compile_only:
        names, task = [*names, *SIZES], compiled
        write(
            "sound",
            "work",
            "program",
            "MB",
            "kernels",
            "launches",
            "waits",
            "outside graphs",
            heading=True,
        )
    else:
        write("sound", "work", "precision", "largest difference from the CPU, in SEs", heading=True)
    names, rows = [x for x in names if not given.only or str(x) in given.only], []
    in_time = functools.partial(_rows, task, began + 0.55 * allowed)
    for some in in_processes(in_time, names, given.workers, chunksize=3):
        for sound, *cells in some:
            write("yes" if sound else "NO", *cells)
        rows += some
    memory = [float(row[3]) for row in rows if row[0] and str(row[1]).endswith("effects")]
    linear = len(memory) < 2 or memory[1] < 1.1 * memory[0] * SIZES[1] / SIZES[0]
    if not given.compile_only and not given.only:
        write("work, compiled", "GPU, s", "CPU, s", "target for an H100, s", heading=True)
        with warnings.catch_warnings(action="ignore"):
            for cells in timed(really, began + allowed):
                write(*cells)
    sys.exit(0 if linear and all(row[0] for row in rows) else "Not all is sound: see the table.")


if __name__ == "__main__":
    main()
