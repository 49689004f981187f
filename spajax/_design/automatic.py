"""A design that is given no poles: which ones it gets, and how many.

The candidates are the closed-loop poles of two Riccati designs (`central.py`). One norm alone needs
none of them. A mixed cost takes the count whose states pay best. Other terms add a spiral, and
then move the poles to where the design needs them (`refitting.py`).
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._parameterization.youla import NominalLoop, Youla
from .._poles.selection import spiral
from .._poles.sets import PoleSet
from .._riccati.level_search import Weights
from .._solvers.learning import starting_poles
from .._solvers.solution import Solution
from .._status import Status
from .._systems.arguments import on_device, on_host
from .._systems.plant_image import has_fixed_feedthrough
from .._systems.statespace import with_fields
from .._tracing.control import Count, Number, numbers, placeholder, repeat, select, staged, zeros
from .._tracing.derivatives import constant
from .._tracing.failures import guarded
from .._tracing.known import is_concrete
from .._tracing.programs import compiled
from .arguments import Arguments, known_weights
from .central import CentralDesign, candidate_poles, central_design, leja_points
from .nominal import nominal_loop, raise_if_failed
from .padding import in_common_form
from .plan import Size, first_size, larger_size
from .refitting import refit, with_open_loop_poles
from .result import Design, design_of
from .resuming import design_on_padded_poles
from .solving import Task, optimize, solve_for, task_for, with_derivatives

# A mixed cost gets at most so many poles, and past the first two, at most so many states from them.
_MAX_POLES, _MAX_ADDED_STATES = 16, 160
# Added states must pay `tol` times the square of their number over this, since a controller's work
# grows with that square. By default 25 must lower the cost by 0.01%, and 160 by 0.4%.
_STATES_FOR_TOL = 25
# The fewest poles that a spiral adds to the candidates, and its radius.
_SPIRAL_POLES, _SPIRAL_RADIUS = 6, 0.9


def design_automatically(arguments: Arguments) -> Design:
    problem, weights = arguments.problem, known_weights(arguments.problem.terms)
    # An H2 limit fixes a continuous controller's feedthrough, which the H∞ optimum may not have.
    is_restricted = (
        weights.h2 is None and problem.plant.Cy is not None and has_fixed_feedthrough(problem.plant)
    )
    if problem.terms.are_separate or is_restricted:
        # They build on the H2 optimum of the whole closed loop, which bounds none of them.
        lqg = central_design(*problem[:3], Weights(np.float64(1), None), arguments.options.tol)
        unknown = on_device(np.float64(-1))
        return with_fields(_for_other_terms(arguments, lqg), _global_lower_bound=unknown)
    central = central_design(*problem[:3], weights, arguments.options.tol)
    if not problem.terms.are_plain_norms:
        result = _for_other_terms(arguments, central)
    elif all(weight is not None for weight in weights):
        result = _for_mixed_cost(arguments, central)
    elif any(part is not None for part in arguments.nominal):
        result = _for_given_gain(arguments, central)
    else:
        result = _without_poles(arguments, _bare_loop(arguments, central))
    return with_fields(result, _global_lower_bound=central.synthesis.lower_bound)


def _bare_loop(arguments: Arguments, central: CentralDesign) -> NominalLoop:
    loop = raise_if_failed(arguments, nominal_loop(arguments, central, bare=True))
    require_room(arguments, loop.youla)
    return loop


def require_room(arguments: Arguments, youla: Youla) -> None:
    least = youla.controller_order(0)
    if arguments.max_order is not None and least > arguments.max_order:
        raise ValueError(
            f"max_order is {arguments.max_order}, but the controller has {least} states before it "
            f"gets any poles. Pass at least {least}, and go lower with spajax.reduce_controller."
        )


def _without_poles(arguments: Arguments, loop: NominalLoop) -> Design:
    return _with_poles(arguments, loop, on_device(np.zeros(0, complex)))


def _with_poles(arguments: Arguments, loop: NominalLoop, poles: Array) -> Design:
    return design_of(solve_for(arguments, loop, poles), loop, arguments.stated, arguments.dt)


def room_for_poles(arguments: Arguments, youla: Youla) -> float:
    """How many poles `max_order` allows."""
    if arguments.max_order is None:
        return math.inf
    spare = arguments.max_order - youla.controller_order(1)
    return max(spare // youla.plant.B.shape[1] + 1, 0)


def _candidates(arguments: Arguments, central: CentralDesign) -> Array:
    return candidate_poles(arguments.problem.generalized_plant(), central.synthesis)


def _for_given_gain(arguments: Arguments, central: CentralDesign) -> Design:
    """The optimum's closed-loop poles are all that another gain lacks."""
    loop = raise_if_failed(arguments, nominal_loop(arguments, central))
    if (room := room_for_poles(arguments, loop.youla)) == 0:
        return _without_poles(arguments, _bare_loop(arguments, central))
    candidates = _candidates(arguments, central)
    poles = on_device(on_host(candidates)[: len(candidates) // 2])
    poles = poles if room >= len(poles) else leja_points(poles, int(room), np.int_(room))
    return _with_poles(arguments, loop, poles)


def _for_other_terms(arguments: Arguments, central: CentralDesign) -> Design:
    """Takes more poles while specifications are missed, and a longer horizon while it is short."""
    # LQG on the observer that Q needs anyway has half the states of LQG beside it.
    plant, _, _, terms = arguments.problem
    is_lqg = terms.weights().hinf is None and central.synthesis.controller.order == len(plant.A)
    is_lqg |= has_fixed_feedthrough(plant)
    loop = raise_if_failed(arguments, nominal_loop(arguments, central, on_lqg=is_lqg))
    if (room := room_for_poles(arguments, loop.youla)) == 0:
        return _without_poles(arguments, _bare_loop(arguments, central))
    candidates = _candidates(arguments, central)

    def attempt(size: Size) -> tuple[Design, Size]:
        """With the horizon that it took."""
        own, poles = arguments._replace(horizon=size.horizon), _first_poles(candidates, size.poles)
        if terms.is_closed_form:
            return _with_poles(own, loop, poles), size
        task = task_for(own, loop, poles, may_move=True)
        poles = _first_poles(with_open_loop_poles(own.problem, candidates), size.poles)
        may_open = terms.has_limits and all(part is None for part in own.nominal)
        solution, nominal = refit(task._replace(learning=None), poles, may_open=may_open)
        size = size._replace(horizon=task.plan.horizon or None)
        if own.learning is not None:
            return _with_poles(own, nominal, solution.poles.fixed), size
        return design_of(solution, nominal, own.stated, own.dt), size

    result, size = attempt(first_size(arguments, loop.youla, room))
    while (size := larger_size(arguments, loop.youla, room, size, result.status)) is not None:
        result, size = attempt(size)
    return result


def _first_poles(candidates: Array, count: int) -> Array:
    """A spiral covers what the candidates leave out."""
    taken = min(len(candidates), max(count - _SPIRAL_POLES, math.ceil(count / 2)))
    parts = (leja_points(candidates, taken, np.int_(taken)), spiral(count - taken, _SPIRAL_RADIUS))
    return compiled(jnp.concatenate)(parts)


def _for_mixed_cost(arguments: Arguments, central: CentralDesign) -> Design:
    """In output feedback Q acts on LQG, since it reaches less through an unstable controller."""
    plant, loop = arguments.problem.plant, _bare_loop(arguments, central)
    bare, start = _without_poles(arguments, loop), arguments.start
    if start is not None and start.poles is None:
        return bare
    loop = loop if plant.Cy is None else nominal_loop(arguments, central, on_lqg=True)
    if start is not None:
        return _either(bare, design_on_padded_poles(arguments, loop, start))
    candidates = _candidates(arguments, central)
    most = min(_MAX_POLES, max(_MAX_ADDED_STATES // plant.B.shape[1], 2))
    # A pole that is taken twice still adds much, and a third time little.
    places = int(min(most, 2 * len(candidates), room_for_poles(arguments, loop.youla))) // 2 * 2
    if places == 0:
        return bare
    task, bound = task_for(arguments, loop, zeros(places, complex)), central.synthesis.lower_bound
    solution = _best_count(task, candidates, places, bare.cost, bare.status, bound)
    if solution is None:
        return bare
    result = design_of(solution, loop, arguments.stated, arguments.dt)
    return result._unpadded() if is_concrete(result._poles.used) else _either(bare, result)


def _either(bare: Design, other: Design) -> Design:
    """`other`, unless that uses none of its poles. Both are padded to the same shapes."""
    own, youla = in_common_form(bare._youla, other._youla)
    H = jnp.zeros_like(other._coefficients).at[: len(bare._coefficients)].set(bare._coefficients)
    history = jnp.broadcast_to(bare.stats.history, other.stats.history.shape)
    stats = other.stats._replace(steps=bare.stats.steps, history=history)
    shared = {"_poles": other._poles, "_warm_start": other._warm_start, "_lqg": other._lqg}
    bare = with_fields(bare, _youla=own, _coefficients=H, stats=stats, **shared)
    return select(other._poles.used == 0, bare, with_fields(other, _youla=youla))


class _Search(NamedTuple):
    # The count to try next, or zero at the end.
    count: Count
    # Of the cost with the price of the states.
    least: Number
    best_count: Count
    best: Any


@staged
def _best_count(
    task: Task, candidates: Array, places: int, bare: Number, status: Count, bound: Number
) -> Solution | None:
    """Halves the number of poles while that may pay. All counts are padded to `places`.

    The result uses no poles if the controller without any, which costs `bare`, is as good. Then
    only its poles are valid, and a direct call returns None.
    """
    xp, (fixed, known, bare, bound) = numbers(), constant((task, candidates, bare, bound))
    tol, inputs = fixed.options.tol, task.nominal.youla.plant.B.shape[1]

    def poles_for(candidates: Array, count: Count) -> PoleSet:
        return starting_poles(leja_points(candidates, places, count), task.learning, count)

    def attempt(state: _Search) -> _Search:
        count, trial = state.count, optimize(fixed, poles_for(known, state.count))
        succeeds = trial.status == Status.SUCCESS
        priced = trial.cost * (1 + tol * (count * inputs / _STATES_FOR_TOL) ** 2)
        least = xp.where(succeeds, xp.minimum(state.least, priced), state.least)
        # Each cost is known only to `tol`, and within that the fewer poles win.
        wins, too_few = succeeds & (priced <= least * (1 + tol)), trial.cost > least * (1 + tol)
        following = xp.where((count == 2) | (succeeds & too_few), 0, (count + 3) // 4 * 2)
        best = select(wins, (count, trial), (state.best_count, state.best))
        return _Search(following, least, *best)

    first = xp.where((status == Status.SUCCESS) & (bare > bound * (1 + tol)), places, 0)
    nothing = placeholder(lambda: optimize(fixed, poles_for(known, first)))
    end = repeat(lambda state: state.count > 0, attempt, _Search(first, bare, 0 * first, nothing))
    count = xp.where(bare > end.least * (1 + tol), end.best_count, 0)[()]
    if is_concrete(count):
        return end.best._replace(optimum=None) if count else None
    # A solution that is not used may hold NaN, which must stay out of the derivative.
    start = poles_for(candidates, count)
    return guarded(with_derivatives, lambda own: own.poles.used != 0, end.best, task, start)
