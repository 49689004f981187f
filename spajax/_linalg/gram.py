"""High powers of many Gram matrices G = EᴴE at once, by squaring in real arithmetic.

A Hermitian R + iS is held as the one real matrix M = R + S. Its square is R·M + S·Mᵀ, which takes
two real products where complex arithmetic takes four. Inner products are the same in both forms.

With two columns no squaring is needed. For the eigenvalues m ± g of G, and r = (m − g)/(m + g),

    Gᴺ = (m + g)ᴺ·((1 + rᴺ)·I + (1 − rᴺ)·(G − m·I)/g)/2
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._tracing.control import repeat
from .lapack import product
from .safe import or_one, power_of_two
from .tolerances import underflow

# Matrices with at most so many columns have their `count` as the last axis, along which vector
# instructions then run. Larger ones have it first, for `matmul`. The other of the two axes is 1.
_SMALL = 12
Stack = Float[Array, "first rows columns last"]
# XLA would otherwise compute each entry again for every product that it enters.
_stored = jax.lax.optimization_barrier


class GramPower(NamedTuple):
    """For each power Gᴺ = exp(log_scale)·P: tr P, tr PG, a bound on ‖P‖², and E·P."""

    log_scale: Float[Array, " count"]
    trace: Float[Array, " count"]
    next_trace: Float[Array, " count"]
    squared_norm: Float[Array, " count"]
    applied: Inexact[Array, "count rows k"]


def gram_power(E: Inexact[Array, "count rows k"], squarings: Int[Array, ""]) -> GramPower:
    """Of constants, for N = 2^`squarings`."""
    (count, rows, k), is_complex = E.shape, jnp.iscomplexobj(E)
    if k <= 2:
        return _in_closed_form(E, power_of_two(squarings))
    E = jnp.moveaxis(E, 0, 2)[None] if k <= _SMALL else E[..., None]
    if not is_complex:
        G = _product(E.swapaxes(1, 2), E)
        P, log_scale = _raised(G, squarings, lambda M: _written_out(M, M))
        applied = _product(E, P)
    else:
        # The real part above the imaginary one, of E and of iE.
        both = _stored(jnp.concatenate([E.real, E.imag, -E.imag, E.real], axis=1))
        plain, turned = both[:, : 2 * rows], both[:, 2 * rows :]
        G = _product(plain.swapaxes(1, 2), plain - turned)
        P, log_scale = _raised(G, squarings, _hermitian_square)
        real, imaginary = _parts(P)
        applied = _stored(_product(plain, real) + _product(turned, imaginary))
        applied = jax.lax.complex(applied[:, :rows], applied[:, rows:])
    applied = jnp.moveaxis(applied, 3, 0).reshape(count, rows, k)
    with_G, with_P = (jnp.sum(P * other, axis=(1, 2)).ravel() for other in (G, P))
    return GramPower(log_scale.ravel(), _trace(P).ravel(), with_G, with_P, applied)


def _in_closed_form(E: Inexact[Array, "count rows k"], N: Float[Array, ""]) -> GramPower:
    first = E[:, :, :1]
    second = E[:, :, 1:] if E.shape[2] == 2 else jnp.zeros_like(first)
    pairs = ((first, first), (first, second), (second, second))
    a, b, d = (product(left.conj().mT, right) for left, right in pairs)
    mean, half = (a + d).real / 2, (a - d).real / 2
    gap = jnp.sqrt(half**2 + b.real**2 + b.imag**2)
    high, low = mean + gap + underflow(), jnp.maximum(mean - gap, 0) + underflow()
    ratio = jnp.exp(N * jnp.log(low / high))
    even, odd = (1 + ratio) / 2, (1 - ratio) / or_one(2 * gap)
    columns = [
        (even + odd * half) * first + odd * b.conj() * second,
        (even - odd * half) * second + odd * b * first,
    ]
    figures = (N * jnp.log(high), 1 + ratio, high + ratio * low, jnp.ones_like(high))
    return GramPower(*map(jnp.ravel, figures), applied=jnp.dstack(columns[: E.shape[2]]))


def _raised(G: Stack, squarings: Array, square: Callable[[Array], Array]) -> tuple[Stack, Array]:
    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        done, M, log_scale = state
        size = jnp.maximum(_trace(M), np.finfo(M.dtype).tiny ** 0.5)
        return done + 1, square(M) * (1 / size**2), 2 * (log_scale + jnp.log(size))

    first: Any = (np.int_(0), G, np.zeros((len(G), 1, 1, G.shape[3])))
    return repeat(lambda state: state[0] < squarings, step, first)[1:]


def _parts(M: Stack) -> tuple[Stack, Stack]:
    return (M + M.swapaxes(1, 2)) / 2, (M - M.swapaxes(1, 2)) / 2


def _hermitian_square(M: Stack) -> Stack:
    real, imaginary = _parts(M)
    return _written_out(real, M) + _written_out(imaginary, M.swapaxes(1, 2))


def _product(a: Array, b: Array) -> Array:
    if b.shape[2] > _SMALL:
        return (a[..., 0] @ b[..., 0])[..., None]
    return jnp.sum(a[:, :, :, None] * b[:, None], axis=2)


def _written_out(a: Stack, b: Stack) -> Stack:
    """`_product` with its sum written out, which is up to three times as fast."""
    if b.shape[2] > _SMALL:
        return _product(a, b)
    terms = [a[:, :, k : k + 1] * b[:, k : k + 1] for k in range(b.shape[1])]
    return sum(terms[1:], terms[0])


def _trace(M: Stack) -> Float[Array, "first 1 1 last"]:
    if M.shape[1] > _SMALL:
        return jnp.trace(M, axis1=1, axis2=2)[:, None, None]
    terms = [M[:, k : k + 1, k : k + 1] for k in range(M.shape[1])]
    return sum(terms[1:], terms[0])
