"""The `tune` function."""

import contextlib
import numbers
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from .._analysis.evaluation import evaluated
from .._design.arguments import DEFAULT_TOL, Arguments, as_arguments, known_weights, warn_of_float32
from .._design.plan import horizon_for
from .._design.response import Response
from .._design.result import Design
from .._problem.norms import H2Cost, HinfCost
from .._problem.problem import Terms
from .._solvers.options import SolverOptions
from .._status import Status, first_failure, raise_on_failure
from .._systems.arguments import as_count, on_device, on_host
from .._systems.norms import MAX_HINF_ORDER
from .._systems.statespace import StateSpace, with_fields
from .._tracing.control import Count
from .._tracing.derivatives import constant, with_derivative
from .._tracing.failures import guarded
from .._tracing.known import at_once, is_concrete
from .._tracing.programs import compiled
from .._tracing.settings import entry_point
from .derivative import linearized_cost, refused
from .family import (
    Family,
    Point,
    as_points,
    cases_for,
    members_of,
    over_stack,
    places_by_shape,
    stacked,
)
from .orders import rate_of, starts_of_order
from .pid import PID
from .result import Tuned
from .search import search
from .structures import Parameters, Variables, as_parameters, controller_of, with_filter_times

# A derivative's filter starts this many times faster than the plant.
_FILTER_SPEED = 10
MAX_RESTARTS = 1_000


@entry_point
def tune(
    plants: Any,
    structure: Any,
    *,
    conditions: Any = None,
    h2: Any = None,
    hinf: Any = None,
    target: Any = None,
    weight: Any = None,
    costs: Any = None,
    specs: Any = (),
    frozen: Any = (),
    restarts: int = 6,
    seed: int = 0,
    optimizer: optax.GradientTransformation | None = None,
    tol: Any = DEFAULT_TOL,
    max_steps: int = 4_000,
    horizon: int | None = None,
    progress: bool = False,
    throw: bool = True,
) -> Tuned:
    """Minimizes the worst cost over the plants, among the controllers of one structure.

    The search is local. It first stabilizes every plant, so any start will do.

    Args:
        plants: One `Plant`, a list, or a batch. They share their inputs, measurements and `dt`.
        structure: An order, a `PID`, a `StateSpace`, a `Response`, or an Equinox module whose call
            returns a `StateSpace`. Its arrays of floats are the variables, and the first start.
        conditions: One for each plant. The module is then called with it, and so is a schedule.
        h2, hinf, target, weight, costs, specs: The problem on each plant, as for `design`.
        frozen: What keeps its value: names of fields, a mask of entries for each name, or a
            function that picks leaves from the structure.
        restarts: How many random starts run besides.
        seed: For those.
        optimizer: An optax optimizer in place of BFGS. It sees each variable in a unit that changes
            the loop by about its own size.
        tol: About the share of the cost that may be left.
        max_steps: About the most evaluations for one start.
        horizon: How many samples time-domain specifications take before bounding the rest.
        progress: Shows a progress bar. Under jit, that calls back to the host.
        throw: Raises `DesignError` on failure. If False, read `status`.

    Returns:
        A `Tuned`, with the structure, its controller, the worst cost and a `Design` for each plant.

    Example:
        >>> plants = [spajax.Plant(1.1, 1), spajax.Plant(1.5, 1)]
        >>> print(f"{spajax.tune(plants, 0).controller.D[0, 0]:.2f}")
        -1.09
    """
    warn_of_float32()
    points = as_points(plants, conditions)
    problem = {"h2": h2, "hinf": hinf, "target": target, "weight": weight, "costs": costs}
    problem |= {"specs": specs, "horizon": horizon}
    options = {"optimizer": optimizer, "tol": tol, "max_steps": max_steps, "throw": throw}
    first = as_arguments(points[0].plant, None, **problem, **options)
    restarts = as_count(restarts, "restarts", 0, MAX_RESTARTS)
    seed = as_count(seed, "seed", 0, 2**31 - 1)
    parameters, starts = _as_starts(structure, frozen, first, is_schedule=conditions is not None)
    groups = places_by_shape(points)
    for own in groups:
        _check(points[own[0]], parameters.structure, problem, throw)

    problem["horizon"] = horizon_for(first, _rate(first)) or None
    task = _Task(parameters, points, groups, problem, _separate_terms(first, target, weight))
    effort = (starts, restarts, np.int_(seed), first.options, bool(progress))
    x, designs, cost, status, steps = guarded(_tuned, _Found.succeeded, task, *effort)
    found = _finished(parameters, x)
    if conditions is None:
        controller = controller_of(found, None, points[0].plant)
    else:
        controller = tuple(controller_of(found, own.condition, own.plant) for own in points)
    result = Tuned(found, controller, cost, designs, status, steps)
    return raise_on_failure(result) if throw else result


