"""Lists of a pytree's leaves."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp


def is_inexact(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def picked(items: Sequence[Any], places: Sequence[int]) -> list[Any]:
    return [items[k] for k in places]


def replaced(items: Sequence[Any], places: Sequence[int], others: Sequence[Any]) -> list[Any]:
    changes = dict(zip(places, others, strict=True))
    return [changes.get(k, item) for k, item in enumerate(items)]
