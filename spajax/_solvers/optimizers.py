"""The default optimizers, as optax transformations: BFGS, L-BFGS and Newton's method.

With the step s and the change y in the gradient, BFGS updates its inverse Hessian to

    (I − syᵀ/sᵀy)·H·(I − ysᵀ/sᵀy) + ssᵀ/sᵀy
"""

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from .._linalg import lapack
from .._linalg.safe import or_one, safe_norm
from .._linalg.tolerances import epsilon, few_roundings, sum_rounding
from .._tracing.control import Flag

# Up to here a dense estimate of the curvature costs less than the evaluations it saves.
_MAX_DENSE_VARIABLES = 256
_LIMITED_MEMORY = 12
_MAX_GROWTH = 10
# The longest first step of Newton's method, and the factor that each whole step adds to that.
_FIRST_STEP, _BOLDER = 0.1, 4


class Optimizer(NamedTuple):
    transformation: optax.GradientTransformation
    # Whether it gives only a direction, and a line search must find the step.
    needs_search: bool = False
    # Whether its state still serves once the function has changed a little.
    warm_starts: bool = False
    # Whether a step must end near the least value on its line.
    needs_close_search: bool = False


def quasi_newton(
    variables: int, self_scaling: Flag = True, most_dense: int = _MAX_DENSE_VARIABLES
) -> Optimizer:
    """`self_scaling` is quicker on flat functions, but lets rounding break a symmetry."""
    if variables <= most_dense:
        update = functools.partial(_bfgs, self_scaling=self_scaling)
        optimizer = optax.GradientTransformation(cast(Any, _no_curvature), cast(Any, update))
        return Optimizer(optimizer, needs_search=True, warm_starts=True)
    return Optimizer(optax.chain(optax.scale_by_lbfgs(_LIMITED_MEMORY), optax.scale(-1.0)), True)


class Curvature(NamedTuple):
    # Of the Hessian. It is zero until a step has shown its scale.
    inverse: Float[Array, "d d"]
    x: Float[Array, " d"]
    gradient: Float[Array, " d"]


def _no_curvature(x: Array) -> Curvature:
    return Curvature(jnp.zeros((x.size, x.size)), jnp.full(x.size, jnp.nan), jnp.zeros(x.size))


def state_for_restart(method: Optimizer, state: Any, x: Array) -> Any:
    """For a descent on a function that has changed a little. No step has led to its start x."""
    if not method.warm_starts:
        return method.transformation.init(x)
    return state._replace(x=jnp.full_like(state.x, jnp.nan))


def _bfgs(
    gradient: Array, last: Curvature, x: Array, self_scaling: Flag
) -> tuple[Array, Curvature]:
    """The update is H ← c·H + suᵀ + usᵀ, so one pass over H also gives the new direction."""
    g, point = gradient.ravel(), x.ravel()
    s, y = point - last.x, g - last.gradient
    known = jnp.any(last.inverse[:1, :1] > 0)
    both = jnp.stack([y, g])
    Hy, Hg = jnp.where(known, both @ last.inverse, both)
    left, right = jnp.stack([s, s, s, Hy, Hy, g, point]), jnp.stack([y, s, g, y, g, g, point])
    sy, ss, sg, yHy, yHg, gg, xx = jnp.sum(left * right, axis=1)

    # BFGS is slow to mend steps that are too short, so they are scaled up, as Al-Baali proposed.
    growth = jnp.clip(sy / yHy, 1, jnp.where(self_scaling, _MAX_GROWTH, 1))
    c = jnp.where(known, growth, sy / yHy)
    share = (1 + c * yHy / sy) / 2
    u, ug = (share * s - c * Hy) / sy, (share * sg - c * yHg) / sy
    H = c * jnp.where(known, last.inverse, jnp.eye(x.size)) + (jnp.outer(s, u) + jnp.outer(u, s))

    # A descent that resumes where it stopped has made no step, though its function has changed.
    learns = (ss > sum_rounding() ** 2 * xx) & (sy > 0)
    unchanged = jnp.where(known, Hg, g / jnp.maximum(jnp.sqrt(gg), 1))
    direction = -jnp.where(learns, c * Hg + ug * s + sg * u, unchanged)
    return direction.reshape(x.shape), Curvature(jnp.where(learns, H, last.inverse), point, g)


class _Damping(NamedTuple):
    """The Hessian's shift is `rate` times the gradient's length, so no step exceeds 1/rate."""

    rate: Float[Array, ""]
    # The last point, and the length of the step that was proposed there.
    x: Float[Array, " d"]
    proposed: Float[Array, ""]


def newton() -> Optimizer:
    """With the damping of Levenberg and Marquardt, which follows what the line search accepts.

    A smooth maximum has no curvature along what is not yet at the peak, so plain steps overshoot.
    """

    def init(params: Any) -> Any:
        return _Damping(jnp.full((), 1 / _FIRST_STEP), params.ravel(), jnp.zeros(()))

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        x, g = params.ravel(), updates.ravel()
        taken = safe_norm(x - state.x)
        cut = jnp.minimum(state.rate * state.proposed, 1) / or_one(taken)
        rate = jnp.where(taken < 0.9 * state.proposed, cut, state.rate / _BOLDER)
        hessian = jax.hessian(extra["value_fn"])(params).reshape(x.size, x.size)
        direction = -solve_semidefinite(hessian + rate * safe_norm(g) * jnp.eye(x.size), g)
        return direction.reshape(params.shape), _Damping(rate, x, safe_norm(direction))

    transformation = optax.GradientTransformationExtraArgs(init, update)
    return Optimizer(transformation, needs_search=True, needs_close_search=True)


def solve_semidefinite(hessian: Float[Array, "d d"], vector: Float[Array, " d"]) -> Array:
    shift = few_roundings() * jnp.trace(hessian) + epsilon()
    return lapack.solve(hessian + shift * jnp.eye(len(hessian)), vector[:, None])[:, 0]
