"""The central controller of a feasible level, with its implicit derivative."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import lapack
from .._linalg.factors import triangular_factor
from .._linalg.stein import solve_stein
from .._systems.connect import dual, sensors
from .._systems.plant import Plant, plant_of
from .._systems.statespace import StateSpace, static_gain, system_of
from .._tracing.derivatives import Solved, constant, with_derivative, with_implicit_derivative
from .levels import Level
from .problem import Regulated
from .regulator import Regulator


class Central(NamedTuple):
    controller: StateSpace
    # Grows steeply as γ nears its optimum.
    entropy: Float[Array, ""]


def central(plant: Plant, start: Regulated, level: Level) -> Central:
    """`plant` is penalized already. The derivative is in it and in the level's tightness."""
    tightness = level.tightness
    game = _saddle(plant, tightness, start.control, level.control, sees_w=plant.Cy is not None)
    if start.filter is None or level.estimation is None:
        return Central(static_gain(game.gain), game.entropy)

    # What remains is to estimate the full-information input, in a world where w is the worst
    # case plus a remainder. That is the same game, transposed.
    Cy, Dyw, _ = sensors(plant)
    A, Cy = plant.A + plant.Bw @ game.worst, Cy + Dyw @ game.worst
    directions, spread = start.control.directions, game.spread
    price = jnp.where(start.control.idle[:, None], 0, game.root @ lapack.inverse(directions))
    gain = game.gain + game.feedforward @ game.worst
    Dzw = -(price @ game.feedforward @ spread).T
    turned = plant_of(A.T, Cy.T, -(price @ gain).T, (plant.Bw @ spread).T, (Dyw @ spread).T, Dzw)
    estimate = _saddle(turned, tightness, start.filter, level.estimation, sees_w=True)
    L, D = -estimate.gain.T, directions @ lapack.solve_upper(game.root, estimate.feedforward.T)
    C = gain - D @ Cy
    controller = system_of(A + plant.B @ C - L @ Cy, L + plant.B @ D, C, D)
    return Central(controller, game.entropy + estimate.entropy)


def h2_gain(plant: Plant, start: Regulated) -> Float[Array, "p n"]:
    """The gain of `start`, with its derivative in the penalized plant."""
    return _saddle(plant, jnp.zeros(()), start.control, start.control.factor, sees_w=False).gain


def kalman_filter(plant: Plant, start: Regulator) -> tuple[Array, Array]:
    """The observer's gain, and the lower Cholesky factor of its innovation's covariance.

    Sensors that repeat each other leave that singular. It is completed in the unused directions.
    """
    game = _saddle(dual(plant), jnp.zeros(()), start, start.factor, sees_w=False)
    root = triangular_factor(game.root @ lapack.inverse(start.directions))
    return -game.gain.T, root.T


class _Saddle(NamedTuple):
    """u = gain·x + feedforward·w holds ‖z‖² − γ²‖w‖² down against the worst w = worst·x."""

    gain: Float[Array, "p n"]
    feedforward: Float[Array, "p q"]
    worst: Float[Array, "q n"]
    # Straying from that law by v along the regulator's directions costs ‖root·v‖².
    root: Float[Array, "p p"]
    # Straying from the worst w by spread·v loses γ²‖v‖².
    spread: Float[Array, "q q"]
    entropy: Float[Array, ""]


class _Game(NamedTuple):
    plant: Plant
    tightness: Float[Array, ""]
    start: Regulator
    factor: Float[Array, "n n"]


def _saddle(
    plant: Plant, tightness: Array, start: Regulator, factor: Array, *, sees_w: bool
) -> _Saddle:
    """From the Riccati solution X = factorᵀ·factor."""

    def cost_change(moving: _Game, solved: Solved) -> Array:
        # Both laws are stationary, so X moves as the cost of fixed ones does.
        (plant, tightness, _, factor), (held, change) = moving, solved
        laws = _laws(held, change, sees_w)
        gain = laws.gain + laws.feedforward @ laws.worst
        closed, fixed = (P.A + P.B @ gain + P.Bw @ laws.worst for P in (plant, held.plant))
        z = jnp.vstack([plant.C + plant.D @ gain + plant.Dzw @ laws.worst, factor @ closed])
        w = laws.worst / jnp.where(tightness > 0, tightness, 1)
        return solve_stein(fixed.T, fixed, z.T @ z - w.T @ w + closed.T @ change @ closed)

    def moving_laws(game: _Game, _: None) -> _Saddle:
        change = with_implicit_derivative(jnp.zeros(game.factor.shape), cost_change, game)
        return _laws(game, change, sees_w)

    game = _Game(plant, tightness, start, factor)
    laws = _laws(constant(game), None, sees_w)
    return with_derivative(laws, moving_laws, game, again=moving_laws)


def _laws(game: _Game, change: Array | None, sees_w: bool) -> _Saddle:
    """`change` is zero, and carries the derivative of X."""
    plant, tightness, start, factor = game
    A, B, Bw, C, D, Dzw = plant.A, plant.B, plant.Bw, plant.C, plant.D, plant.Dzw
    p, q = B.shape[1], Bw.shape[1]
    # One step's cost, as a quadratic form in (v, w, x) for u = gain·x + active·v.
    ahead = jnp.hstack([B @ start.active, Bw, A + B @ start.gain])
    now = jnp.vstack([jnp.hstack([D @ start.active, Dzw, C + D @ start.gain]), factor @ ahead])
    form = now[:, : p + q].T @ now
    if change is not None:
        form += ahead[:, : p + q].T @ change @ ahead

    root = lapack.cholesky(form[:p, :p] + jnp.diag(start.idle.astype(float)))
    undo = lapack.solve_upper(root, jnp.eye(p))
    avoidable = undo.T @ form[:p, p:]
    law = -start.active @ undo @ avoidable
    gain, feedforward = start.gain + law[:, q:], law[:, :q]
    exposure = tightness**2 * (form[p:, p:] - avoidable[:, :q].T @ avoidable)
    slack = lapack.cholesky(jnp.eye(q) - exposure[:, :q])
    spread = lapack.solve_upper(slack, jnp.eye(q))
    worst = spread @ spread.T @ exposure[:, q:]
    if not sees_w:
        gain, feedforward = gain + feedforward @ worst, jnp.zeros((p, q))
        slack = lapack.cholesky(jnp.eye(q) - tightness**2 * form[p:, p : p + q])
    return _Saddle(gain, feedforward, worst, root, spread, -2 * jnp.sum(jnp.log(jnp.diag(slack))))
