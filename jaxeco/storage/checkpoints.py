"""A run's state on disk. Every key in this file is part of the format.

Only the same call on the same model may take a checkpoint up. The call is stored by the names of
its settings, less those that are None, so a release may add one. The model is known by its labels,
by a hash of its response, and by its log density where the chains stand, so the constructor's
arguments play no part.
"""

import math
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

from jaxeco.core.specification import Specification
from jaxeco.errors import DataError, FitWarning, warn
from jaxeco.formula.expressions import FORMAT_2
from jaxeco.inference.mcmc.progress import Snapshot
from jaxeco.inference.mcmc.reparameterisation import Guide
from jaxeco.inference.mcmc.sampling import SamplerConfig
from jaxeco.io.writing import DiskFullError
from jaxeco.storage import archive, schema, upgrades
from jaxeco.storage.schema import Content


def _response_hash(spec: Specification) -> str:
    arrays = (np.asarray(each, float) for each in spec.family.fingerprint(spec.data))
    return archive.digest([np.where(np.isnan(each), np.inf, each) for each in arrays])


def _snapshot(spec: Specification, stored: Content) -> Snapshot:
    at, effects = schema.orders(spec, stored)
    known, unknowns = len(at) + len(effects), len(stored["centre"])
    if unknowns != known + math.prod(spec.nuisance or (0,)):
        raise DataError("its unknowns are not those of its model.")
    order = np.r_[at, len(at) + effects, known:unknowns]
    dense, stats = np.ix_(*[at[: len(stored["root"])]] * 2), dict(stored["stats"])
    if stats:
        stats["position"] = stats["position"][..., order]
    return Snapshot(
        iteration=stored["iteration"],
        position=stored["position"][:, order],
        gradient=stored["gradient"][:, order],
        logdensity=stored["logdensity"],
        tuning=stored["tuning"],
        model=stored["model"],
        centre=stored["centre"][order],
        scale=stored["scale"][order],
        root=stored["root"][dense],
        inverse=stored["inverse"][dense],
        record=stats,
    )


def _write_guide(guide: Guide) -> Content:
    return {
        "unconstrained": guide.unconstrained,
        "root": guide.root,
        "mean": guide.mean,
        "slopes": guide.slopes,
        "effects_root": guide.effects_root,
        "information": guide.information,
    }


def _read_guide(spec: Specification, stored: Content) -> Guide | None:
    """A pilot is rough, so another release would not find the same one again."""
    if (guide := stored.get("guide")) is None:
        return None
    at, effects = schema.orders(spec, stored)
    if spec.blocks is None or guide["effects_root"].shape[:2] != spec.blocks.members.shape:
        raise DataError("its random effects are not those of its model.")
    return Guide(
        unconstrained=guide["unconstrained"][at],
        root=guide["root"][at],
        mean=guide["mean"][effects],
        slopes=guide["slopes"][np.ix_(effects, at)],
        effects_root=guide["effects_root"],
        information=guide["information"][effects],
    )


def _own_path(path: Any) -> Path:
    path = archive.as_path(path, "checkpoint")
    return path.with_name(f"{path.name}.{jax.process_index()}") if jax.process_count() > 1 else path


def as_begun(path: Any, spec: Specification) -> Specification:
    """The model, with its formulas read as they were when any run at this path was begun."""
    if path is None or (recipe := spec.recipe) is None or recipe.build is None:
        return spec
    options = upgrades.options_2(recipe.constructor, recipe.options)
    if str(options) == str(recipe.options) or not _own_path(path).exists():
        return spec
    version, stored = archive.read(_own_path(path), "checkpoint")
    if version != 2 and not stored.get("begun_in_2"):
        return spec
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # they were given when the model was built
        return recipe.build(recipe.data, **options)


@dataclass(frozen=True)
class CheckpointFile:
    path: Path
    spec: Specification  # at the resolution of the draws
    identity: Content
    snapshot: Snapshot | None
    guide: Guide | None = None  # on which the snapshot's coordinates rest, if on any
    failures: list[str] = field(default_factory=list)  # since the last write that worked

    @classmethod
    def open(cls, path: Any, spec: Specification, config: SamplerConfig, **more: Any) -> Self:
        """`more` holds the call's other settings. Only the number of draws may differ."""
        path = _own_path(path)
        if not path.parent.is_dir():
            raise DataError(f"checkpoint: the folder {path.parent} does not exist. Make it first.")
        settings = schema.write_settings(config) | {"draws": None} | more
        call = {key: value for key, value in settings.items() if value is not None}
        identity: Content = {"call": call, "response": _response_hash(spec)}
        identity["begun_in_2"] = FORMAT_2 in str(spec.recipe and spec.recipe.options)
        if not path.exists():
            return cls(path, spec, identity, None)

        def refusal(reason: str) -> DataError:
            cure = "Give another path, or delete the file to start afresh."
            return DataError(f"{path} is a checkpoint of {reason}. {cure}")

        version, stored = archive.read(path, "checkpoint")
        try:
            for step in upgrades.since(version):
                stored = step.checkpoint(stored, spec, call)
            spec = schema.read_resolution(spec, stored["resolution"])
            snapshot, guide = _snapshot(spec, stored), _read_guide(spec, stored)
        except DataError:
            raise refusal("other data or another model") from None
        if stored["response"] not in (None, identity["response"]):
            raise refusal("other data or another model")
        if stored["call"] != call:
            raise refusal("a run with other settings (only draws= may change)")
        return cls(path, spec, identity, snapshot, guide)

    def at(self, spec: Specification) -> Self:
        """For a run on this model. At another resolution than the stored one, it starts afresh."""
        same = schema.write_resolution(spec) == schema.write_resolution(self.spec)
        return self if same else replace(self, spec=spec, snapshot=None, guide=None)

    def __str__(self) -> str:
        return str(self.path)

    def read(self) -> Snapshot | None:
        return self.snapshot

    def write(self, snapshot: Snapshot) -> None:
        content = self.identity | {
            "resolution": schema.write_resolution(self.spec),
            "parameters": self.spec.parameters.labels,
            "effects": schema.write_effect_names(self.spec),
            "iteration": snapshot.iteration,
            "position": snapshot.position,
            "gradient": snapshot.gradient,
            "logdensity": snapshot.logdensity,
            "tuning": snapshot.tuning,
            "model": snapshot.model,
            "centre": snapshot.centre,
            "scale": snapshot.scale,
            "root": snapshot.root,
            "inverse": snapshot.inverse,
            "stats": snapshot.record,
            "guide": self.guide and _write_guide(self.guide),
        }
        try:
            archive.write(self.path, "checkpoint", content)
        except DataError as error:
            if not self.path.exists() and not self.failures:
                # A path that never worked is a slip, and no work is lost by saying so at once.
                if not isinstance(error, DiskFullError):
                    raise
                warn("checkpoint_behind", f"The run goes on, with no checkpoint yet: {error}")
            self.failures.append(str(error))
        else:
            self.failures.clear()

    def warn_if_behind(self) -> None:
        """At the end of a run, which a failed write does not stop."""
        if self.failures:
            warn(
                "checkpoint_behind",
                f"The run went on, but its checkpoint is behind it: {self.failures[-1]}",
            )
