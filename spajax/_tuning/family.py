"""The plants with their conditions, stacked by shape, and the loops that a structure closes."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._design.arguments import as_plant
from .._design.continuous import posed_on_image
from .._design.feedthrough import h2_terms
from .._parameterization.output_feedback import output_feedback
from .._parameterization.state_feedback import state_feedback
from .._parameterization.youla import Coefficients, Youla
from .._poles.sections import sections_of
from .._problem.problem import Problem, Terms
from .._solvers.objective import ConvexProblem
from .._systems.arguments import as_array, on_device
from .._systems.bilinear import image_of
from .._systems.connect import disturbance_path
from .._systems.plant import Plant
from .._systems.statespace import StateSpace, in_samples, with_sample_time
from .._tracing.control import Count, zeros
from .._tracing.known import is_concrete
from .._tracing.programs import compiled
from .structures import Parameters, Variables, controller_of

T = TypeVar("T")


class OperatingPoint(NamedTuple):
    """In the user's time domain."""

    plant: Plant
    condition: Any


def as_points(plants: Any, conditions: Any) -> list[OperatingPoint]:
    if isinstance(plants, Plant):
        plants = members_of(plants) if plants.A.ndim == 3 else [plants]
    if not isinstance(plants, list | tuple):
        as_plant(plants)
    if not plants:
        raise ValueError("plants is empty. Pass a spajax.Plant, or a list of them.")
    for k, plant in enumerate(plants):
        if not isinstance(plant, Plant):
            raise TypeError(f"plants[{k}] is a {type(plant).__name__}. Pass a spajax.Plant.")
        for name, own in _interface(as_plant(plant)).items():
            if own != (first := _interface(plants[0])[name]):
                raise ValueError(
                    f"plants[{k}] has {name} = {own:g}, and plants[0] has {first:g}. One "
                    "controller must fit all, so give them the same inputs, measurements and dt."
                )
    pairs = zip(plants, _as_conditions(conditions, len(plants)), strict=True)
    return [OperatingPoint(*pair) for pair in pairs]


def _interface(plant: Plant) -> dict[str, float]:
    measurements = len(plant.A if plant.Cy is None else plant.Cy)
    return {"inputs": plant.B.shape[1], "measurements": measurements, "dt": plant.dt}


def _as_conditions(conditions: Any, count: int) -> list[Any]:
    if conditions is None:
        return [None] * count
    if isinstance(conditions, jax.Array | np.ndarray) and conditions.ndim:
        conditions = members_of(conditions)
    if not isinstance(conditions, list | tuple | range) or len(conditions) != count:
        raise ValueError(
            f"conditions must have an entry for each of the {count} plants. Pass a list, or an "
            "array with a row for each."
        )

    def as_numbers(leaf: Any) -> Array:
        """An integer stays one, so that it can be an index."""
        array = as_array(leaf, "conditions")
        if np.result_type(getattr(leaf, "dtype", type(leaf))).kind not in "iub":
            return array
        return on_device(np.asarray(leaf)) if is_concrete(leaf) else leaf

    return [jax.tree.map(as_numbers, own) for own in conditions]


def members_of(batch: T) -> list[T]:
    count = len(jax.tree.leaves(batch)[0])
    return [_member(batch, np.int_(k)) for k in range(count)]


@compiled
def _member(batch: T, index: Count) -> T:
    return jax.tree.map(lambda leaf: leaf[index], batch)


def places_by_shape(points: Sequence[OperatingPoint]) -> list[list[int]]:
    groups: dict[Any, list[int]] = {}
    for k, point in enumerate(points):
        leaves, tree = jax.tree.flatten(point)
        groups.setdefault((tree, *((own.shape, own.dtype) for own in leaves)), []).append(k)
    return list(groups.values())


@compiled
def stacked(points: list[OperatingPoint]) -> OperatingPoint:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *points)


def over_stack(function: Callable[..., T], *stacks: Any) -> T:
    """`vmap`, except for a single member, whose loops then need no masks."""
    if len(jax.tree.leaves(stacks)[0]) > 1:
        return jax.vmap(function)(*stacks)
    result = function(*jax.tree.map(lambda leaf: leaf[0], stacks))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], result)


class Case(NamedTuple):
    """One plant as the terms read it: in samples, or as its bilinear image."""

    point: OperatingPoint
    youla: Youla
    terms: Terms


@compiled
def cases_for(points: OperatingPoint, terms: Terms) -> Case:
    """For a stack, and for terms in samples."""

    def case(point: OperatingPoint) -> Case:
        plant, own = in_samples(point.plant), terms
        if not point.plant.dt:
            problem, has_h2 = Problem(plant, None, None, terms), bool(h2_terms(terms))
            plant = posed_on_image(problem, None, None, None, has_h2=has_h2).plant
            assert plant._image is not None
            own = terms.in_image(plant._image.rate)
        return Case(point, bare_loop(plant, None, None), own)

    return over_stack(case, points)


def bare_loop(plant: Plant, target: StateSpace | None, weight: StateSpace | None) -> Youla:
    """With no Q, it needs no observer."""
    return (state_feedback if plant.Cy is None else output_feedback)(plant, target, weight, None)


class Loop(NamedTuple):
    """A closed loop is a problem with no coefficients left."""

    problem: ConvexProblem
    H: Coefficients
    system: StateSpace


class Family(NamedTuple):
    parameters: Parameters
    # Each is a stack.
    groups: tuple[Case, ...]
    # Before any map to an image.
    terms: Terms
    horizon: int

    def each(self, function: Callable[..., T], *others: Sequence[Any]) -> list[T]:
        """A stack of `function(case, *others)` for each group. `others` are such lists too."""
        return [over_stack(function, *own) for own in zip(self.groups, *others, strict=True)]

    def controller(self, x: Variables, case: Case) -> StateSpace:
        plant, condition = case.point
        return with_sample_time(controller_of(self.parameters.at(x), condition, plant), 1.0)

    def loop(self, x: Variables, case: Case) -> Loop:
        controller, image = self.controller(x, case), case.youla.plant._image
        youla = case.youla.around(controller if image is None else image_of(controller, image.rate))
        problem = ConvexProblem(youla, sections_of(zeros(0, complex)), case.terms, self.horizon)
        H = jnp.zeros((0, youla.plant.B.shape[1], len(youla.colour)))
        return Loop(problem, H, disturbance_path(youla.nominal()))


def joined(stacks: Sequence[Any]) -> Float[Array, " entries"]:
    return jnp.concatenate([own.ravel() for own in jax.tree.leaves(stacks)])
