"""Large posteriors and maps, each in a new process, with compiling counted.

    JAXECO_DATA=folder python -m benchmarks.large swiss

Each is a plain `sample()` on all the cores. R-hat and the ESS are those of the parameters, and not
of the random effects.
"""

import argparse
import resource
import time
import warnings

BEGAN = time.perf_counter()


def swiss():
    """145 species at 267 sites."""
    import jaxeco as je
    from benchmarks.workers import ours
    from benchmarks.workloads import WORKLOADS

    survey, formulas = ours.arguments(WORKLOADS["swiss"])
    return je.community(survey, **formulas), None


def woodpecker():
    """116,204 visits to 1,545 sites in 26 seasons."""
    import jaxeco as je
    from benchmarks import atlas

    survey = je.Survey.from_long(atlas.woodpecker(), "y", "site", season="year")
    return je.occupancy(survey, "~ rw(season) + (1|site)", atlas.DETECTION), None


def field(sites=20_000):
    import numpy as np
    import xarray as xr
    from scipy import special

    import jaxeco as je
    from benchmarks import data
    from benchmarks.workers import ours

    arrays, true_field = data.in_a_field(sites)
    survey, x = ours.survey(arrays), arrays["site"]["x"]
    linear = 0.8 * x + true_field

    def check(fit):
        table = fit.predict("occupancy")
        truth, found = special.expit(linear), special.logit(table["estimate"]) - 0.8 * x
        covered = ((table["lower"] < truth) & (truth < table["upper"])).mean()
        correlation = np.corrcoef(found, true_field)[0, 1]
        print(f"correlation with the true field {correlation:.3f}; intervals cover {covered:.1%}")
        axis, began = np.linspace(0, 100, 1000), time.perf_counter()
        raster = xr.Dataset(coords={"east": axis, "north": axis})
        fit.predict("occupancy", raster.assign(x=0 * raster["east"] * raster["north"]))
        print(f"a map of 1,000,000 cells: {time.perf_counter() - began:.0f} s, {_peak()}")

    return je.occupancy(survey, "~ x + gp(east, north)"), check


def _peak():
    return f"at most {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.1f} GB"


def main():
    models = {each.__name__: each for each in (swiss, woodpecker, field)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("name", choices=list(models))
    for option in ("draws", "warmup", "chains"):
        parser.add_argument(f"--{option}", type=int, default=argparse.SUPPRESS)
    options = vars(parser.parse_args())
    model, check = models[options.pop("name")]()
    with warnings.catch_warnings(action="ignore"):
        fit = model.sample(**options)
    table = fit.summary()
    print(table.round(3).to_string(), *fit.warnings, sep="\n")
    print(
        f"{time.perf_counter() - BEGAN:.0f} s ({time.process_time():.0f} of CPU), {_peak()}; "
        f"R-hat at most {table['rhat'].max():.3f}, bulk ESS at least {table['ess_bulk'].min():.0f}"
        f"; {fit.draws['sample_stats']['n_steps'].mean():.0f} gradients a draw"
    )
    if check:
        check(fit)


if __name__ == "__main__":
    main()
