"""Costs and limits that are the H2 or H∞ norm of weight·(T[outputs, inputs] − target)."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._linalg.safe import or_one
from .._parameterization.affine import AffineSystem
from .._systems.arguments import as_scalar, on_host
from .._systems.bilinear import h2_unit, image_of
from .._systems.connect import disturbance_path, shape_error, subplant
from .._systems.convert import as_system, is_system, lacks_sample_time
from .._systems.discretize import sampled_filters
from .._systems.norms import Peak, h2_of, peak_of
from .._systems.plant import Plant, plant_of
from .._systems.plant_image import for_h2
from .._systems.statespace import StateSpace, in_samples, replicate, with_fields
from .._tracing.control import Number
from .._tracing.known import is_concrete
from .._tracing.programs import compiled
from .._tracing.settings import with_entry_points
from .functions import ConvexFunction
from .peak import PeakGain
from .term import ClosedLoop, Drawn, Role, Term, as_indices, as_size
from .time_functions import TransientNorm
from .time_samples import h2_samples

FILTERS = ("weight", "target")


class Norm(Term):
    weight: StateSpace | None
    target: StateSpace | None
    # Which of those two came with no sample time, and so take the plant's.
    _adopting_dt: tuple[str, ...] = eqx.field(static=True)
    _is_hinf: ClassVar[bool]

    def _read(self, outputs: Any, inputs: Any, weight: Any, target: Any) -> None:
        self.outputs, self.inputs = as_indices(outputs, "outputs"), as_indices(inputs, "inputs")
        given = {"weight": weight, "target": target}
        given = {name: value for name, value in given.items() if value is not None}
        self._adopting_dt = tuple(
            name for name, own in given.items() if not is_system(own) or lacks_sample_time(own)
        )
        self.weight, self.target = (
            as_system(given[name], name, 1.0 if name in self._adopting_dt else None)
            if name in given
            else None
            for name in FILTERS
        )

    def _in_samples(self, dt: float) -> Term:
        filters = {name: in_samples(getattr(self, name)) for name in FILTERS}
        return with_fields(self, _adopting_dt=(), **filters)

    def _in_image(self, rate: Number) -> Term:
        images = {name: (own := getattr(self, name)) and image_of(own, rate) for name in FILTERS}
        return with_fields(self, _adopting_dt=(), **images)

    def _sampled(self, dt: float) -> Term:
        weight, target = sampled_filters(self.weight, self.target, dt)
        return with_fields(self, weight=weight, target=target, _adopting_dt=())

    def _unit(self, rate: Number) -> Number:
        return 1.0 if self._is_hinf else h2_unit(rate)

    def _check(self, plant: Plant) -> None:
        for name in FILTERS:
            own = getattr(self, name)
            if own is not None and own.order and not (plant.dt and name in self._adopting_dt):
                as_system(own, f"{self._argument}: {name} of {self._label()}", plant.dt)
        shape, subject = tuple(map(len, self._channels(plant)[:2])), self._argument
        if self.target is not None and self.target.D.shape != shape:
            raise ValueError(
                f"{subject}: target of {self._label()} has shape {self.target.D.shape} (outputs, "
                f"inputs), but the chosen channels have shape {shape}. Give it that shape."
            )
        weight = self.weight
        if weight is not None and weight.D.shape != (1, 1) and weight.D.shape[1] != shape[0]:
            raise ValueError(
                f"{subject}: weight of {self._label()} has {weight.D.shape[1]} inputs. It needs "
                f"one for each of the {shape[0]} chosen outputs, or a single input and output to "
                "weigh them all."
            )

    def _filters(self) -> tuple[StateSpace, ...]:
        return tuple(own for own in (self.weight, self.target) if own is not None)

    def _drawn(self, plant: Plant, samples: int, step: bool) -> Drawn:
        return Drawn(model=self.target)

    def _shaped(self, plant: Plant) -> Plant:
        """The plant whose w and z are this term's."""
        outputs, inputs, _ = self._channels(plant)
        return shape_error(subplant(plant, outputs, inputs), self.target, self._weight(plant))

    def _system(self, loop: ClosedLoop) -> AffineSystem:
        return super()._system(loop).shaped(self.target, self._weight(loop.plant))

    def _weight(self, plant: Plant) -> StateSpace | None:
        """A scalar one serves each output."""
        if self.weight is None or self.weight.D.shape != (1, 1):
            return self.weight
        return replicate(self.weight, len(self._channels(plant).outputs))

    def _norm(self, part: StateSpace, plant: Plant) -> Peak:
        """Of its `part_of` a loop. An H2 norm has the angle 0."""
        return peak_of(part) if self._is_hinf else Peak(h2_of(for_h2(part, plant)), np.zeros(()))

    def _over(self, loop: ClosedLoop, scale: Float[Array, ""]) -> ConvexFunction:
        system, is_limit = self._system(loop), self._role is Role.LIMIT
        if self._is_hinf:
            return PeakGain(system, scale, is_limit, may_vanish=not is_limit)
        return TransientNorm(h2_samples(system), scale, is_limit)


