"""A design in a given loop, from given or learned poles."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Int

from .._linalg.tracing import compiled, epsilon, is_concrete, select
from .._objectives.objective import Goal
from .._poles.sections import PoleSet, fixed_poles
from .._response.family import build_family
from .._response.loop import Loop
from .._solvers.convex import Settings, Solution, solve
from .._solvers.learning import Learning, PoleHistory, learn, starting_poles
from .._solvers.rounds import Effort
from .._status import Status, first_failure
from .result import Design, Stats
from .soundness import is_sound, needs_check

MAX_HORIZON = 16_384


def design_in(
    loop: Loop,
    poles: Complex[Array, " count"],
    goal: Goal,
    effort: Effort,
    earlier: Int[Array, ""],
    settings: Settings,
    learning: Learning | None,
) -> Design:
    """`earlier` is the status of the arguments and the loop."""
    if learning is None or len(poles) == len(learning.frozen):
        return design_with(loop, fixed_poles(poles), goal, effort, earlier, settings)
    start, learned, history = _learn(loop, poles, goal, effort, settings, learning)
    result = design_with(loop, learned, goal, effort, earlier, settings)
    if goal.has_limits:
        # Learning saw the start only through a wide barrier, which overstates its cost.
        first = design_with(loop, start, goal, effort, earlier, settings)
        result = _better(result, first)
    return dataclasses.replace(result, stats=result.stats._replace(learning=history))


@compiled()
def _better(result: Design, other: Design) -> Design:
    return select(other.success & ~(result.success & (result.cost <= other.cost)), other, result)


def design_with(
    loop: Loop, poles: PoleSet, goal: Goal, effort: Effort, earlier: Array, settings: Settings
) -> Design:
    best, doubtful, rounding = solve_in(loop, poles, goal, effort, earlier, settings)
    sound = is_sound(doubtful, (loop, poles, best.coefficients), best.h2_norm, rounding)
    if sound is not True:
        best = _reject_unless(sound, best)
    return Design(
        cost=best.cost,
        h2_norm=best.h2_norm,
        lower_bound=best.lower_bound,
        margins=best.margins,
        status=best.status,
        stats=Stats(best.steps, best.history),
        _loop=loop,
        _poles=poles,
        _goal=goal,
        _coefficients=best.coefficients,
        _hinf_norm=best.hinf_norm,
    )


@compiled("settings", "learning")
def _learn(
    loop: Loop, poles: Array, goal: Goal, effort: Effort, settings: Settings, learning: Learning
) -> tuple[PoleSet, PoleSet, PoleHistory]:
    start = starting_poles(poles, learning)
    return start, *learn(loop, start, goal, effort, settings, learning)


@compiled("settings")
def solve_in(
    loop: Loop, poles: PoleSet, goal: Goal, effort: Effort, earlier: Array, settings: Settings
) -> tuple[Solution, Array, Array]:
    family = build_family(loop, poles, goal.pins(loop.plant))
    best = solve(family, goal, effort, settings)
    # A pole for each unstable mode always suffices, so then it is rounding that leaves one.
    uncancelled = best.status == Status.TOO_FEW_POLES
    enough = jnp.asarray(
        loop.unstable is None or poles.count >= jnp.round(jnp.trace(loop.unstable))
    )
    status = first_failure(
        (earlier != Status.SUCCESS, earlier),
        (uncancelled & ~enough, Status.TOO_FEW_POLES),
        (uncancelled | ~jnp.isfinite(best.cost), Status.INACCURATE),
    )
    doubtful = (status == Status.SUCCESS) & needs_check(loop, poles, best.coefficients)
    return _void(best, status), doubtful, family.rounding()


@compiled()
def _reject_unless(sound: Array | bool, best: Solution) -> Solution:
    return _void(best, first_failure((jnp.logical_not(sound), Status.INACCURATE)))


def _void(best: Solution, failure: Int[Array, ""]) -> Solution:
    """A failure that leaves no working controller leaves no finite cost either."""
    failed = failure != Status.SUCCESS
    cost, h2_norm, hinf_norm = jax.tree.map(
        lambda norm: jnp.where(failed, jnp.inf, norm), (best.cost, best.h2_norm, best.hinf_norm)
    )
    bound, status = jnp.where(failed, 0, best.lower_bound), jnp.where(failed, failure, best.status)
    return best._replace(
        cost=cost, h2_norm=h2_norm, hinf_norm=hinf_norm, lower_bound=bound, status=status
    )


def choose_horizon(loop: Loop, poles: Array, goal: Goal, learning: bool, given: int | None) -> int:
    """Enough samples for the slowest known mode to vanish, so bounding the tail is free."""
    stated = max((spec._horizon(loop.plant.dt) for spec in goal.specs), default=0)
    if stated == 0:
        return 0
    if given is not None:
        return max(given, stated)
    radii = [np.abs(poles)] if is_concrete(poles) else []
    if is_concrete(loop):
        with jax.ensure_compile_time_eval():
            matrices = (loop.nominal().A, loop.innovation().A)
        radii += [np.abs(np.linalg.eigvals(np.nan_to_num(A))) for A in matrices if A.size]
    slowest = np.clip(np.max(np.nan_to_num(np.concatenate([[0.5], *radii]))), 0, 1 - epsilon())
    needed = min(20 / -math.log(slowest) + 2 * len(poles), MAX_HORIZON)
    least = 512 if learning or not is_concrete((loop, poles)) else 64
    # Powers of two let problems that differ only in their values share a compiled program.
    return 2 ** math.ceil(math.log2(max(needed, least, stated + 1)))
