"""The costs that `h2` and `hinf` state: two norms of one error, weight·(T − target).

Riccati equations give the optimum of each, and the SPA's coordinates express the first.
"""

from typing import ClassVar

import jax.numpy as jnp

from .._parameterization.affine import AffineSystem
from .._riccati.level_search import Weights
from .._tracing.control import Number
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


class ErrorHinf(ErrorNorm):
    _role = Role.COST
    _is_hinf: ClassVar[bool] = True
    __init__ = ErrorNorm.__init__

    @property
    def _weights(self) -> Weights:
        return Weights(None, self.factor)

    def _function(self, loop: ClosedLoop) -> ConvexFunction:
        return (ActiveSetPeakGain if loop.coarse else PeakGain)(loop.error(), jnp.ones(()), False)


def norm_costs(h2: Number, hinf: Number | None) -> tuple[Term, ...]:
    """h2·‖E‖₂ + hinf·‖E‖∞. The first stays at zero too, so that all values share their programs."""
    return (ErrorH2(h2),) if hinf is None else (ErrorH2(h2), ErrorHinf(hinf))
