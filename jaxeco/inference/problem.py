"""A model's arrays on their devices, with some parameters held and the priors on or off."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Float

from jaxeco.core.density import Inputs, Structure
from jaxeco.core.evaluation import cells
from jaxeco.core.packing import Budget, pack
from jaxeco.core.specification import Specification
from jaxeco.core.support import Support
from jaxeco.errors import DataError, choice
from jaxeco.runtime.devices import Hardware, default_device, device_for


def _is_one(devices: Any) -> bool:
    return isinstance(devices, str) and devices in ("cpu", "gpu")


def on_device(spec: Specification, devices: Any = None, copies: int = 1) -> Any:
    """A context for work on so many copies of the model at once: 0 if it is the host's."""
    if spec.data.local or not (devices is None or _is_one(devices)):
        return contextlib.nullcontext()
    return jax.default_device(device_for(devices, copies * cells(spec)))


def choose_hardware(spec: Specification, dtype: Any, devices: Any) -> Hardware:
    name, local = getattr(dtype, "__name__", str(dtype)), spec.data.local
    name = choice("dtype", name, ["float64", "float32"])
    if (devices is None or _is_one(devices)) and not local:
        return Hardware(name)
    if not spec.family.traits.separable:
        raise DataError(f"devices: {spec.about.title} cannot be split over devices.")
    if devices is None or (isinstance(devices, str) and devices == "all"):
        devices = jax.devices()
    usable = isinstance(devices, list | tuple) and all(isinstance(d, jax.Device) for d in devices)
    if not usable or not devices or (local and len(devices) != jax.device_count()):
        raise DataError(
            'devices must be "all"; or, without local_rows, "cpu", "gpu" or a list of JAX devices.'
        )
    return Hardware(name, Mesh(np.array(devices), ("units",)))


class Problem(NamedTuple):
    """The data are on their devices. The small vectors stay NumPy, and are padded."""

    spec: Specification
    structure: Structure
    inputs: Inputs
    hardware: Hardware

    @property
    def size(self) -> int:
        return len(self.inputs.held)

    @property
    def free(self) -> Bool[np.ndarray, " n"]:
        return np.asarray(self.inputs.free)[: self.spec.parameters.size]

    def pad(self, array: Any, fill: Any = 0) -> Any:
        """An array whose first axis is the model's parameters, at the program's length."""
        spare = np.full((self.size - len(array), *array.shape[1:]), fill, array.dtype)
        return np.concatenate([array, spare])

    def holding(self, held: Mapping[int, float]) -> "Problem":
        """The problem with these parameters fixed, and all the others free."""
        size = self.spec.parameters.size
        free, values = np.ones(size, bool), np.zeros(size)
        free[list(held)], values[list(held)] = False, list(held.values())
        return self._replace(
            inputs=self.inputs._replace(free=self.pad(free), held=self.pad(values))
        )

    def without_priors(self) -> "Problem":
        lower, upper = self.spec.parameters.domain
        arrays = self.inputs.prior_arrays
        inputs = self.inputs._replace(
            support=Support(self.pad(lower, -math.inf), self.pad(upper, math.inf)),
            prior_arrays=arrays._replace(other=arrays.other[:0]),
            prior_weight=np.array(0.0),  # type: ignore[arg-type]
        )
        bounded = bool(np.isfinite([lower, upper]).any())
        return self._replace(
            structure=replace(self.structure, priors=(), bounded=bounded), inputs=inputs
        )

    def values(self, unconstrained: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """The parameters as they are reported."""
        values = self.inputs.support.constrain(self.pad(unconstrained))
        return np.where(self.inputs.free, values, self.inputs.held)[: self.spec.parameters.size]


def build_problem(
    spec: Specification, budget: Budget, hardware: Hardware, **options: Any
) -> Problem:
    """Pack a model, with `pack`'s options. That is kept, so that the next fit starts at once.

    A member's view gives the whole joint model.
    """
    spec = spec.whole
    if spec.data.local and hardware.mesh is None:  # no host has all the rows
        hardware = choose_hardware(spec, hardware.dtype, None)
    key = (budget, hardware, default_device(), *options.items())
    structure, inputs = spec.remember(key, lambda: pack(spec, budget, hardware, **options))
    return Problem(spec, structure, inputs, hardware)
