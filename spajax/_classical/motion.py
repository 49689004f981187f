"""The derivative of the central controller that was chosen, and of its level."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.minimizers import minimizer_step
from .._linalg.safe import or_one
from .._systems.plant import Plant
from .._systems.statespace import StateSpace
from .._tracing.derivatives import constant, with_derivative
from .bisection import level_at
from .central import central
from .trials import Trial
from .tuning import Task, Weights, measured

# As a share of the level's distance from the optimum: five times what the golden section resolves.
_PROBE_STEP = 0.01


def moving_controller(plant: Plant, weights: Weights, best: Trial) -> StateSpace:
    """The controller of `best`."""
    return with_derivative(best.controller, _controller, (plant, weights), best, again=_controller)


def _controller(moving: tuple[Plant, Weights], best: Trial) -> StateSpace:
    (plant, weights), level = moving, best.level
    task = Task(plant, best.start.penalized(plant), best.start, weights)
    if weights.hinf is not None:
        tightness = with_derivative(level.tightness, _parallel_step, task, best)
        if weights.h2 is not None:
            tightness += with_derivative(jnp.zeros(()), _tuning_step, (task, tightness), best)
        level = level._replace(tightness=tightness)
    return central(task.penalized, best.start, level).controller


def _parallel_step(task: Task, best: Trial) -> Array:
    """Keeps the distance from the optimum, near which the entropy's level sets run parallel."""

    def entropy(plant: Plant, tightness: Array) -> Array:
        return central(plant, best.start, best.level._replace(tightness=tightness)).entropy

    fixed, tightness = constant(task.penalized), best.level.tightness
    _, slope = jax.jvp(lambda t: entropy(fixed, t), (tightness,), (jnp.ones_like(tightness),))
    return jnp.where(tightness > 0, -entropy(task.penalized, tightness) / or_one(slope), 0)


def _tuning_step(moving: tuple[Task, Array], best: Trial) -> Array:
    """What a mixed cost adds to that, to stay at its least."""
    distance = best.limit - best.level.tightness
    step = minimizer_step(_probe, (*moving, distance), jnp.zeros(1), _PROBE_STEP)[0]
    return jnp.where(best.level.tightness > 0, distance * step, 0)


def _probe(moving: tuple[Task, Array, Array], share: Float[Array, " 1"]) -> tuple[Array, Array]:
    task, tightness, distance = moving
    tightness, fixed = tightness + distance * share[0], constant(task)
    level = level_at(fixed.penalized, fixed.start, constant(tightness))

    def merit(task: Task, tightness: Array) -> Array:
        return jnp.log(measured(task, level._replace(tightness=tightness))[1])

    _, slope = jax.jvp(lambda t: merit(fixed, t), (level.tightness,), (distance,))
    return merit(task, tightness), slope[None]
