"""`Model`: the one class of every family, and the three ways to fit it."""

import functools
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxeco import fitting
from jaxeco.core.candidates import borrowed_slope, choose_switches, list_candidates
from jaxeco.core.specification import Point, Specification, simulation_stream
from jaxeco.data.base import as_dataset
from jaxeco.errors import DataError, choice, listing, warn, whole
from jaxeco.inference.mcmc import blockwise, sampling
from jaxeco.inference.optimise import sandwich
from jaxeco.inference.optimise.pipeline import Settings, maximise
from jaxeco.inference.problem import choose_hardware
from jaxeco.inference.refinement import fit_with_refinement
from jaxeco.inference.selection.run import select
from jaxeco.results import display, power
from jaxeco.results.checks.consistency import Consistency, consistency
from jaxeco.results.checks.resampling import MAX_REPLICATES, Replicates
from jaxeco.results.comparison import dredging
from jaxeco.results.comparison.averaging import Ranking
from jaxeco.results.fits.maximum import MLFit, new_ml_fit
from jaxeco.results.fits.posterior import BayesFit, new_bayes_fit
from jaxeco.results.fits.selection import Selection, new_selection
from jaxeco.storage import checkpoints

Path = str | os.PathLike[str]


class Model(display.Printable):
    """A model tied to its data. `jaxeco.occupancy` and the other constructors make one.

    Examples:
        >>> import jaxeco as je
        >>> model = je.occupancy(je.Survey([[1, 0], [0, 1], [1, 1], [1, 1], [0, 0], [0, 0]]))
        >>> model.labels
        ['occupancy[Intercept]', 'detection[Intercept]']
    """

    def __init__(self, spec: Specification, left_out: Iterable[str] = ()) -> None:
        self._spec = spec
        self._left_out = dict.fromkeys(left_out, 0.0)  # in a fit's own model, its terms at 0

    @property
    def labels(self) -> list[str]:
        """The parameters' labels, for `fixed=`, `priors=` and `simulate`."""
        return self._spec.parameters.shown_labels

    def mle(
        self,
        fixed: Mapping[str, float] | None = None,
        *,
        start: Mapping[str, float] | None = None,
        starts: int | None = None,
        se: str = "model",
        cluster: str | Sequence[str] | None = None,
        nodes: int | None = None,
        dtype: str = "float64",
        devices: Any = None,
        progress: bool | None = None,
    ) -> MLFit:
        """Maximise log p(y | parameters), with latent states and random effects summed out.

        Priors play no part. A parameter that ends on a boundary, or is not identified, gives a
        `FitWarning` and has no standard error.

        Args:
            fixed: Values to hold, by label, on the scale on which they are reported.
            start: Starting values by label. They are seldom needed.
            starts: How many searches to make: one from `start`, and the rest dispersed around it.
                By default about a dozen, or fewer where they are costly. The highest maximum is
                kept, and a rival within 4 AIC units gives a `FitWarning`.
            se: "model" for the inverse Hessian H^-1; or "robust" for the sandwich
                H^-1 (sum_g s_g s_g') H^-1 G / (G - 1), over the scores of G independent units.
            cluster: With "robust": a column, or several, whose groups are the independent units.
            nodes: Gauss-Hermite nodes along each random effect; 1 is Laplace's approximation.
            dtype: "float64", or "float32" for the large arrays, which suits a GPU.
            devices: "cpu" or "gpu"; by default a GPU gets only large work. With "all", or a list of
                JAX devices, the sites are split over them.
            progress: Whether to show a clock. By default a long fit does, on a terminal or in a
                notebook.

        Examples:
            >>> import jaxeco as je
            >>> model = je.occupancy(je.Survey([[1, 0], [0, 1], [1, 1], [1, 1], [0, 0], [0, 0]]))
            >>> round(model.mle().loglik, 4)
            -7.978
        """
        spec = self._spec.integrated or self._spec
        parameters = spec.parameters
        integration = fitting.integration_for(spec, nodes)
        held = self._held(spec, fixed, sampling=False)
        start_at = parameters.read_values(start, "start")
        if both := [parameters.labels[at] for at in held.keys() & start_at.keys()]:
            raise DataError(f"start: {listing(both)} is also fixed. Give it in one place only.")
        hardware = choose_hardware(spec, dtype, devices)
        count = None if starts is None else whole("starts", starts, most=10_000)
        if choice("se", se, ["model", "robust"]) == "model" and cluster is not None:
            raise DataError('cluster goes with se="robust". Pass both, or neither.')
        clusters = sandwich.clusters_of(spec, cluster) if se == "robust" else None
        settings = Settings(hardware, integration, held, start_at, count, clusters)
        with fitting.running("maximising", spec, progress, devices):
            return new_ml_fit(*maximise(spec, settings))

    def sample(
        self,
        method: str | None = None,
        draws: int = 1000,
        warmup: int | None = None,
        chains: int = 4,
        seed: int = 0,
        progress: bool | None = None,
        checkpoint: Path | None = None,
        *,
        fixed: Mapping[str, float] | None = None,
        target_accept: float | None = None,
        update: str | None = None,
        thin: int | None = None,
        dtype: str = "float64",
        devices: Any = None,
        vectorize: bool | None = None,
    ) -> BayesFit:
        """Draw from the posterior, which is proportional to p(y | parameters) p(parameters).

        The samplers tune themselves. Divergences, an R-hat above 1.01 or an ESS below 400 give a
        `FitWarning`. After Ctrl-C the draws so far are returned, with a warning.

        Args:
            method: "nuts"; "rw" for random-walk Metropolis; or "chees" for ChEES-HMC, which is
                made for dozens to thousands of chains on a GPU. By default NUTS; or, where random
                effects fall into many independent blocks, HMC that moves each block by itself.
            draws: Draws to keep from each chain.
            warmup: Tuning iterations before them. By default 300, or more for a harder model.
            chains: They start dispersed, and run on all cores.
            seed: The same seed gives the same draws on the same CPU and versions. On a GPU, sums
                over random effects or listed visits vary in their last digits, and the draws too.
            progress: Whether to show a bar. By default a long run does, on a terminal or in a
                notebook.
            checkpoint: A file in which the run keeps its state. The same call goes on from it.
            fixed: Values to hold, by label.
            target_accept: For NUTS and blocks; usually 0.8. Raise it if there are divergences.
            update: For the random walk: "block" (the default) moves all the parameters at once,
                and "single" one at a time, each together with those that are correlated with it.
            thin: For the random walk: sweeps for each draw. By default it grows with the model.
            dtype: "float64", or "float32" for the large arrays, which suits a GPU.
            devices: "cpu" or "gpu"; by default a GPU gets only large work. With "all", or a list of
                JAX devices, the sites are split over them.
            vectorize: Whether the chains run as one vectorised program, and not in threads. By
                default, on an accelerator.

        Examples:
            >>> import jaxeco as je
            >>> model = je.occupancy(je.Survey([[1, 0], [0, 1], [1, 1], [0, 0], [0, 0]] * 20))
            >>> model.sample(seed=1).draws["posterior"]["occupancy"].shape
            (4, 1000, 1)
        """
        spec = checkpoints.as_begun(checkpoint, self._spec)
        by_blocks = method is None and blockwise.suits(spec)
        method = choice("method", "nuts" if method is None else method, ["nuts", "rw", "chees"])
        belongs = {
            "target_accept": (target_accept, "nuts"),
            "update": (update, "rw"),
            "thin": (thin, "rw"),
        }
        for name, (value, owner) in belongs.items():
            if value is not None and method != owner:
                raise DataError(
                    f"{name} belongs to method={owner!r}, not to {method!r}. Leave it out."
                )
        config = fitting.checked_config(
            spec, method, draws, warmup, chains, seed, target_accept
        )._replace(
            method="blocks" if by_blocks else method,
            update=choice("update", "block" if update is None else update, ["block", "single"]),
            thin=None if thin is None else whole("thin", thin),
        )
        held, labels = self._held(spec, fixed, sampling=True), spec.parameters.labels
        options = fitting.checked_options(spec, dtype, devices, vectorize)
        running = fitting.running("sampling", spec, progress, devices, config.chains)
        if len(held) == len(labels) and spec.blocks is None and spec.nuisance is None:
            if method != "nuts" or any(x is not None for x in (checkpoint, target_accept)):
                raise DataError(
                    "This model has nothing left for MCMC: its draws are exact and independent. "
                    "Leave out method, target_accept and checkpoint."
                )
            with running:
                spec, drawn = fit_with_refinement(
                    spec, lambda spec: sampling.repeat(spec, config, held), lambda drawn: drawn.flat
                )
                return new_bayes_fit(spec, drawn, config)
        call = {"dtype": options.hardware.dtype, "fixed": {labels[at]: held[at] for at in held}}
        config, file = fitting.open_checkpoint(checkpoint, spec, config, **call)
        with running:
            spec, drawn = fitting.run_chains(
                spec,
                options,
                held,
                file,
                lambda spec, options, laplace: sampling.sample(
                    spec, config, options, held, laplace
                ),
                piloted=config.method == "blocks" or None,
            )
            return new_bayes_fit(spec, drawn, config)

    def select(
        self,
        draws: int = 2000,
        chains: int = 4,
        seed: int = 0,
        *,
        warmup: int | None = None,
        force: str | Sequence[str] | None = None,
        inclusion: float | Mapping[str, float] = 0.5,
        switch: str | Sequence[str] | None = None,
        start: str = "dispersed",
        progress: bool | None = None,
        checkpoint: Path | None = None,
        target_accept: float | None = None,
        dtype: str = "float64",
        devices: Any = None,
        vectorize: bool | None = None,
    ) -> Selection:
        """Reversible jump over the formulas' terms, visiting models as p(y | model) p(model).

        A factor moves as one block, and an interaction needs its main effects. Intercepts, offsets
        and random effects stay in. Model probabilities depend on the width of the priors.

        Args:
            draws: Draws to keep from each chain.
            chains: How many chains.
            seed: As for `sample`.
            warmup: As for `sample`.
            force: Terms that stay in, as "density[Type]"; or a part, for all its terms.
            inclusion: The prior probability that a term is in, given that all it needs are: one
                number, or a dict by term or part.
            switch: Options of the family to jump between too: "key", for distance sampling.
            start: "dispersed", or "null" or "full" to start every chain in that model.
            progress: As for `sample`.
            checkpoint: As for `sample`.
            target_accept: For the NUTS transitions within a model.
            dtype: As for `sample`.
            devices: As for `sample`.
            vectorize: As for `sample`.

        Examples:
            >>> import jaxeco as je
            >>> survey = je.Survey([[1, 0], [0, 1], [1, 1], [0, 0], [0, 0]] * 20)
            >>> chosen = je.occupancy(survey, detection="~ visit").select(seed=1)
            >>> chosen.model_probabilities["detection"].tolist()
            ['1', 'visit']
        """
        spec = checkpoints.as_begun(checkpoint, self._whole("select"))
        variant, offered = spec.family.switches()
        if switches := choose_switches(offered, switch):
            spec = spec.with_family(variant)
        terms = list_candidates(spec.parameters, switches, force, inclusion)
        if fault := borrowed_slope(spec.parameters, terms):
            warn("formula_reading", f"select: {fault}")
        config = fitting.checked_config(spec, "nuts", draws, warmup, chains, seed, target_accept)
        start = choice("start", start, ["dispersed", "null", "full"])
        options = fitting.checked_options(spec, dtype, devices, vectorize)
        priors = dict(zip(terms.labels, terms.prior.tolist(), strict=True))
        call = {"dtype": options.hardware.dtype, "terms": priors, "start": start}
        with fitting.running("sampling", spec, progress, devices, config.chains):
            spec, drawn = fitting.run_chains(
                spec,
                options,
                {},
                fitting.open_checkpoint(checkpoint, spec, config, **call)[1],
                lambda spec, options, laplace: select(spec, terms, start, config, options, laplace),
            )
            return new_selection(spec, drawn, config, terms)

    def dredge(
        self,
        by: str = "aicc",
        force: str | Sequence[str] | None = None,
        *,
        c_hat: float | None = None,
        progress: bool | None = None,
    ) -> Ranking:
        """Fit every sub-model by maximum likelihood, on the same observations, and rank them.

        Terms come and go as in `select`, except that a power does not need the lower ones. A
        sub-model's fit has the coefficients that it lacks fixed at 0.

        Args:
            by: As for `jaxeco.rank`, with `c_hat`.
            force: Terms that stay in, as "abundance[elev]"; or a part, for all its terms.
            progress: As for `mle`.

        Examples:
            >>> import jaxeco as je
            >>> survey = je.Survey([[1, 0], [0, 1], [1, 1], [0, 0], [0, 0]] * 20)
            >>> je.occupancy(survey, detection="~ visit").dredge().importance().round(2).to_dict()
            {'detection[visit]': 0.26}
        """
        spec, fit = self._whole("dredge"), functools.partial(self.mle, progress=False)
        with fitting.running("sub-models", spec, progress):
            return dredging.dredge(spec, fit, by, force, c_hat)

    def power(
        self, coef: Any, replicates: int = 200, level: float = 0.95, *, seed: int = 0
    ) -> pd.DataFrame:
        """Simulate this design from known values and fit each data set, as before a survey.

        Only the design of the model's data counts, so its observations may be all 0.

        Args:
            coef: A value for every label.
            replicates: How many data sets.
            level: The intervals' probability; the tests' size is 1 - level.
            seed: For the simulations.

        Returns:
            For each label: `power`, the share of the intervals that leave out 0; `bias`,
            `coverage` and the mean `se`; and `no_interval`, the share of fits that gave none.

        Examples:
            >>> import jaxeco as je, numpy as np
            >>> design = je.occupancy(je.Survey(np.zeros((200, 4))))
            >>> truth = {"occupancy[Intercept]": 0.0, "detection[Intercept]": 1.0}
            >>> design.power(truth, 20).loc["detection[Intercept]", "power"].item()
            1.0
        """
        spec, count = self._whole("power"), whole("replicates", replicates, most=MAX_REPLICATES)
        given = fitting.values_for_all(spec, coef), fitting.integration_for(spec, None)
        with fitting.running("replicates", spec, None):
            return power.power(spec, *given, count, level, whole("seed", seed, least=0))

    def simulate(self, coef: Any, seed: int = 0) -> Any:
        """New data of the same design, with new latent states and random effects.

        Args:
            coef: A value for every label, as a dict or as a fit's `coef`.
            seed: For the simulation.

        Examples:
            >>> import jaxeco as je
            >>> model = je.occupancy(je.Survey([[1, 0], [0, 1], [0, 0]]))
            >>> certain = {"occupancy[Intercept]": 30, "detection[Intercept]": 30}
            >>> model.simulate(certain).y.sum().item()
            6.0
        """
        spec, values = self._spec, fitting.values_for_all(self._spec, coef)
        return as_dataset(spec.simulate(simulation_stream(seed), Point(values)).data)

    def check(self, coef: Any, replicates: int = 200, *, seed: int = 0) -> Consistency:
        """Whether the model's simulator and its density agree, as a new `custom` model's must.

        In data simulated at `coef`, each score must have a mean of 0, and a variance that is minus
        the mean curvature. If not, there is a `FitWarning`, and the result is false.

        Args:
            coef: A value for every label.
            replicates: How many data sets.
            seed: For the simulations.

        Examples:
            >>> import jaxeco as je, numpy as np
            >>> model = je.occupancy(je.Survey(np.zeros((200, 4))))
            >>> bool(model.check({"occupancy[Intercept]": 0.0, "detection[Intercept]": 1.0}))
            True
        """
        spec, values = self._spec, fitting.values_for_all(self._spec, coef)
        with fitting.running("replicates", spec, None):
            return consistency(spec, values, Replicates.of(replicates, seed, least=20))

    def _held(
        self, spec: Specification, fixed: Mapping[str, float] | None, *, sampling: bool
    ) -> dict[int, float]:
        read = functools.partial(spec.parameters.read_fixed, sampling=sampling)
        return read(self._left_out) | read(fixed)

    def _whole(self, method: str) -> Specification:
        if self._left_out:
            raise DataError(
                f"{method}: this is the model of a fit that left out {listing(self._left_out)}. "
                "Build a model with the formulas that you want."
            )
        return self._spec

    def _blocks(self) -> Iterable[list[str] | pd.DataFrame]:
        parameters = self._spec.parameters
        priors = [parameters.describe_prior(int(at)) for at in np.flatnonzero(parameters.shown)]
        table = pd.DataFrame({"prior": priors}, index=self.labels)
        table.loc[list(self._left_out), "prior"] = "fixed at 0"
        return display.heading(self._spec, ""), table, display.warning_lines(self._spec.findings)


def specification_of(model: Model, whole_for: str | None = None) -> Specification:
    """With `whole_for`, what needs it, a fit's model that left terms out is refused."""
    return model._spec if whole_for is None else model._whole(whole_for)


def left_out_of(model: Model) -> list[str]:
    """The labels that a fit's own model holds at 0."""
    return sorted(model._left_out)
