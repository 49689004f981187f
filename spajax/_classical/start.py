"""A first stabilizing gain, from a problem with enough added weight to be regular."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import lapack
from .._linalg.riccati import Riccati, correction
from .._linalg.safe import or_one, safe_norm
from .._linalg.scaling import Units
from .._linalg.stein import is_stable
from .._linalg.tolerances import least_share
from .._systems.statespace import StateSpace
from .._tracing.control import Count, Flag, Number, numbers, repeat, staged, when, zeros
from .._tracing.programs import compiled

# (Share of the added weight, discount) for each try. The discount keeps the cost of slow modes
# that no input reaches from swamping the others.
_TRIES = ((1e-2, 1e-7), (1e-8, 0.0), (1.0, 0.0), (1e-2, 1e-4))


class Approach(NamedTuple):
    """A regularized design keeps a remnant of its start, so the kind of start matters to it."""

    # Weighs the measurements, not every state. That leaves the states of weights alone, in any
    # realization, but does not remove the zeros that the measurements share.
    through_sensors: Flag
    # A lasting weight on each input, relative to its effect, that holds the gain down.
    bluntness: Number


class _Regular(NamedTuple):
    """The problem in balanced units, with enough weight on the inputs to be regular."""

    equation: Riccati
    units: Units
    # A weight on every state, and what it charges for each input.
    everywhere: Float[Array, "n n"]
    effect: Float[Array, " p"]
    # The weight on each input that the approach's bluntness stands for.
    ridge: Float[Array, " p"]


class _Try(NamedTuple):
    number: Count
    gain: Float[Array, "p n"]
    stable: Flag


@staged
def stabilizing_gain(
    path: StateSpace, sensors: Float[Array, "sensors n"], approach: Approach
) -> tuple[Float[Array, "p n"], Float[Array, " p"]]:
    """The gain, and the weight on each input that the approach's bluntness stands for."""
    problem = _regular(path, approach.bluntness)
    added = when(
        approach.through_sensors, lambda: _sensor_weight(problem, sensors), problem.everywhere
    )

    def attempt(last: _Try) -> _Try:
        gain, closed = _gain(problem, added, *numbers().array(_TRIES)[last.number])
        return _Try(last.number + 1, gain, is_stable(closed))

    first = _Try(np.int_(0), zeros(path.B.shape[::-1]), np.False_)
    found = repeat(lambda last: (last.number < len(_TRIES)) & ~last.stable, attempt, first)
    return found.gain, problem.ridge


def _trace() -> float:
    """A weight that only keeps a matrix invertible. More would disturb a weight's integrator."""
    return least_share()


@compiled
def _regular(path: StateSpace, bluntness: Array) -> _Regular:
    posed = Riccati(path.A, path.B, path.C.T @ path.C, path.D.T @ path.D, path.C.T @ path.D)
    units = posed.balancing_units()
    posed = posed.in_units(units)
    weight = posed.state_weight()
    effect = or_one(jnp.diag(posed.R) + weight * jnp.sum(posed.B**2, axis=0))
    equation = posed._replace(R=posed.R + (_trace() + bluntness**2) * jnp.diag(effect))
    everywhere = weight * jnp.eye(path.order)
    return _Regular(equation, units, everywhere, effect, bluntness * jnp.sqrt(effect))


@compiled
def _sensor_weight(problem: _Regular, sensors: Array) -> Array:
    A, B = problem.equation.A, problem.equation.B / jnp.sqrt(problem.effect)[None, :]
    sensed = _in_units_of_response(A, B, problem.units.outputs(sensors))
    return sensed.T @ sensed + _trace() * problem.everywhere


@compiled
def _gain(problem: _Regular, added: Array, share: Array, discount: Array) -> tuple[Array, Array]:
    """The gain in the plant's own units, and the loop that it closes."""
    A, B, Q, R, S = problem.equation
    equation = Riccati((1 - discount) * A, (1 - discount) * B, Q + share * added, R, S)
    first = added + _trace() ** 0.5 * problem.everywhere
    gain = equation.gain(first + correction(equation, first))
    return problem.units.inverse().outputs(gain), A + B @ gain


def _in_units_of_response(A: Array, B: Array, sensors: Array) -> Array:
    """Each sensor divided by its response to the inputs, at about the pace of A."""
    rates = A - jnp.eye(len(A))
    beyond_every_mode = 2 * or_one(jnp.max(jnp.sum(jnp.abs(rates), axis=1)))
    moved = lapack.solve(beyond_every_mode * jnp.eye(len(A)) - rates, B)
    response = safe_norm(sensors @ moved, axis=1)
    responds = response > _trace() * safe_norm(sensors, axis=1) * safe_norm(moved)
    return jnp.where(responds[:, None], sensors / or_one(response)[:, None], 0)
