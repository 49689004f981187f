"""The least norm that any controller gives one term, whatever the others ask."""

from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import lapack
from .._linalg.tolerances import accumulated_rounding
from .._problem.norms import Norm
from .._problem.term import Term
from .._riccati.level_search import Weights
from .._riccati.synthesis import synthesize
from .._systems.norms import h2_of, largest_gains
from .._systems.plant import Plant
from .._systems.statespace import StateSpace, response_at
from .._tracing.control import Number, staged
from .._tracing.programs import compiled
from .compression import InnerForm


def least_norm(term: Norm, plant: Plant) -> Number:
    """From its own Riccati equations, and zero if they prove nothing. Time is in samples."""
    one = np.float64(1)
    weights = Weights(None, one) if term._is_hinf else Weights(one, None)
    # The tolerance shapes only the controller, which is not wanted here.
    return synthesize(_plant_of(term, plant), weights, np.float64(0)).lower_bound


@staged
def least_sum(costs: Sequence[Term], plant: Plant) -> Number:
    """Of separate costs, each as if it had a controller to itself."""
    return sum(term._factor() * least_norm(cast(Norm, term), plant) for term in costs)


@compiled
def _plant_of(term: Norm, plant: Plant) -> Plant:
    return term._shaped(plant)


@compiled
def unavoidable_gain(form: InnerForm) -> Float[Array, ""]:
    """The part of the gain at z = ±1 that Q does not reach, by Parrott's theorem.

    A zero there fixes the gain at one frequency alone, which Riccati equations and T(F) miss.
    """
    ends = jnp.array([0, np.pi])

    def at_ends(system: StateSpace) -> Array:
        return response_at(system, ends).real

    def with_inverse(system: StateSpace) -> tuple[Array, Array]:
        gains, zero = at_ends(system), accumulated_rounding() * h2_of(system)
        return gains, jax.vmap(lambda own: lapack.pseudoinverse(own, zero))(gains)

    nominal = at_ends(form.nominal)
    (left, from_left), (right, from_right) = with_inverse(form.left), with_inverse(form.right)
    parts = (nominal - left @ from_left @ nominal, nominal - nominal @ from_right @ right)
    return jnp.max(jnp.concatenate([largest_gains(part) for part in parts]))
