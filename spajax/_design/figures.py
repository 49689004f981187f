"""The groups of figures that a `Design` may hold beside its cost."""

from typing import NamedTuple

from jaxtyping import Array, Float, Int

from .._solvers.learning import PoleHistory
from .._systems.statespace import StateSpace


class Stats(NamedTuple):
    """`history` has the steps, cost and lower bound after each round; its last row repeats."""

    steps: Int[Array, ""]
    history: Float[Array, "rounds 3"]
    learning: PoleHistory | None = None


class Robustness(NamedTuple):
    """The gain margin is the smaller factor, up or down; the phase margin is in degrees."""

    sensitivity_peak: Float[Array, ""]
    gain_margin: Float[Array, ""]
    phase_margin: Float[Array, ""]


class Guarantee(NamedTuple):
    """`cost` bounds the H2 cost of every plant within these errors, if `loop_gain` is below 1."""

    cost: Float[Array, ""]
    loop_gain: Float[Array, ""]
    error_A: Float[Array, ""]
    error_B: Float[Array, ""]


class Shaping(NamedTuple):
    """The factors of a controller W1·K·W2, with the level of K and the least that any has."""

    W1: StateSpace
    K: StateSpace
    W2: StateSpace
    level: Float[Array, ""]
    least_level: Float[Array, ""]