@compiled
def part_of(term: Norm, loop: StateSpace) -> StateSpace:
    """The system that a term measures in a closed loop. Both count time in samples."""
    none = np.zeros((loop.order, 0)), np.zeros((len(loop.D), 0))
    plant = plant_of(loop.A, none[0], loop.B, loop.C, none[1], loop.D)
    return disturbance_path(term._shaped(plant))


def norm_of(term: Norm, loop: StateSpace, plant: Plant) -> Float[Array, ""]:
    return term._norm(part_of(term, loop), plant).gain


class NormCost(Norm):
    factor: Number
    _role = Role.COST
    _argument: ClassVar[str] = "costs"

    def __init__(
        self,
        factor: Any = 1.0,
        *,
        outputs: Any = None,
        inputs: Any = None,
        weight: Any = None,
        target: Any = None,
    ) -> None:
        self.factor = as_scalar(as_size(factor, "factor"), "factor")
        self._read(outputs, inputs, weight, target)

    def _factor(self) -> Number:
        return self.factor

    def _in_image(self, rate: Number) -> Term:
        return with_fields(super()._in_image(rate), factor=on_host(self.factor) * self._unit(rate))

    def _function(self, loop: ClosedLoop) -> ConvexFunction:
        return self._over(loop, jnp.ones(()))


class NormBound(Norm):
    bound: Number
    _role = Role.LIMIT

    def __init__(
        self,
        bound: Any,
        *,
        outputs: Any = None,
        inputs: Any = None,
        weight: Any = None,
        target: Any = None,
    ) -> None:
        self.bound = as_scalar(bound, "bound")
        if is_concrete(self.bound) and float(self.bound) <= 0:
            raise ValueError(f"bound is {bound}. Pass a positive number.")
        self._read(outputs, inputs, weight, target)

    def _function(self, loop: ClosedLoop) -> ConvexFunction:
        return self._over(loop, or_one(self.bound))

    def _in_image(self, rate: Number) -> Term:
        return with_fields(super()._in_image(rate), bound=on_host(self.bound) / self._unit(rate))

    def _sampled(self, dt: float) -> Term:
        """A unit pulse has the area dt, so a sampled H2 norm is about √dt times the continuous."""
        factor = 1.0 if self._is_hinf else dt**0.5
        return with_fields(super()._sampled(dt), bound=on_host(self.bound) * factor)

    def _valid(self) -> Bool[Array, ""]:
        return super()._valid() & (self.bound > 0)


@with_entry_points
class H2Cost(NormCost):
    """`factor` times the H2 norm of weight·(T[outputs, inputs] − target), for `design(costs=...)`.

    `weight` filters the chosen outputs, and `target` has the shape of the chosen channels.
    """

    _is_hinf: ClassVar[bool] = False
    __init__ = NormCost.__init__


@with_entry_points
class HinfCost(NormCost):
    """`factor` times the H∞ norm of weight·(T[outputs, inputs] − target). See `H2Cost`."""

    _is_hinf: ClassVar[bool] = True
    __init__ = NormCost.__init__


@with_entry_points
class H2Bound(NormBound):
    """The H2 norm of weight·(T[outputs, inputs] − target) is at most `bound`. See `H2Cost`."""

    _is_hinf: ClassVar[bool] = False
    __init__ = NormBound.__init__


@with_entry_points
class HinfBound(NormBound):
    """The H∞ norm of weight·(T[outputs, inputs] − target) is at most `bound`. See `H2Cost`."""

    _is_hinf: ClassVar[bool] = True
    __init__ = NormBound.__init__
