"""Coordinates y = R·x in which a peak gain is as well scaled as the H2 norm.

A slow mode has little energy for the height of its peak, so in θ that peak is very stiff. With
E(ω)·x the effect of x on the sampled response,

    ‖R·x‖² = (‖x‖² + the mean over ω of ‖E(ω)·x‖²) / 2
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import lapack
from .._linalg.factors import positive_diagonal
from .._linalg.safe import safe_norm
from .._parameterization.spa import SPA, Coordinates
from .._problem.functions import ConvexFunction


class Preconditioner(eqx.Module):
    factor: Float[Array, "coordinates coordinates"]
    inverse: Float[Array, "coordinates coordinates"]
    # Whether the solver holds the gain down at all the frequencies that it was made from.
    on_working_set: bool = eqx.field(static=True)

    def variables(self, x: Coordinates) -> Coordinates:
        return self.factor @ x

    def point(self, y: Coordinates) -> Coordinates:
        return self.inverse @ y

    def radius(self, x: Coordinates, largest: Array, first: Array, h2: Array) -> Float[Array, ""]:
        """How far y is from every design whose response has a Frobenius norm below `largest`.

        `first` bounds that norm at θ = 0, and `h2` bounds the H2 norm of those designs.
        """
        sampled, plain = 2 * largest, safe_norm(x) + h2
        if not self.on_working_set:
            # The triangle inequality, by way of θ = 0.
            sampled = 2**0.5 * safe_norm(self.factor @ x) + first + largest
        return jnp.hypot(sampled, plain) / 2**0.5


def preconditioner_for(spa: SPA, functions: Sequence[ConvexFunction]) -> Preconditioner | None:
    sampled = [(f, own) for f in functions if (own := f.scaling_samples()) is not None]
    if not sampled or spa.matrices is None:
        return None
    size, steps, rows = spa.basis.size, spa.unstack(spa.matrices.steps.coefficients) + 0j, []
    for _, samples in sampled:
        effects = samples.left @ jnp.tensordot(samples.functions, steps, 1)
        effects = effects.reshape(-1, size) / len(samples.angles) ** 0.5
        rows += [effects.real, effects.imag]
    # With the signs fixed, y is continuous in the plant, as a warm start needs.
    factor = positive_diagonal(lapack.triangular(jnp.vstack([*rows, jnp.eye(size)]))) / 2**0.5
    on_working_set = all(own is function.working_set() for function, own in sampled)
    return Preconditioner(factor, lapack.solve_upper(factor, jnp.eye(size)), on_working_set)
