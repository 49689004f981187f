"""Interpolation constraints T(exp(iω)) = value, such as a DC gain.

They are linear equations M·θ = b. The orthogonal projection θ − M⁺(Mθ − b) meets them, and keeps
the squared H2 norm a constant plus a sum of squares.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .._linalg import lapack
from .._linalg.safe import safe_norm
from .._linalg.tolerances import resolution
from .._poles.sections import Sections
from .._systems.statespace import with_fields
from .affine import Channels, FrequencySamples, affine_channels
from .youla import Coefficients, Youla


class Interpolation(eqx.Module):
    angle: Float[Array, ""]
    value: Complex[Array, "outputs inputs"]
    channels: Channels = eqx.field(static=True)

    def residual(self, youla: Youla, sections: Sections) -> FrequencySamples:
        """The closed loop less `value`."""
        own = affine_channels(youla, sections, self.channels).sample(self.angle[None])
        return with_fields(own, nominal=own.nominal - self.value[None])


class Projection(NamedTuple):
    residuals: tuple[FrequencySamples, ...]
    # M, M⁺ and b.
    rows: Float[Array, "equations variables"]
    inverse: Float[Array, "variables equations"]
    right_side: Float[Array, " equations"]

    def on_nullspace(self, change: Array) -> Array:
        return change - (self.inverse @ (self.rows @ change.ravel())).reshape(change.shape)

    def on_solutions(self, theta: Array) -> Array:
        return self.on_nullspace(theta) + (self.inverse @ self.right_side).reshape(theta.shape)


def stacked(residuals: tuple[FrequencySamples, ...], H: Coefficients) -> Float[Array, " equations"]:
    values = jnp.concatenate([own.at(H).ravel() for own in residuals])
    return jnp.concatenate([values.real, values.imag])


def projection_for(
    residuals: tuple[FrequencySamples, ...], coefficients: Callable[[Array], Array], origin: Array
) -> Projection:
    """`coefficients` is the affine map from θ to H, and `origin` is θ = 0."""
    rows, missing = jax.jacrev(
        lambda theta: (stacked(residuals, coefficients(theta)),) * 2, has_aux=True
    )(origin)
    rows = rows.reshape(len(missing), origin.size)
    # In these coordinates a real equation has a row of about 1 or more, so one that the plant
    # already decides (an integrator's DC gain) shows as rounding and is dropped.
    inverse = lapack.pseudoinverse(rows, resolution() * jnp.maximum(safe_norm(rows), 1))
    return Projection(residuals, rows, inverse, -missing)
