"""Balancing weighted by the closed loop (Ceton, Wortelboer and Bosgra; Schelfhout and De Moor).

A controller's state matters if w excites it and z sees it while the loop is closed. So the Gramians
are the controller's blocks in those of the loop, and the controller itself need not be stable.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import lapack
from .._linalg.factors import gramian_factor
from .._linalg.safe import or_one
from .._linalg.tolerances import rounding
from .._systems.statespace import StateSpace
from .._tracing.programs import compiled


@compiled
def loop_balancing(
    loop: StateSpace, states: int
) -> tuple[Float[Array, "states states"], Float[Array, "states states"]]:
    """The change of its last `states` to those in order of importance, and the change back.

    Both are zero for a state that only rounding reaches or sees.
    """
    first = loop.order - states
    seen = gramian_factor(loop.A, loop.C)[:, first:]
    reached = gramian_factor(loop.A.T, loop.B.T)[:, first:]
    U, values, Vt = lapack.svd(jnp.nan_to_num(seen @ reached.T))
    U, values, V = U[:, :states], values[:states], Vt[:states].T
    factors = (values > rounding() * values[0])[None] / jnp.sqrt(or_one(values))[None]
    return (U * factors).T @ seen, reached.T @ (V * factors)
