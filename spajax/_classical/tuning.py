"""The level whose central controller has the least cost, as measured on the loop it closes."""

from typing import NamedTuple

import numpy as np

from .._linalg.tolerances import agreement
from .._systems.connect import disturbance_path, inject, with_feedthrough
from .._systems.fragility import h2_under_rounding, rounding_of_zero
from .._systems.norms import h2_of, hinf_of
from .._systems.plant import Plant
from .._systems.statespace import StateSpace, static_gain, system_of
from .._tracing.control import Count, Flag, Number, numbers, repeat, select, staged
from .._tracing.programs import compiled
from .bisection import level_at, precision
from .central import central
from .levels import Level, h2_level
from .problem import Regulated

_GOLDEN_STEPS, _GOLDEN_SHARE = 18, 0.381966
# The golden section's range, as −log of the tightness's relative distance from its limit.
_NEAREST = 12.0
# The last of these is more than twice the optimal level.
_MAX_RETREATS = 12


class Weights(NamedTuple):
    """Of the two norms in the cost. None where known to be zero."""

    h2: Number | None
    hinf: Number | None

    def cost(self, h2: Number | None, hinf: Number | None) -> Number:
        pairs = ((self.h2, h2), (self.hinf, hinf))
        return sum(w * norm for w, norm in pairs if w is not None and norm is not None)


class Tuned(NamedTuple):
    level: Level
    controller: StateSpace
    cost: Number
    # The tightness of the lowest feasible level, or zero.
    limit: Number = np.float64(0)


class Task(NamedTuple):
    """The controller is made for the `penalized` plant, and its cost measured on `plant`."""

    plant: Plant
    penalized: Plant
    start: Regulated
    weights: Weights


def untuned(plant: Plant, start: Regulated) -> Tuned:
    """A placeholder with an infinite cost."""
    n, p = plant.B.shape
    order, r = (0, n) if plant.Cy is None else (n, len(plant.Cy))
    matrices = map(np.zeros, ((order, order), (order, r), (p, order), (p, r)))
    return Tuned(h2_level(start), system_of(*matrices), np.float64(np.inf))


def h2_controller(task: Task) -> StateSpace:
    plant, penalized, start, _ = task
    if start.filter is None:
        return static_gain(start.control.gain)
    return _controller_and_loop(plant, penalized, start, h2_level(start))[0]


@staged
def tune(task: Task, feasible: Number) -> Tuned:
    """`feasible` is the lowest level known to be so."""
    search = _near_optimum if task.weights.h2 is None else _golden_section
    return search(task, feasible)._replace(limit=1 / feasible)


@staged
def h2_despite_rounding(plant: Plant, controller: StateSpace) -> Number:
    """The loop's H2 norm, or infinity if rounding the controller's entries changes it visibly."""
    exact, rounded = h2_under_rounding(plant, with_feedthrough(plant, controller))
    allowed = agreement() * exact + rounding_of_zero(plant)
    return select(abs(rounded - exact) <= allowed, exact, np.float64(np.inf))


def measured(task: Task, level: Level) -> tuple[StateSpace, Number]:
    """The level's controller and its cost, which is infinite unless the level is feasible."""
    plant, penalized, start, weights = task
    controller, loop = _controller_and_loop(plant, penalized, start, level)
    cost = weights.cost(None if weights.h2 is None else h2_of(loop), hinf_of(loop))
    return controller, select(level.feasible & (cost < np.inf), cost, np.float64(np.inf))


def _tried(task: Task, tightness: Number) -> Tuned:
    level = level_at(task.penalized, task.start, tightness)
    return Tuned(level, *measured(task, level))


@compiled
def _controller_and_loop(
    plant: Plant, penalized: Plant, start: Regulated, level: Level
) -> tuple[StateSpace, StateSpace]:
    controller = central(penalized, start, level).controller
    return controller, disturbance_path(inject(plant, controller))


class _Retreat(NamedTuple):
    number: Count
    # From the lowest feasible level, as a share of it.
    distance: Number
    best: Tuned


def _near_optimum(task: Task, feasible: Number) -> Tuned:
    """The gains may grow without bound at the optimum, so step back until a level is kept."""

    def promising(state: _Retreat) -> Flag:
        least = task.weights.cost(None, feasible * (1 + state.distance))
        return (state.number < _MAX_RETREATS) & (least < state.best.cost)

    def retreat(state: _Retreat) -> _Retreat:
        trial = _tried(task, 1 / (feasible * (1 + state.distance)))
        best = select(trial.cost < state.best.cost, trial, state.best)
        return _Retreat(state.number + 1, 4 * state.distance, best)

    distance = np.float64((2 if task.plant.Cy is None else 20) * precision())
    first = _Retreat(np.int_(0), distance, untuned(task.plant, task.start))
    return repeat(promising, retreat, first).best


class _Section(NamedTuple):
    """`best` is at `inner`, between the ends `near` and `far`."""

    steps: Count
    near: Number
    far: Number
    inner: Number
    best: Tuned


def _golden_section(task: Task, feasible: Number) -> Tuned:
    zero = np.float64(0)

    def narrow(state: _Section) -> _Section:
        steps, near, far, inner, best = state
        # The H2 optimum comes last, so that it wins wherever nothing else is better.
        position = select(steps < _GOLDEN_STEPS, inner + _GOLDEN_SHARE * (far - inner), zero)
        trial = _tried(task, -numbers().expm1(-position) / feasible)
        return select(
            trial.cost < best.cost,
            _Section(steps + 1, inner, far, position, trial),
            _Section(steps + 1, position, near, inner, best),
        )

    first = _Section(np.int_(0), zero, zero + _NEAREST, zero, untuned(task.plant, task.start))
    return repeat(lambda state: state.steps <= _GOLDEN_STEPS, narrow, first).best
