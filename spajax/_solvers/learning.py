"""Learns poles with the coefficients eliminated: descent on the optimum of each family."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Complex, Float

from .._linalg.tracing import epsilon
from .._objectives.objective import Goal
from .._poles.sections import PoleSet, largest_radius, parameters_of
from .._response.family import build_family
from .._response.loop import Loop
from .._systems.arguments import as_count
from . import progress
from .convex import Effort, Settings, solve
from .descent import Method, Point, descend, lbfgs

_PATIENCE = 8


@dataclasses.dataclass(frozen=True)
class Learning:
    """Options for `design(learn_poles=...)`.

    `frozen` lists the positions in `poles` that stay; freeze both of a conjugate pair. The other
    poles stay within `max_radius`. `restarts` seeded random starts run in one batch with the
    given one. `max_steps` limits the evaluations of each. `optimizer` replaces L-BFGS.
    """

    frozen: Any = ()
    max_radius: float = 1.0
    restarts: int = 0
    seed: int = 0
    max_steps: int = 300
    optimizer: optax.GradientTransformation | None = None

    def __post_init__(self) -> None:
        frozen = np.ravel(self.frozen)
        frozen = np.flatnonzero(frozen) if frozen.dtype == bool else frozen
        indices = {as_count(index, "frozen (a position in poles)") for index in frozen.tolist()}
        object.__setattr__(self, "frozen", tuple(sorted(indices)))
        if not 0 < self.max_radius <= 1:
            raise ValueError(f"max_radius is {self.max_radius}. Pass a number in (0, 1].")
        object.__setattr__(self, "max_radius", float(self.max_radius))
        as_count(self.restarts, "restarts", 0, 1000)
        as_count(self.seed, "seed")
        as_count(self.max_steps, "max_steps", 1, 100_000)


class PoleHistory(NamedTuple):
    """The winning start's accepted steps; the last row repeats. An infeasible one costs ∞."""

    poles: Complex[Array, "steps count"]
    cost: Float[Array, " steps"]


def starting_poles(poles: Complex[Array, " count"], learning: Learning) -> PoleSet:
    frozen = np.array(learning.frozen, dtype=int)
    radius = jnp.asarray(min(learning.max_radius, largest_radius()))
    return PoleSet(poles[frozen], parameters_of(jnp.delete(poles, frozen), radius), radius)


def learn(
    loop: Loop, start: PoleSet, goal: Goal, effort: Effort, settings: Settings, learning: Learning
) -> tuple[PoleSet, PoleHistory]:
    fixed_loop, fixed, goal, effort = jax.lax.stop_gradient((loop, start, goal, effort))
    closed_form = goal.is_closed_form
    # An iterative solve knows its cost only to `tol`.
    noise = 100 * epsilon() if closed_form else effort.tol
    pins, limit = goal.pins(loop.plant), learning.max_steps

    def merit(parameters: Array) -> tuple[Array, None]:
        family = build_family(fixed_loop, fixed.moved_to(parameters), pins)
        return solve(family, goal, effort, settings, exact=False).merit, None

    def remember(point: Point, memory: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        count, path, merits = memory
        later = jnp.arange(limit) >= count
        path = jnp.where(later[:, None], point.x[None], path)
        merits = jnp.where(later, point.value, merits)
        gained = merits[jnp.maximum(count - _PATIENCE, 0)] - point.value
        settled = (count >= _PATIENCE) & (jnp.abs(gained) <= noise / 4)
        return (count + 1, path, merits), settled

    def run(parameters: Array) -> tuple[Array, ...]:
        def shown(point: Point, memory: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
            progress.report("poles", memory[0], limit, jnp.exp(point.value), jnp.array(False))
            return remember(point, memory)

        method = lbfgs() if learning.optimizer is None else Method(learning.optimizer, False)
        memory = (jnp.array(0), jnp.zeros((limit, len(parameters))), jnp.zeros(limit))
        watch = shown if settings.progress else remember
        return descend(merit, parameters, method, limit, watch, memory)[1]

    if learning.restarts:
        shape = (learning.restarts, len(fixed.parameters))
        random = 1.5 * jax.random.normal(jax.random.key(learning.seed), shape)
        counts, paths, merits = jax.vmap(run)(jnp.vstack([fixed.parameters[None], random]))
    else:
        counts, paths, merits = (result[None] for result in run(fixed.parameters))
    merits = jnp.where(jnp.isnan(merits), jnp.inf, merits)
    winner = jnp.argmin(jnp.min(merits, axis=1))
    path, history = paths[winner], merits[winner]
    improved = jnp.min(history) < merits[0, 0] - (0 if closed_form else noise)
    parameters = jnp.where(improved, path[jnp.argmin(history)], start.parameters)
    if settings.progress:
        progress.report("poles", counts[winner], limit, jnp.exp(history[-1]), jnp.array(True))
    poles = jax.vmap(lambda step: fixed.moved_to(step).values())(path)
    return start.moved_to(parameters), PoleHistory(poles, jnp.exp(history))
