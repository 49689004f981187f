"""Whether some controller keeps the H∞ norm below a level γ: yes, no, or unknown.

It does if the game  min over u, max over w, of ‖z‖² − γ²‖w‖²  has a finite value, and in output
feedback the dual game has too, with ρ(XY) < γ². The game is played for N steps with the H2 optimum
as its last cost, and N is doubled. If w wins, no stabilizing controller reaches γ. If the cost
converges, it is the Riccati solution. Anything else proves nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._linalg import lapack
from .._linalg.factors import square_factor
from .._linalg.safe import safe_max
from .._linalg.scaling import Coordinates, Units, balancing_units
from .._linalg.stein import MAX_DOUBLINGS
from .._linalg.tolerances import epsilon, underflow
from .._systems.connect import control_path, dual, sensors
from .._systems.plant import Plant
from .._tracing.control import Flag, Number, repeat
from .lqg import Lqg
from .regulator import Regulator

# Allowed for in each entry of a matrix, since the doublings before it have rounded too.
_ROUNDINGS = 16


class Level(NamedTuple):
    """Neither verdict holds if the computation failed."""

    feasible: Flag
    infeasible: Flag
    # 1/γ, which is zero for H2.
    inverse_gamma: Number
    # Square roots of the Riccati solutions that the central controller needs.
    control: Float[Array, "n n"]
    estimation: Float[Array, "n n"] | None
    # The share of γ by which rounding may have moved the verdict.
    error: Number


def h2_level(lqg: Lqg) -> Level:
    estimation = None if lqg.filter is None else lqg.filter.factor
    zero = np.float64(0)
    return Level(np.True_, np.False_, zero, lqg.control.factor, estimation, zero)


class Side(NamedTuple):
    """The regulator's game, or the filter's on the dual plant."""

    plant: Plant
    regulator: Regulator
    coordinates: Coordinates


def sides_of_game(plant: Plant, lqg: Lqg) -> list[Side]:
    """Each is played along the principal axes of its H2 cost.

    A state that costs nothing may grow very large. In other coordinates each doubling would have to
    cancel it, and its rounding would pass for a gain of w.
    """

    def side(own: Plant, regulator: Regulator, units: Units) -> Side:
        return Side(own, regulator, units.along(lapack.svd(units.outputs(regulator.factor))[2]))

    # The cost's own sizes would not do as units, since all of it may be rounding.
    outputs = plant.C if plant.Cy is None else jnp.vstack([plant.C, plant.Cy])
    rates = plant.A - jnp.eye(len(plant.A))
    units = balancing_units(rates, jnp.hstack([plant.B, plant.Bw]), outputs)
    control = side(plant, lqg.control, units)
    if lqg.filter is None:
        return [control]
    return [control, side(dual(plant), lqg.filter, units.inverse())]


def check_level(sides: list[Side], inverse_gamma: Float[Array, ""]) -> Level:
    plant, is_state_feedback = sides[0].plant, len(sides) == 1
    firsts, lost_at_once = zip(*(_first_step(side, inverse_gamma) for side in sides), strict=True)
    games = jax.tree.map(lambda *parts: jnp.stack(parts), *firsts)
    known = jnp.stack([side.regulator.factor for side in sides])
    undo = jnp.stack([side.coordinates.inverse for side in sides])
    factors, converged, lost, errors = jax.lax.map(lambda one: _doubled(*one), (games, known, undo))
    X, estimation, error = factors[0], None, errors.sum()
    infeasible = (lost | jnp.stack(lost_at_once)).any()
    if is_state_feedback and plant._image is not None:
        # This gives no verdict, since a plant whose zeros were moved has no feedthrough of its own.
        is_above = _slack(inverse_gamma * fixed_feedthrough(plant)).positive()
        return Level(converged.all() & is_above, infeasible, inverse_gamma, X, None, error)
    if is_state_feedback:
        # The state feedback does not see w, so it cannot soften w's first effect.
        slack = _slack(inverse_gamma * jnp.vstack([plant.Dzw, X @ plant.Bw]))
    else:
        # X and Y only grow with the time played, so unfinished ones can fail this test too.
        Y = factors[1]
        slack = _slack(inverse_gamma * X @ Y.T, inverse_gamma * jnp.abs(X) @ jnp.abs(Y.T))
        estimation = slack.whiten @ Y
    infeasible |= slack.negative()
    feasible = converged.all() & slack.positive()
    return Level(feasible, infeasible, inverse_gamma, X, estimation, error)


def fixed_feedthrough(plant: Plant) -> Float[Array, "m q"]:
    """Of every continuous loop, from an image in state feedback."""
    return plant.Dzw - plant.C @ sensors(plant)[1]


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
    return _Slack(identity + change, _ROUNDINGS * len(change) * epsilon() * (1 + terms), whiten)


def _slack(gain: Array, magnitudes: Array | None = None) -> _Slack:
    """I − gainᵀ·gain."""
    terms = jnp.abs(gain) * (jnp.abs(gain) if magnitudes is None else magnitudes)
    return _identity_plus(-gain.T @ gain, jnp.sum(terms))


class _Game(NamedTuple):
    """2^`steps` steps. With a further last cost X, the first is HᵀH + AᵀX(I + GX)⁻¹A."""

    steps: Int[Array, ""]
    A: Float[Array, "n n"]
    G: Float[Array, "n n"]
    H: Float[Array, "n n"]
    # Positive as long as the disturbance cannot gain without limit.
    slack: _Slack
    # The greatest share of γ that rounding has cost any step. Each builds on those before it.
    error: Float[Array, ""]


def _first_step(side: Side, inverse_gamma: Array) -> tuple[_Game, Array]:
    """One step of the game in which u sees x and w, and whether w wins it already.

    It is played in the departures from the H2 law, whose cost is known to full accuracy.
    """
    plant, regulator, (T, undo) = side
    A, B, Bw, C, D, Dzw = plant.A, plant.B, plant.Bw, plant.C, plant.D, plant.Dzw
    n, S, closed = len(A), regulator.factor, A + B @ regulator.gain
    movable, steered = regulator.effects(control_path(plant)), B @ regulator.active
    from_noise = jnp.vstack([Dzw, S @ Bw])
    cancelled = movable.T @ from_noise
    gain = inverse_gamma * (from_noise - movable @ cancelled)
    first = _slack(gain)
    pushed = inverse_gamma * (Bw - steered @ cancelled) @ first.whiten.T
    gained = first.whiten @ gain.T @ jnp.vstack([C + D @ regulator.gain, S @ closed])

    identity, by_u, by_w = jnp.eye(n), undo @ steered, undo @ pushed
    first_step = _Game(
        steps=jnp.array(0),
        # Transforming only the change of the state keeps the digits of slow poles.
        A=identity + undo @ (closed - identity + pushed @ gained) @ T,
        G=by_u @ by_u.T - by_w @ by_w.T,
        H=square_factor(gained @ T),
        slack=_Slack(identity, jnp.zeros(()), identity),
        error=jnp.zeros(()),
    )
    return first_step, first.negative()


def _doubled(first_step: _Game, known: Array, undo: Array) -> tuple[Array, Array, Array, Array]:
    """The factor of the game's cost and the `known` one, if it settled, if w won, and its error.

    `undo` takes the plant's state to the game's.
    """

    def unfinished(game: _Game) -> Array:
        undecided = game.slack.positive() & (safe_max(jnp.abs(game.A)) > underflow())
        return undecided & (game.steps < MAX_DOUBLINGS)

    def double(game: _Game) -> _Game:
        steps, A, G, H, _, error = game
        slack = _identity_plus(H @ G @ H.T, jnp.max(jnp.abs(H) @ jnp.abs(G) @ jnp.abs(H.T)))
        whitened = slack.whiten @ H
        through, back = whitened @ A, A @ G @ whitened.T
        G = G + A @ G @ A.T - back @ back.T
        longer = lapack.triangular(jnp.vstack([H, through]))
        H = jnp.where(slack.positive(), longer, H)
        error = jnp.maximum(error, slack.error)
        return _Game(steps + 1, A @ A - back @ through, (G + G.T) / 2, H, slack, error)

    game = repeat(unfinished, double, first_step)
    settled = game.slack.positive() & (safe_max(jnp.abs(game.A)) <= underflow())
    factor = lapack.triangular(jnp.vstack([known, game.H @ undo]))
    return factor, settled, game.slack.negative(), game.error
