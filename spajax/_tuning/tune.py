"""The `tune` function."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from .._analysis.evaluation import evaluated
from .._design.arguments import DEFAULT_TOL, warn_of_float32
from .._design.result import Design
from .._status import Status, first_failure, raise_on_failure
from .._tracing.control import Count
from .._tracing.derivatives import constant, with_derivative
from .._tracing.failures import guarded
from .._tracing.known import is_concrete
from .._tracing.programs import compiled
from .._tracing.settings import entry_point
from .derivative import linearized_cost, refused
from .family import OperatingPoint, as_points, members_of, over_stack
from .result import Tuned
from .structures import Variables, controller_of
from .task import Task, as_task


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
    max_steps: int = 6_000,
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
    task = as_task(
        points, structure, problem, frozen=frozen, restarts=restarts, seed=seed, **options
    )
    x, designs, cost, status, steps = guarded(_tuned, _Found.succeeded, task, bool(progress))
    found = task.structure(x)
    if conditions is None:
        controller = controller_of(found, None, points[0].plant)
    else:
        controller = tuple(controller_of(found, own.condition, own.plant) for own in points)
    result = Tuned(found, controller, cost, designs, status, steps)
    return raise_on_failure(result) if throw else result


class _Found(NamedTuple):
    x: Variables
    designs: tuple[Design, ...]
    cost: Array
    status: Array
    steps: Array

    def succeeded(self) -> Array:
        return self.status == Status.SUCCESS


def _tuned(task: Task, show: bool) -> _Found:
    family = task.family()
    best, steps = task.searched(family, show=show)
    designs = _designs(*constant((task, [own.point for own in family.groups], best.x)))
    cost, status, steps = _outcome([(own.cost, own.status) for own in designs], steps)
    x, designs = with_derivative((best.x, designs), refused, family)
    return _Found(x, designs, with_derivative(cost, linearized_cost, family, best), status, steps)


def _designs(task: Task, stacks: list[OperatingPoint], x: Variables) -> tuple[Design, ...]:
    structure = task.structure(x)

    def design(point: OperatingPoint) -> Design:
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
