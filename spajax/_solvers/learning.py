"""Learns poles with the coefficients eliminated: descent on the optimum of each family."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Complex, Float, Int

from .._linalg.tracing import epsilon
from .._objectives.objective import Goal, Stage
from .._poles.sections import PoleSet, largest_radius, parameters_of
from .._response.family import build_family
from .._response.loop import Loop
from .._status import Status
from .._systems.arguments import as_count
from . import progress
from .convex import Settings, solve
from .descent import Method, Point, descend, lbfgs
from .rounds import Comparison, Effort

_PATIENCE = 8
# By then the cost is settled, and further steps would only tighten its certificate.
_MAX_INNER_STEPS = 500
# A longer step can throw a pole against the circle, where its gradient vanishes.
_LONGEST_STEP = 1.0
# Under inequalities the best poles lie at the edge of feasibility, where the optimal cost has a
# cliff. So learning descends on the penalized value instead: (smoothing, penalty) for each phase.
_STAGES = ((1e-2, 10.0), (1e-2, 100.0), (1e-3, 100.0), (1e-4, 1000.0))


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


class _Record(NamedTuple):
    steps: Int[Array, ""]
    path: Float[Array, "steps free"]
    costs: Float[Array, " steps"]
    # The merit at the last real gain, and the steps taken since.
    mark: Float[Array, ""]
    idle: Int[Array, ""]


def learn(
    loop: Loop, start: PoleSet, goal: Goal, effort: Effort, settings: Settings, learning: Learning
) -> tuple[PoleSet, PoleHistory]:
    loop, fixed, goal, effort = jax.lax.stop_gradient((loop, start, goal, effort))
    effort = effort._replace(max_steps=jnp.minimum(effort.max_steps, _MAX_INNER_STEPS))
    # An iterative solve knows its cost only to `tol`.
    noise = 100 * epsilon() if goal.is_closed_form else effort.tol
    pins, limit = goal.pins(loop.plant), learning.max_steps
    method = lbfgs() if learning.optimizer is None else Method(learning.optimizer, searches=False)
    stages = Stage(*jnp.array(_STAGES if goal.has_limits else _STAGES[:1]).T)

    def remember(point: Point, record: _Record) -> tuple[_Record, Array]:
        cost, usable = point.notes
        later = jnp.arange(limit) >= record.steps
        path = jnp.where(later[:, None], point.x[None], record.path)
        costs = jnp.where(later, jnp.where(usable, cost, jnp.inf), record.costs)
        gained = ~(jnp.abs(record.mark - point.value) <= noise / 4)
        mark, idle = (
            jnp.where(gained, point.value, record.mark),
            jnp.where(gained, 0, record.idle + 1),
        )
        if settings.progress:
            progress.report("poles", record.steps, limit, cost, jnp.array(False))
        return _Record(record.steps + 1, path, costs, mark, idle), idle >= _PATIENCE

    def phase(state: tuple[Array, Array, _Record], stage: Stage) -> tuple[Any, None]:
        parameters, scale, record = state
        own = effort._replace(comparison=Comparison(stage, scale) if goal.has_limits else None)

        def merit(parameters: Array) -> tuple[Array, tuple[Array, Array]]:
            family = build_family(loop, fixed.moved_to(parameters), pins)
            best = solve(family, goal, own, settings, exact=False)
            usable = jnp.isfinite(best.merit) & (best.status != Status.SPECIFICATIONS_NOT_MET)
            return best.merit, (best.cost, usable & (best.status != Status.INFEASIBLE))

        budget = max(limit // len(stages.penalty), 1)
        point, _, record = descend(
            merit, parameters, method, budget, remember, record, _LONGEST_STEP
        )
        return (point.x, point.notes[0], record), None

    def run(parameters: Array) -> _Record:
        scale, none = jnp.ones(()), jnp.array(0)
        if goal.has_limits:
            family = build_family(loop, fixed.moved_to(parameters), pins)
            scale = family.optimum().h2_norm * (goal.h2 + (0 if goal.hinf is None else goal.hinf))
        record = _Record(
            none, jnp.zeros((limit, len(parameters))), jnp.zeros(limit), jnp.inf * scale, none
        )
        return jax.lax.scan(phase, (parameters, scale, record), stages)[0][2]

    if learning.restarts:
        shape = (learning.restarts, len(fixed.parameters))
        random = 1.5 * jax.random.normal(jax.random.key(learning.seed), shape)
        records = jax.vmap(run)(jnp.vstack([fixed.parameters[None], random]))
    else:
        records = jax.tree.map(lambda leaf: leaf[None], run(fixed.parameters))
    winner = jnp.argmin(jnp.min(records.costs, axis=1))
    path, costs = records.path[winner], records.costs[winner]
    # If no step met the specifications, the last one came closest.
    best = jnp.where(jnp.isinf(costs).all(), limit - 1, jnp.argmin(costs))
    kept = records.costs[0, 0] * (1 - noise) < costs[best]
    if settings.progress:
        progress.report("poles", records.steps[winner], limit, costs[best], jnp.array(True))
    poles = jax.vmap(lambda step: fixed.moved_to(step).values())(path)
    return start.moved_to(jnp.where(kept, start.parameters, path[best])), PoleHistory(poles, costs)
