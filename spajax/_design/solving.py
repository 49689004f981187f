"""The second half of the traced core: from a loop and poles to a solution that is checked."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._objectives.goal import Goal
from .._poles.sets import PoleSet
from .._response.loop import count_unstable
from .._response.nominal import Opened
from .._solvers.convex import solve
from .._solvers.effort import Effort
from .._solvers.landscape import PlantLandscape, PolesOfQ
from .._solvers.learning import Learning, PoleHistory, learn, starting_poles
from .._solvers.sensitivity import Posed
from .._solvers.solution import Solution
from .._status import Status, first_failure
from .._tracing.control import Count, numbers, select, staged, when
from .._tracing.derivatives import constant
from .soundness import is_sound


class Achieved(NamedTuple):
    solution: Solution
    poles: PoleSet
    learning: PoleHistory | None = None


@staged
def solve_in(
    opened: Opened,
    poles: PoleSet,
    goal: Goal,
    effort: Effort,
    *,
    priced: PoleSet | None = None,
    show: bool = False,
) -> Achieved:
    """`priced` are the same poles, if less of their motion moves the cost."""
    loop, sections = opened.loop, poles.sections()
    held = None if priced is None else priced.sections()
    best = solve(Posed(loop, sections, goal), effort, priced=held, show=show)
    # A pole for each unstable mode always suffices, so then it is rounding that leaves one.
    uncancelled = best.status == Status.TOO_FEW_POLES
    too_few = when(uncancelled, lambda: count_unstable(loop) > poles.count, np.False_)
    failure = first_failure(
        (opened.status != Status.SUCCESS, opened.status),
        (too_few, Status.TOO_FEW_POLES),
        (uncancelled | ~(abs(best.cost) < np.inf), Status.INACCURATE),
    )
    checked = constant((opened, sections, best))
    sound = is_sound(failure == Status.SUCCESS, *checked, peaks=not goal.is_closed_form)
    failure = first_failure((~sound, Status.INACCURATE), (True, failure))
    return Achieved(_void(best, failure), poles)


@staged
def learn_in(
    opened: Opened, poles: Array, goal: Goal, effort: Effort, learning: Learning, *, show: bool
) -> Achieved:
    start = starting_poles(poles, learning)
    landscape = PlantLandscape(PolesOfQ(opened.loop, start), goal, effort)
    moving, held, history = learn(landscape, start, learning, show=show)
    result = solve_in(opened, moving, goal, effort, priced=held, show=show)
    if goal.has_limits:
        # Learning saw the start only through a wide barrier, which overstates its cost.
        result = _better(result, solve_in(opened, start, goal, effort, show=show))
    return result._replace(learning=history)


def _better(one: Achieved, other: Achieved) -> Achieved:
    succeeds, rival = (own.solution.status == Status.SUCCESS for own in (one, other))
    return select(rival & ~(succeeds & (one.solution.cost <= other.solution.cost)), other, one)


def _void(best: Solution, failure: Count) -> Solution:
    """A failure that leaves no working controller leaves no finite cost either."""
    xp, failed = numbers(), failure != Status.SUCCESS
    cost, h2_norm, hinf_norm = jax.tree.map(
        lambda norm: xp.where(failed, np.inf, norm), (best.cost, best.h2_norm, best.hinf_norm)
    )
    bound, status = xp.where(failed, 0, best.lower_bound), xp.where(failed, failure, best.status)
    return best._replace(
        cost=cost, h2_norm=h2_norm, hinf_norm=hinf_norm, lower_bound=bound, status=status
    )
