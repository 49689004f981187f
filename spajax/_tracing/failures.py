"""Keeps the NaN of a failed computation out of derivatives.

Masking a result is not enough: its zero cotangent meets NaN on the way back, and spoils every
argument that a batch shares. So the arguments are masked too, once the outcome is known.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from .known import is_concrete
from .leaves import is_inexact, nonzero, picked, replaced, split_traced
from .platforms import by_platform
from .programs import compiled
from .settings import in_own_settings
from .unstable import zero_tangent

T = TypeVar("T")


def guarded(function: Callable[..., T], succeeded: Callable[[T], Any], *arguments: Any) -> T:
    """`function(*arguments)`, whose derivative is zero unless that `succeeded`.

    `function` may not close over traced values.
    """
    if is_concrete(arguments):
        return function(*arguments)
    traced, rebuild = split_traced(arguments)

    @jax.custom_jvp
    @in_own_settings
    def call(point: list[Any]) -> T:
        result = by_platform(function, *rebuild(point))
        return _constant_unless(succeeded(result), result)

    @in_own_settings
    def differentiate(primals: tuple[list[Any]], tangents: tuple[list[Any]]) -> tuple[T, Any]:
        (point,), (changes,) = primals, tangents
        moving = nonzero(changes)

        def moved(changed: list[Any]) -> tuple[list[Any], T]:
            result = function(*rebuild(replaced(point, moving, changed)))
            return list(filter(is_inexact, jax.tree.leaves(result))), result

        _, linear, result = jax.linearize(moved, picked(point, moving), has_aux=True)
        works = succeeded(result)
        pushed = iter(_zero_unless(works, linear(_zero_unless(works, picked(changes, moving)))))
        result = _constant_unless(works, result)
        return result, jax.tree.map(
            lambda own: next(pushed) if is_inexact(own) else zero_tangent(own), result
        )

    call.defjvp(differentiate, symbolic_zeros=True)
    return call(traced)


@compiled
def _zero_unless(works: Any, tangents: list[Any]) -> list[Any]:
    return [jnp.where(works, tangent, 0) for tangent in tangents]


@compiled
def _constant_unless(works: Any, result: T) -> T:
    """This also batches a value wherever its masked tangent is batched, as JAX requires."""
    return jax.tree.map(
        lambda own: jnp.where(works, own, jax.lax.stop_gradient(own)) if is_inexact(own) else own,
        result,
    )
