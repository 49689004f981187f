"""Lists of a pytree's leaves."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .unstable import Tracer, is_zero


def is_inexact(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def picked(items: Sequence[Any], places: Sequence[int]) -> list[Any]:
    return [items[k] for k in places]


def replaced(items: Sequence[Any], places: Sequence[int], others: Sequence[Any]) -> list[Any]:
    changes = dict(zip(places, others, strict=True))
    return [changes.get(k, item) for k, item in enumerate(items)]


def split_traced(tree: Any) -> tuple[list[Any], Callable[[Sequence[Any]], Any]]:
    """The traced leaves, and a function that puts others in their places. It holds no tracer."""
    leaves, structure = jax.tree.flatten(tree)
    places = [k for k, leaf in enumerate(leaves) if isinstance(leaf, Tracer)]
    known = replaced(leaves, places, [None] * len(places))
    return picked(leaves, places), lambda new: structure.unflatten(replaced(known, places, new))


def nonzero(tangents: Sequence[Any]) -> list[int]:
    """The places of those that may not be zero."""
    return [k for k, own in enumerate(tangents) if not is_zero(own) and is_inexact(own)]
