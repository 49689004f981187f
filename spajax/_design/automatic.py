"""A design that is given no poles: how many it gets. Shapes cannot change under jit."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._poles.selection import spiral
from .._problem.problem import Request
from .._response.nominal import Opened
from .._status import Status
from .._systems.arguments import on_device, on_host
from .._systems.connect import shape_error
from .._tracing.control import Number
from .._tracing.known import is_concrete
from .._tracing.programs import compiled
from .choice import Choice, candidate_poles, choose_controller, choose_poles
from .result import Design
from .steps import open_request, solve_request

# A mixed cost gets at most so many poles, and past the first two, at most so many states from them.
_MAX_POLES, _MAX_ADDED_STATES = 16, 160
# Added states must pay `tol` times the square of their number over this, since a controller's work
# grows with that square. By default 25 must lower the cost by 0.01%, and 160 by 0.4%.
_STATES_FOR_TOL = 25
# With specifications, a spiral of each of these sizes and of this radius is tried in turn.
_SPIRALS, _SPIRAL_RADIUS = (6, 12, 24), 0.9


def design_automatically(request: Request) -> Design:
    plant, target, weight, nominal, _, goal, weights, effort, _ = request.problem
    choice = choose_controller(plant, target, weight, weights, effort.tol)
    _check_order(request, choice)
    if goal.specs:
        result = _grow(request, choice)
    elif weights.h2 is not None and weights.hinf is not None:
        result = _prune(request, choice)
    elif any(part is not None for part in nominal):
        result = _complete(request, choice)
    else:
        result = _bare(request, choice)
    return dataclasses.replace(result, _global_lower_bound=choice.synthesis.lower_bound)


def _check_order(request: Request, choice: Choice) -> None:
    if request.max_order is None:
        return
    least = open_request(request, choice, bare=True).loop.controller_order(0)
    if least > request.max_order:
        raise ValueError(
            f"max_order is {request.max_order}, but the controller has {least} states before it "
            f"gets any poles. Pass at least {least}, and go lower with spajax.reduce_controller."
        )


def _room(request: Request, opened: Opened) -> float:
    """How many poles `max_order` allows."""
    if request.max_order is None:
        return math.inf
    spare = request.max_order - opened.loop.controller_order(1)
    return max(spare // request.problem.plant.B.shape[1] + 1, 0)


def _bare(request: Request, choice: Choice) -> Design:
    return solve_request(
        request, open_request(request, choice, bare=True), on_device(np.zeros(0, complex))
    )


def _candidates(request: Request, choice: Choice) -> Array:
    return candidate_poles(shape_error(*request.problem[:3]), choice.synthesis)


def _complete(request: Request, choice: Choice) -> Design:
    """The optimum's closed-loop poles are all that another gain lacks."""
    candidates, opened = _candidates(request, choice), open_request(request, choice, bare=False)
    poles, room = on_device(on_host(candidates)[: len(candidates) // 2]), _room(request, opened)
    if room == 0:
        return _bare(request, choice)
    if room < len(poles):
        poles = choose_poles(poles, int(room), np.int_(room))
    return solve_request(request, opened, poles)


def _grow(request: Request, choice: Choice) -> Design:
    """Adds poles while the specifications are not met."""
    plant, candidates = request.problem.plant, _candidates(request, choice)
    # LQG on the observer that Q needs anyway has half the states of LQG beside it.
    is_lqg = request.problem.goal.hinf is None and choice.synthesis.controller.order == len(plant.A)
    opened = _open_around_lqg(request, choice, is_lqg)
    if (room := _room(request, opened)) == 0:
        return _bare(request, choice)

    def attempt(spread: int) -> Design:
        count = int(min(len(candidates), spread, np.ceil(room / 2)))
        others = spiral(int(min(spread, room - count)), _SPIRAL_RADIUS)
        parts = (choose_poles(candidates, count, np.int_(count)), others)
        return solve_request(request, opened, compiled(jnp.concatenate)(parts))

    result = attempt(_SPIRALS[0])
    for spread in _SPIRALS[1:]:
        unmet = (Status.INFEASIBLE, Status.SPECIFICATIONS_NOT_MET)
        is_full = result._poles.count >= room
        if is_full or not is_concrete(result.status) or int(result.status) not in unmet:
            break
        result = attempt(spread)
    return result


def _prune(request: Request, choice: Choice) -> Design:
    """The count of poles whose states pay best, if values are known, and otherwise the most.

    In output feedback, Q reaches less through a central controller that is unstable, and less
    accurately. So it acts on LQG wherever that cannot end up dearer than the central controller.
    """
    plant, tol = request.problem.plant, request.problem.effort.tol
    bare = _bare(request, choice) if is_concrete((choice, request.problem)) else None
    if bare is None or not is_concrete(bare):
        # The closed loops of the central controller and of LQG have 2n poles each.
        has_all_poles = 4 * choice.synthesis.controller.order <= _most_poles(request)
        return _mixed(request, choice, has_all_poles, None)[0]
    if not _succeeded(bare) or float(bare.cost) <= float(choice.synthesis.lower_bound * (1 + tol)):
        return bare
    tried = _mixed(request, choice._replace(cautious=np.True_), True, bare)
    if plant.Cy is not None and choice.synthesis.regularized:
        # A cautious observer can stall every solve, but the other risks huge transients.
        for cautious, on_lqg in ((np.True_, False), (np.False_, True)):
            if len(tried) == 1:
                tried = _mixed(request, choice._replace(cautious=cautious), on_lqg, bare)
    fair = [own for own in tried if _price(own, tol) <= _acceptable(tried, tol)]
    return min(fair, key=lambda own: own._poles.count)


def _most_poles(request: Request) -> int:
    return min(_MAX_POLES, max(_MAX_ADDED_STATES // request.problem.plant.B.shape[1], 2))


def _mixed(request: Request, choice: Choice, on_lqg: bool, bare: Design | None) -> list[Design]:
    """`bare`, and the designs from halving the poles while that may pay. They share one solver.

    With no `bare` to compare with, only the design with the most poles.
    """
    candidates, opened = _candidates(request, choice), _open_around_lqg(request, choice, on_lqg)
    # A pole that is taken twice still adds much, and a third time little.
    places = int(min(_most_poles(request), 2 * len(candidates), _room(request, opened))) // 2 * 2
    if places == 0:
        return [_bare(request, choice) if bare is None else bare]
    if bare is None:
        return [solve_request(request, opened, choose_poles(candidates, places, np.int_(places)))]
    tried = [bare]
    for count in _halvings(places):
        poles = choose_poles(candidates, places, np.int_(count))
        if _succeeded(trial := solve_request(request, opened, poles, count)):
            if float(trial.cost) > _acceptable(tried, request.problem.effort.tol):
                break
            tried.append(trial)
    return tried


def _halvings(count: int) -> list[int]:
    """Even counts, down to two."""
    return [count] if count == 2 else [count, *_halvings(2 * math.ceil(count / 4))]


def _price(design: Design, tol: Number) -> float:
    states = design._poles.count * design.plant.B.shape[1]
    return float(design.cost) * (1 + float(tol) * (states / _STATES_FOR_TOL) ** 2)


def _acceptable(tried: list[Design], tol: Number) -> float:
    """Each cost is known only to `tol`."""
    return min(_price(own, tol) for own in tried) * (1 + float(tol))


def _open_around_lqg(request: Request, choice: Choice, wanted: bool) -> Opened:
    """If that is `wanted` and the plant has a measurement. Otherwise, around `choice`."""
    if wanted and request.problem.plant.Cy is not None:
        choice = choice._replace(base=None)
    return open_request(request, choice, bare=False)


def _succeeded(design: Design) -> bool:
    return int(design.status) == Status.SUCCESS
