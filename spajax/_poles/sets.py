"""Poles that are given, and poles that are free to move."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._tracing.control import Count, Number, zeros
from .._tracing.programs import compiled
from .sections import (
    Sections,
    largest_radius,
    parameters_of,
    poles_from,
    sections_from,
    sections_of,
)


class PoleSet(eqx.Module):
    """Poles that stay as given, and poles that follow unconstrained parameters."""

    fixed: Complex[Array, " fixed"]
    parameters: Float[Array, " free"]
    radius: Number
    # How many of the fixed poles count, if not all.
    used: Count | None = None

    @property
    def count(self) -> int:
        return self.fixed.shape[-1] + self.parameters.shape[-1]

    def values(self) -> Complex[Array, " count"]:
        if not self.parameters.size:
            return self.fixed
        return jnp.concatenate([self.fixed, poles_from(self.parameters, self.radius)])

    def sections(self) -> Sections:
        if not self.count:
            return Sections(zeros((0, 3, 3)), self.fixed, ())
        return _sections_of_set(self)

    def moved_to(self, parameters: Float[Array, " free"]) -> "PoleSet":
        return PoleSet(self.fixed, parameters, self.radius)

    def following(self, parameters: Float[Array, " free"]) -> "PoleSet":
        """With these parameters for its free poles, or if it has none, for those of `freed`."""
        if self.parameters.size:
            return self.moved_to(parameters)
        return PoleSet(zeros(0, complex), parameters, np.float64(largest_radius()))

    def freed(self) -> "PoleSet":
        """These fixed poles as free ones, in the same basis."""
        radius = jnp.asarray(largest_radius())
        return PoleSet(self.fixed[:0], parameters_of(self.fixed, radius), radius)


@compiled
def _sections_of_set(poles: PoleSet) -> Sections:
    fixed = sections_of(poles.fixed, poles.used)
    return fixed + sections_from(poles.parameters, poles.radius) if poles.parameters.size else fixed


def fixed_poles(poles: Complex[Array, " count"], used: Count | None = None) -> PoleSet:
    return PoleSet(poles, zeros(0), np.float64(1), used)
