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
from .._linalg.tolerances import epsilon, few_roundings, sum_rounding
from .._tracing.control import Flag

# Up to here a dense estimate of the curvature costs less than the evaluations it saves.
_MAX_DENSE_VARIABLES = 256
_LIMITED_MEMORY = 12
_MAX_GROWTH = 10
# The first step sees mostly the steepest directions, and so understates how far the others go.
_FIRST_GROWTH = 4


class Optimizer(NamedTuple):
    transformation: optax.GradientTransformation
    # Whether it gives only a direction, and a line search must find the step.
    needs_search: bool = False
    # Whether its state still serves once the function has changed a little.
    warm_starts: bool = False


def quasi_newton(variables: int, self_scaling: Flag = True) -> Optimizer:
    """`self_scaling` is quicker on flat functions, but lets rounding break a symmetry."""
    if variables <= _MAX_DENSE_VARIABLES:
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


def _bfgs(
    gradient: Array, last: Curvature, x: Array, self_scaling: Flag
) -> tuple[Array, Curvature]:
    flat, known = gradient.ravel(), last.inverse[0, 0] > 0 if x.size else False
    step, change = x.ravel() - last.x, flat - last.gradient
    # Until a step has shown its scale, the inverse is the identity times a factor.
    vectors = jnp.stack([change, flat])
    moved, descent = jnp.where(known, vectors @ last.inverse, vectors)
    pairs = ((step, change), (step, step), (x.ravel(), x.ravel()), (change, moved), (flat, flat))
    pairs += ((step, flat), (moved, flat))
    left, right = (jnp.stack(side) for side in zip(*pairs, strict=True))
    curvature, length, size, predicted, slope, along, moved_along = jnp.sum(left * right, axis=1)
    # A descent that resumes where it stopped has made no step, though its function has changed.
    learns = (length > sum_rounding() ** 2 * size) & (curvature > 0)
    # BFGS is slow to mend steps that are too short, so they are scaled up, as Al-Baali proposed.
    ratio = curvature / predicted
    growth = jnp.clip(ratio, 1, jnp.where(self_scaling, _MAX_GROWTH, 1))
    factor = jnp.where(known, growth, ratio * jnp.where(self_scaling, 1, _FIRST_GROWTH))
    weight = (1 + factor / ratio) / 2
    other = (weight * step - factor * moved) / curvature
    scaled = factor * jnp.where(known, last.inverse, jnp.eye(x.size))
    inverse = scaled + (step[:, None] * other[None] + other[:, None] * step[None])
    other_along = (weight * along - factor * moved_along) / curvature
    updated = factor * descent + other_along * step + along * other
    unchanged = descent / jnp.where(known, 1, jnp.maximum(jnp.sqrt(slope), 1))
    direction = -jnp.where(learns, updated, unchanged).reshape(x.shape)
    return direction, Curvature(jnp.where(learns, inverse, last.inverse), x.ravel(), flat)


def newton() -> Optimizer:
    """Inequalities make a barrier too ill-conditioned for L-BFGS, but have few variables."""

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        hessian = jax.hessian(extra["value_fn"])(params).reshape(params.size, params.size)
        return -solve_semidefinite(hessian, updates.ravel()).reshape(params.shape), state

    stateless = optax.GradientTransformationExtraArgs(lambda params: (), update)
    return Optimizer(stateless, needs_search=True)


def solve_semidefinite(hessian: Float[Array, "d d"], vector: Float[Array, " d"]) -> Array:
    shift = few_roundings() * jnp.trace(hessian) + epsilon()
    return lapack.solve(hessian + shift * jnp.eye(len(hessian)), vector[:, None])[:, 0]
