"""Terms that are the H2 or H∞ norm of weight·(T[outputs, inputs] − target)."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.safe import or_one
from .._parameterization.affine import AffineSystem
from .._riccati.level_search import Weights
from .._systems.arguments import as_scalar
from .._systems.plant import Plant
from .._systems.statespace import StateSpace, in_samples, with_fields
from .._tracing.control import Number
from .._tracing.known import is_concrete
from .._tracing.settings import with_entry_points
from .active_set import ActiveSetPeakGain
from .functions import ConvexFunction
from .peak import PeakGain
from .term import ClosedLoop, Drawn, Role, Term, as_indices
from .time_functions import TransientNorm
from .time_samples import time_samples


class Norm(Term):
    weight: StateSpace | None
    target: StateSpace | None

    def _system(self, loop: ClosedLoop) -> AffineSystem:
        return loop.channels(self._channels(loop.plant)).shaped(self.target, self.weight)

    def _in_samples(self, dt: float) -> Term:
        return with_fields(self, weight=in_samples(self.weight), target=in_samples(self.target))


class NormCost(Norm):
    """With no channels, weight or target of its own, it measures the problem's error."""

    factor: Number

    def __init__(
        self,
        factor: Number,
        *,
        outputs: Any = None,
        inputs: Any = None,
        weight: StateSpace | None = None,
        target: StateSpace | None = None,
    ) -> None:
        self.factor, self.weight, self.target = factor, weight, target
        self.outputs, self.inputs = as_indices(outputs, "outputs"), as_indices(inputs, "inputs")

    @property
    def _is_of_error(self) -> bool:
        return all(own is None for own in (self.outputs, self.inputs, self.weight, self.target))

    def _factor(self) -> Number:
        return self.factor


class H2Cost(NormCost):
    __init__ = NormCost.__init__

    @property
    def _role(self) -> Role:  # pyright: ignore[reportIncompatibleVariableOverride]
        return Role.CLOSED_FORM if self._is_of_error else Role.COST

    @property
    def _weights(self) -> Weights | None:
        return Weights(self.factor, None) if self._is_of_error else None

    def _function(self, loop: ClosedLoop) -> ConvexFunction:
        return TransientNorm(time_samples(self._system(loop), 1, step=False))


class HinfCost(NormCost):
    _role = Role.COST
    __init__ = NormCost.__init__

    @property
    def _weights(self) -> Weights | None:
        return Weights(None, self.factor) if self._is_of_error else None

    def _function(self, loop: ClosedLoop) -> ConvexFunction:
        system = loop.error() if self._is_of_error else self._system(loop)
        return (ActiveSetPeakGain if loop.coarse else PeakGain)(system, jnp.ones(()), False)


@with_entry_points
class HinfBound(Norm):
    """The H∞ norm of the chosen channels is at most `bound`."""

    bound: Float[Array, ""]
    _role = Role.LIMIT

    def __init__(self, bound: Any, *, outputs: Any = None, inputs: Any = None) -> None:
        self.bound, self.weight, self.target = as_scalar(bound, "bound"), None, None
        if is_concrete(self.bound) and float(self.bound) <= 0:
            raise ValueError(f"bound is {bound}. Pass a positive number.")
        self.outputs, self.inputs = as_indices(outputs, "outputs"), as_indices(inputs, "inputs")

    def _function(self, loop: ClosedLoop) -> ConvexFunction:
        return PeakGain(self._system(loop), or_one(self.bound), True)

    def _drawn(self, plant: Plant, samples: int, step: bool) -> Drawn:
        return Drawn(peak=self.bound)

    def _valid(self) -> Bool[Array, ""]:
        return self.bound > 0
