"""Arithmetic whose value and slope stay finite at zero."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact


def safe_sqrt(square: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with zero slope at zero instead of NaN."""
    vanishes = square <= 0
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, square)))


def safe_norm(array: Inexact[Array, "..."], axis: int | None = None) -> Float[Array, "..."]:
    return safe_sqrt(jnp.sum((array * array.conj()).real, axis=axis))


def or_one(scale: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A scale that is safe to divide by."""
    return jnp.where(scale > 0, scale, 1)
