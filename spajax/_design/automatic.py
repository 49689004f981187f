"""A design that is given no poles: how many it gets. Shapes cannot change under jit."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._poles.selection import spiral
from .._problem.problem import Request
from .._status import Status
from .._systems.arguments import on_device, on_host
from .._systems.connect import shape_error
from .._tracing.known import is_concrete
from .._tracing.programs import compiled
from .choice import Choice, candidate_poles, choose_controller, choose_poles
from .result import Design
from .steps import open_request, solve_request

_MAX_AUTOMATIC_POLES = 16
# With specifications, a spiral of each of these sizes and of this radius is tried in turn.
_SPIRALS, _SPIRAL_RADIUS = (6, 12, 24), 0.9


def design_automatically(request: Request) -> Design:
    plant, target, weight, nominal, _, goal, weights, effort, _ = request.problem
    choice = choose_controller(plant, target, weight, weights, effort.tol)
    if goal.specs:
        result = _grow(request, choice)
    elif weights.h2 is not None and weights.hinf is not None:
        result = _prune(request, choice)
    elif any(part is not None for part in nominal):
        # The optimum's closed-loop poles are all that another gain lacks.
        candidates = on_host(_candidates(request, choice))
        poles = on_device(candidates[: len(candidates) // 2])
        result = solve_request(request, open_request(request, choice, bare=False), poles)
    else:
        result = _bare(request, choice)
    return dataclasses.replace(result, _global_lower_bound=choice.synthesis.lower_bound)


def _bare(request: Request, choice: Choice) -> Design:
    return solve_request(
        request, open_request(request, choice, bare=True), on_device(np.zeros(0, complex))
    )


def _candidates(request: Request, choice: Choice) -> Array:
    return candidate_poles(shape_error(*request.problem[:3]), choice.synthesis)


def _grow(request: Request, choice: Choice) -> Design:
    """Adds poles while the specifications are not met."""
    candidates, opened = _candidates(request, choice), open_request(request, choice, bare=False)

    def attempt(spread: int) -> Design:
        count = min(len(candidates), spread)
        parts = (choose_poles(candidates, count, np.int_(count)), spiral(spread, _SPIRAL_RADIUS))
        return solve_request(request, opened, compiled(jnp.concatenate)(parts))

    result = attempt(_SPIRALS[0])
    for spread in _SPIRALS[1:]:
        unmet = (Status.INFEASIBLE, Status.SPECIFICATIONS_NOT_MET)
        if not is_concrete(result.status) or int(result.status) not in unmet:
            break
        result = attempt(spread)
    return result


def _prune(request: Request, choice: Choice) -> Design:
    """The fewest poles, by halving, that keep the cost. All counts share one solver."""
    tol = request.problem.effort.tol
    bare = _bare(request, choice) if is_concrete((choice, request.problem)) else None
    if bare is not None and is_concrete(bare):
        closes_gap = float(bare.cost) <= float(choice.synthesis.lower_bound) * (1 + float(tol))
        if closes_gap or not _succeeded(bare):
            return bare
    candidates, opened = _candidates(request, choice), open_request(request, choice, bare=False)
    places = min(len(candidates), _MAX_AUTOMATIC_POLES)

    def attempt(count: int | None) -> Design:
        poles = choose_poles(candidates, places, np.int_(count or places))
        return solve_request(request, opened, poles, count)

    if bare is None or not is_concrete(bare):
        return attempt(None)
    best, count = attempt(places), places
    enough = float(best.cost) * (1 + 2 * float(tol))
    if float(bare.cost) <= enough or not _succeeded(best):
        return bare
    while count > 2:
        count = 2 * math.ceil(count / 4)
        fewer = attempt(count)
        if not (_succeeded(fewer) and float(fewer.cost) <= enough):
            break
        best = fewer
    return best


def _succeeded(design: Design) -> bool:
    return int(design.status) == Status.SUCCESS
