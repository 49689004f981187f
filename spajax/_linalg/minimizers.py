"""The derivative of a minimizer by the implicit function theorem, for f with one derivative only.

dx/dp = −(∂²f/∂x²)⁻¹·∂²f/∂x∂p
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._tracing.derivatives import constant
from .._tracing.failures import guarded
from . import lapack
from .safe import all_finite

Point = Float[Array, " free"]
Probe = Callable[[Any, Point], tuple[Array, Point]]

# Along an axis whose least value is further off than this, x is no minimizer.
_FARTHEST = 0.1


def minimizer_step(probe: Probe, problem: Any, x: Point, step: float) -> Point:
    """Has the derivative in `problem` of the minimizer `x` of a function of about unit size.

    `probe(problem, x)` gives a number with the function's derivative in `problem`, and its constant
    gradient in x. Central differences of those two, over this `step`, are the second derivatives.
    x stays where the function is flat, is not at its least, or fails.
    """

    def along(axes: Array, _: None) -> tuple[Array, Point]:
        points = x[None] + step * jnp.vstack([axes, -axes])
        values, slopes = jax.lax.map(lambda own: guarded(probe, all_finite, problem, own), points)
        ahead, behind = jnp.split(constant(slopes) @ axes.T, 2)
        hessian = (ahead - behind) / (2 * step)
        mixed = (values[: len(x)] - values[len(x) :]) / (2 * step)
        works = jnp.isfinite(mixed) & jnp.isfinite(hessian).all(axis=1)
        curvatures, slope = jnp.diag(hessian), jnp.diag(ahead + behind) / 2
        # The differences are right to about the square of the step.
        moves = works & (curvatures > step**2) & (jnp.abs(slope) < _FARTHEST * curvatures)
        inverse = lapack.pseudoinverse(jnp.where(jnp.outer(moves, moves), hessian, 0), step**2)
        turn = lapack.svd(jnp.where(works[:, None], hessian, 0))[2]
        return turn @ axes, -axes.T @ (inverse @ jnp.where(moves, mixed, 0))

    # An H∞ cost has valleys narrower than any step. The first pass finds the axes along and across
    # them, so that in the second a large curvature does not spoil the small ones.
    return jax.lax.scan(along, jnp.eye(len(x)), length=min(len(x), 2))[1][-1]
