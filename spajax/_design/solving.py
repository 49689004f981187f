"""From a nominal loop and poles to a verified solution with derivatives.

`optimize` works on constants, so that it may run inside any loop. `with_derivatives` is applied
once, to the solution that is returned.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._parameterization.youla import NominalLoop
from .._poles.sets import PoleSet
from .._problem.problem import Terms
from .._solvers.convex import measure, solve_convex
from .._solvers.learning import Learning, learn_poles, starting_poles, with_motion
from .._solvers.objective import ConvexProblem
from .._solvers.options import SolverOptions
from .._solvers.pole_objective import LeastCost, PolesOfQ
from .._solvers.sensitivity import differentiable
from .._solvers.solution import Solution
from .._solvers.warm_start import WarmStart
from .._status import Status
from .._tracing.control import select, staged
from .._tracing.derivatives import constant
from .._tracing.known import is_concrete
from .._tracing.platforms import by_platform
from .arguments import Arguments
from .plan import Plan, make_plan
from .verification import verified

# On the coarse grid, these take about half as long as a whole solve on the fine one.
_COARSE_STEPS = 120
# A CPU gains nothing from more H2 designs at once, and this bounds the memory that it works in. The
# others already work on many frequencies at once, and it takes them one by one.
_PIECE = 256


class Task(NamedTuple):
    """What stays the same for any poles."""

    nominal: NominalLoop
    terms: Terms
    plan: Plan
    options: SolverOptions
    learning: Learning | None = None
    progress: bool = False
    warm_start: WarmStart | None = None

    def convex(self, poles: PoleSet, attempt: int = -1) -> ConvexProblem:
        grids = self.plan.horizon, self.plan.coarse[attempt]
        return ConvexProblem(self.nominal.youla, poles.sections(), self.terms, *grids)

    def least_cost(self, start: PoleSet) -> LeastCost:
        placement = PolesOfQ(self.nominal.youla, start)
        return LeastCost(placement, self.terms, self.plan.horizon, self.options, self.warm_start)


def task_for(
    arguments: Arguments, nominal: NominalLoop, poles: Array, *, may_move: bool = False
) -> Task:
    """`may_move` is for poles that are only a first choice."""
    plan, terms = make_plan(arguments, nominal.youla, poles, may_move), arguments.problem.terms
    task = Task(nominal, terms, plan, arguments.options, arguments.learning, arguments.progress)
    return task._replace(warm_start=arguments.start and arguments.start.warm_start)


def solve_for(arguments: Arguments, nominal: NominalLoop, poles: Array) -> Solution:
    return solve(task_for(arguments, nominal, poles), starting_poles(poles, arguments.learning))


@staged
def solve(task: Task, poles: PoleSet) -> Solution:
    if not poles.count and task.terms.are_plain_norms and not task.nominal.youla.has_constant(0):
        problem = task.convex(poles)
        return verified(measure(problem), task.nominal, problem)._replace(poles=poles)
    solution = by_platform(
        optimize, *constant((task, poles)), most=_PIECE if task.terms.is_closed_form else 1
    )
    return with_derivatives(solution, task, poles)


@staged
def optimize(task: Task, start: PoleSet) -> Solution:
    """Over the coefficients, and over the free poles if they are to be learned."""
    if task.learning is None or not start.parameters.size:
        return _for_fixed(task, start)
    objective = task.least_cost(start)
    poles, history, reached = learn_poles(
        objective, start, task.learning, show=task.progress, slows=True
    )
    best = _for_fixed(task._replace(warm_start=reached), poles)
    if task.terms.has_limits:
        # Learning saw the start only through a wide barrier, which overstates its cost.
        first = _for_fixed(task, start)
        improved = (best.status == Status.SUCCESS) & (best.cost <= first.cost)
        best = select((first.status == Status.SUCCESS) & ~improved, first, best)
    return best._replace(pole_history=history)


def _for_fixed(task: Task, poles: PoleSet) -> Solution:
    def attempt(number: int, options: SolverOptions) -> Solution:
        problem = task.convex(poles, number)
        solution = solve_convex(problem, options, task.warm_start, show=task.progress)
        return verified(solution, task.nominal, problem)._replace(poles=poles)

    if len(task.plan.coarse) > 1:
        steps = np.minimum(task.options.max_steps, _COARSE_STEPS)
        quick = attempt(0, task.options._replace(max_steps=steps))
        if quick.status not in (Status.MAX_STEPS, Status.STALLED):
            return quick
    return attempt(-1, task.options)


def with_derivatives(solution: Solution, task: Task, start: PoleSet) -> Solution:
    """`solution` is what `optimize` gave for the values of the other two."""
    if is_concrete((task, start)):
        return solution._replace(optimum=None)
    poles = held = start
    if (history := solution.pole_history) is not None:
        poles, held = with_motion(task.least_cost(start), start, solution.poles, history)
        if task.terms.has_limits:
            # A start that was kept is no minimizer.
            is_kept = jnp.all(solution.poles.parameters == start.parameters)
            poles, held = select(is_kept, (start, start), (poles, held))
    problem = task.convex(poles)
    for_cost = problem if held is poles else task.convex(held)
    for_cost = for_cost._replace(youla=problem.youla.for_cost())
    solution = differentiable(solution, problem, for_cost, constant(task.options))
    return solution._replace(optimum=None, poles=poles)
