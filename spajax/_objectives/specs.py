"""Specifications on the closed loop from w to z.

`outputs` and `inputs` choose its channels: an index, a list of them, or None for all.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._linalg.stein import is_stable
from .._linalg.tracing import is_concrete, or_one
from .._response.family import Channels, Pin
from .._response.samples import Path
from .._systems.arguments import as_array, as_count, as_scalar
from .._systems.connect import shape_error
from .._systems.convert import as_system
from .._systems.plant import Plant
from .._systems.statespace import StateSpace, response_at
from .peak import peak_term
from .terms import Term
from .transients import EnvelopeTerm, TransientTerm, peak_to_peak, trace

Indices = tuple[int, ...] | None


class Specification(eqx.Module):
    outputs: Indices = eqx.field(static=True)
    inputs: Indices = eqx.field(static=True)

    def _channels(self, plant: Plant) -> Channels:
        chosen = []
        for name, indices, size in zip(
            ("outputs", "inputs"), (self.outputs, self.inputs), plant.Dzw.shape[-2:], strict=True
        ):
            if indices is not None and not all(-size <= index < size for index in indices):
                raise ValueError(
                    f"specs: {self._label()} is out of range, since the closed loop has {size} "
                    f"{name}. Count them from 0."
                )
            chosen.append(tuple(i % size for i in (range(size) if indices is None else indices)))
        return Channels(chosen[0], chosen[1])

    def _check(self, plant: Plant) -> None:
        """Raises if this does not suit the plant."""
        self._channels(plant)

    def _label(self) -> str:
        named = (("outputs", self.outputs), ("inputs", self.inputs))
        chosen = ", ".join(f"{name}={list(indices)}" for name, indices in named if indices)
        return f"{type(self).__name__}({chosen})"

    def _fit(self, value: Array, name: str, plant: Plant, lead: tuple[int, ...] = ()) -> Array:
        """`value` for each chosen channel. A vector fits a single row or column."""
        shape = (*lead, *map(len, self._channels(plant)[:2]))
        given = value.shape[len(lead) :]
        if not given:
            return jnp.broadcast_to(value.reshape(*lead, 1, 1), shape)
        if given != shape[-2:] and not (1 in shape[-2:] and given == (math.prod(shape[-2:]),)):
            raise ValueError(
                f"specs: {name} of {self._label()} has shape {value.shape}. Pass one number or "
                f"shape {shape}, or choose other outputs and inputs."
            )
        return value.reshape(shape)

    def _pin(self, plant: Plant) -> Pin | None:
        """The equality that this asks for."""
        return None

    def _limit(self, path: Path, horizon: int) -> Term | None:
        """The inequalities that this asks for."""
        return None

    def _cost(self, path: Path) -> tuple[Array, Term] | None:
        """The weight and term that this adds to the cost."""
        return None

    def _horizon(self, dt: float) -> int:
        """The fewest samples that state this, or 0 if it has none in the time domain."""
        return 0

    def _valid(self) -> Bool[Array, ""]:
        """The constructor's checks of values, for those that were traced."""
        return jnp.all(jnp.array([~jnp.isnan(leaf).any() for leaf in jax.tree.leaves(self)]))


def _indices(value: Any, name: str) -> Indices:
    if value is None:
        return None
    indices = np.ravel(value).tolist()
    if not indices:
        raise ValueError(f"{name} is empty. Pass at least one index, or None for all.")
    return tuple(as_count(index, name, -(2**31)) for index in indices)


def _size(value: Any, name: str) -> Array:
    size = as_array(value, name)
    if is_concrete(size) and (np.asarray(size) < 0).any():
        raise ValueError(f"{name} is negative. Pass zero or more.")
    return size


