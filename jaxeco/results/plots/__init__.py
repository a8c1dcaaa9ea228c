"""Plots of a fit. This loads matplotlib, so import it late."""

from typing import Any

from jaxeco.errors import choice
from jaxeco.io import figures
from jaxeco.results.plots import effects, goodness, latent, maps, parameters
from jaxeco.results.view import FitView

_KINDS: dict[str, Any] = {
    "estimates": parameters.estimates,
    "compare": parameters.compare,
    "trace": parameters.trace,
    "density": parameters.density,
    "models": parameters.models,
    "effect": effects.effect,
    "map": maps.prediction_map,
    "latent": latent.latent,
    "gof": goodness.gof,
    "residuals": goodness.residuals,
}


def plot(fit: FitView, kind: str, *args: Any, **options: Any) -> Any:
    own = fit.spec.about.plots
    if choice("kind", kind, {**_KINDS, **own}) not in own:
        return _KINDS[kind](fit, *args, **options)
    ax = figures.axes(options.pop("ax", None))
    own[kind].draw(fit, ax, *args, **options)
    return ax
