"""A design in a given loop, from given or learned poles."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Int

from .._linalg.tracing import compiled, epsilon, is_concrete
from .._objectives.objective import Goal
from .._poles.sections import fixed_poles
from .._response.family import build_family
from .._response.loop import Loop
from .._solvers.convex import Effort, Settings, solve
from .._solvers.learning import Learning, learn, starting_poles
from .._status import Status, first_failure
from .result import Design, Stats
from .soundness import is_sound

MAX_HORIZON = 16_384


@compiled("settings", "learning")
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
    chosen, history = fixed_poles(poles), None
    if learning is not None and len(poles) > len(learning.frozen):
        chosen, history = learn(
            loop, starting_poles(poles, learning), goal, effort, settings, learning
        )
    family = build_family(loop, chosen, goal.pins(loop.plant))
    best = solve(family, goal, effort, settings)
    # These statuses leave a working controller, and the rest leave none worth a cost.
    working = (best.status == Status.SUCCESS) | (best.status >= Status.INFEASIBLE)
    sound = jnp.isfinite(best.cost) & is_sound(family, best.coefficients, best.h2_norm)
    status = first_failure(
        (earlier != Status.SUCCESS, earlier),
        (working & ~sound, Status.INACCURATE),
        (True, best.status),
    )
    usable = (earlier == Status.SUCCESS) & working & sound

    def unless_failed(value: Array) -> Array:
        return jnp.where(usable, value, jnp.inf)

    return Design(
        cost=unless_failed(best.cost),
        h2_norm=unless_failed(best.h2_norm),
        lower_bound=jnp.where(usable, best.lower_bound, 0),
        margins=best.margins,
        status=status,
        stats=Stats(best.steps, best.history, history),
        _loop=loop,
        _poles=chosen,
        _goal=goal,
        _coefficients=best.coefficients,
        _hinf_norm=None if best.hinf_norm is None else unless_failed(best.hinf_norm),
    )


def choose_horizon(loop: Loop, poles: Array, goal: Goal, learning: bool, given: int | None) -> int:
    """Enough samples for the slowest known mode to vanish, so that the tail's bound costs nothing."""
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