class FrequencyGain(Specification):
    """The closed loop equals `value` at `frequency`, in radians per unit of time.

    Zero rejects a sinusoid exactly, and one tracks it.
    """

    frequency: Float[Array, ""]
    value: Complex[Array, "..."]

    def __init__(
        self, frequency: Any, value: Any = 0, *, outputs: Any = None, inputs: Any = None
    ) -> None:
        self.frequency = as_scalar(_size(frequency, "frequency"), "frequency")
        self.value = as_array(value, "value", complex)
        self.outputs, self.inputs = _indices(outputs, "outputs"), _indices(inputs, "inputs")

    def _check(self, plant: Plant) -> None:
        super()._check(plant)
        if is_concrete(self.frequency) and float(self.frequency) * plant.dt > np.pi * (1 + 1e-6):
            raise ValueError(
                f"specs: frequency {float(self.frequency):g} is above the Nyquist frequency "
                f"{np.pi / plant.dt:g}. Give it in radians per unit of dt."
            )

    def _pin(self, plant: Plant) -> Pin:
        value = self._fit(self.value, "value", plant)
        return Pin(self.frequency * plant.dt, value, self._channels(plant))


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


class ImpulseBounds(Specification):
    """lower ≤ impulse response ≤ upper, at every sample.

    A bound is a number, or an array with a first axis over samples whose last entry holds
    forever. Further axes run over the channels. An infinite entry sets no bound.
    """

    lower: Float[Array, "..."] | None
    upper: Float[Array, "..."] | None

    def __init__(
        self, lower: Any = None, upper: Any = None, *, outputs: Any = None, inputs: Any = None
    ) -> None:
        if lower is None and upper is None:
            raise ValueError("lower and upper are both None. Pass at least one bound.")
        self.lower, self.upper = _bound(lower, "lower", np.inf), _bound(upper, "upper", -np.inf)
        self.outputs, self.inputs = _indices(outputs, "outputs"), _indices(inputs, "inputs")

    def _envelope(self, plant: Plant, samples: int) -> tuple[Array | None, Array | None]:
        """The bounds, with shape (samples, outputs, inputs)."""

        def spread(bound: Array | None, name: str) -> Array | None:
            if bound is None:
                return None
            bound = jnp.atleast_1d(bound)
            fitted = self._fit(bound, name, plant, bound.shape[:1])
            return fitted[np.minimum(np.arange(samples), len(bound) - 1)]

        return spread(self.lower, "lower"), spread(self.upper, "upper")

    def _limit(self, path: Path, horizon: int) -> Term:
        sides = self._envelope(path.loop.plant, horizon + 1)
        lower, upper = (None if side is None else jnp.moveaxis(side, 0, 2) for side in sides)
        return EnvelopeTerm(trace(path, horizon, step=self._is_step()), lower, upper)

    def _is_step(self) -> bool:
        return False

    def _horizon(self, dt: float) -> int:
        return max(len(b) if b is not None and b.ndim else 1 for b in (self.lower, self.upper))


def _bound(value: Any, name: str, impossible: float) -> Array | None:
    if value is None:
        return None
    bound = as_array(value, name, finite=False)
    if bound.size == 0:
        raise ValueError(f"{name} is empty. Pass a number, or an entry for each sample.")
    if is_concrete(bound) and (np.isnan(bound) | (np.asarray(bound) == impossible)).any():
        raise ValueError(f"{name} holds NaN or {impossible}. Use {-impossible} for no bound.")
    return bound


class StepBounds(ImpulseBounds):
    """lower ≤ step response ≤ upper, at every sample. Bounds are as for `ImpulseBounds`."""

    def __init__(
        self, lower: Any = None, upper: Any = None, *, outputs: Any = None, inputs: Any = None
    ) -> None:
        super().__init__(lower, upper, outputs=outputs, inputs=inputs)

    def _is_step(self) -> bool:
        return True


class Overshoot(StepBounds):
    """The step response passes `final` by at most `fraction` of it."""

    def __init__(
        self, fraction: Any, *, final: Any = 1.0, outputs: Any = None, inputs: Any = None
    ) -> None:
        final = as_scalar(final, "final")
        with jax.ensure_compile_time_eval():
            limit = final * (1 + as_scalar(_size(fraction, "fraction"), "fraction"))
            sides = jnp.where(final < 0, limit, -jnp.inf), jnp.where(final < 0, jnp.inf, limit)
        super().__init__(*sides, outputs=outputs, inputs=inputs)


