"""Parameters, predictions and models in words and units, for figures and reports."""

import re
from collections.abc import Container, Sequence
from typing import Any

from jaxeco.core.predictor import needed
from jaxeco.core.specification import Specification
from jaxeco.effects.effect import Effect
from jaxeco.effects.grouped import ByGroup
from jaxeco.effects.spatial.field import Field
from jaxeco.formula.columns import Coefficient
from jaxeco.formula.transforms import Factor

_NAME = r"(`[^`]+`|[\w.]+)"
_CALLS = {
    rf"(?:factor|as\.factor|C|relevel)\({_NAME}(?:,.*)?\)": "{}",
    rf"poly\({_NAME},.*\)": "polynomial of {}",
    rf"bs\({_NAME}(?:,.*)?\)": "spline of {}",
    rf"hour\({_NAME}\)": "hour of {}",
    rf"yday\({_NAME}\)": "day of the year of {}",
    r"scale\(([^,()]+(?:\([^()]*\))?)\)": "{} (standardised)",
    r"I\(([\w.]+(?:\((?:[^()]|\([^()]*\))*\))?) ?(?:\^|\*\*) ?2\)": "{} squared",
    r"I\(([\w.]+(?:\((?:[^()]|\([^()]*\))*\))?) ?(?:\^|\*\*) ?3\)": "{} cubed",
}
_HYPERPARAMETERS = {
    "sd": "SD",
    "rho": "autocorrelation",
    "cor": "correlation",
    "partial_cor": "partial correlation",
}
_OF_CHANCES = ("logit", "probit", "cloglog")


def spaced(name: str) -> str:
    """One of the library's own names."""
    return name.replace("_", " ")


def expression(text: str) -> str:
    """A formula's term. What has no plainer name stays as it was written."""
    for pattern, words in _CALLS.items():
        if parts := re.fullmatch(pattern, text):
            return words.format(expression(parts[1]))
    return text.replace("`", "")


def joined(names: Sequence[str]) -> str:
    return " and ".join([", ".join(names[:-1]), names[-1]] if len(names) > 2 else names)


def part_name(spec: Specification, part: str) -> str:
    """What a part's formula models."""
    return spec.about.parts.get(part, spaced(part))


def _coefficient(each: Coefficient, labels: list[str], values: list[Any]) -> str:
    pieces = []
    for atom, k in each.picks[::-1]:
        name, value = expression(labels[atom]), values[atom]
        if k is None:
            pieces.append(name)
        elif not isinstance(value, Factor):
            pieces.append(f"{name}, term {k + 1}")
        else:
            contrast = f"{labels[atom]}[T.{value.levels[k]}]" in each.name
            pieces.append(
                f"{name} {value.levels[k]}" + (f" vs {value.levels[0]}" if contrast else "")
            )
    return " \N{MULTIPLICATION SIGN} ".join(pieces) or "intercept"


def _slope(effect: Effect, of: str) -> str:
    """The covariates whose slopes vary, if any."""
    if isinstance(effect, Field):
        return effect.slope
    return of.rpartition("|")[0] if isinstance(effect, ByGroup) else ""


def _hyperparameter(effect: Effect, name: str, of: str) -> str:
    what, slope = _HYPERPARAMETERS.get(name, name), _slope(effect, of)
    if not effect.grouped:
        return f"{what} of the bend in {expression(effect.factor)}"
    if effect.name.startswith("rw("):
        return f"{what} of a step in {effect.factor}"
    about = f" of the slope of {expression(slope)}" if slope else ""
    about += " with the intercept" if name == "cor" and "," not in slope else ""
    return f"{what}{about} across {effect.factor}"


def _holders(spec: Specification, label: str) -> list[tuple[str, Specification, str]]:
    """The members that have a joint model's parameter, each with its view and its own label."""
    if label not in spec.parameters.labels:
        return []
    at, views = spec.parameters.labels.index(label), spec.views.items()
    held = [(name, x, x.parameters.labels[at]) for name, x in views if x.parameters.shown[at]]
    return [each for each in held if each[0]] or held


def _in_joint(spec: Specification, label: str) -> str:
    if not (holders := _holders(spec, label)):
        return label
    name, view, own = holders[0]
    every = view.parameters.shown_labels
    words = view.remember("words", lambda: dict(zip(every, parameters(view, every), strict=True)))
    return f"{name} {words[own]}" if name and len(holders) == 1 else words[own]


