"""The Riccati controllers: the H2 optimum, the H∞ optimum, and the central ones between them.

They are indexed by the tightness 1/γ, which is zero for H2.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, Int

from .._linalg import lapack
from .._linalg.riccati import Riccati, least_squares, regulator, stabilizing_solution
from .._linalg.stein import is_stable
from .._linalg.tracing import epsilon, or_one, safe_sqrt, with_derivative
from .._status import Status, first_failure
from .._systems.connect import sensors
from .._systems.plant import Plant
from .._systems.statespace import StateSpace, static_gain

_MAX_BISECTIONS = 100


class Central(NamedTuple):
    controller: StateSpace
    valid: Bool[Array, ""]
    # Grows steeply as γ nears its optimum.
    entropy: Float[Array, ""]
    # The squared H2 norm, at zero tightness.
    energy: Float[Array, ""]


class CentralFamily(NamedTuple):
    plant: Plant
    # What the control and the filter equation need for a stabilizing solution.
    regularization: tuple[Float[Array, ""], Float[Array, ""]]

    def at(self, tightness: Float[Array, ""]) -> Central:
        plant, dt = self.plant, self.plant.dt
        game = _play(plant, tightness, self.regularization[0], sees_w=plant.Cy is not None)
        if plant.Cy is None:
            return Central(static_gain(game.gain, dt), game.valid, game.entropy, game.energy)

        # What remains is to estimate the full-information input, in a world where w is the worst
        # case plus a remainder. That is the same game, transposed.
        Cy, Dyw, _ = sensors(plant)
        A, Cy = plant.A + plant.Bw @ game.worst, Cy + Dyw @ game.worst
        V = lapack.cholesky(game.curvature)
        spread = lapack.inverse(lapack.cholesky(game.slack))
        gain = game.gain + game.feedforward @ game.worst
        Dzw = -(V @ game.feedforward @ spread).T
        dual = Plant(A.T, Cy.T, -(V @ gain).T, (plant.Bw @ spread).T, (Dyw @ spread).T, Dzw=Dzw)
        estimate = _play(dual, tightness, self.regularization[1], sees_w=True)
        L, D = -estimate.gain.T, lapack.solve(V, estimate.feedforward.T)
        C = gain - D @ Cy
        controller = StateSpace(A + plant.B @ C - L @ Cy, L + plant.B @ D, C, D, dt)
        entropy, energy = game.entropy + estimate.entropy, game.energy + estimate.energy
        return Central(controller, game.valid & estimate.valid, entropy, energy)

    def tightest(self, least_h2: Float[Array, ""]) -> tuple[Array, Array]:
        """A tightness just short of the H∞ optimum, and a lower bound on that optimum."""
        fixed = jax.lax.stop_gradient(self)
        precision = 4 * epsilon() ** 0.4

        def bisect(state: tuple[Any, ...]) -> tuple[Any, ...]:
            count, low, high = state
            gamma = jnp.where(jnp.isinf(high), 16 * low, low * jnp.sqrt(high / low))
            valid = fixed.at(1 / gamma).valid
            return count + 1, jnp.where(valid, low, gamma), jnp.where(valid, gamma, high)

        # ‖T‖₂ ≤ √rank·‖T‖∞.
        low = jax.lax.stop_gradient(least_h2) / min(self.plant.Dzw.shape) ** 0.5
        start = (0, jnp.maximum(low, epsilon()), jnp.inf * or_one(low))
        _, below, above = jax.lax.while_loop(
            lambda s: (s[0] < _MAX_BISECTIONS) & (s[2] > s[1] * (1 + precision)), bisect, start
        )
        # The gain may grow without bound at the optimum itself, and rounding blurs the verdicts
        # near it. So step back, to a level that passes too.
        margin = (2 if self.plant.Cy is None else 20) * precision
        levels = jnp.append(above * (1 + margin * 2.0 ** jnp.arange(6)), above)
        passing = jax.lax.while_loop(
            lambda k: (k < len(levels) - 1) & ~fixed.at(1 / levels[k]).valid, lambda k: k + 1, 0
        )
        tightness = 1 / levels[passing]
        tightness = with_derivative(tightness, _level_step, self, tightness)
        return tightness, jnp.where(below > epsilon(), below, low)


def _level_step(family: CentralFamily, tightness: Array) -> Array:
    """Near the optimum, the entropy's level sets run parallel to it."""
    fixed = jax.lax.stop_gradient(family)
    _, slope = jax.jvp(lambda t: fixed.at(t).entropy, (tightness,), (jnp.ones_like(tightness),))
    return -family.at(tightness).entropy / or_one(slope)


def central_family(plant: Plant) -> tuple[CentralFamily, Int[Array, ""]]:
    fixed = jax.lax.stop_gradient(plant)
    control = regulator(least_squares(fixed.A, fixed.B, fixed.C, fixed.D))
    checks, amount = [(~control.found, Status.NOT_STABILIZABLE)], jnp.zeros(())
    if plant.Cy is not None:
        Cy, Dyw, _ = sensors(fixed)
        kalman = regulator(least_squares(fixed.A.T, Cy.T, fixed.Bw.T, Dyw.T))
        checks.append((~kalman.found, Status.NOT_DETECTABLE))
        amount = kalman.regularization
    return CentralFamily(plant, (control.regularization, amount)), first_failure(*checks)


def least_h2(central: Central) -> Float[Array, ""]:
    return safe_sqrt(central.energy)


class _Game(NamedTuple):
    """u = gain·x + feedforward·w holds ‖z‖² − γ²‖w‖² down against the worst w = worst·x."""

    gain: Array
    feedforward: Array
    worst: Array
    curvature: Array
    slack: Array
    valid: Array
    entropy: Array
    energy: Array


def _play(plant: Plant, tightness: Array, regularization: Array, *, sees_w: bool) -> _Game:
    A, B, Bw, C, D, Dzw = plant.A, plant.B, plant.Bw, plant.C, plant.D, plant.Dzw
    q = Bw.shape[1]
    control = least_squares(A, B, C, D).regularized(regularization)
    scaled, cross = tightness * Dzw, tightness * Dzw.T @ D
    R = jnp.block([[scaled.T @ scaled - jnp.eye(q), cross], [cross.T, control.R]])
    both = Riccati(
        A, jnp.hstack([tightness * Bw, B]), control.Q, R, jnp.hstack([C.T @ scaled, control.S])
    )
    X, saddle, found = stabilizing_solution(both)

    curvature, exposure = control.curvature(X), Bw.T @ X @ Bw + Dzw.T @ Dzw
    worst, gain, feedforward = tightness * saddle[:q], saddle[q:], jnp.zeros((B.shape[1], q))
    if sees_w:
        coupling = B.T @ X @ Bw + D.T @ Dzw
        feedforward = -lapack.solve(curvature, coupling)
        gain, exposure = gain - feedforward @ worst, exposure + coupling.T @ feedforward
    slack = jnp.eye(q) - tightness**2 * exposure
    pivots = jnp.diag(lapack.cholesky(block_diag(slack, curvature)))
    valid = found & jnp.all(pivots > 0) & is_stable(A + B @ gain)
    entropy = -2 * jnp.sum(jnp.log(pivots[:q]))
    return _Game(gain, feedforward, worst, curvature, slack, valid, entropy, jnp.trace(exposure))
