"""Draws over models, from reversible jump."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxeco.core.candidates import Candidates, as_list
from jaxeco.core.specification import Specification
from jaxeco.errors import DataError, Finding, listing, nearest
from jaxeco.inference.mcmc.sampling import Draws, SamplerConfig
from jaxeco.inference.selection.run import rough_log_odds
from jaxeco.results.checks import diagnostics
from jaxeco.results.fits.posterior import BayesFit, with_variables
from jaxeco.results.view import FitView
from jaxeco.runtime.devices import Hardware
from jaxeco.storage.schema import Sample

_DECISIVE = 100
_SHOWN = 8


class Selection(BayesFit):
    """Draws of the model and its parameters together, from `Model.select`.

    A coefficient is 0 in the draws whose model leaves it out, so every summary and prediction is
    averaged over models.
    """

    def __init__(
        self,
        spec: Specification,
        result: Sample,
        findings: Sequence[Finding] = (),
        probe: np.ndarray | None = None,
    ) -> None:
        super().__init__(spec, result, findings, probe)
        assert result.candidates is not None
        self._terms, self._method = result.candidates, "reversible jump"
        self._models: Bool[np.ndarray, "draws terms"] = result.draws.record["model"].reshape(
            -1, len(self._terms.labels)
        )

    @property
    def inclusion(self) -> pd.Series:
        """The posterior probability that each term is in the model, by `part[term]`."""
        return pd.Series(
            self._models.mean(0), pd.Index(self._terms.labels, name="term"), name="inclusion"
        )

    @property
    def model_probabilities(self) -> pd.DataFrame:
        """The models visited, best first: each part's terms, and the model's `probability`."""
        models, counts = np.unique(self._models, axis=0, return_counts=True)
        order = np.argsort(-counts, kind="stable")
        rows = [self._describe(model) for model in models[order]]
        return pd.DataFrame(rows).assign(probability=counts[order] / counts.sum())

    def given(self, *terms: Any, without: Any = (), **parts: str) -> "Selection":
        """The draws from just the models that meet some conditions, as one chain.

        Args:
            *terms: Terms that must be in, as "density[Type]"; or {term: True or False}; or a row
                of `model_probabilities`, for that one model.
            without: Terms that must be out.
            **parts: A part's terms in full, as `density="Type + JDctr"` or `detection="1"`.

        Examples:
            >>> best = chosen.given(chosen.model_probabilities.iloc[0])  # doctest: +SKIP
            >>> chosen.given("density[Type]", without="detection[State]")  # doctest: +SKIP
        """
        conditions: list[tuple[Any, Any]] = list(parts.items())
        conditions += [(term, False) for term in as_list(without)]
        for each in terms:
            if isinstance(each, Mapping | pd.Series):
                conditions += [pair for pair in each.items() if pair[0] != "probability"]
            else:
                conditions += [
                    (term, True) for term in (each if isinstance(each, list | tuple) else [each])
                ]
        if not conditions:
            raise DataError('given needs a condition, such as given(detection="1").')
        keep = np.ones(len(self._models), bool)
        for name, value in conditions:
            for at, wanted in self._wanted(name, value).items():
                keep &= self._models[:, at] == wanted
        if not keep.any():
            raise DataError(
                "given: no draw comes from such a model, so it is improbable. "
                "To see its estimates, build that model and sample() it."
            )
        mask = keep.reshape(self._shape)
        record = {name: rows[mask][None] for name, rows in self._drawn.record.items()}
        drawn = self._drawn._replace(points=self._points.at(keep).at(None), record=record)
        variables = {name: each[keep] for name, each in self._variables.items()}
        sample = Sample(drawn, self._config, variables, self._terms)
        result = Selection(self._spec, sample, self._findings)
        result._platform = self._platform
        result._warn(diagnostics.mixing_warnings(result._judged(), self._config, int(keep.sum())))
        return result

    def _wanted(self, name: Any, value: Any) -> dict[int, bool]:
        terms = self._terms
        if isinstance(value, bool | np.bool_):
            return dict.fromkeys(terms.find(name, "given"), bool(value))
        for switch in terms.switches:
            if name == switch.name and value in (switch.off, switch.on):
                return {terms.labels.index(name): value == switch.on}
        if name not in self._spec.parameters.parts or not isinstance(value, str):
            known = [
                *self._spec.parameters.parts,
                *(f"{s.name}={v}" for s in terms.switches for v in (s.off, s.on)),
            ]
            raise DataError(
                f"given: {name}={value!r} is not a part with its terms. {nearest(name, known)}"
            )
        names = _split_terms(value.strip().removeprefix("~"))
        wanted = [
            at for each in names if each != "1" for at in terms.find(f"{name}[{each}]", "given")
        ]
        return {at: at in wanted for at, part in enumerate(terms.parts) if part == name}

    def _describe(self, model: Bool[np.ndarray, " terms"]) -> dict[str, str]:
        terms = self._terms
        inside = [
            (part, name)
            for part, name, is_in in zip(terms.parts, terms.names, model, strict=True)
            if is_in
        ]
        row = {
            part: " + ".join(name for each, name in inside if each == part) or "1"
            for part in self._spec.parameters.parts
        }
        return row | {s.name: s.on if (None, s.name) in inside else s.off for s in terms.switches}

    def _judged(self) -> pd.DataFrame:
        """A coefficient that is nearly always 0 has no useful R-hat, so its term is judged."""
        parameters = self._spec.parameters
        rare = self._terms.owns[self._models.mean(0) < 0.1].any(0)
        return self._mixing.drop(
            [parameters.labels[at] for at in np.flatnonzero(rare & parameters.shown)]
        )

    def _diagnose(self) -> list[Finding]:
        terms, models, warnings = self._terms, self._drawn.record["model"], super()._diagnose()
        by_chain = models.mean(1)
        error = by_chain.std(0, ddof=1) / np.sqrt(len(models)) if len(models) > 1 else 0
        if (apart := (error > 0.04) | (np.ptp(by_chain, axis=0) > 0.25)).any():
            warnings.append(
                Finding(
                    "mixing",
                    "The chains disagree on the inclusion of "
                    f"{listing(np.array(terms.labels)[apart])}, so the model probabilities are not "
                    "reliable. Run longer, with more draws=.",
                )
            )
        still = np.flatnonzero((self._models == self._models[0]).all(0) & (terms.prior < 1))
        distinct, counts = np.unique(self._models, axis=0, return_counts=True)
        odds = rough_log_odds(self._spec, terms, Hardware(), distinct[counts.argmax()], list(still))
        if (stuck := still[~(odds < -np.log(_DECISIVE))]).size:
            warnings.append(
                Finding(
                    "mixing",
                    f"{listing(np.array(terms.labels)[stuck])} never moved in or out, though the "
                    "odds are not decisive, so the model probabilities are not reliable. Run "
                    "longer, with more draws=.",
                )
            )
        return warnings

    def _view(self) -> FitView:
        return super()._view()._replace(models=self.model_probabilities)

    def _blocks(self) -> Iterable[list[str] | pd.DataFrame]:
        heading, *rest = super()._blocks()
        models = self.model_probabilities.head(_SHOWN)
        return heading, models, self.inclusion.to_frame(), ["Averaged over models:"], *rest


def new_selection(
    spec: Specification, drawn: Draws, config: SamplerConfig, terms: Candidates
) -> Selection:
    return Selection(
        spec, with_variables(spec, drawn, config)._replace(candidates=terms)
    )._checked()


def _split_terms(text: str) -> list[str]:
    """Split at each + that is outside all brackets."""
    names, depth = [""], 0
    for character in text:
        depth += (character == "(") - (character == ")")
        if character == "+" and not depth:
            names.append("")
        else:
            names[-1] += character
    return [name.strip() for name in names]
