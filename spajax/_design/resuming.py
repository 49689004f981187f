"""A design on the poles of its start. It has the start's shapes, so it can be a scan's carry."""

import dataclasses
from typing import cast

import numpy as np

from .._parameterization.youla import NominalLoop, Youla
from .._poles.sets import PoleSet, pole_values
from .._solvers.learning import Learning, starting_poles
from .._systems.arguments import on_device
from .._systems.statespace import with_fields
from .._tracing.failures import guarded
from .arguments import Arguments, Start
from .nominal import nominal_loop, raise_if_failed
from .padding import padded
from .refitting import open_like
from .result import Design, design_of
from .solving import solve, task_for


def design_from_start(arguments: Arguments, start: Start) -> Design:
    poles, terms = cast(PoleSet, start.poles), arguments.problem.terms
    arguments = arguments._replace(poles=pole_values(poles))
    loop = raise_if_failed(arguments, nominal_loop(arguments))
    if arguments.nominal.gain is None and arguments.nominal.base is None and terms.has_limits:
        loop = open_like(loop, start.is_open)
    check_order_of_start(arguments, loop.youla, poles.count)
    # An automatic design was solved with places for more poles, and its solver's state has them.
    resumes = terms.are_plain_norms and not terms.is_closed_form
    own = padded(poles, start.places if resumes else poles.count)
    result = _solved(arguments, loop, own, start)._unpadded(poles.count)
    unknown = on_device(np.float64(-1)) if start.has_global_bound else None
    none = on_device(np.float64(0)) if start.has_bound_with_limits else None
    return with_fields(result, _global_lower_bound=unknown, _bound_with_limits=none)


def check_order_of_start(arguments: Arguments, youla: Youla, poles: int) -> None:
    order = youla.controller_order(poles)
    if arguments.max_order is not None and order > arguments.max_order:
        raise ValueError(
            f"max_order is {arguments.max_order}, but the poles of start make a controller of "
            f"{order} states. Raise max_order, or leave start out."
        )


def design_on_padded_poles(arguments: Arguments, loop: NominalLoop, start: Start) -> Design:
    """If it uses none of them it may hold NaN, which must stay out of the derivative."""
    return guarded(_solved, lambda own: own._poles.used != 0, arguments, loop, start.poles, start)


def _solved(arguments: Arguments, loop: NominalLoop, poles: PoleSet, start: Start) -> Design:
    task = task_for(arguments, loop, pole_values(poles))
    solution = solve(task, _freed(poles, arguments.learning))
    if arguments.learning is None and start.history is not None:
        solution = solution._replace(pole_history=start.history)
    return design_of(solution, loop, arguments.stated, arguments.dt)


def _freed(poles: PoleSet, learning: Learning | None) -> PoleSet:
    if learning is None:
        return poles
    if poles.parameters.size and len(learning.frozen) == len(poles.fixed):
        # A design lists its frozen poles first, wherever they were among those that it was given.
        learning = dataclasses.replace(learning, frozen=range(len(poles.fixed)))
    return starting_poles(pole_values(poles), learning, poles.used)
