"""The central (minimum-entropy) H∞ controller for a feasible level γ, with its derivative.

It is the saddle point of the game  min over u, max over w, of ‖z‖² − γ²‖w‖².  In output feedback a
second, transposed game estimates the full-information input. At 1/γ = 0 it is LQG.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import lapack
from .._linalg.factors import triangular_factor
from .._linalg.safe import safe_norm
from .._linalg.scaling import Coordinates, balancing_units
from .._linalg.stein import solve_symmetric_stein
from .._systems.bilinear import state_feedthrough
from .._systems.connect import dual, gain_at_infinity, sensors
from .._systems.plant import Plant, plant_of
from .._systems.plant_image import has_fixed_feedthrough
from .._systems.statespace import StateSpace, static_gain, system_of
from .._tracing.control import Number
from .._tracing.derivatives import Solved, constant, with_derivative, with_implicit_derivative
from .game import Level, fixed_feedthrough
from .lqg import Lqg
from .regulator import Regulator

# Past this, γ is within about 1% of a level at which w wins in one step. Short of it the plant's
# own states serve better, since they keep the digits of slow modes.
_WIDE_SPREAD = 10.0


class Central(NamedTuple):
    controller: StateSpace
    # Grows steeply as γ nears its optimum.
    entropy: Float[Array, ""]


def central(plant: Plant, lqg: Lqg, level: Level) -> Central:
    """`plant` is penalized already. The derivative is in it and in 1/γ."""
    inverse_gamma = level.inverse_gamma
    game = _saddle(plant, inverse_gamma, lqg.control, level.control, sees_w=plant.Dyw is not None)
    if lqg.filter is None or level.estimation is None:
        if plant._image is not None:
            return _on_continuous_state(plant, game, inverse_gamma)
        return Central(static_gain(game.gain), game.entropy)

    # The output estimation problem, in which w is the worst case plus a remainder.
    Cy, Dyw, _ = sensors(plant)
    A, Cy = plant.A + plant.Bw @ game.worst, Cy + Dyw @ game.worst
    directions, spread = lqg.control.directions, game.spread
    input_cost = jnp.where(lqg.control.idle[:, None], 0, game.root @ lapack.inverse(directions))
    gain = game.gain + game.feedforward @ game.worst
    Dzw = -(input_cost @ game.feedforward @ spread).T
    estimation = plant_of(
        A.T, Cy.T, -(input_cost @ gain).T, (plant.Bw @ spread).T, (Dyw @ spread).T, Dzw
    )
    estimate = _saddle(estimation, inverse_gamma, lqg.filter, level.estimation, sees_w=True)
    L, D = -estimate.gain.T, directions @ lapack.solve_upper(game.root, estimate.feedforward.T)
    if has_fixed_feedthrough(plant):
        # Every other D has the same level, if the observer takes in what it adds to u.
        coupling = estimate.worst.T @ input_cost
        observer = system_of(A - coupling @ gain, plant.B + coupling, Cy)
        L -= coupling @ D
        D = innovation_gain(observer, gain, L, gain_at_infinity(plant))
        L += coupling @ D
    C = gain - D @ Cy
    controller = system_of(A + plant.B @ C - L @ Cy, L + plant.B @ D, C, D)
    return Central(controller, game.entropy + estimate.entropy)


def innovation_gain(
    model: StateSpace,
    gain: Float[Array, "p n"],
    L: Float[Array, "n sensors"],
    wanted: Float[Array, "p sensors"],
) -> Float[Array, "p sensors"]:
    """The D with which u = gain·x̂ + D·e is `wanted`·y at z = −1, for an observer of this model."""
    A, B, Cy = model.A, model.B, model.C
    estimate = -state_feedthrough(A + B @ wanted @ Cy, L + B @ wanted)
    return wanted + (wanted @ Cy - gain) @ estimate


def _on_continuous_state(plant: Plant, game: "_Saddle", inverse_gamma: Number) -> Central:
    """The gain on x = ξ + Dyw·w that gives the saddle point's input against the worst w."""
    (_, Dyw, Dyu), (n, p) = sensors(plant), plant.B.shape
    on_image = game.gain + game.feedforward @ game.worst
    gain = lapack.solve((jnp.eye(n) + Dyw @ game.worst).T, on_image.T).T
    # The optimum is where the continuous gain is infinite, or γ is down to the feedthrough.
    direct = inverse_gamma * fixed_feedthrough(plant)
    slack = lapack.cholesky(jnp.eye(direct.shape[1]) - direct.T @ direct)
    growth = jnp.log(safe_norm(lapack.inverse(jnp.eye(p) + gain @ Dyu)))
    return Central(static_gain(gain), game.entropy + growth - 2 * jnp.sum(jnp.log(jnp.diag(slack))))


def h2_gain(plant: Plant, lqg: Lqg) -> Float[Array, "p n"]:
    """The gain of `lqg`, with its derivative in the penalized plant."""
    return _without_opponent(plant, lqg.control).gain


def kalman_filter(plant: Plant, regulator: Regulator) -> tuple[Array, Array]:
    """The observer's gain, and the lower Cholesky factor of its innovation's covariance.

    Sensors that repeat each other leave that singular. It is completed in the unused directions.
    """
    game = _without_opponent(dual(plant), regulator)
    root = triangular_factor(game.root @ lapack.inverse(regulator.directions))
    return -game.gain.T, root.T


