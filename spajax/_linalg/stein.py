"""Stability and Stein equations by repeated squaring: matrix products only, on any device."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .tracing import epsilon

T = TypeVar("T")


def square_until_decayed(
    factors: tuple[Array, ...], total: T, extend: Callable[..., T]
) -> tuple[T, Float[Array, ""]]:
    """Doubles the length of a series in the powers of `factors` until the rest is negligible.

    Returns the total and the number of terms, which is infinite if the powers do not decay.
    """
    # Beyond 1/ε terms, rounding decides on which side of the circle a mode lies.
    limit = 1 - round(math.log2(epsilon()))

    def remainder(powers: tuple[Array, ...]) -> Array:
        sizes = [jnp.max(jnp.abs(power), initial=0) for power in powers]
        return sizes[0] * sizes[-1]

    def unfinished(state: tuple[Any, ...]) -> Array:
        count, powers, _ = state
        return (count < limit) & (remainder(powers) > epsilon() ** 2)

    def double(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, powers, total = state
        return count + 1, tuple(power @ power for power in powers), extend(total, *powers)

    count, powers, total = jax.lax.while_loop(unfinished, double, (0, factors, total))
    return total, jnp.where(remainder(powers) <= epsilon() ** 2, 2.0**count, jnp.inf)


def decay_steps(A: Float[Array, "n n"]) -> Float[Array, ""]:
    """The power of two at which the powers of A have vanished; infinite if they never do."""
    return square_until_decayed((jax.lax.stop_gradient(A),), None, lambda total, _: total)[1]


def is_stable(A: Float[Array, "n n"]) -> Bool[Array, ""]:
    return jnp.isfinite(decay_steps(A))


def solve_stein(
    A: Float[Array, "n n"], B: Float[Array, "m m"], Q: Float[Array, "n m"]
) -> Float[Array, "n m"]:
    """X = A X B + Q, differentiated implicitly. NaN unless the series for X converges."""

    def series(left: Array, right: Array, first: Array) -> Array:
        X, terms = square_until_decayed((left, right), first, lambda X, a, b: X + a @ X @ b)
        return jnp.where(jnp.isfinite(terms), X, jnp.nan)

    return jax.lax.custom_linear_solve(
        lambda X: X - A @ X @ B,
        Q,
        solve=lambda _, right_side: series(A, B, right_side),
        transpose_solve=lambda _, right_side: series(A.T, B.T, right_side),
    )
