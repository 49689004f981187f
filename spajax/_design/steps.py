"""The thin layer above the traced core, which acts on values where they are known."""

from typing import Any

import numpy as np
from jaxtyping import Array

from .._linalg.modes import is_clearly_stable
from .._linalg.stein import decay_steps
from .._objectives.goal import Goal
from .._poles.sets import fixed_poles
from .._problem.limits import check_size, size_fault
from .._problem.problem import Problem, Request
from .._response.nominal import Opened
from .._solvers.effort import Effort
from .._status import DesignError, Status
from .._systems.arguments import on_device, on_host
from .._systems.sampling import with_fields
from .._systems.statespace import StateSpace
from .._tracing.known import at_once, is_concrete
from .._tracing.programs import compiled
from .choice import Choice
from .diagnosis import explain
from .horizon import choose_horizon
from .opening import open_problem
from .result import Design, Stats
from .solving import Achieved, learn_in, solve_in
from .sparse import may_be_sparse, sparse_first


def open_request(request: Request, choice: Choice | None = None, *, bare: bool) -> Opened:
    """Raises at once if the design has failed already, and the request asks for that."""
    problem = request.problem
    opened = open_problem(problem, choice, _stable_for(problem), bare=bare)
    if request.throw and is_concrete(opened) and int(opened.status) != Status.SUCCESS:
        cause, count = (
            Status(int(opened.status)),
            0 if problem.poles is None else len(problem.poles),
        )
        raise DesignError(explain(cause, opened.loop, count), cause)
    return opened


def _stable_for(problem: Problem) -> Array | None:
    """Knowing that the plant is stable spares the paper's class the split of its modes."""
    plant = problem.plant
    paper = problem.poles is not None and problem.nominal.base is None and plant.Cy is None
    if not (paper and is_concrete(plant.A)):
        return None
    with at_once():
        steps = decay_steps(plant.A)
    return steps if is_clearly_stable(float(steps)) else None


def check_request_size(
    request: Request, count: int, base: StateSpace | None, horizon: int = 0
) -> None:
    problem = request.problem
    goal = with_fields(problem.goal, horizon=horizon, sparse=may_be_sparse(problem))
    check_size(problem.plant, _extra_states(problem, base), count, goal)


def _extra_states(problem: Problem, base: StateSpace | None) -> int:
    return sum(part.order for part in (problem.target, problem.weight, base) if part is not None)


def solve_request(
    request: Request, opened: Opened, poles: Array, used: int | None = None
) -> Design:
    """With `used`, only so many of the poles count, and the others keep a program's shapes."""
    problem, show = request.problem, request.progress
    horizon = choose_horizon(request, opened.loop, poles)
    check_request_size(request, len(poles), opened.loop.base, horizon)
    goal, learning = with_fields(problem.goal, horizon=horizon), problem.learning

    def solve(goal: Goal, effort: Effort) -> Achieved:
        if used is None:
            return solve_in(opened, fixed_poles(poles), goal, effort, show=show)
        padded = solve_in(opened, fixed_poles(poles, np.int_(used)), goal, effort, show=show)
        return _trimmed(padded, used)

    if learning is not None and len(poles) > len(learning.frozen):
        poles = poles if used is None else _first(poles, used)
        achieved = learn_in(opened, poles, goal, problem.effort, learning, show=show)
    elif may_be_sparse(problem):
        extra = _extra_states(problem, opened.loop.base)
        fits = size_fault(problem.plant, extra, len(poles), goal) is None
        achieved = sparse_first(solve, goal, problem.effort, full_grid_fits=fits)
    else:
        achieved = solve(goal, problem.effort)
    return design_of(achieved, opened, request.goal, request.dt)


def _trimmed(padded: Achieved, used: int) -> Achieved:
    H, unused = padded.solution.coefficients, padded.poles.count - used
    solution = padded.solution._replace(coefficients=_first(H, len(H) - unused))
    return Achieved(solution, fixed_poles(_first(padded.poles.fixed, used)))


def _first(array: Array, count: int) -> Array:
    return on_device(on_host(array)[:count])


@compiled
def _as_jax_arrays(tree: Any) -> Any:
    """In one call, which is quicker than a transfer for each."""
    return tree


def design_of(achieved: Achieved, opened: Opened, goal: Goal, dt: float) -> Design:
    """`goal` is as the user stated it."""
    best = achieved.solution
    figures = (best.cost, best.h2_norm, best.lower_bound, best.margins, best.status)
    stats = Stats(best.steps, best.history, achieved.learning)
    figures, stats, hinf_norm = _as_jax_arrays((figures, stats, best.hinf_norm))
    return Design(
        *figures,
        stats=stats,
        _loop=opened.loop,
        _poles=achieved.poles,
        _goal=goal,
        _dt=dt,
        _coefficients=best.coefficients,
        _hinf_norm=hinf_norm,
        _regularized=opened.regularized,
    )
