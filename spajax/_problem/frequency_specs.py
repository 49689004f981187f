"""Equality specifications: the closed loop has a given value at one frequency."""

from typing import Any

import numpy as np
from jaxtyping import Array, Complex, Float

from .._parameterization.affine import Channels
from .._parameterization.interpolation import Interpolation
from .._systems.arguments import as_array, as_scalar, on_device, on_host
from .._systems.bilinear import angle_in_image
from .._systems.plant import Plant
from .._systems.statespace import with_fields
from .._tracing.control import Number
from .._tracing.known import is_concrete
from .._tracing.settings import with_entry_points
from .term import Role, Term, as_indices, as_size


@with_entry_points
class FrequencyGain(Term):
    """The closed loop equals `value` at `frequency`, in radians per unit of time.

    Zero rejects a sinusoid exactly, and one tracks it.
    """

    frequency: Float[Array, ""]
    value: Complex[Array, "..."]
    _role = Role.CLOSED_FORM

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

    def _in_samples(self, dt: float) -> Term:
        return with_fields(self, frequency=on_device(on_host(self.frequency) * dt))

    def _in_image(self, rate: Number) -> Term:
        return with_fields(self, frequency=angle_in_image(self.frequency, rate))

    def _equality(self, plant: Plant) -> Interpolation:
        value = self._fit(self.value, "value", plant)
        return Interpolation(self.frequency, value, self._channels(plant))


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
