"""A design that is given no poles: how many it gets."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from .._linalg.tracing import is_concrete
from .._poles.selection import spiral
from .._solvers.choice import Choice, choose_controller, choose_poles
from .._status import Status
from .._systems.statespace import StateSpace
from . import checks
from .request import Request
from .result import Design

_MAX_AUTOMATIC_POLES = 16


def design_automatically(request: Request, base: StateSpace | None, on_estimate: bool) -> Design:
    plant, goal = request.plant, request.goal
    request.check_size(0, goal, base)
    mixed = not checks.is_zero(goal.h2) and goal.hinf is not None
    weights = checks.weights_of(goal)
    choice = choose_controller(plant, request.target, request.weight, weights, request.effort.tol)
    modes = len(choice.candidates)
    # LQG on the observer that Q needs anyway has half the states of LQG beside it.
    shares_observer = (
        plant.Cy is not None and goal.hinf is None and choice.base.order == len(plant.A)
    )
    nominal = base if base is not None or (shares_observer and goal.specs) else choice.base

    def attempt(count: int, spread: int = 0) -> Design:
        poles = jnp.concatenate([choose_poles(choice.candidates, count), spiral(spread, 0.9)])
        return request.solve(poles, nominal, on_estimate, choice, chosen=base is None)

    if goal.specs:
        result = _grow(lambda spread: attempt(min(modes, spread), spread))
    elif mixed:
        result = _prune(attempt, min(modes, _MAX_AUTOMATIC_POLES), choice, request.effort.tol)
    elif base is not None:
        # The optimum's closed-loop poles are all that another gain lacks.
        result = request.solve(choice.candidates[: modes // 2], base, on_estimate, choice)
    else:
        result = attempt(0)
    return dataclasses.replace(result, _global_lower_bound=choice.global_lower_bound)


def _grow(attempt: Callable[[int], Design]) -> Design:
    """Adds poles while the specifications are not met. Shapes cannot change under jit."""
    result = attempt(6)
    for spread in (12, 24):
        unmet = (Status.INFEASIBLE, Status.SPECIFICATIONS_NOT_MET)
        if not is_concrete(result.status) or int(result.status) not in unmet:
            break
        result = attempt(spread)
    return result


def _prune(attempt: Callable[[int], Design], count: int, choice: Choice, tol: Array) -> Design:
    """The fewest poles, by halving, that keep the cost. Shapes cannot change under jit."""
    if not is_concrete(choice):
        return attempt(count)
    bare = attempt(0)
    if (
        not is_concrete(bare)
        or not bare.success
        or bare.cost <= choice.global_lower_bound * (1 + tol)
    ):
        return bare
    best = attempt(count)
    enough = best.cost * (1 + 2 * tol)
    if bare.cost <= enough or not best.success:
        return bare
    while (count := count // 2) > 1:
        fewer = attempt(count)
        if not (fewer.success and fewer.cost <= enough):
            break
        best = fewer
    return best
