"""Stability and the Stein equation X = AXB + Q, by Smith's squaring: matrix products only.

X ← X + A·X·B        A ← A²        B ← B²
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._tracing.control import Count, Flag, Number, any_member, repeat
from .._tracing.derivatives import constant
from .._tracing.programs import compiled
from .precise import Precise, precise, precise_product
from .safe import power_of_two
from .tolerances import epsilon, underflow

T = TypeVar("T")
# 2⁶⁰ samples outlast any mode that float64 can tell from the circle.
MAX_DOUBLINGS = 60


class _Squaring(NamedTuple):
    doublings: Count
    powers: tuple[Precise, ...]
    total: Any
    # The number of terms at which the powers were first negligible.
    terms: Number
    unfinished: Flag


def square_until_decayed(
    factors: tuple[Array, ...], total: T, extend: Callable[..., T]
) -> tuple[T, Float[Array, ""]]:
    """Doubles the length of a series in the powers of `factors` until the rest is negligible.

    Returns the total and the number of terms, which is infinite if the powers do not decay.
    """
    # Beyond 1/ε terms, the rounding of the entries decides on which side of the circle a mode lies.
    limit = 1 - round(math.log2(epsilon()))

    def double(state: _Squaring) -> _Squaring:
        total = extend(state.total, *(power[0] for power in state.powers))
        # Squaring compounds its rounding errors. In plain arithmetic they make a loop with large
        # gains, or a repeated slow mode, seem unstable: a triple pole near −1 grows to 1e9 first.
        powers = tuple(precise_product(power, power) for power in state.powers)
        sizes = [jnp.sum(jnp.abs(power)) for power in powers]
        doublings, remainder = state.doublings + 1, sizes[0] * sizes[-1]
        terms = jnp.where(remainder <= underflow(), power_of_two(doublings), jnp.inf)
        unfinished = (doublings < limit) & (remainder > underflow())
        return _Squaring(doublings, powers, total, jnp.minimum(terms, state.terms), unfinished)

    powers = tuple(map(precise, factors))
    first = _Squaring(np.int_(0), powers, total, np.float64(np.inf), np.True_)
    # Powers that have decayed add nothing, so a batch need not hold its members back.
    end = repeat(lambda state: any_member(state.unfinished), double, first)
    return end.total, end.terms


@compiled
def decay_steps(A: Float[Array, "n n"]) -> Float[Array, ""]:
    """The power of two at which the powers of A have vanished; infinite if they never do."""
    if not A.size:
        return jnp.ones(())
    return square_until_decayed((constant(A),), None, lambda total, _: total)[1]


def is_stable(A: Float[Array, "n n"]) -> Bool[Array, ""]:
    return decay_steps(A) < math.inf


@compiled
def solve_stein(
    A: Float[Array, "n n"], B: Float[Array, "m m"], Q: Float[Array, "n m"]
) -> Float[Array, "n m"]:
    """X = A X B + Q, differentiated implicitly. NaN unless the series for X converges."""
    return _solved((A, B), lambda left, right: (left, right), Q)


@compiled
def solve_symmetric_stein(A: Float[Array, "n n"], Q: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """X = AᵀXA + Q, which needs the powers of only one matrix."""
    return _solved((A,), lambda power: (power.T, power), Q)


def _solved(
    factors: tuple[Array, ...], sides: Callable[..., tuple[Array, Array]], Q: Array
) -> Array:
    """`sides` gives A and B from the `factors`, and their powers from those of the factors."""

    def series(first: Array, order: int) -> Array:
        def extend(X: Array, *powers: Array) -> Array:
            left, right = sides(*powers)[::order]
            return X + left @ X @ right

        X, terms = square_until_decayed(constant(factors), first, extend)
        return jnp.where(jnp.isfinite(terms), X, jnp.nan)

    A, B = sides(*factors)
    return jax.lax.custom_linear_solve(
        lambda X: X - A @ X @ B,
        Q,
        solve=lambda _, right_side: series(right_side, 1),
        # Not in Aᵀ and Bᵀ: XLA aborts on a batched product that is only used transposed.
        transpose_solve=lambda _, right_side: series(right_side.T, -1).T,
    )
