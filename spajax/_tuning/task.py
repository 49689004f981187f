"""Checks the arguments of `tune`, and poses them as a search."""

import contextlib
import numbers
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from .._design.arguments import Arguments, as_arguments, known_weights
from .._design.plan import horizon_for
from .._design.response import Response
from .._problem.norms import H2Cost, HinfCost
from .._problem.problem import Terms
from .._solvers.options import SolverOptions
from .._systems.arguments import as_count, on_device, on_host
from .._systems.norms import MAX_HINF_ORDER
from .._systems.statespace import StateSpace, with_fields
from .._tracing.control import Count
from .._tracing.derivatives import constant
from .._tracing.known import at_once, is_concrete
from .candidates import Candidate
from .family import Family, OperatingPoint, cases_for, places_by_shape, stacked
from .orders import rate_of, starts_of_order
from .pid import PID
from .search import search
from .structures import Parameters, Variables, as_parameters, controller_of, with_filter_times

# A derivative's filter starts this many times faster than the plant.
_FILTER_SPEED = 10
MAX_RESTARTS = 1_000


class Task(NamedTuple):
    parameters: Parameters
    starts: list[Variables]
    points: list[OperatingPoint]
    # The places of those that have the same shapes.
    groups: list[list[int]]
    # As `evaluate` takes it, and as the search does.
    problem: dict[str, Any]
    terms: Terms
    restarts: int
    seed: Count
    options: SolverOptions

    def family(self) -> Family:
        stacks = (stacked([self.points[k] for k in own]) for own in self.groups)
        cases = tuple(cases_for(own, self.terms) for own in stacks)
        return Family(self.parameters, cases, self.terms, self.problem["horizon"] or 0)

    def searched(self, family: Family, *, show: bool = False) -> tuple[Candidate, Count]:
        """The best that was found, with no derivative, and the number of evaluations."""
        effort = (self.starts, self.restarts, self.seed, self.options)
        return search(*constant((family, *effort)), show=show)

    def structure(self, x: Variables) -> Any:
        return with_filter_times(self.parameters.at(x), lambda time: on_device(abs(on_host(time))))


def as_task(
    points: list[OperatingPoint],
    structure: Any,
    problem: dict[str, Any],
    *,
    frozen: Any,
    restarts: Any,
    seed: Any = 0,
    **options: Any,
) -> Task:
    """`problem` and `options` are keywords of `design`."""
    first = as_arguments(points[0].plant, None, **problem, **options)
    restarts = as_count(restarts, "restarts", 0, MAX_RESTARTS)
    seed = np.int_(as_count(seed, "seed", 0, 2**31 - 1))
    is_schedule = points[0].condition is not None
    parameters, starts = _as_starts(structure, frozen, first, is_schedule=is_schedule)
    groups = places_by_shape(points)
    for own in groups:
        _check(points[own[0]], parameters.structure, problem, first.throw)
    terms = _separate_terms(first, problem.get("target"), problem.get("weight"))
    problem = problem | {"horizon": horizon_for(first, _rate(first)) or None}
    return Task(parameters, starts, points, groups, problem, terms, restarts, seed, first.options)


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


def _check(point: OperatingPoint, structure: Any, problem: dict[str, Any], throw: bool) -> None:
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
