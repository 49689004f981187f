"""Learns the poles of a design."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Complex, Float

from .._linalg.minimizers import minimizer_step
from .._poles.sections import largest_radius, parameters_of
from .._poles.sets import PoleSet
from .._systems.arguments import as_count
from .._tracing.control import Number, numbers, staged
from .._tracing.derivatives import constant, with_derivative
from .._tracing.programs import compiled
from .pole_search import Landscape, Parameters, Trail, best_step, search_poles
from .progress import report

# Random starts spread over most of the disc.
_RESTART_SPREAD = 1.5


@dataclasses.dataclass(frozen=True)
class Learning:
    """Options for `design(learn_poles=...)`.

    `frozen` lists the positions in `poles` that stay; freeze both of a conjugate pair. The other
    poles stay within `max_radius`. `restarts` seeded random starts run in one batch with the
    given one. `max_steps` limits the evaluations of each. `optimizer` replaces BFGS.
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
    radius = np.float64(min(learning.max_radius, largest_radius()))
    return _starting_poles(poles, radius, learning.frozen)


class Learned(NamedTuple):
    """The same poles twice. A cost is stationary in them, so its derivative takes them `held`."""

    moving: PoleSet
    held: PoleSet
    history: PoleHistory


@staged
def learn(landscape: Landscape, start: PoleSet, learning: Learning, *, show: bool) -> Learned:
    varying, (landscape, fixed) = landscape, constant((landscape, start))
    if learning.restarts:
        trail, first_score = _with_restarts(landscape, fixed.parameters, learning)
        if show:
            report("poles", trail.steps, learning.max_steps, numbers().min(trail.scores), True)
    else:
        trail = search_poles(
            landscape, fixed.parameters, learning.max_steps, learning.optimizer, show=show
        )
        first_score = None
    best, history = _best_of(trail, fixed, first_score, np.float64(0) + landscape.noise)
    moving = with_derivative(best, _parameter_step, varying, (best, history.cost))
    # Unlike a constant, this refuses a second derivative, which would miss their motion.
    held = with_derivative(best, lambda _, same: same, varying, best)
    return Learned(start.moved_to(moving), start.moved_to(held), history)


def _parameter_step(landscape: Landscape, held: tuple[Parameters, Array]) -> Parameters:
    parameters, scores = held
    scale = jnp.where(jnp.isinf(scores).all(), 1, jnp.min(scores))
    last = landscape.in_phase(landscape.phases - 1, scale)
    return minimizer_step(lambda own, at: own.probe(at), last, parameters, last.probe_step)


@compiled
def _starting_poles(poles: Array, radius: Number, frozen: tuple[int, ...]) -> PoleSet:
    places = np.array(frozen, dtype=int)
    return PoleSet(poles[places], parameters_of(jnp.delete(poles, places), radius), radius)


@compiled
def _with_restarts(
    landscape: Landscape, given: Parameters, learning: Learning
) -> tuple[Trail, Array]:
    """The best start's trail, and the score of the given start."""
    shape = (learning.restarts, len(given))
    random = _RESTART_SPREAD * jax.random.normal(jax.random.key(learning.seed), shape)
    trails = jax.vmap(
        lambda start: search_poles(landscape, start, learning.max_steps, learning.optimizer)
    )(jnp.vstack([given[None], random]))
    winner = jnp.argmin(jnp.min(trails.scores, axis=1))
    return jax.tree.map(lambda leaf: leaf[winner], trails), trails.scores[0, 0]


@compiled
def _best_of(
    trail: Trail, start: PoleSet, first_score: Array | None, noise: Array
) -> tuple[Parameters, PoleHistory]:
    """The start stays unless the search gained more than noise."""
    best = best_step(trail.scores)
    first_score = trail.scores[0] if first_score is None else first_score
    kept = first_score * (1 - noise) < trail.scores[best]
    poles = jax.vmap(lambda step: start.moved_to(step).values())(trail.parameters)
    parameters = jnp.where(kept, start.parameters, trail.parameters[best])
    return parameters, PoleHistory(poles, trail.scores)
