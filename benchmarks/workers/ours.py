"""jaxeco, through its public interface and at its default settings."""

import resource
import statistics
import sys
import warnings

import numpy as np
import pandas as pd
import xarray as xr

import jaxeco as je
from benchmarks import data
from benchmarks.workers.job import age, serve, timed
from benchmarks.workloads import CANDIDATES, PRIOR_SD, WORKLOADS, coefficients


def _formulas(terms):
    return {part: f"~ {' + '.join(names) or 1}" for part, names in terms.items()}


def survey(arrays):
    y, visit = arrays["y"], arrays["visit"]
    if y.ndim == 4:  # species x sites x seasons x visits
        visit = {
            name: xr.DataArray(x, dims=("site", "season", "visit")) for name, x in visit.items()
        }
        y = xr.DataArray(y, dims=("species", "site", "season", "visit"))
        return je.Survey(y, arrays["site"], arrays["season"], visit)
    if y.ndim == 3:
        species, site, when = np.nonzero(~np.isnan(y))
        table = {"species": species, "site": site, "visit": when, "y": y[species, site, when]}
        table |= {name: x[site] for name, x in arrays["site"].items()}
        table |= {name: x[site, when] for name, x in visit.items()}
        return je.Survey.from_long(
            pd.DataFrame(table), y="y", site="site", visit="visit", species="species"
        )
    if (seasons := arrays.get("seasons", 1)) > 1:
        y = y.reshape(len(y), seasons, -1)
    visit = {name: x.reshape(y.shape) for name, x in visit.items()}
    return je.Survey(y, site_covs=pd.DataFrame(arrays["site"]), visit_covs=visit)


def arguments(workload):
    """The constructor's data, and its other arguments."""
    arrays, options = workload.load(), _formulas(workload.terms) | workload.options
    if workload.effect:
        options[next(iter(options))] += f" + {workload.effect}"
    match workload.family:
        case "cjs":
            return je.read_mark(data.path(arrays["file"]), groups={"sex": ["M", "F"]}), options
        case "multistate":
            by_state = dict.fromkeys(("survival", "detection"), "~ 0 + state")
            return je.read_mark(data.path(arrays["file"])), by_state
        case "distance_sampling" if "cutpoints" in arrays:
            bins = {f"y{j}": each for j, each in enumerate(arrays["y"].T)}
            table, cuts = pd.DataFrame(bins | arrays["site"]), arrays["cutpoints"]
            return je.Transects.from_counts(
                table, y=list(bins), cutpoints=cuts, kind="point", area_unit="ha"
            ), options
        case "distance_sampling":
            points = je.Transects(
                data.path("covey.csv"), "point", ["smp.id", "vis.id"], 500, area_unit="m2"
            )
            density = "~ Type + JDctr + State + (1|gr.id)"
            return points, {"density": density, "detection": "~ Type + State", "key": "hazard"}
        case "richness":
            return je.Survey.from_totals(arrays["totals"], visits=arrays["visits"]), {
                "pool": arrays["pool"]
            }
        case "trend_nmixture":
            counts = je.Survey.from_long(
                pd.DataFrame(arrays), y="count", season="period", visit="visit"
            )
            return counts, {"detection": "~ effort + (1|observation)"}
    return survey(arrays), options


def _priors(workload):
    from numpyro import distributions

    def prior(name, *arguments):
        powers = {"RootInverseGamma": ("Gamma", -0.5), "InverseUniform": ("Uniform", -1.0)}
        if name not in powers:
            return getattr(distributions, name)(*map(float, arguments))
        base, power = powers[name]
        transform = distributions.transforms.PowerTransform(power)
        if base == "Uniform":
            transform.codomain = distributions.constraints.interval(
                *(1 / x for x in arguments[::-1])
            )
        return distributions.TransformedDistribution(prior(base, *arguments), transform)

    usual = ("Normal", 0, PRIOR_SD)
    return {label: prior(*workload.priors.get(label, usual)) for label in workload.compared}


def _draws(fit, labels):
    posterior = fit.draws["posterior"]

    def column(label):
        if label in posterior:
            return posterior[label]
        part, term = label[:-1].split("[", 1)
        return posterior[part].sel({posterior[part].dims[-1]: term})

    return np.stack([column(label).to_numpy() for label in labels], axis=-1)


def _maximum(fit, labels):
    return {"loglik": fit.loglik, "coef": fit.coef[labels].tolist(), "se": fit.se[labels].tolist()}


def _repeated(function, seconds):
    """The last value and the median time, of as many calls as fit in the time."""
    times = []
    while not times or (sum(times) < seconds and len(times) < 25):
        value, took = timed(function)
        times.append(took)
    return value, statistics.median(times)


def _perform(workload, task):
    build, labels = getattr(je, workload.family), workload.compared
    observed, options = arguments(workload)

    def maximum():
        return _maximum(build(observed, **options).mle(), labels)

    if workload.kind == "candidates":
        fits = [
            _maximum(build(observed, **_formulas(terms)).mle(), coefficients(terms))
            for terms in CANDIDATES
        ]
        return {"fits": fits, "seconds": age()}
    if workload.kind == "first":
        return {"fits": [maximum()], "seconds": age()}
    if workload.kind == "ml":
        cold = timed(maximum)[1]
        fit, seconds = _repeated(maximum, task["seconds"] / 2)
        return {"fits": [fit], "seconds": seconds, "cold_seconds": cold}
    if workload.kind == "bootstrap":
        fit = build(observed, **options).mle()
        cold = timed(lambda: fit.bootstrap(2))[1]
        table, seconds = timed(lambda: fit.bootstrap(task["draws"]))
        draws = table.replicates[labels].to_numpy()[None]
        return {"draws": draws, "refits": task["draws"], "seconds": seconds, "cold_seconds": cold}

    def sample(seed, draws=task["draws"], warmup=None):
        model = build(observed, **options, priors=_priors(workload))
        return model.sample(draws=draws, warmup=warmup, seed=seed, progress=False)

    if task.get("once"):
        fit = sample(0)
        return {"seconds": age(), "draws": _draws(fit, labels)}
    with warnings.catch_warnings(action="ignore"):
        if task.get("long"):
            first = {"setup_seconds": timed(lambda: sample(0, draws=20, warmup=20))[1]}
        else:
            first = {"cold_seconds": timed(lambda: sample(0))[1]}
    fit, seconds = timed(lambda: sample(1))
    return first | {"seconds": seconds, "draws": _draws(fit, labels)}


def perform(task):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", je.FitWarning)
        run = _perform(WORKLOADS[task["name"]], task)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return run | {
        "setting": "defaults",
        "version": je.__version__,
        "peak_gigabytes": peak * (1 if sys.platform == "darwin" else 1024) / 1e9,
        "warnings": sorted({str(each.message) for each in caught}),
    }


if __name__ == "__main__":
    serve(perform)