class _Saddle(NamedTuple):
    """u = gain·x + feedforward·w holds ‖z‖² − γ²‖w‖² down against the worst w = worst·x."""

    gain: Float[Array, "p n"]
    feedforward: Float[Array, "p q"]
    worst: Float[Array, "q n"]
    # Departing from that law by v along the regulator's directions costs ‖root·v‖².
    root: Float[Array, "p p"]
    # Departing from the worst w by spread·v loses γ²‖v‖².
    spread: Float[Array, "q q"]
    entropy: Float[Array, ""]


class _Game(NamedTuple):
    plant: Plant
    inverse_gamma: Float[Array, ""]
    regulator: Regulator
    factor: Float[Array, "n n"]


def _without_opponent(plant: Plant, regulator: Regulator) -> _Saddle:
    """The H2 gain does not depend on w, so the game is played with none."""
    alone = plant_of(plant.A, plant.B, plant.Bw[:, :0], plant.C, plant.D, plant.Dzw[:, :0])
    return _saddle(alone, jnp.zeros(()), regulator, regulator.factor, sees_w=True)


def _saddle(
    plant: Plant, inverse_gamma: Array, regulator: Regulator, factor: Array, *, sees_w: bool
) -> _Saddle:
    """From the Riccati solution X = factorᵀ·factor."""

    def cost_change(moving: _Game, solved: Solved) -> Array:
        # Both laws are stationary, so X moves as the cost of fixed ones does.
        (plant, inverse_gamma, _, factor), (held, change) = moving, solved
        laws = _laws(held, change, sees_w)
        gain = laws.gain + laws.feedforward @ laws.worst
        closed, fixed = (P.A + P.B @ gain + P.Bw @ laws.worst for P in (plant, held.plant))
        z = jnp.vstack([plant.C + plant.D @ gain + plant.Dzw @ laws.worst, factor @ closed])
        w = laws.worst / jnp.where(inverse_gamma > 0, inverse_gamma, 1)
        T, undo = _principal_axes(*constant((held, laws)))
        z, w, closed = z @ T, w @ T, closed @ T
        moved = solve_symmetric_stein(
            undo @ fixed @ T, z.T @ z - w.T @ w + closed.T @ change @ closed
        )
        return undo.T @ moved @ undo

    def moving_laws(game: _Game, _: None) -> _Saddle:
        change = with_implicit_derivative(jnp.zeros(game.factor.shape), cost_change, game)
        return _laws(game, change, sees_w)

    game = _Game(plant, inverse_gamma, regulator, factor)
    laws = _laws(constant(game), None, sees_w)
    return with_derivative(laws, moving_laws, game, again=moving_laws)


def _principal_axes(game: _Game, laws: _Saddle) -> Coordinates:
    """For the equation of X's derivative.

    Near the optimal γ, X and the worst w may grow without bound in one direction. Unless that is a
    state of its own, its rounding swamps the others.
    """
    P, identity = game.plant, jnp.eye(len(game.factor))
    if not P.Bw.size:
        return Coordinates(identity, identity)
    units = balancing_units(P.A - identity, jnp.hstack([P.B, P.Bw]), P.C)
    Vt = lapack.svd(units.outputs(game.factor))[2]
    return units.along(jnp.where(safe_norm(laws.spread) > _WIDE_SPREAD, Vt, identity))


def _laws(game: _Game, change: Array | None, sees_w: bool) -> _Saddle:
    """`change` is zero, and carries the derivative of X."""
    plant, inverse_gamma, regulator, factor = game
    A, B, Bw, C, D, Dzw = plant.A, plant.B, plant.Bw, plant.C, plant.D, plant.Dzw
    p, q = B.shape[1], Bw.shape[1]
    # One step's cost, as a quadratic form in (v, w, x) for u = gain·x + active·v.
    ahead = jnp.hstack([B @ regulator.active, Bw, A + B @ regulator.gain])
    direct = jnp.hstack([D @ regulator.active, Dzw, C + D @ regulator.gain])
    now = jnp.vstack([direct, factor @ ahead])
    form = now[:, : p + q].T @ now
    if change is not None:
        form += ahead[:, : p + q].T @ change @ ahead

    root = lapack.cholesky(form[:p, :p] + jnp.diag(regulator.idle.astype(float)))
    undo = lapack.solve_upper(root, jnp.eye(p))
    avoidable = undo.T @ form[:p, p:]
    law = -regulator.active @ undo @ avoidable
    gain, feedforward = regulator.gain + law[:, q:], law[:, :q]
    growth = inverse_gamma**2 * (form[p:, p:] - avoidable[:, :q].T @ avoidable)
    slack = lapack.cholesky(jnp.eye(q) - growth[:, :q])
    spread = lapack.solve_upper(slack, jnp.eye(q))
    worst = spread @ spread.T @ growth[:, q:]
    if not sees_w:
        gain, feedforward = gain + feedforward @ worst, jnp.zeros((p, q))
        slack = lapack.cholesky(jnp.eye(q) - inverse_gamma**2 * form[p:, p : p + q])
    return _Saddle(gain, feedforward, worst, root, spread, -2 * jnp.sum(jnp.log(jnp.diag(slack))))
