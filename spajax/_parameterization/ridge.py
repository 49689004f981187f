"""Tikhonov regularization of the sweep: a tiny cost ‖ridge·H‖² on each input.

It keeps the sweep regular where an input has no effect. Costs and bounds leave it out.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import lapack
from .._linalg.safe import or_one, safe_norm
from .._linalg.tolerances import ridge_share, rounding
from .._systems.statespace import StateSpace
from .._tracing.control import when
from .._tracing.derivatives import constant

# Outside the circle, far from the slow modes, and on the side where sampling puts no zeros.
_FAST_POINT = 2.3


def ridge_weights(model: StateSpace, tail: Float[Array, "n n"]) -> Float[Array, " p"]:
    """A share of each input's own weight, or of its effect if it has none."""
    model, tail = constant((model, tail))
    direct, total = safe_norm(model.D, axis=0), or_one(safe_norm(tail @ model.B, axis=0))
    free = direct == 0
    return ridge_share() * jnp.where(
        free, when(free.any(), lambda: _weakest_effects(model, total), total), direct
    )


def _weakest_effects(model: StateSpace, total: Array) -> Array:
    """A finely sampled plant responds far less to fast inputs than in `total`, yet they count.

    Inputs that can stand in for each other have no weakest effect, and keep their total one.
    """
    (m, p), n = model.D.shape, model.order
    if m < p:
        return total
    moved = lapack.solve(_FAST_POINT * jnp.eye(n) - model.A, model.B)
    terms = or_one(safe_norm(jnp.abs(model.C) @ jnp.abs(moved) + jnp.abs(model.D), axis=0))
    least = lapack.svd((model.C @ moved + model.D) / terms[None, :])[1][-1]
    return jnp.where(least > rounding(), jnp.minimum(least * terms, total), total)
