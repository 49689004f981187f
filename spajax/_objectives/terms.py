"""What the solver asks of each convex piece of a problem."""

import abc
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from .._response.loop import Coefficients


class Reading(NamedTuple):
    """One entry for a cost, or one for each inequality, which holds where it is at most zero."""

    # A smooth convex function above the sampled one.
    smooth: Float[Array, " entries"]
    # The value here of a plane with the slope of `smooth` that lies below the true function.
    tangent: Float[Array, " entries"]
    sampled: Float[Array, " entries"]
    # The share of the others that is only a bound on a response's tail.
    tail: Float[Array, " entries"]


class Term(eqx.Module):
    @abc.abstractmethod
    def read(self, H: Coefficients, smoothing: Float[Array, ""], curved: bool) -> Reading:
        """`smoothing` is relative. `curved` asks for correct second derivatives, at a price."""

    @property
    def unit(self) -> Float[Array, ""] | float:
        """What a reading of 1 is in the user's units."""
        return 1.0