def _as_starts(
    structure: Any, frozen: Any, first: Arguments, *, is_schedule: bool
) -> tuple[Parameters, list[Variables]]:
    is_order = isinstance(structure, numbers.Number)
    if is_schedule and (is_order or isinstance(structure, StateSpace | Response | PID)):
        raise TypeError(
            f"conditions was passed, but no {type(structure).__name__} takes one. "
            "Pass an Equinox module whose __call__ has that argument, or leave conditions out."
        )
    if is_order:
        systems = starts_of_order(first, as_count(structure, "structure", 0, MAX_HINF_ORDER))
        both = [as_parameters(own, frozen) for own in systems]
        return both[0], [own.start() for own in both]

    def chosen(time: Any) -> Any:
        if time is not None:
            return time
        return on_device((first.dt or 1.0) / (_FILTER_SPEED * on_host(_rate(first))))

    parameters = as_parameters(with_filter_times(structure, chosen), frozen)
    return parameters, [parameters.start()]


def _rate(arguments: Arguments) -> Array:
    plant = constant(arguments.problem.plant)
    with at_once() if is_concrete(plant) else contextlib.nullcontext():
        return rate_of(plant)


def _check(point: Point, structure: Any, problem: dict[str, Any], throw: bool) -> None:
    """Raises what `evaluate` would at the end."""
    controller = controller_of(structure, point.condition, point.plant)
    if is_concrete(controller) and not np.isfinite(np.asarray(controller.D)).all():
        raise ValueError("structure gives NaN or infinity. Start it at finite values.")
    arguments = as_arguments(point.plant, [], gain=controller, throw=throw, **problem)
    order = len(point.plant.A) + controller.order
    faults = [term._size_fault(point.plant, order) for term in arguments.stated.costs]
    if order > MAX_HINF_ORDER:
        faults.append(f"the loop has {order:,} states, past the size limit of {MAX_HINF_ORDER:,}")
    for fault in filter(None, faults):
        raise ValueError(f"{fault}. Reduce the plant, or lower the order of structure.")


def _separate_terms(arguments: Arguments, target: Any, weight: Any) -> Terms:
    """In samples, and with `h2` and `hinf` as costs of their own."""
    terms = arguments.stated
    if not terms.are_separate:
        pairs = zip((H2Cost, HinfCost), known_weights(terms), strict=True)
        costs = (
            with_fields(kind(target=target, weight=weight), factor=factor)
            for kind, factor in pairs
            if factor is not None
        )
        terms = terms._replace(costs=tuple(costs))
    return terms.in_samples(arguments.dt or 1.0)


class _Task(NamedTuple):
    parameters: Parameters
    points: list[Point]
    # The places of those that have the same shapes.
    groups: list[list[int]]
    # As `evaluate` takes it, and as the search does.
    problem: dict[str, Any]
    terms: Terms


class _Found(NamedTuple):
    x: Variables
    designs: tuple[Design, ...]
    cost: Array
    status: Array
    steps: Array

    def succeeded(self) -> Array:
        return self.status == Status.SUCCESS


def _tuned(
    task: _Task,
    starts: list[Variables],
    restarts: int,
    seed: Count,
    options: SolverOptions,
    show: bool,
) -> _Found:
    stacks = [stacked([task.points[k] for k in own]) for own in task.groups]
    cases = tuple(cases_for(own, task.terms) for own in stacks)
    family = Family(task.parameters, cases, task.terms, task.problem["horizon"] or 0)
    best, steps = search(*constant((family, starts, restarts, seed, options)), show=show)
    designs = _designs(*constant((task, stacks, best.x)))
    cost, status, steps = _outcome([(own.cost, own.status) for own in designs], steps)
    x, designs = with_derivative((best.x, designs), refused, family)
    return _Found(x, designs, with_derivative(cost, linearized_cost, family, best), status, steps)


def _finished(parameters: Parameters, x: Variables) -> Any:
    return with_filter_times(parameters.at(x), lambda time: on_device(abs(on_host(time))))


def _designs(task: _Task, stacks: list[Point], x: Variables) -> tuple[Design, ...]:
    structure = _finished(task.parameters, x)

    def design(point: Point) -> Design:
        controller = controller_of(structure, point.condition, point.plant)
        return evaluated(point.plant, controller, needs_h2=False, **task.problem)

    if is_concrete((task, x)):
        return tuple(map(design, task.points))
    # A traced program then does not grow with the number of plants.
    designs = {}
    for places, stack in zip(task.groups, stacks, strict=True):
        designs |= zip(places, members_of(over_stack(design, stack)), strict=True)
    return tuple(designs[k] for k in range(len(designs)))


@compiled
def _outcome(results: list[tuple[Array, Array]], steps: Count) -> tuple[Array, Array, Array]:
    """A fault of the problem comes first, then an unstable loop, and then a missed limit."""
    costs, statuses = (jnp.stack(own) for own in zip(*results, strict=True))
    kinds = (Status.SUCCESS, Status.SPECIFICATIONS_NOT_MET, Status.INFEASIBLE, Status.UNSTABLE_GAIN)
    is_other = ~jnp.isin(statuses, np.array(kinds))
    status = first_failure(
        (is_other.any(), statuses[jnp.argmax(is_other)]),
        ((statuses == Status.UNSTABLE_GAIN).any(), Status.NOT_STABILIZED),
        ((statuses != Status.SUCCESS).any(), Status.SPECIFICATIONS_NOT_MET),
    )
    return jnp.max(costs), status, steps
