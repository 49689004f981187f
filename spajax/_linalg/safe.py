"""Arithmetic whose value and slope stay finite at zero, and which hides no failure."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact


def safe_sqrt(square: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with zero slope at zero instead of NaN."""
    vanishes = square <= 0
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, square)))


def safe_norm(array: Inexact[Array, "..."], axis: int | None = None) -> Float[Array, "..."]:
    return safe_sqrt(jnp.sum((array * array.conj()).real, axis=axis))


def or_one(scale: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A scale that is safe to divide by."""
    return jnp.where(scale > 0, scale, 1)


def safe_max(array: Float[Array, "..."], initial: float | None = None) -> Float[Array, ""]:
    """NaN if any entry is. On a CPU, jaxlib 0.10's max skips NaN in a large array or batch."""
    return jnp.where(jnp.any(jnp.isnan(array)), jnp.nan, jnp.max(array, initial=initial))


def all_finite(tree: Any) -> Bool[Array, ""]:
    entries = [jnp.isfinite(leaf).ravel() for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate(entries).all()
