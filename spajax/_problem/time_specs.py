"""Specifications on the impulse and step responses of the closed loop."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._linalg.stein import is_stable
from .._parameterization.affine import Channels
from .._parameterization.interpolation import Interpolation
from .._systems.arguments import as_array, as_scalar, on_host
from .._systems.convert import as_system, lacks_sample_time
from .._systems.plant import Plant
from .._systems.statespace import StateSpace, in_samples, response_at, unchecked, with_fields
from .._tracing.control import Count, Number, select
from .._tracing.known import is_concrete
from .._tracing.settings import with_entry_points
from .functions import ConvexFunction
from .term import ClosedLoop, Drawn, Role, Term, as_indices, as_size
from .time_functions import TransientNorm, envelope, peak_to_peak
from .time_samples import time_samples


@with_entry_points
class ImpulseBounds(Term):
    """lower ≤ impulse response ≤ upper, at every sample.

    A bound is a number, or an array with a first axis over samples whose last entry holds
    forever. Further axes run over the channels. An infinite entry sets no bound.
    """

    lower: Float[Array, "..."] | None
    upper: Float[Array, "..."] | None
    _role = Role.LIMIT
    _is_in_time: ClassVar[bool] = True

    def __init__(
        self, lower: Any = None, upper: Any = None, *, outputs: Any = None, inputs: Any = None
    ) -> None:
        if lower is None and upper is None:
            raise ValueError("lower and upper are both None. Pass at least one bound.")
        self.lower, self.upper = _bound(lower, "lower", np.inf), _bound(upper, "upper", -np.inf)
        self.outputs, self.inputs = as_indices(outputs, "outputs"), as_indices(inputs, "inputs")

    def _envelope(self, plant: Plant, samples: int) -> tuple[Array | None, Array | None]:
        """The bounds, with shape (samples, outputs, inputs)."""

        def spread(bound: Array | None, name: str) -> Array | None:
            if bound is None:
                return None
            bound = jnp.atleast_1d(bound)
            fitted = self._fit(bound, name, plant, bound.shape[:1])
            return fitted[np.minimum(np.arange(samples), len(bound) - 1)]

        return spread(self.lower, "lower"), spread(self.upper, "upper")

    def _simulated(self, plant: Plant) -> tuple[bool, Channels]:
        return self._is_step(), self._channels(plant)

    def _function(self, loop: ClosedLoop) -> ConvexFunction:
        response = loop.time_samples(*self._simulated(loop.plant))
        return envelope(response, *self._envelope(loop.plant, loop.horizon + 1))

    def _drawn(self, plant: Plant, samples: int, step: bool) -> Drawn:
        return Drawn(*self._envelope(plant, samples)) if step == self._is_step() else Drawn()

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
    if is_concrete(bound) and (np.isnan(known := np.asarray(bound)) | (known == impossible)).any():
        raise ValueError(f"{name} holds NaN or {impossible}. Use {-impossible} for no bound.")
    return bound


@with_entry_points
class StepBounds(ImpulseBounds):
    """lower ≤ step response ≤ upper, at every sample. Bounds are as for `ImpulseBounds`."""

    def __init__(
        self, lower: Any = None, upper: Any = None, *, outputs: Any = None, inputs: Any = None
    ) -> None:
        super().__init__(lower, upper, outputs=outputs, inputs=inputs)

    def _is_step(self) -> bool:
        return True


@with_entry_points
class Overshoot(StepBounds):
    """The step response passes `final` by at most `fraction` of it."""

    def __init__(
        self, fraction: Any, *, final: Any = 1.0, outputs: Any = None, inputs: Any = None
    ) -> None:
        final = on_host(as_scalar(final, "final"))
        limit = final * (1 + on_host(as_scalar(as_size(fraction, "fraction"), "fraction")))
        sides = select(final < 0, (limit, np.inf), (-np.inf, limit))
        super().__init__(*sides, outputs=outputs, inputs=inputs)


@with_entry_points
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
        as_scalar(as_size(time, "time"), "time")
        self.time = float(time)
        final = on_host(as_scalar(final, "final"))
        width = on_host(as_scalar(as_size(band, "band"), "band")) * abs(final)
        super().__init__(final - width, final + width, outputs=outputs, inputs=inputs)

    def _in_samples(self, dt: float) -> "_BoundsFrom":
        bounds = {"lower": self.lower, "upper": self.upper, "first": np.int_(self._horizon(dt) - 1)}
        return unchecked(_BoundsFrom, outputs=self.outputs, inputs=self.inputs, **bounds)

    def _horizon(self, dt: float) -> int:
        # A time that is a whole number of samples may round to just above it.
        return math.ceil(self.time / dt - 1e-9) + 1


class _BoundsFrom(StepBounds):
    """Constant bounds that hold from the sample `first` on."""

    first: Count

    def _envelope(self, plant: Plant, samples: int) -> tuple[Array | None, Array | None]:
        lower, upper = super()._envelope(plant, samples)
        assert lower is not None and upper is not None
        settled = (jnp.arange(samples) >= self.first)[:, None, None]
        return jnp.where(settled, lower, -jnp.inf), jnp.where(settled, upper, jnp.inf)


@with_entry_points
class PeakToPeak(Term):
    """Each output stays within `bound` whenever every input stays within 1: the L1 norm."""

    bound: Float[Array, "..."]
    _role = Role.LIMIT
    _is_in_time: ClassVar[bool] = True

    def __init__(self, bound: Any, *, outputs: Any = None, inputs: Any = None) -> None:
        self.bound = as_size(bound, "bound")
        self.outputs, self.inputs = as_indices(outputs, "outputs"), as_indices(inputs, "inputs")

    def _function(self, loop: ClosedLoop) -> ConvexFunction:
        path = self._system(loop)
        count = len(path.nominal.C)
        if self.bound.shape not in ((), (count,)):
            raise ValueError(
                f"specs: bound of {self._label()} has shape {self.bound.shape}. "
                f"Pass one number, or one for each of its {count} outputs."
            )
        return peak_to_peak(path, loop.horizon, jnp.broadcast_to(self.bound, (count,)))

    def _horizon(self, dt: float) -> int:
        return 1


@with_entry_points
class StepMatching(Term):
    """Adds `weight` times the ℓ2 distance from `model`'s step response to the cost.

    That distance is finite only if the DC gains agree, so they are made equal.
    """

    model: StateSpace
    weight: Float[Array, ""]
    # Whether the model came with no sample time, and so takes the plant's.
    _adopts_dt: bool = eqx.field(static=True)
    _role = Role.COST
    _is_in_time: ClassVar[bool] = True

    def __init__(
        self, model: Any, weight: Any = 1.0, *, outputs: Any = None, inputs: Any = None
    ) -> None:
        self._adopts_dt = lacks_sample_time(model)
        self.model = as_system(model, "model", 1.0 if self._adopts_dt else None)
        self.weight = as_scalar(as_size(weight, "weight"), "weight")
        self.outputs, self.inputs = as_indices(outputs, "outputs"), as_indices(inputs, "inputs")

    def _in_samples(self, dt: float) -> Term:
        model = self.model if self._adopts_dt else as_system(self.model, "specs: model", dt)
        return with_fields(self, model=in_samples(model), _adopts_dt=False)

    def _equality(self, plant: Plant) -> Interpolation:
        final = response_at(self.model, jnp.zeros(1))[0]
        return Interpolation(jnp.zeros(()), self._fit(final, "model", plant), self._channels(plant))

    def _factor(self) -> Number:
        return self.weight

    def _function(self, loop: ClosedLoop) -> ConvexFunction:
        mismatch = self._system(loop).shaped(self.model, None)
        return TransientNorm(time_samples(mismatch, 1, step=True), jnp.ones(()), False)

    def _drawn(self, plant: Plant, samples: int, step: bool) -> Drawn:
        return Drawn(model=self.model)

    def _valid(self) -> Bool[Array, ""]:
        return super()._valid() & (self.weight >= 0) & is_stable(self.model.A)
