"""What a given controller achieves."""

from typing import Any

from .._design.arguments import as_arguments, as_plant, warn_of_float32
from .._design.design import design_for
from .._design.response import Response
from .._design.result import Design
from .._problem.problem import Problem
from .._status import Status, raise_on_failure
from .._systems.connect import as_controller
from .._systems.plant import Plant
from .._systems.realization import Matrices
from .._systems.statespace import StateSpace, with_sample_time
from .._tracing.known import is_concrete
from .._tracing.settings import entry_point

# These are faults of the arguments, and not findings about the controller.
_BAD_ARGUMENTS = (Status.UNSTABLE_TARGET, Status.BAD_SPECIFICATION)


@entry_point
def evaluate(
    plant: Plant,
    controller: Any,
    *,
    h2: Any = None,
    hinf: Any = None,
    target: Any = None,
    weight: Any = None,
    costs: Any = None,
    specs: Any = (),
) -> Design:
    """Measures a controller on a plant, as a design with nothing left to choose.

    A controller that does not stabilize the plant, or misses a specification, raises no error:
    read `status` or `message`. The first has an infinite cost.

    Args:
        plant: It need not be the one that the controller was made for.
        controller: A system or a matrix from y to u, or from x to u if the plant has no `Cy`.
            Or a `Response` or `Design`, of which only the controller is taken.
        h2, hinf, target, weight, costs, specs: The problem, as for `design`.

    Returns:
        A `Design` with that controller, its cost, and its `margins` to the specifications.

    Example:
        >>> print(f"{spajax.evaluate(spajax.Plant(0.5, 1), -0.5).cost:.4f}")
        1.1180
    """
    warn_of_float32()
    if isinstance(controller, Response | Design):
        controller = controller.controller
    cost = {"h2": h2, "hinf": hinf, "target": target, "weight": weight, "costs": costs}
    return evaluated(plant, controller, specs=specs, **cost)


def evaluated(plant: Plant, controller: Any, **problem: Any) -> Design:
    gain = with_sample_time(as_controller(controller, "controller", as_plant(plant)), plant.dt)
    arguments = as_arguments(plant, [], gain=gain, **problem)
    result = design_for(arguments._replace(throw=False))
    is_bad = is_concrete(result.status) and int(result.status) in _BAD_ARGUMENTS
    return raise_on_failure(result) if is_bad else result


def remeasure(design: Design, controller: Matrices) -> Design:
    """What another controller achieves on the problem of `design`."""
    return measured_on(problem_of(design), controller.system(design._dt))


def problem_of(design: Design) -> Problem:
    """In the user's time."""
    weight = with_sample_time(design._stated.weight, design._dt)
    return Problem(design.plant, design.target, weight, design._terms)


def measured_on(problem: Problem, controller: StateSpace) -> Design:
    """For a problem in the user's time. An H2 term that is infinite shows in the status."""
    return evaluated(problem.plant, controller, needs_h2=False, **arguments_of(problem))


def arguments_of(problem: Problem) -> dict[str, Any]:
    """The keywords that state it."""
    _, target, weight, terms = problem
    if terms.are_separate:
        return {"costs": terms.costs, "specs": terms.specs}
    return terms.weights()._asdict() | {"target": target, "weight": weight, "specs": terms.specs}
