"""The costs that `h2` and `hinf` state: two norms of one error, weight·(T − target).

Riccati equations give the optimum of each, and the SPA's coordinates express the first.
"""

from typing import ClassVar

import jax.numpy as jnp

from .._parameterization.affine import AffineSystem
from .._riccati.level_search import Weights
from .._systems.arguments import on_host
from .._systems.bilinear import h2_unit
from .._tracing.control import Number
from .._tracing.known import is_concrete
from .active_set import ActiveSetPeakGain
from .functions import ConvexFunction
from .peak import PeakGain
from .term import ClosedLoop, Role, Term


class ErrorNorm(Term):
    factor: Number

    def __init__(self, factor: Number) -> None:
        self.factor, self.outputs, self.inputs = factor, None, None

    def _system(self, loop: ClosedLoop) -> AffineSystem:
        return loop.error()

    def _factor(self) -> Number:
        return self.factor


class ErrorH2(ErrorNorm):
    _role = Role.CLOSED_FORM
    _is_hinf: ClassVar[bool] = False
    __init__ = ErrorNorm.__init__

    @property
    def _weights(self) -> Weights:
        return Weights(self.factor, None)

    def _in_image(self, rate: Number) -> Term:
        """A factor that is known to be zero must stay known."""
        return self if is_zero(self.factor) else ErrorH2(on_host(self.factor) * h2_unit(rate))


class ErrorHinf(ErrorNorm):
    _role = Role.COST
    _is_hinf: ClassVar[bool] = True
    __init__ = ErrorNorm.__init__

    @property
    def _weights(self) -> Weights:
        return Weights(None, self.factor)

    def _function(self, loop: ClosedLoop) -> ConvexFunction:
        return (ActiveSetPeakGain if loop.coarse else PeakGain)(loop.error(), jnp.ones(()), False)


def is_zero(weight: Number | None) -> bool:
    """Whether a weight is known to be zero."""
    return weight is None or (is_concrete(weight) and float(weight) == 0)


def norm_costs(h2: Number, hinf: Number | None) -> tuple[Term, ...]:
    """h2·‖E‖₂ + hinf·‖E‖∞. The first stays at zero too, so that all values share their programs."""
    return (ErrorH2(h2),) if hinf is None else (ErrorH2(h2), ErrorHinf(hinf))
