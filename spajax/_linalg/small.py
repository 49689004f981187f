"""Batched operations that avoid one library call per matrix when the matrices are tiny."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from . import lapack
from .safe import safe_sqrt
from .tolerances import resolution

_TINY = 4


def product(a: Inexact[Array, "... m k"], b: Inexact[Array, "... k q"]) -> Array:
    """a @ b, as arithmetic that fuses with its neighbours if k is tiny."""
    inner = a.shape[-1]
    if not 0 < inner <= _TINY:
        return a @ b
    terms = [a[..., :, k, None] * b[..., None, k, :] for k in range(inner)]
    return sum(terms[1:], terms[0])


def hermitian_eigenvalues(G: Inexact[Array, "count k k"]) -> Float[Array, "count k"]:
    """In ascending order. For k ≤ 2 they are in closed form, with finite derivatives at ties."""
    if G.shape[-1] == 1:
        return G[:, 0].real
    if G.shape[-1] > 2:
        return jax.vmap(lapack.eigh)(G)[0]
    a, b, d = G[:, 0, 0].real, G[:, 0, 1], G[:, 1, 1].real
    mean = (a + d) / 2
    gap = safe_sqrt(((a - d) / 2) ** 2 + b.real**2 + b.imag**2 + (resolution() * mean) ** 2)
    return jnp.stack([mean - gap, mean + gap], axis=1)
