"""Tells what rounding can explain from what it cannot."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .tracing import epsilon


def agreement() -> float:
    """The share by which two computations of a cost may differ. Any more is a fault."""
    return epsilon() ** 0.38


def consistent_bound(
    bound: Float[Array, "*batch"], attained: Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """`bound`, or zero if a cost that was attained refutes it, or there is none to compare with."""
    holds = jnp.isfinite(attained) & (bound <= attained * (1 + agreement()))
    return jax.lax.stop_gradient(jnp.where(holds, jnp.minimum(bound, attained), 0))
