"""The γ-iteration: brackets the least H∞ norm by bisection, between levels that have a verdict."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._linalg.tolerances import agreement, underflow
from .._systems.plant import Plant
from .._tracing.control import Count, Number, numbers, repeat, select, staged
from .._tracing.programs import compiled
from .game import Level, check_level, h2_level, sides_of_game
from .lqg import Lqg

_MAX_BISECTIONS = 100
# The step by which the level rises until one is feasible.
_LEAP = 16.0


def precision() -> float:
    """The relative width at which bisection stops: far below any `tol`, and above rounding."""
    return 2 * agreement()


class Bracket(NamedTuple):
    """The H∞ optimum is at least `infeasible`, and at most `feasible`, which may be infinite."""

    infeasible: Number
    feasible: Number


class _Bisection(NamedTuple):
    steps_left: Count
    # The level that is next to be decided, and the last that was.
    inverse_gamma: Number
    level: Level
    infeasible: Number
    feasible: Number
    # The highest infeasible level, once each has given up its error.
    bound: Number
    # The span of the levels between them that got no verdict; the first is the greater if none.
    lowest_unknown: Number = np.float64(np.inf)
    highest_unknown: Number = np.float64(0)

    def gaps(self) -> tuple[Array, Array]:
        """The ratios that are left to search below the unknown levels, and above them."""
        below = jnp.minimum(self.lowest_unknown, self.feasible) / self.infeasible
        return below, self.feasible / jnp.maximum(self.highest_unknown, self.infeasible)

    def next_level(self) -> Array:
        below, above = self.gaps()
        past_unknown = jnp.maximum(self.highest_unknown, self.infeasible)
        low = jnp.where(above >= below, past_unknown, self.infeasible)
        gap = jnp.maximum(below, above)
        return low * jnp.where(jnp.isinf(gap), _LEAP, jnp.sqrt(gap))


@staged
def bracket(plant: Plant, lqg: Lqg, floor: Number) -> Bracket:
    """Bisects upward from `floor`, a known lower bound. Only a proof raises that."""
    lowest = numbers().maximum(floor, underflow())
    end = _bisect(plant, lqg, _first(lqg, _MAX_BISECTIONS, 1 / (_LEAP * lowest), lowest))
    return Bracket(select(end.bound > lowest, end.bound, floor), end.feasible)


def level_at(plant: Plant, lqg: Lqg, inverse_gamma: Number) -> Level:
    """As a bisection of one step, so that both share a program."""
    return _bisect(plant, lqg, _first(lqg, 1, inverse_gamma, np.float64(0))).level


def _first(lqg: Lqg, steps: int, inverse_gamma: Number, lowest: Number) -> _Bisection:
    bracket = (lowest, np.float64(np.inf))
    return _Bisection(np.int_(steps), inverse_gamma, h2_level(lqg), *bracket, bound=lowest)


@compiled
def _bisect(plant: Plant, lqg: Lqg, first: _Bisection) -> _Bisection:
    sides = sides_of_game(plant, lqg)

    def unfinished(state: _Bisection) -> Array:
        return (state.steps_left > 0) & (jnp.maximum(*state.gaps()) > 1 + precision())

    def bisect(state: _Bisection) -> _Bisection:
        level, gamma = check_level(sides, state.inverse_gamma), 1 / state.inverse_gamma
        infeasible = jnp.where(level.infeasible, gamma, state.infeasible)
        feasible = jnp.where(level.feasible, gamma, state.feasible)
        proven = jnp.where(level.infeasible, gamma * (1 - level.error), 0)
        bound = jnp.fmax(state.bound, proven)
        unknown = jnp.stack([state.lowest_unknown, state.highest_unknown, gamma])
        inside = (infeasible < unknown) & (unknown < feasible)
        span = jnp.min(jnp.where(inside, unknown, jnp.inf)), jnp.max(jnp.where(inside, unknown, 0))
        state = _Bisection(
            state.steps_left - 1, state.inverse_gamma, level, infeasible, feasible, bound, *span
        )
        return state._replace(inverse_gamma=1 / state.next_level())

    return repeat(unfinished, bisect, first)
