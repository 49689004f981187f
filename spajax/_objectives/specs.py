"""Specifications on the closed loop from w to z.

`outputs` and `inputs` choose its channels: an index, a list of them, or None for all.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._linalg.safe import or_one
from .._linalg.stein import is_stable
from .._response.pins import Channels, Pin
from .._response.samples import Path
from .._systems.arguments import as_array, as_scalar, on_device, on_host
from .._systems.connect import shape_error
from .._systems.convert import as_system, lacks_sample_time
from .._systems.plant import Plant
from .._systems.sampling import in_samples, with_fields
from .._systems.statespace import StateSpace, response_at
from .._tracing.known import is_concrete
from .._tracing.settings import with_entry_points
from .peak import PeakTerm
from .specification import Specification, as_indices, as_size
from .terms import Term
from .traces import Views, trace
from .transients import TransientTerm, peak_to_peak


@with_entry_points
class FrequencyGain(Specification):
    """The closed loop equals `value` at `frequency`, in radians per unit of time.

    Zero rejects a sinusoid exactly, and one tracks it.
    """

    frequency: Float[Array, ""]
    value: Complex[Array, "..."]

    def __init__(
        self, frequency: Any, value: Any = 0, *, outputs: Any = None, inputs: Any = None
    ) -> None:
        self.frequency = as_scalar(as_size(frequency, "frequency"), "frequency")
        self.value = as_array(value, "value", complex)
        self.outputs, self.inputs = as_indices(outputs, "outputs"), as_indices(inputs, "inputs")

    def _check(self, plant: Plant) -> None:
        super()._check(plant)
        if is_concrete(self.frequency) and float(self.frequency) * plant.dt > np.pi * (1 + 1e-6):
            raise ValueError(
                f"specs: frequency {float(self.frequency):g} is above the Nyquist frequency "
                f"{np.pi / plant.dt:g}. Give it in radians per unit of dt."
            )

    def _in_samples(self, dt: float) -> Specification:
        return with_fields(self, frequency=on_device(on_host(self.frequency) * dt))

    def _pin(self, plant: Plant) -> Pin:
        return Pin(self.frequency, self._fit(self.value, "value", plant), self._channels(plant))


@with_entry_points
class DCGain(FrequencyGain):
    """The closed loop's step response ends at `value`."""

    def __init__(self, value: Any, *, outputs: Any = None, inputs: Any = None) -> None:
        super().__init__(0, as_array(value, "value"), outputs=outputs, inputs=inputs)


class IntegralAction(DCGain):
    """A constant disturbance on the single input u leaves no lasting error in `output`."""

    def __init__(self, output: int) -> None:
        super().__init__(0, outputs=output)

    def _channels(self, plant: Plant) -> Channels:
        return Channels(super()._channels(plant).outputs, (0,), at_actuators=True)


@with_entry_points
class PeakToPeak(Specification):
    """Each output stays within `bound` whenever every input stays within 1: the L1 norm."""

    bound: Float[Array, "..."]

    def __init__(self, bound: Any, *, outputs: Any = None, inputs: Any = None) -> None:
        self.bound = as_size(bound, "bound")
        self.outputs, self.inputs = as_indices(outputs, "outputs"), as_indices(inputs, "inputs")

    def _limit(self, views: Views) -> Term:
        path = self._path(views)
        count = len(path.nominal.C)
        if self.bound.shape not in ((), (count,)):
            raise ValueError(
                f"specs: bound of {self._label()} has shape {self.bound.shape}. "
                f"Pass one number, or one for each of its {count} outputs."
            )
        return peak_to_peak(path, views.horizon, jnp.broadcast_to(self.bound, (count,)))

    def _horizon(self, dt: float) -> int:
        return 1


@with_entry_points
class HinfBound(Specification):
    """The H∞ norm of the chosen channels is at most `bound`."""

    bound: Float[Array, ""]

    def __init__(self, bound: Any, *, outputs: Any = None, inputs: Any = None) -> None:
        self.bound = as_scalar(bound, "bound")
        if is_concrete(self.bound) and float(self.bound) <= 0:
            raise ValueError(f"bound is {bound}. Pass a positive number.")
        self.outputs, self.inputs = as_indices(outputs, "outputs"), as_indices(inputs, "inputs")

    def _limit(self, views: Views) -> Term:
        return PeakTerm(self._path(views), or_one(self.bound), 1.0)

    def _valid(self) -> Bool[Array, ""]:
        return self.bound > 0


@with_entry_points
class StepMatching(Specification):
    """Adds `weight` times the ℓ2 distance from `model`'s step response to the cost.

    That distance is finite only if the DC gains agree, so they are made equal.
    """

    model: StateSpace
    weight: Float[Array, ""]
    # Whether the model came with no sample time, and so takes the plant's.
    _adopts_dt: bool = eqx.field(static=True)

    def __init__(
        self, model: Any, weight: Any = 1.0, *, outputs: Any = None, inputs: Any = None
    ) -> None:
        self._adopts_dt = lacks_sample_time(model)
        self.model = as_system(model, "model", 1.0 if self._adopts_dt else None)
        self.weight = as_scalar(as_size(weight, "weight"), "weight")
        self.outputs, self.inputs = as_indices(outputs, "outputs"), as_indices(inputs, "inputs")

    def _in_samples(self, dt: float) -> Specification:
        model = self.model if self._adopts_dt else as_system(self.model, "specs: model", dt)
        return with_fields(self, model=in_samples(model), _adopts_dt=False)

    def _pin(self, plant: Plant) -> Pin:
        final = response_at(self.model, jnp.zeros(1))[0]
        return Pin(jnp.zeros(()), self._fit(final, "model", plant), self._channels(plant))

    def _cost(self, views: Views) -> tuple[Array, Term]:
        path = self._path(views)
        mismatch = shape_error(path.nominal, self.model, None)
        path = Path(path.loop, path.sections, mismatch, path.innovation)
        return self.weight, TransientTerm(trace(path, 1, step=True))

    def _valid(self) -> Bool[Array, ""]:
        return super()._valid() & (self.weight >= 0) & is_stable(self.model.A)
