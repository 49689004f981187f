"""The checked arguments of a design."""

from typing import NamedTuple

from jaxtyping import Array, Complex

from .._classical.tuning import Weights
from .._objectives.goal import Goal
from .._response.nominal import Nominal
from .._solvers.effort import Effort
from .._solvers.learning import Learning
from .._systems.plant import Plant
from .._systems.statespace import StateSpace


class Problem(NamedTuple):
    """One pytree, with time counted in samples. Only its shapes decide what is compiled."""

    plant: Plant
    target: StateSpace | None
    weight: StateSpace | None
    nominal: Nominal
    # None if they are to be chosen.
    poles: Complex[Array, " count"] | None
    goal: Goal
    # The goal's, with None for an H2 weight that is known to be zero.
    weights: Weights
    effort: Effort
    learning: Learning | None


class Request(NamedTuple):
    """A problem, with what only the layer above the traced core needs."""

    problem: Problem
    dt: float
    # As the user stated it.
    goal: Goal
    horizon: int | None
    max_order: int | None
    progress: bool
    throw: bool
