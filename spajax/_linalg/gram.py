"""High powers of many Gram matrices G = EᴴE at once, by squaring in real arithmetic.

A Hermitian R + iS is held as the one real matrix M = R + S. Its square is R·M + S·Mᵀ, which takes
two real products where complex arithmetic takes four. Inner products are the same in both forms.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._tracing.control import repeat

# Matrices with at most so many columns have their `count` as the last axis, along which vector
# instructions then run. Larger ones have it first, for `matmul`. The other of the two axes is 1.
_SMALL = 12
Stack = Float[Array, "first rows columns last"]
# XLA would otherwise compute each entry again for every product that it enters.
_stored = jax.lax.optimization_barrier


class GramPower(NamedTuple):
    """For each power Gᴺ = exp(log_scale)·P: tr P, tr PG, tr P² and E·P."""

    log_scale: Float[Array, " count"]
    trace: Float[Array, " count"]
    next_trace: Float[Array, " count"]
    square_trace: Float[Array, " count"]
    applied: Inexact[Array, "count rows k"]


def gram_power(E: Inexact[Array, "count rows k"], squarings: Int[Array, ""]) -> GramPower:
    """Of constants, for N = 2^`squarings`."""
    (count, rows, k), is_complex = E.shape, jnp.iscomplexobj(E)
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
