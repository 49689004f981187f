"""A quick attempt on few frequencies, for a mixed design with many channels.

It settles a smooth response several times sooner. A response with many peaks needs the full grid.
"""

from collections.abc import Callable

import numpy as np

from .._objectives.goal import Goal
from .._problem.problem import Problem
from .._solvers.effort import Effort
from .._status import Status
from .._systems.sampling import with_fields
from .._tracing.known import is_concrete, is_inside_jit
from .solving import Achieved

# From this many singular values on, each frequency is dear.
_MANY_VALUES = 16
# These take about half as long as a solve on the full grid.
_QUICK_STEPS = 120


def may_be_sparse(problem: Problem) -> bool:
    """Without an H2 term the optimum is flat, and every frequency counts."""
    weights, is_large = problem.weights, min(problem.plant.Dzw.shape) >= _MANY_VALUES
    is_mixed = weights.h2 is not None and weights.hinf is not None and not problem.goal.has_limits
    is_plain = problem.learning is None and problem.effort.optimizer is None
    return is_large and is_mixed and is_plain and is_concrete(problem) and not is_inside_jit()


def sparse_first(
    solve: Callable[[Goal, Effort], Achieved], goal: Goal, effort: Effort, *, full_grid_fits: bool
) -> Achieved:
    sparse = with_fields(goal, sparse=True)
    if not full_grid_fits:
        return solve(sparse, effort)
    quick = solve(sparse, effort._replace(max_steps=np.minimum(effort.max_steps, _QUICK_STEPS)))
    is_open = int(quick.solution.status) in (Status.MAX_STEPS, Status.STALLED)
    return solve(goal, effort) if is_open else quick
