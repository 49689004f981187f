"""The derivative of the chosen central controller, which includes the sensitivity of its γ.

For H∞ alone, t = 1/γ moves so that the entropy stays constant, which keeps its distance from the
optimum. A mixed cost adds the motion of its minimum over t.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._linalg.minimizers import minimizer_step
from .._linalg.safe import or_one
from .._systems.plant import Plant
from .._systems.statespace import StateSpace
from .._tracing.derivatives import constant, with_derivative
from .bisection import level_at
from .central import central
from .game import Level
from .level_search import LevelDesign, LevelProblem, Weights, measured
from .lqg import Lqg

# As a share of the level's distance from the optimum: five times what the golden section resolves.
_DIFFERENCE_STEP = 0.01


def moving_controller(plant: Plant, weights: Weights, lqg: Lqg, best: LevelDesign) -> StateSpace:
    moving, held = (plant, weights), (lqg, best)
    return with_derivative(best.controller, _controller, moving, held, again=_controller)


def _controller(moving: tuple[Plant, Weights], held: tuple[Lqg, LevelDesign]) -> StateSpace:
    (plant, weights), (lqg, best) = moving, held
    problem, t = LevelProblem(plant, lqg.penalized(plant), lqg, weights), best.level.inverse_gamma
    if weights.hinf is not None:
        t = with_derivative(t, _at_constant_entropy, problem, best.level)
        if weights.h2 is not None:
            t += with_derivative(jnp.zeros(()), _to_least_cost, (problem, t), best)
    return central(problem.penalized, lqg, best.level._replace(inverse_gamma=t)).controller


def _at_constant_entropy(problem: LevelProblem, level: Level) -> Array:
    fixed, t = constant(problem), level.inverse_gamma

    def entropy(plant: Plant, t: Array) -> Array:
        return central(plant, fixed.lqg, level._replace(inverse_gamma=t)).entropy

    _, slope = jax.jvp(lambda t: entropy(fixed.penalized, t), (t,), (jnp.ones_like(t),))
    return jnp.where(t > 0, -entropy(problem.penalized, t) / or_one(slope), 0)


def _to_least_cost(moving: tuple[LevelProblem, Array], best: LevelDesign) -> Array:
    t = best.level.inverse_gamma
    step = minimizer_step(_log_cost, (*moving, best.limit - t), jnp.zeros(1), _DIFFERENCE_STEP)
    return jnp.where(t > 0, (best.limit - t) * step[0], 0)


def _log_cost(moving: tuple[LevelProblem, Array, Array], share: Array) -> tuple[Array, Array]:
    """With its slope, after t has moved by a share of its distance from the optimum."""
    problem, t, distance = moving
    t, fixed = t + distance * share[0], constant(problem)
    level = level_at(fixed.penalized, fixed.lqg, constant(t))

    def log_cost(problem: LevelProblem, t: Array) -> Array:
        return jnp.log(measured(problem, level._replace(inverse_gamma=t))[1])

    _, slope = jax.jvp(lambda t: log_cost(fixed, t), (level.inverse_gamma,), (distance,))
    return log_cost(problem, t), slope[None]
