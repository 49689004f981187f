"""The level γ whose central controller has the least cost, as measured on the loop it closes.

For H∞ alone that is just above the optimum. For a mixed cost it is found by golden-section search.
"""

from typing import NamedTuple

import numpy as np

from .._linalg.tolerances import agreement, rough_agreement, underflow
from .._systems.connect import disturbance_path, inject, with_feedthrough
from .._systems.norms import h2_of, hinf_of
from .._systems.plant import Plant
from .._systems.plant_image import for_h2
from .._systems.rounding import h2_under_rounding, rounding_of_zero
from .._systems.statespace import StateSpace, static_gain, system_of
from .._tracing.control import Count, Flag, Number, numbers, repeat, select, staged, when
from .._tracing.programs import compiled
from .bisection import level_at, precision
from .central import central
from .game import Level, h2_level
from .lqg import Lqg

_GOLDEN_STEPS, _GOLDEN_SHARE = 18, 0.381966
# The golden section's range, as −log of the relative distance of 1/γ from its limit.
_NEAREST = 12.0
# The last of these is more than twice the optimal level.
_MAX_BACKOFFS = 12


class Weights(NamedTuple):
    """Of the two norms in the cost. None where known to be zero."""

    h2: Number | None
    hinf: Number | None

    def cost(self, h2: Number | None, hinf: Number | None) -> Number:
        pairs = ((self.h2, h2), (self.hinf, hinf))
        return sum(w * norm for w, norm in pairs if w is not None and norm is not None)


class LevelDesign(NamedTuple):
    level: Level
    controller: StateSpace
    cost: Number
    # 1/γ for the lowest feasible level, or zero.
    limit: Number = np.float64(0)
    # Whether rounding ruled out this controller, or a cheaper one at a lower level.
    is_spoilt: Flag = np.False_


class LevelProblem(NamedTuple):
    """The controller is made for the `penalized` plant, and its cost measured on `plant`."""

    plant: Plant
    penalized: Plant
    lqg: Lqg
    weights: Weights


def no_design(plant: Plant, lqg: Lqg) -> LevelDesign:
    """A placeholder with an infinite cost."""
    n, p = plant.B.shape
    order, r = (0, n) if plant.Cy is None else (n, len(plant.Cy))
    matrices = map(np.zeros, ((order, order), (order, r), (p, order), (p, r)))
    return LevelDesign(h2_level(lqg), system_of(*matrices), np.float64(np.inf))


def h2_controller(problem: LevelProblem) -> StateSpace:
    plant, penalized, lqg, _ = problem
    if lqg.filter is None:
        return static_gain(lqg.control.gain)
    return _controller_and_loop(plant, penalized, lqg, h2_level(lqg))[0]


@staged
def best_level(problem: LevelProblem, feasible: Number, tol: Number) -> LevelDesign:
    """`feasible` is the lowest level known to be so. The cost includes what rounding may add."""
    if problem.weights.h2 is None:
        return _near_optimum(problem, feasible, tol)._replace(limit=1 / feasible)
    design = _golden_section(problem, feasible)._replace(limit=1 / feasible)
    return under_rounding(problem, design, design.cost < np.inf)


def measured(problem: LevelProblem, level: Level) -> tuple[StateSpace, Number]:
    """The level's controller and its cost, which is infinite unless the level is feasible."""
    plant, penalized, lqg, weights = problem
    controller, loop = _controller_and_loop(plant, penalized, lqg, level)
    h2_norm = None if weights.h2 is None else h2_of(for_h2(loop, plant))
    cost = weights.cost(h2_norm, hinf_of(loop))
    return controller, select(level.feasible & (cost < np.inf), cost, np.float64(np.inf))


def under_rounding(problem: LevelProblem, design: LevelDesign, exists: Flag) -> LevelDesign:
    """With what rounding may add to its cost, which is infinite if rounding decides the loop."""
    plant, _, _, weights = problem
    infinite = np.float64(np.inf)

    def cost() -> Number:
        exact, rounded = h2_under_rounding(plant, with_feedthrough(plant, design.controller))
        own = weights.cost(exact, None) if weights.hinf is None else design.cost
        # A loop at the limit of `agreement` has huge transients, and counts as 0.1% costlier.
        share = abs(rounded - exact) / (agreement() * exact + rounding_of_zero(plant) + underflow())
        return select(share <= 1, own * (1 + rough_agreement() * share), infinite)

    rounded = when(exists, cost, infinite, usual=True)
    return design._replace(cost=rounded, is_spoilt=exists & (rounded == np.inf))


def _tried(problem: LevelProblem, inverse_gamma: Number) -> LevelDesign:
    level = level_at(problem.penalized, problem.lqg, inverse_gamma)
    return LevelDesign(level, *measured(problem, level))


@compiled
def _controller_and_loop(
    plant: Plant, penalized: Plant, lqg: Lqg, level: Level
) -> tuple[StateSpace, StateSpace]:
    controller = central(penalized, lqg, level).controller
    return controller, disturbance_path(inject(plant, controller))


class _Backoff(NamedTuple):
    number: Count
    # From the lowest feasible level, as a share of it.
    distance: Number
    best: LevelDesign


def _near_optimum(problem: LevelProblem, feasible: Number, tol: Number) -> LevelDesign:
    """The gains may grow without bound at the optimum, so step back until rounding spares them."""

    def promising(state: _Backoff) -> Flag:
        least = problem.weights.cost(None, feasible * (1 + state.distance))
        return (state.number < _MAX_BACKOFFS) & (least < state.best.cost)

    def back_off(state: _Backoff) -> _Backoff:
        trial = _tried(problem, 1 / (feasible * (1 + state.distance)))
        trial = under_rounding(problem, trial, trial.cost < state.best.cost)
        best = select(trial.cost < state.best.cost, trial, state.best)
        best = best._replace(is_spoilt=state.best.is_spoilt | trial.is_spoilt)
        return _Backoff(state.number + 1, 4 * state.distance, best)

    distance = np.float64((2 if problem.plant.Cy is None else 20) * precision())
    if problem.plant.Cy is None and problem.plant._image is not None:
        # A continuous gain is about the inverse of this distance, so it gets a share of `tol`.
        distance = numbers().maximum(distance, tol / 4)
    first = _Backoff(np.int_(0), distance, no_design(problem.plant, problem.lqg))
    return repeat(promising, back_off, first).best


class _Section(NamedTuple):
    """`best` is at `inner`, between the ends `near` and `far`."""

    steps: Count
    near: Number
    far: Number
    inner: Number
    best: LevelDesign


def _golden_section(problem: LevelProblem, feasible: Number) -> LevelDesign:
    zero = np.float64(0)

    def narrow(state: _Section) -> _Section:
        steps, near, far, inner, best = state
        # The H2 optimum comes last, so that it wins wherever nothing else is better.
        position = select(steps < _GOLDEN_STEPS, inner + _GOLDEN_SHARE * (far - inner), zero)
        trial = _tried(problem, -numbers().expm1(-position) / feasible)
        return select(
            trial.cost < best.cost,
            _Section(steps + 1, inner, far, position, trial),
            _Section(steps + 1, position, near, inner, best),
        )

    first = _Section(np.int_(0), zero, zero + _NEAREST, zero, no_design(problem.plant, problem.lqg))
    return repeat(lambda state: state.steps <= _GOLDEN_STEPS, narrow, first).best
