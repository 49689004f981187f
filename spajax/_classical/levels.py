"""Whether some controller keeps the H∞ norm below a level γ: yes, no, or unknown.

The disturbance plays against the input for a finite time, and the H2 optimum is paid after that.
If it can gain more than γ² times its energy, no stabilizing controller reaches γ. Doubling the time
either finds such a game, or converges to the Riccati solution. Anything else proves nothing.

Levels are given by their tightness 1/γ, which is zero for H2.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._linalg import lapack
from .._linalg.stein import MAX_DOUBLINGS
from .._linalg.tracing import epsilon
from .._systems.connect import control_path, dual
from .._systems.plant import Plant
from .problem import Regulated
from .regulator import Regulator

_MAX_BISECTIONS = 100
# The step by which the level rises until one is feasible.
_LEAP = 16.0


def precision() -> float:
    """The relative width at which bisection stops: far below any `tol`, and above rounding."""
    return 4 * epsilon() ** 0.4


class Level(NamedTuple):
    """Neither verdict holds if the computation failed."""

    feasible: Bool[Array, ""]
    infeasible: Bool[Array, ""]
    tightness: Float[Array, ""]
    # Square roots of the Riccati solutions that the central controller needs.
    control: Float[Array, "n n"]
    estimation: Float[Array, "n n"] | None


def h2_level(start: Regulated) -> Level:
    estimation = None if start.filter is None else start.filter.factor
    return Level(jnp.array(True), jnp.array(False), jnp.zeros(()), start.control.factor, estimation)


def decide(plant: Plant, start: Regulated, tightness: Float[Array, ""]) -> Level:
    X, converged, lost = _play_out(plant, start.control, tightness)
    if start.filter is None:
        # The state feedback does not see w, so it cannot soften w's first effect.
        exposure = tightness * jnp.vstack([plant.Dzw, X @ plant.Bw])
        slack = _slack(exposure)
        return Level(converged & slack.positive(), lost | slack.negative(), tightness, X, None)
    Y, other_converged, other_lost = _play_out(dual(plant), start.filter, tightness)
    # X and Y only grow with the time played, so unfinished ones can fail this test too.
    slack = _slack(tightness * X @ Y.T, tightness * jnp.abs(X) @ jnp.abs(Y.T))
    feasible = converged & other_converged & slack.positive()
    return Level(feasible, lost | other_lost | slack.negative(), tightness, X, slack.whiten @ Y)


class _Slack(NamedTuple):
    """A matrix that must be positive definite, and the error that rounding may have left in it."""

    matrix: Float[Array, "k k"]
    error: Float[Array, ""]
    # whiten·matrix·whitenᵀ = I, or NaN.
    whiten: Float[Array, "k k"]

    def positive(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.whiten).all()

    def negative(self) -> Bool[Array, ""]:
        """Whether it has a negative eigenvalue that neither rounding nor overflow explains."""
        shifted = self.matrix + self.error * jnp.eye(len(self.matrix))
        return jnp.isfinite(shifted).all() & jnp.isnan(lapack.cholesky(shifted)).any()


def _identity_plus(change: Array, terms: Array) -> _Slack:
    """`terms` bounds the magnitudes that were summed in `change`."""
    identity = jnp.eye(len(change))
    whiten = lapack.solve_upper(lapack.cholesky(identity + change), identity).T
    return _Slack(identity + change, 16 * len(change) * epsilon() * (1 + terms), whiten)


def _slack(exposure: Array, magnitudes: Array | None = None) -> _Slack:
    """I − exposureᵀ·exposure."""
    terms = jnp.abs(exposure) * (jnp.abs(exposure) if magnitudes is None else magnitudes)
    return _identity_plus(-exposure.T @ exposure, jnp.sum(terms))


class _Game(NamedTuple):
    """2^`steps` steps. With a further last cost X, the first is HᵀH + AᵀX(I + GX)⁻¹A."""

    steps: Int[Array, ""]
    A: Float[Array, "n n"]
    G: Float[Array, "n n"]
    H: Float[Array, "n n"]
    # Positive as long as the disturbance cannot gain without limit.
    slack: _Slack


def _play_out(plant: Plant, start: Regulator, tightness: Array) -> tuple[Array, Array, Array]:
    """The game in which u sees x and w: its cost's factor, whether it settled, and whether w won.

    It is played in the departures from the H2 law, whose cost is known to full accuracy.
    """
    A, B, Bw, C, D, Dzw = plant.A, plant.B, plant.Bw, plant.C, plant.D, plant.Dzw
    n, S, closed = len(A), start.factor, A + B @ start.gain
    movable, steered = start.effects(control_path(plant)), B @ start.active
    from_noise = jnp.vstack([Dzw, S @ Bw])
    cancelled = movable.T @ from_noise
    exposure = tightness * (from_noise - movable @ cancelled)
    first = _slack(exposure)
    pushed = tightness * (Bw - steered @ cancelled) @ first.whiten.T
    gained = first.whiten @ exposure.T @ jnp.vstack([C + D @ start.gain, S @ closed])

    def unfinished(game: _Game) -> Array:
        undecided = game.slack.positive() & (jnp.max(jnp.abs(game.A)) > epsilon() ** 2)
        return undecided & (game.steps < MAX_DOUBLINGS)

    def double(game: _Game) -> _Game:
        steps, A, G, H, _ = game
        slack = _identity_plus(H @ G @ H.T, jnp.max(jnp.abs(H) @ jnp.abs(G) @ jnp.abs(H.T)))
        whitened = slack.whiten @ H
        through, back = whitened @ A, A @ G @ whitened.T
        G = G + A @ G @ A.T - back @ back.T
        longer = lapack.qr(jnp.vstack([H, through]), mode="r")
        H = jnp.where(slack.positive(), longer, H)
        return _Game(steps + 1, A @ A - back @ through, (G + G.T) / 2, H, slack)

    identity = jnp.eye(n)
    one_step = _Game(
        steps=jnp.array(0),
        A=closed + pushed @ gained,
        G=steered @ steered.T - pushed @ pushed.T,
        H=lapack.qr(jnp.pad(gained, ((0, max(n - len(gained), 0)), (0, 0))), mode="r"),
        slack=_Slack(identity, jnp.zeros(()), identity),
    )
    game = jax.lax.while_loop(unfinished, double, one_step)
    settled = game.slack.positive() & (jnp.max(jnp.abs(game.A)) <= epsilon() ** 2)
    factor = lapack.qr(jnp.vstack([S, game.H]), mode="r")
    return factor, settled, first.negative() | game.slack.negative()


class Bracket(NamedTuple):
    """The H∞ optimum is at least `infeasible`, and at most `feasible`, which may be infinite."""

    infeasible: Float[Array, ""]
    feasible: Float[Array, ""]


class _Bisection(NamedTuple):
    steps: Int[Array, ""]
    infeasible: Float[Array, ""]
    feasible: Float[Array, ""]
    # The span of the levels between them that got no verdict; the first is the greater if none.
    lowest_unknown: Float[Array, ""]
    highest_unknown: Float[Array, ""]

    def gaps(self) -> tuple[Array, Array]:
        """The ratios that are left to search below the unknown levels, and above them."""
        below = jnp.minimum(self.lowest_unknown, self.feasible) / self.infeasible
        return below, self.feasible / jnp.maximum(self.highest_unknown, self.infeasible)


def bracket(plant: Plant, start: Regulated, floor: Float[Array, ""]) -> Bracket:
    """Bisects upward from `floor`, a known lower bound. Only a proof raises that."""
    lowest = jnp.maximum(floor, epsilon() ** 2)

    def unfinished(state: _Bisection) -> Array:
        return (state.steps < _MAX_BISECTIONS) & (jnp.maximum(*state.gaps()) > 1 + precision())

    def bisect(state: _Bisection) -> _Bisection:
        below, above = state.gaps()
        low = jnp.where(
            above >= below, jnp.maximum(state.highest_unknown, state.infeasible), state.infeasible
        )
        gap = jnp.maximum(below, above)
        gamma = low * jnp.where(jnp.isinf(gap), _LEAP, jnp.sqrt(gap))
        level = decide(plant, start, 1 / gamma)
        infeasible = jnp.where(level.infeasible, gamma, state.infeasible)
        feasible = jnp.where(level.feasible, gamma, state.feasible)
        unknown = jnp.stack([state.lowest_unknown, state.highest_unknown, gamma])
        inside = (infeasible < unknown) & (unknown < feasible)
        span = jnp.min(jnp.where(inside, unknown, jnp.inf)), jnp.max(jnp.where(inside, unknown, 0))
        return _Bisection(state.steps + 1, infeasible, feasible, *span)

    infinite = jnp.full_like(lowest, jnp.inf)
    end = jax.lax.while_loop(
        unfinished, bisect, _Bisection(jnp.array(0), lowest, infinite, infinite, 0 * lowest)
    )
    return Bracket(jnp.where(end.infeasible > lowest, end.infeasible, floor), end.feasible)
