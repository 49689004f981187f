"""A first stabilizing gain: the discounted LQR gain of a problem with enough weight to be regular.

    minimize  Σ (1 − d)²ᵏ·(‖Cx + Du‖² + xᵀWx + ε²·uᵀRu)

The discount d keeps the cost of slow modes that no input reaches from swamping the others.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import lapack
from .._linalg.riccati import Riccati, correction
from .._linalg.safe import or_one, safe_norm
from .._linalg.tolerances import least_share, ridge_share
from .._systems.statespace import StateSpace
from .._tracing.control import Flag, Number
from .._tracing.programs import compiled

# Of a weight that matters beside the problem's own.
_SHARE = 1e-2


class AddedWeight(NamedTuple):
    """A policy iteration that stops early keeps a remnant of its start, so this matters to it."""

    # Whether W weights the measurements, and not every state. That leaves the states of weights
    # alone, in any realization, but does not remove the zeros that the measurements share.
    on_sensors: Flag = np.False_
    # ε: a lasting weight on each input, relative to its effect, that holds the gain down.
    on_inputs: Number = np.float64(0)
    # A discount can overlook a very slow unstable mode.
    is_discounted: Flag = np.True_


@compiled
def stabilizing_gain(
    path: StateSpace, sensors: Float[Array, "sensors n"], added: AddedWeight
) -> tuple[Float[Array, "p n"], Float[Array, " p"]]:
    """The gain, which the caller must test, and the lasting weight on each input."""
    posed = Riccati(path.A, path.B, path.C.T @ path.C, path.D.T @ path.D, path.C.T @ path.D)
    units, identity = posed.balancing_units(), jnp.eye(path.order)
    A, B, Q, R, S = posed = posed.in_units(units)
    # This only keeps a matrix invertible. More would disturb a weight's integrator.
    tiny, weight = least_share(), posed.state_weight()
    effect = or_one(jnp.diag(R) + weight * jnp.sum(B**2, axis=0))
    sensed = _in_units_of_response(A, B / jnp.sqrt(effect)[None, :], units.outputs(sensors))
    W = jnp.where(added.on_sensors, sensed.T @ sensed + tiny * weight * identity, weight * identity)
    R += (tiny + added.on_inputs**2) * jnp.diag(effect)
    fastest = jnp.minimum(jnp.max(jnp.abs(A - identity)), 1)
    factor = 1 - jnp.where(added.is_discounted, ridge_share() * fastest, 0)
    equation = Riccati(factor * A, factor * B, Q + _SHARE * W, R, S)
    first = W + tiny**0.5 * weight * identity
    gain = equation.gain(first + correction(equation, first))
    return units.inverse().outputs(gain), added.on_inputs * jnp.sqrt(effect)


def _in_units_of_response(A: Array, B: Array, sensors: Array) -> Array:
    """Each sensor divided by its response to the inputs, at about the fastest rate of A."""
    rates = A - jnp.eye(len(A))
    beyond_every_mode = 2 * or_one(jnp.max(jnp.sum(jnp.abs(rates), axis=1)))
    moved = lapack.solve(beyond_every_mode * jnp.eye(len(A)) - rates, B)
    response = safe_norm(sensors @ moved, axis=1)
    responds = response > least_share() * safe_norm(sensors, axis=1) * safe_norm(moved)
    return jnp.where(responds[:, None], sensors / or_one(response)[:, None], 0)
