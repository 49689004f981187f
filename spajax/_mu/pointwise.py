"""The two bounds on μ at single frequencies."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg.safe import or_one
from .._linalg.tolerances import resolution
from .._systems.statespace import StateSpace, in_balanced_units, response_at
from .._tracing.control import Number, when
from .._tracing.programs import compiled
from .balancing import rough_gain
from .lower import BRIEF, lower_bound
from .scalings import Centre, Inequalities, Response, centre_at, unscaled
from .structure import Structure


@compiled
def scalings_at(M: Response, structure: Structure, start: Centre, enough: Number) -> Centre:
    """Those of the `start` serve, and a search ends, once their bound is below `enough`."""
    kept = start._replace(value=Inequalities(structure).value(M, start.x))
    wanted = jnp.maximum(enough, resolution() * or_one(rough_gain(structure, M))) ** 2
    return when(~(kept.value < wanted), lambda: centre_at(structure, M, start, wanted), kept)


@compiled
def bounds_at(
    system: StateSpace, structure: Structure, angles: Float[Array, " count"]
) -> tuple[Float[Array, " count"], Float[Array, " count"]]:
    """The upper one and the lower one, with time in samples."""

    def both(angle: Array) -> tuple[Array, Array]:
        centre = scalings_at(response_at(balanced, angle[None])[0], structure, plain, 0.0)
        attained = lower_bound(balanced, structure, angle, centre, np.False_, BRIEF)
        return jnp.sqrt(jnp.maximum(centre.value, 0)), attained.gain

    balanced, plain = in_balanced_units(system), unscaled(structure)
    return jax.lax.map(both, angles)
