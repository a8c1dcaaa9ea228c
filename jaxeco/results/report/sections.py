"""What a report says of a fit, section by section."""

import contextlib
import datetime
import functools
import importlib.metadata
import platform
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import pandas as pd

from jaxeco.core.protocols import LatentStates, Simulator
from jaxeco.data.base import as_dataset
from jaxeco.data.summaries import number
from jaxeco.errors import DataError, FitWarning, recording
from jaxeco.io.figures import offscreen
from jaxeco.results import display, plots, wording
from jaxeco.results.checks.goodness import GoodnessOfFit
from jaxeco.results.prediction.newdata import as_cells
from jaxeco.results.references import references
from jaxeco.results.report import page
from jaxeco.results.report.page import Html, element, note
from jaxeco.results.typical import Covariates, held_in_words
from jaxeco.results.view import FitView
from jaxeco.runtime.meters import counted

_MOST_EFFECTS, _MOST_CURVES, _MOST_COMBINATIONS, _SIMULATIONS = 12, 4, 30, 250
_LIBRARIES = ("jaxeco", "jax", "jaxlib", "blackjax", "numpyro", "numpy", "scipy", "pandas")
_DATA_TABLES = {"totals": "Totals", "m_array": "M-array: animals released, by when next seen"}
_DATA_TABLES |= {"states": "States: that of one capture (rows), and of the next (columns)"}


class Member(NamedTuple):
    """One of a joint fit's, or else the fit itself."""

    fit: FitView
    abundance: Callable[[], pd.DataFrame]


class Contents(NamedTuple):
    """A fit, and what it prints."""

    fit: FitView
    blocks: list[list[str] | pd.DataFrame]
    footer: list[str]
    warnings: list[str]
    members: list[Member]


def _of(fit: FitView) -> str:
    """The end of a heading, which names the member."""
    return f" of {within.name}" if (within := fit.spec.within) and within.name else ""


def _figure(fit: FitView, caption: str, kind: str, *args: Any, **options: Any) -> Html:
    try:
        drawn = plots.plot(fit, kind, *args, **options)
    except DataError as error:
        return note(f"Not drawn: {caption} {error}")
    return page.picture(drawn.figure, caption)


def _data(fit: FitView) -> Iterator[Html]:
    data: Any = as_dataset(fit.spec.family.detections(fit.data))
    yield element("h2", f"Data{_of(fit)}")
    if isinstance(data, pd.DataFrame):
        yield page.table(data, index=False)
        return
    if not hasattr(data, "summary"):
        yield element("p", "The data are the arguments of the model's own function.")
        return
    yield page.picture(data.plot(), "The data that were fitted.")
    for name, table in data.summary().items():
        if len(table):
            yield element("h3", _DATA_TABLES.get(name, name.capitalize()))
            yield page.table(table)


def _model(fit: FitView) -> Iterator[Html]:
    spec = fit.spec
    yield element("h2", f"Model{_of(fit)}")
    yield element("p", spec.about.summary)
    if spec.predictors:
        own = [part for part in spec.predictors if part not in spec.about.formulas]
        yield page.bullets(wording.formula(spec, part, fit.left_out) for part in own)
        rows = {
            part: (
                spec.about.formulas.get(part, each.encoding.text),
                wording.scale(spec, f"{part}[]"),
            )
            for part, each in spec.predictors.items()
        }
        yield page.table(pd.DataFrame(rows, ["formula", "link"]).T.rename_axis("part"))
    if fit.left_out:
        yield element(
            "p", f"These terms are left out, by fixing them at 0: {', '.join(fit.left_out)}."
        )
    yield element("p", f"It was fitted by {fit.method}.")
    if fit.models is not None:
        yield element("p", "Terms may be left out, and the estimates are averaged over models.")
    if fit.chains is not None and spec.parameters.shown.any():
        parameters = spec.parameters
        priors = {
            label: parameters.describe_prior(parameters.labels.index(label))
            for label in parameters.shown_labels
        }
        yield element("h3", "Priors")
        yield page.table(pd.DataFrame({"prior": priors}).rename_axis("parameter"))


