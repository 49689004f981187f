"""The lower bound for fixed poles: keep the H2 term exact, and put a plane below the rest.

    min over x of  c + g·x + w·√(J₀² + ‖x‖²)  =  c + J₀·√(w² − ‖g‖²)

Where ‖g‖ ≥ w, the minimum is taken over the ball in which every cheaper design must lie.

A plane may lie below only ν times the rest, for some ν ≥ 1. Since the H2 term is at least w·J₀, the
sum's excess over that is then divided by ν.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.safe import or_one, safe_norm, safe_sqrt
from .._tracing.control import Number


class H2Term(NamedTuple):
    """weight·√(least² + ‖x‖²)."""

    weight: Number
    least: Number

    def at(self, x: Float[Array, "..."]) -> Float[Array, ""]:
        return self.weight * safe_sqrt(self.least**2 + jnp.sum(x**2))

    def lagrangian(self, with_plane: Number, dual_norm: Number) -> Float[Array, ""]:
        """From the sum of this term and a plane."""
        floor = self.weight * self.least
        return floor + (with_plane - floor) / dual_norm

    def bound(
        self,
        x: Float[Array, "*shape"],
        lagrangian: Number,
        gradient: Float[Array, "*shape"],
        dual_norm: Number,
        ceiling: Number,
        least_ratio: Number,
    ) -> Float[Array, ""]:
        """Below every cost, from the `lagrangian` at x and the gradient of this term and the plane.

        Every design costs at least `least_ratio` times its H2 norm.
        `ceiling` is any cost near the least.
        """
        weight, least, gradient = self.weight / dual_norm, self.least, gradient / dual_norm
        norm = safe_sqrt(least**2 + jnp.sum(x**2))
        slope = gradient - weight * x / or_one(norm)
        steepness = safe_norm(slope)
        radius = safe_sqrt((ceiling / least_ratio) ** 2 - least**2)
        room = safe_sqrt(weight**2 - steepness**2)
        is_inside = least * steepness < radius * room
        distance = jnp.where(is_inside, least * steepness / or_one(room), radius)
        plane = lagrangian - weight * norm - jnp.sum(slope * x) - steepness * distance
        # The plane covers the designs within radius, and the others cost at least `ceiling`.
        return jnp.clip(plane + weight * jnp.hypot(least, distance), 0, ceiling)