class SettlingTime(StepBounds):
    """The step response is within `band`·|final| of `final` at every sample with k·dt ≥ `time`."""

    time: float = eqx.field(static=True)

    def __init__(
        self,
        time: float,
        *,
        band: Any = 0.02,
        final: Any = 1.0,
        outputs: Any = None,
        inputs: Any = None,
    ) -> None:
        if not is_concrete(time):
            raise TypeError("time is traced. Pass a Python number: it counts samples.")
        as_scalar(_size(time, "time"), "time")
        self.time = float(time)
        final = as_scalar(final, "final")
        with jax.ensure_compile_time_eval():
            width = as_scalar(_size(band, "band"), "band") * jnp.abs(final)
            super().__init__(final - width, final + width, outputs=outputs, inputs=inputs)

    def _envelope(self, plant: Plant, samples: int) -> tuple[Array | None, Array | None]:
        lower, upper = super()._envelope(plant, samples)
        assert lower is not None and upper is not None
        settled = (np.arange(samples) >= self._horizon(plant.dt) - 1)[:, None, None]
        return jnp.where(settled, lower, -jnp.inf), jnp.where(settled, upper, jnp.inf)

    def _horizon(self, dt: float) -> int:
        return math.ceil(self.time / dt - 1e-9) + 1


class PeakToPeak(Specification):
    """Each output stays within `bound` whenever every input stays within 1: the L1 norm."""

    bound: Float[Array, "..."]

    def __init__(self, bound: Any, *, outputs: Any = None, inputs: Any = None) -> None:
        self.bound = _size(bound, "bound")
        self.outputs, self.inputs = _indices(outputs, "outputs"), _indices(inputs, "inputs")

    def _limit(self, path: Path, horizon: int) -> Term:
        count = len(path.nominal.C)
        if self.bound.shape not in ((), (count,)):
            raise ValueError(
                f"specs: bound of {self._label()} has shape {self.bound.shape}. "
                f"Pass one number, or one for each of its {count} outputs."
            )
        return peak_to_peak(path, horizon, jnp.broadcast_to(self.bound, (count,)))

    def _horizon(self, dt: float) -> int:
        return 1


class HinfBound(Specification):
    """The H∞ norm of the chosen channels is at most `bound`."""

    bound: Float[Array, ""]

    def __init__(self, bound: Any, *, outputs: Any = None, inputs: Any = None) -> None:
        self.bound = as_scalar(bound, "bound")
        if is_concrete(self.bound) and float(self.bound) <= 0:
            raise ValueError(f"bound is {bound}. Pass a positive number.")
        self.outputs, self.inputs = _indices(outputs, "outputs"), _indices(inputs, "inputs")

    def _limit(self, path: Path, horizon: int) -> Term:
        return peak_term(path, or_one(self.bound), 1.0)

    def _valid(self) -> Bool[Array, ""]:
        return self.bound > 0


class StepMatching(Specification):
    """Adds `weight` times the ℓ2 distance from `model`'s step response to the cost.

    That distance is finite only if the DC gains agree, so they are made equal.
    """

    model: StateSpace
    weight: Float[Array, ""]

    def __init__(
        self, model: Any, weight: Any = 1.0, *, outputs: Any = None, inputs: Any = None
    ) -> None:
        self.model = as_system(model, "model")
        self.weight = as_scalar(_size(weight, "weight"), "weight")
        self.outputs, self.inputs = _indices(outputs, "outputs"), _indices(inputs, "inputs")

    def _pin(self, plant: Plant) -> Pin:
        final = response_at(as_system(self.model, "specs: model", plant.dt), jnp.zeros(1))[0]
        return Pin(jnp.zeros(()), self._fit(final, "model", plant), self._channels(plant))

    def _cost(self, path: Path) -> tuple[Array, Term]:
        mismatch = shape_error(path.nominal, self.model, None)
        path = Path(path.loop, path.poles, mismatch, path.innovation)
        return self.weight, TransientTerm(trace(path, 1, step=True))

    def _valid(self) -> Bool[Array, ""]:
        return super()._valid() & (self.weight >= 0) & is_stable(self.model.A)
