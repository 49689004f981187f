"""The `design` function."""

from typing import Any

import jax.numpy as jnp
import optax

from .._solvers.learning import Learning
from .._status import Status, raise_on_failure
from .._systems.plant import Plant
from .._systems.statespace import with_fields
from .._tracing.control import Count
from .._tracing.failures import guarded
from .._tracing.programs import compiled
from .._tracing.settings import entry_point
from .arguments import (
    DEFAULT_MAX_STEPS,
    DEFAULT_TOL,
    Arguments,
    as_arguments,
    as_plant,
    warn_of_float32,
)
from .automatic import design_automatically
from .continuous_result import in_continuous_time
from .nominal import nominal_loop, raise_if_failed
from .nonconvex import design_nonconvex
from .plan import check_arguments_size, known_decay_steps
from .result import Design, design_of
from .resuming import design_from_start
from .solving import solve_for
from .start import as_start


@entry_point
def design(
    plant: Plant,
    poles: Any = None,
    *,
    h2: Any = None,
    hinf: Any = None,
    target: Any = None,
    weight: Any = None,
    costs: Any = None,
    gain: Any = None,
    specs: Any = (),
    start: Design | None = None,
    max_order: int | None = None,
    learn_poles: bool | Learning = False,
    optimizer: optax.GradientTransformation | None = None,
    tol: Any = DEFAULT_TOL,
    max_steps: int = DEFAULT_MAX_STEPS,
    horizon: int | None = None,
    progress: bool = False,
    throw: bool = True,
) -> Design:
    """Minimizes h2·‖E‖₂ + hinf·‖E‖∞ for E = weight·(T − target), where T maps w to z.

    Args:
        plant: With `Cy` the controller sees y, and otherwise the state.
        poles: Stable in the plant's time domain, and closed under conjugation. None chooses both
            poles and gain.
        h2, hinf: The cost's weights; 1 and 0 by default.
        target: A stable system that the closed loop should match.
        weight: A stable filter on z, or a scalar one for all of z.
        costs: `H2Cost`, `HinfCost` and `MuCost` terms on channels of their own. Their sum takes
            the place of the four arguments above.
        gain: A stabilizing matrix (u = gain·x) or controller to build on.
        specs: Specifications such as `DCGain` and `StepBounds`.
        start: An earlier design for a plant of the same sizes, to resume from. Its poles serve if
            `poles` is None.
        max_order: The most states that the controller may have, if `poles` is None.
        learn_poles: True or a `Learning` moves the poles, starting from `poles`.
        optimizer: An optax optimizer for the coefficients, in place of the default.
        tol: The relative gap between `cost` and `lower_bound` at which to stop.
        max_steps: The most evaluations of the objective in one solve.
        horizon: How many samples time-domain specifications take before bounding the rest.
        progress: Shows a progress bar. Under jit, that calls back to the host.
        throw: Raises `DesignError` on failure. If False, read `status`.

    Returns:
        A `Design`, with the controller, its cost and a lower bound on that.

    Example:
        >>> plant = spajax.Plant(A=0.5, B=1)
        >>> design = spajax.design(plant, [0.1, 0.2], h2=1, hinf=1)
        >>> print(f"{design.cost:.2f}", design.controller.order)
        2.24 2
    """
    warn_of_float32()
    arguments = as_arguments(
        plant,
        poles,
        h2=h2,
        hinf=hinf,
        target=target,
        weight=weight,
        costs=costs,
        gain=gain,
        specs=specs,
        learn_poles=learn_poles,
        optimizer=optimizer,
        tol=tol,
        max_steps=max_steps,
        horizon=horizon,
        max_order=max_order,
        progress=progress,
        throw=throw,
        start=as_start(start, as_plant(plant)),
    )
    result = design_for(arguments)
    return raise_on_failure(result) if throw else result


def design_for(arguments: Arguments) -> Design:
    """A design that fails is returned, and has a zero derivative."""
    return guarded(_design, lambda result: result.success, arguments)


def _design(arguments: Arguments) -> Design:
    result = _by_choice_of_poles(arguments)
    if arguments.continuous is not None:
        result = in_continuous_time(result, arguments.continuous, arguments.has_infinite_h2)
    start = arguments.start
    # An automatic design always has a place for its global bound.
    are_lent = start is not None and start.poles is not None and not start.has_global_bound
    are_given = (arguments.poles is not None or are_lent) and arguments.learning is None
    if are_given or not arguments.stated.specs:
        return result
    return with_fields(result, status=_unproven(result.status))


@compiled
def _unproven(status: Count) -> Count:
    """That poles of our own choice fail says nothing about the specifications."""
    return jnp.where(status == Status.INFEASIBLE, Status.SPECIFICATIONS_NOT_MET.value, status)


def _by_choice_of_poles(arguments: Arguments) -> Design:
    poles, start = arguments.poles, arguments.start
    check_arguments_size(arguments, 0 if poles is None else len(poles), arguments.nominal.base)
    if not arguments.problem.terms.are_convex:
        return design_nonconvex(arguments)
    if start is not None and start.poles is not None and start.poles.used is None:
        return design_from_start(arguments, start)
    if poles is None:
        return design_automatically(arguments)
    loop = nominal_loop(arguments, bare=not len(poles), decay=known_decay_steps(arguments))
    solution = solve_for(arguments, raise_if_failed(arguments, loop), poles)
    return design_of(solution, loop, arguments.stated, arguments.dt)
