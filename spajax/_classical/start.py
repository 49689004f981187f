"""A first stabilizing gain, from a problem with enough added weight to be regular."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._linalg import lapack
from .._linalg.riccati import Riccati, correction
from .._linalg.stein import is_stable
from .._linalg.tracing import epsilon, or_one, safe_norm
from .._systems.statespace import StateSpace

# (Share of the added weight, discount) for each try. The discount keeps the cost of slow modes
# that no input reaches from swamping the others.
_TRIES = ((1e-2, 1e-7), (1e-8, 0.0), (1.0, 0.0), (1e-2, 1e-4))


def _trace() -> float:
    """A weight that only keeps a matrix invertible. More would disturb a weight's integrator."""
    return epsilon() ** 0.75


class Approach(NamedTuple):
    """A regularized design keeps a remnant of its start, so the kind of start matters to it."""

    # Weighs the measurements, not every state. That leaves the states of weights alone, in any
    # realization, but does not remove the zeros that the measurements share.
    through_sensors: Bool[Array, ""]
    # A lasting weight on each input, relative to its effect, that holds the gain down.
    bluntness: Float[Array, ""]


class _Try(NamedTuple):
    number: Int[Array, ""]
    gain: Float[Array, "p n"]
    stable: Bool[Array, ""]


def stabilizing_gain(
    path: StateSpace, sensors: Float[Array, "sensors n"], approach: Approach
) -> tuple[Float[Array, "p n"], Float[Array, " p"]]:
    """The gain, and the weight on each input that the approach's bluntness stands for."""
    posed = Riccati(path.A, path.B, path.C.T @ path.C, path.D.T @ path.D, path.C.T @ path.D)
    units = posed.balancing_units()
    A, B, Q, R, S = posed = posed.in_units(units)
    everywhere = posed.state_weight() * jnp.eye(len(A))
    effect = or_one(jnp.diag(posed.curvature(everywhere)))
    R += (_trace() + approach.bluntness**2) * jnp.diag(effect)
    sensed = _in_units_of_response(A, B / jnp.sqrt(effect)[None, :], units.outputs(sensors))
    added = jnp.where(
        approach.through_sensors, sensed.T @ sensed + _trace() * everywhere, everywhere
    )

    def attempt(last: _Try) -> _Try:
        share, discount = jnp.array(_TRIES)[last.number]
        equation = Riccati((1 - discount) * A, (1 - discount) * B, Q + share * added, R, S)
        first = added + _trace() ** 0.5 * everywhere
        gain = equation.gain(first + correction(equation, first))
        return _Try(last.number + 1, gain, is_stable(A + B @ gain))

    found = jax.lax.while_loop(
        lambda last: (last.number < len(_TRIES)) & ~last.stable,
        attempt,
        _Try(jnp.array(0), B.T, jnp.array(False)),
    )
    return units.inverse().outputs(found.gain), approach.bluntness * jnp.sqrt(effect)


def _in_units_of_response(A: Array, B: Array, sensors: Array) -> Array:
    """Each sensor divided by its response to the inputs, at about the pace of A."""
    rates = A - jnp.eye(len(A))
    beyond_every_mode = 2 * or_one(jnp.max(jnp.sum(jnp.abs(rates), axis=1)))
    moved = lapack.solve(beyond_every_mode * jnp.eye(len(A)) - rates, B)
    response = safe_norm(sensors @ moved, axis=1)
    responds = response > _trace() * safe_norm(sensors, axis=1) * safe_norm(moved)
    return jnp.where(responds[:, None], sensors / or_one(response)[:, None], 0)
