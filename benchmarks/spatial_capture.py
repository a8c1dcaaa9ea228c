"""Five seasons of ovenbirds: the fit by maximum likelihood against secr's, and the posterior.

    python -m benchmarks.spatial_capture FOLDER

The folder holds secr's ovenbird data as ovenbird_capt.txt, ovenbird_trap.txt and ovenbird_mask.txt.
Both programs use that mask, choose their own starts, and find standard errors. Compiling is not
timed. The comparison needs R with the secr package.

Then come four models of secr's house mice, from housemouse_capt.txt, _trap.txt and _mask.csv,
against the seconds that secr 5.3.0 took when the reference fits were made; and a simulated array of
200 cameras over 90 days. `--time` also fits detection by day there, which takes minutes.
"""

import argparse
import os
import statistics
import subprocess
import time
import warnings
from pathlib import Path

import numpy as np

import jaxeco as je
from tests.families.capture.test_classes import REFERENCE
from tests.families.capture.test_spatial_classes import mice

ESS = 400


def timed(call):
    """The result, and the seconds on the clock and of CPU."""
    clock, cpu = time.perf_counter(), time.process_time()
    result = call()
    return result, time.perf_counter() - clock, time.process_time() - cpu


def maximum(captures, repeats):
    def fit():
        return je.spatial_capture(captures).mle()

    first = timed(fit)[1]
    fits, *times = zip(*(timed(fit) for _ in range(repeats)), strict=True)
    clock, cpu = map(statistics.median, times)
    print(
        f"jaxeco: {clock:.2f} s ({cpu:.2f} of CPU), log-likelihood {fits[0].loglik:.4f}; "
        f"{first:.1f} s the first time"
    )
    return clock, cpu


def peer(folder, cores):
    command = ["Rscript", str(Path(__file__).parent / "r" / "secr.R"), str(folder), str(cores)]
    output = subprocess.run(command, text=True, stdout=subprocess.PIPE, check=True).stdout
    version, *figures = output.split()[-4:]
    clock, cpu, loglik = map(float, figures)
    print(f"secr {version}: {clock:.1f} s ({cpu:.1f} of CPU), log-likelihood {loglik:.4f}")
    return clock, cpu


def posterior(captures, draws, warmup, chains):
    """Whole runs, warm-up included, each half as long again, until one has the ESS."""
    model = je.spatial_capture(captures)
    warnings.simplefilter("ignore", je.FitWarning)  # of the runs that are too short
    model.sample(draws=5, warmup=5, chains=chains, progress=False)
    while True:
        settings = {"draws": draws, "warmup": warmup, "chains": chains, "progress": False}
        fit, clock, cpu = timed(lambda settings=settings: model.sample(**settings))
        table = fit.summary()
        least = table[["ess_bulk", "ess_tail"]].min(axis=None)
        print(
            f"{chains} chains of {warmup} + {draws}: {clock:.1f} s ({cpu:.1f} of CPU), smallest "
            f"ESS {least:.0f}, largest R-hat {table['rhat'].max():.3f}"
        )
        if least >= ESS:
            return
        draws += draws // 2


def ovenbirds(given):
    paths = [given.folder / f"ovenbird_{name}.txt" for name in ("capt", "trap", "mask")]
    captures = je.read_secr(*paths[:2], mask=paths[2])
    ours = maximum(captures, given.repeats)
    if "secr" not in given.skip:
        theirs = peer(given.folder, given.cores)
        print(f"ratio: {theirs[0] / ours[0]:.0f} on the clock, {theirs[1] / ours[1]:.0f} in CPU")
    if "posterior" not in given.skip:
        posterior(captures, given.draws, given.warmup, given.chains)


def house_mice(folder, repeats):
    for name in ("sex_conditional", "sex_hybrid", "mixture", "trap_response"):
        (captures, options), secr = mice(folder, name), REFERENCE[f"mice_{name}"]

        def fit(captures=captures, options=options):
            return je.spatial_capture(captures, **options).mle()

        first, cpu = timed(fit)[2], statistics.median(timed(fit)[2] for _ in range(repeats))
        print(
            f"mice, {name}: {cpu:.2f} s of CPU, {secr['peer_cpu_seconds'] / cpu:.0f} times secr's "
            f"speed; {first:.1f} s the first time"
        )


def cameras():
    """About 350 animals at 200 cameras, each of which fails on a tenth of 90 days."""
    rng = np.random.default_rng(0)
    x, y = 1000 * np.indices((20, 10)).reshape(2, -1) + rng.normal(0, 100, (2, 200))
    traps, effort = {"trap": range(200), "x": x, "y": y}, 1 * (rng.random((200, 90)) > 0.1)
    design = je.SpatialCaptures(None, traps, "proximity", effort=effort)
    model = je.spatial_capture(design, buffer=3000, spacing=300)
    return model.simulate(dict(zip(model.labels, [np.log(0.0155), -3.7, np.log(600)], strict=True)))


def goodness_of_fit(captures, replicates=20):
    fit = je.spatial_capture(captures).mle()
    fit.gof(2, seed=1, progress=False)
    cpu = timed(lambda: fit.gof(replicates, progress=False))[2]
    animals = captures.summary()["totals"]["animals"]
    print(f"gof of {animals} animals: {cpu / replicates:.2f} s of CPU a replicate")


def by_day(captures):
    model = je.spatial_capture(captures, detection="~ time", buffer=2400, spacing=450)
    fit, _, cpu = timed(model.mle)
    print(f"detection by day: {cpu:.0f} s of CPU, compiling included; converged: {fit.converged}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, nargs="?", default=os.environ.get("JAXECO_DATA"))
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--cores", type=int, default=os.cpu_count(), help="for secr")
    parser.add_argument("--draws", type=int, default=350)
    parser.add_argument("--warmup", type=int, default=100)
    parser.add_argument("--chains", type=int, default=2)
    parser.add_argument(
        "--skip", nargs="*", default=[], choices=["ovenbirds", "secr", "posterior", "mice", "gof"]
    )
    parser.add_argument("--time", action="store_true", help="fit detection by day to the cameras")
    given = parser.parse_args()
    if given.folder is None:
        parser.error("give the folder of the data, or set JAXECO_DATA")
    if "ovenbirds" not in given.skip:
        ovenbirds(given)
    if "mice" not in given.skip:
        house_mice(given.folder, given.repeats)
    if "gof" not in given.skip:
        goodness_of_fit(cameras())
    if given.time:
        by_day(cameras())


if __name__ == "__main__":
    main()
