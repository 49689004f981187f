"""The implicit derivative of a minimizer, for a function that has only first derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._tracing.control import Number
from .._tracing.derivatives import constant
from .._tracing.failures import guarded
from . import lapack
from .safe import all_finite

Point = Float[Array, " free"]


def minimizer_step(
    probe: Callable[..., tuple[Array, Point]], problem: object, x: Point, step: Number
) -> Point:
    """Has the derivative in `problem` of the minimizer `x` of a function of about unit size.

    `probe(problem, x)` gives a number with the function's derivative in `problem`, and its constant
    gradient in x. Central differences of those two, over this `step`, are the second derivatives.
    They also follow a minimum that sits on a kink. x stays where the function is flat or fails.
    """
    offsets = step * jnp.vstack([jnp.eye(len(x)), -jnp.eye(len(x))])
    values, slopes = jax.lax.map(lambda own: guarded(probe, all_finite, problem, x + own), offsets)
    works = (jnp.isfinite(values) & jnp.isfinite(slopes).all(axis=1)).reshape(2, -1).all(axis=0)

    def difference(probed: Array) -> Array:
        return (probed[: len(x)] - probed[len(x) :]) / (2 * step)

    hessian = jnp.where(works[:, None] & works[None, :], difference(constant(slopes)), 0)
    curvatures, axes = lapack.eigh((hessian + hessian.T) / 2)
    # The differences are right to about the square of the step.
    curved = curvatures > step**2
    along = axes.T @ jnp.where(works, difference(values), 0)
    return -axes @ jnp.where(curved, along / jnp.where(curved, curvatures, 1), 0)