def parameters(spec: Specification, labels: Sequence[str]) -> list[str]:
    """Each label in words: `survival[time[T.2]]` becomes `survival: time 2 vs 1`."""
    if spec.is_joint:
        return [_in_joint(spec, label) for label in labels]
    words, parts = {}, spec.family.parts(spec.data)
    for part, predictor in spec.predictors.items():
        encoding, atoms = predictor.encoding, predictor.encoding.formula.fixed.atoms
        evaluate = encoding.narrow(parts[part].cells, needed(parts[part], predictor.held)).evaluate
        names, values = [atom.label for atom in atoms], [evaluate(atom) for atom in atoms]
        for each in encoding.coefficients:
            term = _coefficient(each, names, values)
            words[f"{part}[{each.name}]"] = f"{part_name(spec, part)}: {term}"
    for part, effect, *_ in spec.own_effects:
        for hyper in effect.hyperparameters:
            of = hyper.of or effect.name
            words[f"{part}_{hyper.name}[{of}]"] = (
                f"{part_name(spec, part)}: {_hyperparameter(effect, hyper.name, of)}"
            )
    if not spec.family.traits.portable:  # the user chose the names
        return [words.get(label, label) for label in labels]
    for label in set(labels) - set(words):
        name, _, element = label.partition("[")
        words[label] = spaced(name) + (f": {element[:-1]}" if element else "")
    return [words[label] for label in labels]


def scale(spec: Specification, label: str) -> str | None:
    """The link on whose scale a coefficient or a random effect's SD is."""
    if spec.is_joint:
        links = (scale(view, own) for _, view, own in _holders(spec, label))
        return " and ".join(dict.fromkeys(filter(None, links))) or None
    for part, predictor in spec.predictors.items():
        if label.startswith((f"{part}[", f"{part}_sd[")):
            return "multinomial logit" if predictor.multinomial else predictor.link.name
    return None


def quantity(spec: Specification, name: str) -> str:
    """What `predict(name)` gives, with its unit."""
    if words := spec.about.quantities.get(name):
        return words
    link = (spec.predictors.get(name) or spec.member.quantity(name, None)).link
    return f"{part_name(spec, name)} probability" if link.name in _OF_CHANCES else spaced(name)


def covariate(spec: Specification, name: str) -> str:
    """A column, with its unit where the data state one."""
    plain = expression(name) if name.startswith(("hour(", "yday(")) else name
    return spec.about.covariates.get(name, plain)


def formula(spec: Specification, part: str, left_out: Container[str] = ()) -> str:
    """A sentence on what a part depends on."""
    predictor = spec.predictors[part]
    fixed, offsets = predictor.encoding.formula.fixed, predictor.encoding.formula.offsets
    terms = {
        each.term: joined([expression(fixed.atoms[atom].label) for atom, _ in each.picks[::-1]])
        for each in predictor.encoding.coefficients
        if len(each.picks) < 2 and len(each.atoms) == 1
    }
    for each in predictor.encoding.coefficients:
        if len(each.atoms) > 1:
            names = [expression(atom.label) for atom in fixed.atoms if atom.label in each.atoms]
            terms[each.term] = f"the interaction of {joined(names)}"
    terms = {term: words for term, words in terms.items() if f"{part}[{term}]" not in left_out}
    clauses = [f"depends on {joined(list(terms.values()))}"] if terms else []
    clauses += [f"has the offset {each.label}" for each in offsets]
    for effect in predictor.effects:
        if not effect.grouped:
            clauses.append(f"bends smoothly with {expression(effect.factor)}")
        for term in effect.terms if effect.grouped else ():
            slope = _slope(effect, term.name)
            what = f"has a slope of {expression(slope)} that varies" if slope else "varies"
            related = "" if isinstance(effect, ByGroup) else ", with near values alike"
            clauses.append(f"{what} at random by {effect.factor}{related}")
    if predictor.holds is not None:
        clauses.append(f"is held at {predictor.holds}")
    name = part_name(spec, part).capitalize()
    if not clauses:
        return f"{name} has no covariates."
    return f"{name} {'; it '.join(clauses)}."
