"""The two bounds on μ at single frequencies."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg.safe import or_one
from .._linalg.tolerances import resolution
from .._systems.statespace import StateSpace, in_balanced_units, response_at
from .._tracing.control import Number
from .._tracing.programs import compiled
from .balancing import rough_gain
from .lower import BRIEF, lower_bound
from .scalings import Centre, Response, centre_at, unscaled
from .structure import Structure


@compiled
def upper_at(M: Response, structure: Structure, enough: Number) -> Float[Array, ""]:
    """The search for scalings ends once the bound is below `enough`."""
    return jnp.sqrt(jnp.maximum(_centre(M, structure, enough).value, 0))


@compiled
def bounds_at(
    system: StateSpace, structure: Structure, angles: Float[Array, " count"]
) -> tuple[Float[Array, " count"], Float[Array, " count"]]:
    """The upper one and the lower one, with time in samples."""

    def both(angle: Array) -> tuple[Array, Array]:
        centre = _centre(response_at(balanced, angle[None])[0], structure, 0.0)
        attained = lower_bound(balanced, structure, angle, centre, np.False_, BRIEF)
        return jnp.sqrt(jnp.maximum(centre.value, 0)), attained.gain

    balanced = in_balanced_units(system)
    return jax.lax.map(both, angles)


def _centre(M: Response, structure: Structure, enough: Number) -> Centre:
    negligible = resolution() * or_one(rough_gain(structure, M))
    return centre_at(structure, M, unscaled(structure), jnp.maximum(enough, negligible) ** 2)
