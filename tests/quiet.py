"""Calls whose warnings are the thing under test."""

import warnings

import jaxeco as je
from jaxeco.results.checks.of_families import FittedModel


def findings_at(spec, point, code):
    """The messages of one code that the family's checks give, as for a single draw."""
    findings = spec.family.checks(FittedModel(spec, point.at(None), {}))
    return [each.message for each in findings if each.code == code and each.scope == "fit"]


def quietly(call, *args, **options):
    """The result, with no `FitWarning` raised. A fit keeps their text."""
    with warnings.catch_warnings(action="ignore", category=je.FitWarning):
        return call(*args, **options)