def _natural(fit: FitView, part: str) -> pd.DataFrame:
    """A part as a probability or a rate: for each combination of its labels, if they are few."""
    spec, known = fit.spec, Covariates.of(fit.spec, part)
    labels = known.combinations()
    few = labels.to_dict("records") if 0 < len(labels) <= _MOST_COMBINATIONS else [{}]
    rows = [known.typical() | each for each in few]
    table = fit.predict(
        part, as_cells(pd.DataFrame(rows)), groups="typical" if known.groups else None
    )
    rows = [row for row in rows for _ in range(len(table) // len(rows))]
    if table.index.nlevels > 1:  # several outcomes for each row, which the index names
        outcomes = table.index.droplevel(0).to_frame().to_dict("records")
        rows = [row | outcome for row, outcome in zip(rows, outcomes, strict=True)]
    groups = [f"a typical {name}" for name in known.groups]
    at = [", ".join(filter(None, [held_in_words(spec, row), *groups])) for row in rows]
    flat = np.where(table["se"].isna(), " (on a boundary or not identified)", "")
    table = table.assign(at=[(where + why).strip() for where, why in zip(at, flat, strict=True)])
    return table.set_axis([wording.quantity(spec, part)] * len(table))


def _on_natural_scale(fit: FitView) -> Iterator[Html]:
    tables, failures = [], []
    for part in (x for x in fit.spec.predictors if x not in fit.spec.about.formulas):
        try:
            tables.append(_natural(fit, part))
        except DataError as error:  # such as typical labels that never occur together
            failures.append(note(f"Not shown: {wording.spaced(part)}. {error}"))
    if tables:
        yield from (
            element("h3", f"On the natural scale{_of(fit).replace(' of', ', in', 1)}"),
            page.table(pd.concat(tables)),
        )
        yield note(
            "Continuous covariates are at their means. These are not averages over the data."
        )
    yield from failures


def _estimates(contents: Contents) -> Iterator[Html]:
    fit, spec = contents.fit, contents.fit.spec
    yield element("h2", "Estimates")
    what = "posterior means and SDs, with central 95% credible intervals"
    what = "estimates and standard errors, with 95% confidence intervals" if fit.estimate else what
    yield element("p", f"These are {what}. A dash stands for a value that cannot be given.")
    for own, abundance in contents.members:
        with contextlib.suppress(DataError):  # most models do not estimate it
            yield from (element("h3", f"Abundance{_of(own)}"), page.table(abundance()))
        yield from _on_natural_scale(own)
    for table in (each for each in contents.blocks if isinstance(each, pd.DataFrame) and len(each)):
        if table.index.name == "parameter":
            labels = list(table.index)
            table = table.set_axis(pd.Index(wording.parameters(spec, labels), name="parameter"))
            table = table.round({"ess_bulk": 0, "ess_tail": 0})
            if "p_value" in table:
                table["p_value"] = ["<0.0001" if p < 1e-4 else number(p) for p in table["p_value"]]
            table.insert(0, "scale", [wording.scale(spec, each) or "" for each in labels])
            yield from (element("h3", "Parameters"), page.table(table.assign(label=labels)))
            yield _figure(fit, "Each parameter, with its interval.", "estimates")
        elif "probability" in table:
            yield from (element("h3", "The most probable models"), page.table(table, index=False))
        else:
            yield element("h3", ", ".join(map(str, table.columns)).capitalize())
            yield page.table(table)


def _idle(fit: FitView, part: str) -> set[str]:
    """The columns that only terms which are left out read."""
    encoding, read = fit.spec.predictors[part].encoding, {True: set[str](), False: set[str]()}
    for each in encoding.coefficients:
        atoms = (atom for atom in encoding.formula.fixed.atoms if atom.label in each.atoms)
        read[f"{part}[{each.term}]" in fit.left_out].update(x for a in atoms for x in a.columns)
    random = {x for effect in fit.spec.predictors[part].effects for x in effect.columns}
    return read[True] - read[False] - random


def _effects(fit: FitView) -> Iterator[tuple[str, str, str | None]]:
    """Each part with each covariate. A factor of few labels gives the others their curves."""
    for part in (x for x in fit.spec.predictors if x not in fit.spec.about.formulas):
        known = Covariates.of(fit.spec, part)
        for name in _idle(fit, part):
            known.values.pop(name, None)
        sizes = {name: x.nunique() for name, x in known.discrete().items()}
        few = [name for name, size in sizes.items() if size <= _MOST_CURVES]
        by = min(few, key=sizes.__getitem__) if few and len(known.values) > 1 else None
        yield from ((part, name, by) for name in known.values | known.times() if name != by)


def _figures(fit: FitView) -> Iterator[Html]:
    spec, effects, wanted = fit.spec, list(_effects(fit)), list[Callable[[], Html]]()
    for part, name, by in effects[:_MOST_EFFECTS]:
        what = f"{wording.quantity(spec, part)}, against {wording.covariate(spec, name)}"
        caption = f"The {what}" + (f", by {by}" if by is not None else "") + "."
        wanted.append(functools.partial(_figure, fit, caption, "effect", part, name, by=by))
    if len(effects) > _MOST_EFFECTS:
        wanted.append(
            lambda: note(f"These are the first {_MOST_EFFECTS} of {len(effects)} effects.")
        )
    captions = {kind: each.caption for kind, each in spec.about.plots.items()}
    if isinstance(spec.family, LatentStates):
        captions.setdefault("latent", "What was not observed, estimated from the data.")
    wanted += [functools.partial(_figure, fit, caption, kind) for kind, caption in captions.items()]
    return (each() for each in counted(wanted, "figures"))


def _diagnostics(contents: Contents, gof: GoodnessOfFit | None) -> Iterator[Html]:
    fit, lines = contents.fit, list(contents.footer)
    if fit.estimate is not None:
        outcome = "converged" if fit.estimate.mode.converged else "did not converge"
        lines.append(f"The optimiser {outcome}")
    for table in contents.blocks:
        if isinstance(table, pd.DataFrame) and "rhat" in table and table["rhat"].notna().any():
            fewest = table[["ess_bulk", "ess_tail"]].min(axis=None)
            lines.append(f"Largest R-hat {table['rhat'].max():.3f}; it should be close to 1")
            lines.append(f"Smallest effective sample size {fewest:,.0f}")
    yield from (element("h2", "Diagnostics"), page.bullets(lines))
    if fit.chains is not None:
        yield _figure(fit, "The chains, which should overlap and show no trend.", "trace")
    for own, _ in contents.members:
        if isinstance(own.spec.family, Simulator):
            what = f"Randomised quantile residuals{_of(own)}"
            caption = f"{what}, which follow the line if the model holds."
            yield _figure(own, caption, "residuals", simulations=_SIMULATIONS)
    if gof is None:
        yield note("No test of goodness of fit was included in this report.")
    else:
        yield from (element("h3", "Goodness of fit"), page.table(gof))
        yield _figure(fit, "Each statistic, for the data and for simulated data.", "gof", gof)


def _versions() -> Iterator[Html]:
    versions = [f"Python {platform.python_version()}"]
    for name in _LIBRARIES:
        try:
            versions.append(f"{name} {importlib.metadata.version(name)}")
        except importlib.metadata.PackageNotFoundError:
            versions.append(f"{name} (version unknown)")
    yield element("h2", "Versions")
    yield element("p", f"Written on {datetime.date.today()} with {', '.join(versions)}.")
    yield note("A fit that was loaded from a file may have been made with other versions.")


def write(
    path: Path, contents: Contents, title: str | None, gof: GoodnessOfFit | None, newdata: Any
) -> None:
    fit = contents.fit
    if gof is not None and not isinstance(gof, GoodnessOfFit):
        raise DataError("report: gof= takes the result of fit.gof().")
    if title is not None and not isinstance(title, str):
        raise DataError(f"report: title must be text, not {title!r}.")
    with (
        offscreen(),
        matplotlib.rc_context({"text.usetex": False, "text.parse_math": True}),
        recording() as said,
        warnings.catch_warnings(),
    ):
        # The page lists the first kind, and the browser has the letters that matplotlib lacks.
        warnings.simplefilter("ignore", FitWarning)
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        views = [each.fit for each in contents.members]
        body = [x for own in views for x in (*_data(own), *_model(own))] + [*_estimates(contents)]
        for own in views:
            if figures := list(_figures(own)):
                body += [element("h2", f"Figures{_of(own)}"), *figures]
        if newdata is not None:
            drawn = plots.plot(views[0], "map", newdata=newdata)
            body += [element("h2", "Map"), page.picture(drawn, "The prediction, and its error.")]
        body += _diagnostics(contents, gof)
    top = [note(display.heading(fit.spec, f", by {fit.method}")[0]), element("h2", "Warnings")]
    doubts = dict.fromkeys([*contents.warnings, *(each.message for each in said)])
    top.append(page.bullets(doubts, "warnings") if doubts else element("p", "The fit gave none."))
    if papers := references(fit.spec.about, fit.method):
        body += [element("h2", "References"), page.bullets(papers)]
    page.save(
        path,
        page.document(title or display.words_of(fit.spec.about)[0], [*top, *body, *_versions()]),
    )
