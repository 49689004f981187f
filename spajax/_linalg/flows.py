"""Two ways to step ẋ = Ax + Bu through time: exactly, and by the trapezoidal rule."""

import jax.numpy as jnp
from jax.scipy.linalg import expm
from jaxtyping import Array, Float

from .._tracing.control import Number
from .._tracing.derivatives import constant
from .._tracing.programs import compiled
from . import lapack
from .scaling import balancing_units, paths


@compiled
def held(A: Float[Array, "n n"], B: Float[Array, "n p"], dt: Number) -> tuple[Array, Array]:
    """[[Ad, Bd], [0, I]] = exp([[A, B], [0, 0]]·dt), for an input that is held.

    The exponential is accurate only beside its largest entry, so it is taken in even units.
    """
    n, p = B.shape
    flow = dt * jnp.pad(jnp.hstack([A, B]), ((0, p), (0, 0)))
    units = balancing_units(flow)
    step = units.inverse().dynamics(expm(units.dynamics(flow), max_squarings=64))
    step = _with_structural_zeros(step, flow)
    return step[:n, :n], step[:n, n:]


@compiled
def cayley(A: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
    """(I − A)⁻¹(I + A), and (I − A)⁻¹."""
    identity, units = jnp.eye(len(A)), balancing_units(A)
    inverse = units.inverse().dynamics(lapack.inverse(identity - units.dynamics(A)))
    inverse = _with_structural_zeros(inverse, A)
    # Adding the change to the identity keeps the digits of slow poles.
    return identity + 2 * inverse @ A, inverse


def _with_structural_zeros(result: Float[Array, "n n"], A: Float[Array, "n n"]) -> Array:
    """A function of A is zero where no path joins two states, though its derivative need not be.

    Pivoting leaves rounding there, which later balancing would magnify.
    """
    return result - constant(jnp.where(paths(A != 0), 0, result))
