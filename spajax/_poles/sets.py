"""Poles that are given, and poles that are free to move."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._systems.statespace import with_fields
from .._tracing.control import Count, Number, zeros
from .._tracing.programs import compiled
from .sections import (
    Sections,
    is_padding,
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
    # If not None, only the first so many count, and the rest are padding. Both numbers are even,
    # and the poles are all fixed or all free.
    used: Count | None = None

    @property
    def count(self) -> int:
        return self.fixed.shape[-1] + self.parameters.shape[-1]

    def values(self) -> Complex[Array, " count"]:
        if not self.parameters.size:
            return self.fixed
        free = poles_from(self.parameters, self.radius)
        return jnp.append(self.fixed, jnp.where(is_padding(len(free), self.used), 0, free))

    def sections(self) -> Sections:
        if not self.count:
            return Sections(zeros((0, 3, 3)), self.fixed, ())
        return _sections_of_set(self)

    def moved_to(self, parameters: Float[Array, " free"]) -> "PoleSet":
        return with_fields(self, parameters=parameters)

    def freed(self, parameters: Float[Array, " fixed"]) -> "PoleSet":
        """Fixed poles as free ones, with parameters such as those of `as_parameters`."""
        return PoleSet(zeros(0, complex), parameters, np.float64(largest_radius()), self.used)

    def as_parameters(self) -> Float[Array, " fixed"]:
        """Those of the fixed poles, with the same basis."""
        return parameters_of(self.fixed, jnp.asarray(largest_radius()), self.used)


@compiled
def _sections_of_set(poles: PoleSet) -> Sections:
    sections = sections_of(poles.fixed, poles.used)
    if poles.parameters.size:
        sections += sections_from(poles.parameters, poles.radius)
    if poles.used is None:
        return sections
    # These sections pass their input on, and their basis functions are zero.
    padding = is_padding(poles.count, poles.used)
    matrices = jnp.where(padding[::2, None, None], np.diag([0.0, 0, 1])[None], sections.matrices)
    return Sections(matrices, jnp.where(padding, 0, sections.poles), sections.slots)


@compiled
def pole_values(poles: PoleSet) -> Complex[Array, " count"]:
    return poles.values()


def fixed_poles(poles: Complex[Array, " count"], used: Count | None = None) -> PoleSet:
    return PoleSet(poles, zeros(0), np.float64(1), used)
