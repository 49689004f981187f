"""Coordinates and a lower bound for a cost whose terms see only some of the closed loop.

Each term has a `residual`, affine in x, that is no longer than the term's value. So every design
that meets the limits, and costs less than some ceiling, lies in an ellipsoid:

    Σ ‖factorᵢ·residualᵢ(x)‖²  +  Σ ‖residualⱼ(x)‖²  +  ‖εx‖²   ≤   ceiling² + limits + 1

In the coordinates y = R·x that is a ball, over which a plane's least value is known. The ridge ε
covers what no term sees: it leaves out designs a million times the size of the H2 optimum and of
the terms, or 500 times in float32.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import lapack
from .._linalg.factors import positive_diagonal
from .._linalg.safe import or_one, safe_norm, safe_sqrt
from .._linalg.tolerances import agreement
from .._tracing.control import Number


class Ellipsoid(eqx.Module):
    factor: Float[Array, "variables variables"]
    inverse: Float[Array, "variables variables"]
    # The y with the shortest residual, and that residual's length.
    centre: Float[Array, " variables"]
    least: Float[Array, ""]
    ridge: Float[Array, ""]

    def variables(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return (self.factor @ x.ravel()).reshape(x.shape)

    def point(self, y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return (self.inverse @ y.ravel()).reshape(y.shape)

    def penalty(self, x: Float[Array, "..."]) -> Float[Array, ""]:
        """Added to the objective, it holds at zero what no term sees."""
        return jnp.sum((self.ridge * x) ** 2) / 2

    def descent(
        self, y: Float[Array, "*shape"], gradient: Float[Array, "*shape"], squared_radius: Number
    ) -> Float[Array, ""]:
        """The most that a plane falls from y. Its `gradient` includes that of the `penalty`."""
        slope = gradient.ravel() - self.ridge**2 * self.point(y).ravel() @ self.inverse
        radius = safe_sqrt(squared_radius + 1 - self.least**2)
        return slope @ (y.ravel() - self.centre) + safe_norm(slope) * radius


def ellipsoid_for(residual: Callable[[Array], Array], origin: Float[Array, "..."]) -> Ellipsoid:
    """`residual` is that of all terms, and `origin` is x = 0."""
    size = origin.size
    slopes, offset = jax.jacfwd(lambda x: (residual(x),) * 2, has_aux=True)(origin)
    rows = jnp.column_stack([slopes.reshape(len(offset), size), offset])
    # A design that is larger by the inverse of this would not pass verification.
    ridge = agreement() * jnp.minimum(or_one(safe_norm(slopes)) / size**0.5, 1)
    # With the signs fixed, y is continuous in the plant, as a warm start needs.
    R = positive_diagonal(lapack.triangular(jnp.vstack([rows, ridge * jnp.eye(size, size + 1)])))
    factor, centre, least = R[:size, :size], -R[:size, -1], R[-1, -1]
    return Ellipsoid(factor, lapack.solve_upper(factor, jnp.eye(size)), centre, least, ridge)
