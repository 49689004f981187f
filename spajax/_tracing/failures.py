"""Keeps the NaN of a failed computation out of derivatives.

Masking a result is not enough: its zero cotangent meets NaN on the way back, and spoils every
argument that a batch shares. So the arguments are masked too, once the outcome is known.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from .known import is_concrete
from .leaves import is_inexact, picked, replaced
from .programs import compiled
from .settings import in_own_settings

T = TypeVar("T")


def guarded(function: Callable[..., T], succeeded: Callable[[T], Any], *arguments: Any) -> T:
    """`function(*arguments)`, whose derivative is zero unless that `succeeded`.

    `function` may not close over traced values.
    """
    if is_concrete(arguments):
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    traced = [k for k, leaf in enumerate(leaves) if isinstance(leaf, Tracer)]
    known = replaced(leaves, traced, [None] * len(traced))

    def run(point: list[Any]) -> T:
        return function(*jax.tree.unflatten(structure, replaced(known, traced, point)))

    @jax.custom_jvp
    @in_own_settings
    def call(point: list[Any]) -> T:
        result = run(point)
        return _still_unless(succeeded(result), result)

    @in_own_settings
    def differentiate(primals: tuple[list[Any]], tangents: tuple[list[Any]]) -> tuple[T, Any]:
        (point,), (changes,) = primals, tangents
        moving = [
            k
            for k, own in enumerate(changes)
            if not isinstance(own, SymbolicZero) and is_inexact(own)
        ]

        def moved(changed: list[Any]) -> tuple[list[Any], T]:
            result = run(replaced(point, moving, changed))
            return list(filter(is_inexact, jax.tree.leaves(result))), result

        _, linear, result = jax.linearize(moved, picked(point, moving), has_aux=True)
        works = succeeded(result)
        pushed = iter(_zero_unless(works, linear(_zero_unless(works, picked(changes, moving)))))
        result = _still_unless(works, result)
        return result, jax.tree.map(
            lambda own: next(pushed) if is_inexact(own) else zero_from_primal(own, True), result
        )

    call.defjvp(differentiate, symbolic_zeros=True)
    return call(picked(leaves, traced))


@compiled
def _zero_unless(works: Any, tangents: list[Any]) -> list[Any]:
    return [jnp.where(works, tangent, 0) for tangent in tangents]


@compiled
def _still_unless(works: Any, result: T) -> T:
    """This also batches a value wherever its masked tangent is batched, as JAX requires."""
    return jax.tree.map(
        lambda own: jnp.where(works, own, jax.lax.stop_gradient(own)) if is_inexact(own) else own,
        result,
    )
