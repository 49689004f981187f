"""A design with a cost that is not convex, which is a `MuCost`.

It builds on a stabilizing controller: the given one, a start's, or else the H2 optimum. The poles
that it chooses itself move with the coefficients. Given ones move only under `learn_poles`.
"""

import numpy as np
from jaxtyping import Array

from .._parameterization.affine import affine_loop
from .._parameterization.youla import Coefficients, NominalLoop, Youla
from .._poles.band import Band, band_of, poles_among
from .._poles.sets import PoleSet, fixed_poles, pole_values
from .._riccati.level_search import Weights
from .._solvers.learning import Learning, starting_poles
from .._solvers.measurement import measure_terms, solution_of
from .._solvers.nonconvex import solve_nonconvex, with_cost_derivative
from .._solvers.solution import Solution
from .._systems.arguments import on_device
from .._systems.statespace import with_fields
from .._tracing.control import staged, zeros
from .._tracing.derivatives import constant
from .._tracing.known import is_concrete
from .._tracing.programs import compiled
from .arguments import Arguments
from .automatic import require_room, room_for_poles
from .central import central_design
from .nominal import nominal_loop, raise_if_failed
from .result import Design, design_of
from .resuming import check_order_of_start
from .solving import Task, task_for
from .verification import verified

# More poles gain under 1% on the published problems. A large plant gets fewer, so that they bring
# at most so many coefficients.
_POLES, _MANY_COEFFICIENTS = 10, 600
# Local minima lie a few percent apart. Past so many states, half as many starts run, for time.
_STARTS, _MANY_STATES = 4, 16


def design_nonconvex(arguments: Arguments) -> Design:
    loop = raise_if_failed(arguments, _nominal(arguments))
    youla, start = loop.youla, arguments.start
    poles, learning = _given_poles(arguments), arguments.learning or Learning()
    if poles is None:
        require_room(arguments, youla)
        size = youla.plant.B.shape[1] * len(youla.whiten)
        count = int(
            min(_POLES, max(_MANY_COEFFICIENTS // size, 2), room_for_poles(arguments, youla))
        )
        usual = _STARTS if len(youla.plant.A) <= _MANY_STATES else _STARTS // 2
        starts = _own_starts(constant(youla), count, usual + learning.restarts, learning)
    else:
        check_order_of_start(arguments, youla, poles.count)
        restarts = learning.restarts if poles.parameters.size else 0
        others = _own_starts(constant(youla), poles.parameters.size, restarts, learning)
        starts = (poles, *(poles.moved_to(own.parameters) for own in others))
    H = zeros((youla.function_count(starts[0].count), youla.plant.B.shape[1], len(youla.colour)))
    if start is not None and start.poles is not None and _keeps_nominal(arguments):
        assert start.coefficients is not None
        H = start.coefficients if start.coefficients.shape == H.shape else H
    may_move = bool(starts[0].parameters.size)
    task = task_for(arguments, loop, pole_values(starts[0]), may_move=may_move)
    _check_sizes(task, starts[0].count)
    result = design_of(_solve(task, H, starts), loop, arguments.stated, arguments.dt)
    return with_fields(result, _global_lower_bound=on_device(np.float64(-1)))


def _keeps_nominal(arguments: Arguments) -> bool:
    return all(part is None for part in arguments.nominal)


def _nominal(arguments: Arguments) -> NominalLoop:
    poles, start = arguments.poles, arguments.start
    if arguments.nominal.base is not None:
        is_bare = poles is not None and not len(poles)
        return nominal_loop(
            arguments, bare=is_bare or arguments.max_order == arguments.nominal.base.order
        )
    if start is not None and (start.base is not None or start.lqg is not None):
        return nominal_loop(arguments)
    lqg = central_design(
        *arguments.problem[:3], Weights(np.float64(1), None), arguments.options.tol
    )
    return nominal_loop(arguments, lqg, on_lqg=True)


def _given_poles(arguments: Arguments) -> PoleSet | None:
    if arguments.poles is not None:
        return starting_poles(arguments.poles, arguments.learning)
    lent = arguments.start and arguments.start.poles
    if lent is None or lent.parameters.size or arguments.learning is None:
        return lent
    return starting_poles(lent.fixed, arguments.learning, lent.used)


def _own_starts(youla: Youla, count: int, starts: int, learning: Learning) -> tuple[PoleSet, ...]:
    if not count:
        return (fixed_poles(zeros(0, complex)),)[:starts]
    free = Learning(max_radius=learning.max_radius)
    drawn = _drawn(youla, count, tuple(range(learning.seed, learning.seed + starts)))
    return tuple(starting_poles(own, free) for own in drawn)


@compiled
def _drawn(youla: Youla, count: int, seeds: tuple[int, ...]) -> list[Array]:
    return [poles_among(_modes(youla), count, seed) for seed in seeds]


@compiled
def _band(youla: Youla) -> Band:
    return band_of(_modes(youla))


def _modes(youla: Youla) -> Array:
    return affine_loop(youla, fixed_poles(zeros(0, complex)).sections()).modes()


def _check_sizes(task: Task, count: int) -> None:
    youla = task.nominal.youla
    for term in task.terms.costs:
        if fault := term._size_fault(
            youla.plant, len(youla.plant.A) + youla.controller_order(count)
        ):
            raise ValueError(f"{fault}. Reduce the plant, or use fewer poles.")


@staged
def _solve(task: Task, H: Coefficients, starts: tuple[PoleSet, ...]) -> Solution:
    if not H.size:
        problem = task.convex(starts[0])
        solution = solution_of(problem, H, measure_terms(problem, H))
        return verified(solution, task.nominal, problem)._replace(poles=starts[0])
    fixed, H, firsts = constant((task, H, starts))
    band, options = _band(fixed.nominal.youla), fixed.options
    if task.learning is not None and task.learning.optimizer is not None:
        options = options._replace(optimizer=task.learning.optimizer)
    solution = solve_nonconvex(
        fixed.convex(firsts[0]), H, firsts, band, options, show=task.progress
    )
    solution = verified(solution, fixed.nominal, fixed.convex(solution.poles))
    if is_concrete((task, starts)):
        return solution._replace(optimum=None)
    poles = starts[0].moved_to(solution.poles.parameters)
    return with_cost_derivative(solution._replace(poles=poles), task.convex(poles))
