"""Learns the poles of a design: the options, random restarts, and the derivative of the result."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Complex, Float

from .._linalg.minimizers import minimizer_step
from .._poles.sections import largest_radius, parameters_of
from .._poles.sets import PoleSet, fixed_poles
from .._systems.arguments import as_count
from .._tracing.control import Count, Number, numbers, staged
from .._tracing.derivatives import with_derivative
from .._tracing.programs import compiled
from .pole_search import Parameters, Path, PoleObjective, best_step, search_poles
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


def starting_poles(
    poles: Complex[Array, " count"], learning: Learning | None, used: Count | None = None
) -> PoleSet:
    """Those that `learning` may move are free."""
    if learning is None or len(poles) <= len(learning.frozen):
        return fixed_poles(poles, used)
    radius = np.float64(min(learning.max_radius, largest_radius()))
    return _freed(poles, radius, learning.frozen, used)


@compiled
def _freed(poles: Array, radius: Number, frozen: tuple[int, ...], used: Count | None) -> PoleSet:
    places = np.array(frozen, dtype=int)
    parameters = parameters_of(jnp.delete(poles, places), radius, used)
    return PoleSet(poles[places], parameters, radius, used)


@staged
def learn_poles(
    objective: PoleObjective, start: PoleSet, learning: Learning, *, show: bool, slows: bool = False
) -> tuple[PoleSet, PoleHistory, Any]:
    """With a warm start for them. For constants; see `with_motion`.

    `slows` lets BFGS begin by slowing all poles. The user's optimizer takes every step itself.
    """
    slows = slows and learning.optimizer is None
    if learning.restarts:
        path, first_score = _with_restarts(objective, start.parameters, learning, slows)
        if show:
            report("poles", path.steps, learning.max_steps, numbers().min(path.scores), True)
    else:
        steps, first_score = learning.max_steps, None
        path = search_poles(
            objective, start.parameters, steps, learning.optimizer, show=show, slows=slows
        )
    best, history = _best_of(path, start, first_score, np.float64(0) + objective.noise)
    return start.moved_to(best), history, path.warm_start


@staged
def with_motion(
    objective: PoleObjective, start: PoleSet, learned: PoleSet, history: PoleHistory
) -> tuple[PoleSet, PoleSet]:
    """The `learned` poles with the derivative of a local minimum, and again for the cost.

    The cost is stationary in them, so for it they are held. Unlike constants they then refuse a
    second derivative, which would miss their motion.
    """
    best = learned.parameters
    moving = with_derivative(best, _parameter_step, objective, (best, history.cost))
    held = with_derivative(best, lambda _, same: same, objective, best)
    return start.moved_to(moving), start.moved_to(held)


def _parameter_step(objective: PoleObjective, held: tuple[Parameters, Array]) -> Parameters:
    parameters, scores = held
    scale = jnp.where(jnp.isinf(scores).all(), 1, jnp.min(scores))
    last = objective.in_phase(objective.phases - 1, scale)
    return minimizer_step(type(last).value_and_slope, last, parameters, last.difference_step)


@compiled
def _with_restarts(
    objective: PoleObjective, given: Parameters, learning: Learning, slows: bool
) -> tuple[Path, Array]:
    """The best start's path, and the score of the given start."""
    shape = (learning.restarts, len(given))
    random = _RESTART_SPREAD * jax.random.normal(jax.random.key(learning.seed), shape)
    paths = jax.vmap(
        lambda start: search_poles(
            objective, start, learning.max_steps, learning.optimizer, slows=slows
        )
    )(jnp.vstack([given[None], random]))
    winner = jnp.argmin(jnp.min(paths.scores, axis=1))
    return jax.tree.map(lambda leaf: leaf[winner], paths), paths.scores[0, 0]


@compiled
def _best_of(
    path: Path, start: PoleSet, first_score: Array | None, noise: Array
) -> tuple[Parameters, PoleHistory]:
    """The start stays unless the search gained more than noise."""
    best = best_step(path.scores)
    first_score = path.scores[0] if first_score is None else first_score
    kept = first_score * (1 - noise) < path.scores[best]
    poles = jax.vmap(lambda step: start.moved_to(step).values())(path.parameters)
    parameters = jnp.where(kept, start.parameters, path.parameters[best])
    return parameters, PoleHistory(poles, path.scores)
