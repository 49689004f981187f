"""Stability and the Stein equation X = AXB + Q, by Smith's squaring: matrix products only.

X ← X + A·X·B        A ← A²        B ← B²
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._tracing.control import repeat
from .._tracing.derivatives import constant
from .._tracing.programs import compiled
from .safe import safe_max
from .tolerances import epsilon, underflow

T = TypeVar("T")
# 2⁶⁰ samples outlast any mode that float64 can tell from the circle.
MAX_DOUBLINGS = 60


class _Power(NamedTuple):
    """A matrix as the sum of two, which holds nearly twice the digits.

    Squaring compounds its rounding errors. In plain arithmetic they make a loop with large gains,
    or a repeated slow mode, seem unstable. The powers of a triple pole near −1 grow to 1e9 before
    they decay, and need all these digits.
    """

    high: Float[Array, "n n"]
    low: Float[Array, "n n"]

    def squared(self) -> "_Power":
        high, low = self
        # Ozaki's splitting: a product of such short rows and columns has no rounding.
        bits = (round(-math.log2(epsilon())) - len(high).bit_length()) // 2
        rows, columns = _leading(high, bits, axis=1), _leading(high, bits, axis=0)
        longer_rows, longer_columns = (_leading(high, 2 * bits, axis) for axis in (1, 0))
        next_rows, next_columns = longer_rows - rows, longer_columns - columns
        exact = _sum(rows @ columns, rows @ next_columns + next_rows @ columns)
        rest = longer_rows @ (high - longer_columns + low) + (high - longer_rows + low) @ high
        return _sum(exact.high, exact.low + next_rows @ next_columns + rest)


def _sum(coarse: Array, fine: Array) -> _Power:
    """Exact, if the last digit of `coarse` is no smaller than that of `fine`."""
    total = coarse + fine
    return _Power(total, coarse - total + fine)


def _leading(matrix: Array, bits: int, axis: int) -> Array:
    """Rounded to `bits` below the largest entry along `axis`."""
    largest = jnp.max(jnp.abs(matrix), axis=axis, keepdims=True, initial=underflow() ** 2)
    # Keeping one bit leaves a power of two.
    unit = jax.lax.reduce_precision(largest, jnp.finfo(matrix.dtype).nexp, 0) * 2.0 ** (1 - bits)
    return jnp.round(matrix / unit) * unit


class _Squaring(NamedTuple):
    doublings: Int[Array, ""]
    powers: tuple[_Power, ...]
    total: Any

    def has_decayed(self) -> Bool[Array, ""]:
        return self.remainder() <= underflow()

    def remainder(self) -> Float[Array, ""]:
        sizes = [safe_max(jnp.abs(power.high), initial=0) for power in self.powers]
        return sizes[0] * sizes[-1]


def square_until_decayed(
    factors: tuple[Array, ...], total: T, extend: Callable[..., T]
) -> tuple[T, Float[Array, ""]]:
    """Doubles the length of a series in the powers of `factors` until the rest is negligible.

    Returns the total and the number of terms, which is infinite if the powers do not decay.
    """
    # Beyond 1/ε terms, the rounding of the entries decides on which side of the circle a mode lies.
    limit = 1 - round(math.log2(epsilon()))

    def unfinished(state: _Squaring) -> Array:
        return (state.doublings < limit) & (state.remainder() > underflow())

    def double(state: _Squaring) -> _Squaring:
        total = extend(state.total, *(power.high for power in state.powers))
        squares = tuple(power.squared() for power in state.powers)
        return _Squaring(state.doublings + 1, squares, total)

    powers = tuple(_Power(factor, jnp.zeros_like(factor)) for factor in factors)
    end = repeat(unfinished, double, _Squaring(jnp.array(0), powers, total))
    return end.total, jnp.where(end.has_decayed(), 2.0**end.doublings, jnp.inf)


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

    def series(left: Array, right: Array, first: Array) -> Array:
        X, terms = square_until_decayed((left, right), first, lambda X, a, b: X + a @ X @ b)
        return jnp.where(jnp.isfinite(terms), X, jnp.nan)

    return jax.lax.custom_linear_solve(
        lambda X: X - A @ X @ B,
        Q,
        solve=lambda _, right_side: series(A, B, right_side),
        # Not series(A.T, B.T, ·): XLA aborts on a batched product that is only used transposed.
        transpose_solve=lambda _, right_side: series(B, A, right_side.T).T,
    )
