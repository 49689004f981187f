"""Arithmetic whose value and slope stay finite at zero, and which hides no failure."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int


def safe_sqrt(square: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with zero slope at zero instead of NaN."""
    vanishes = square <= 0
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, square)))


def safe_norm(array: Inexact[Array, "..."], axis: int | None = None) -> Float[Array, "..."]:
    return safe_sqrt(jnp.sum((array * array.conj()).real, axis=axis))


def or_one(scale: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A scale that is safe to divide by."""
    return jnp.where(scale > 0, scale, 1)


def power_of_two(exponent: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Exact, for an exponent in the normal range. `jnp.ldexp` takes far longer to compile."""
    kind = jnp.finfo(jnp.result_type(float))
    bits = (exponent.astype(int) + kind.maxexp - 1) << kind.nmant
    return jax.lax.bitcast_convert_type(bits, kind.dtype)


def on_circle(angles: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """exp(i·angles), which compiles much sooner in this form."""
    return jax.lax.complex(jnp.cos(angles), jnp.sin(angles))


def safe_max(array: Float[Array, "..."], initial: float | None = None) -> Float[Array, ""]:
    """NaN if any entry is. On a CPU, jaxlib 0.10's max skips NaN in a large array or batch."""
    return jnp.where(jnp.any(jnp.isnan(array)), jnp.nan, jnp.max(array, initial=initial))


def all_finite(tree: Any) -> Bool[Array, ""]:
    entries = [jnp.isfinite(leaf).ravel() for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate(entries).all()
