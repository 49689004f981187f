"""A smooth maximum of singular values: their log-sum-exp, as in Nesterov's smoothing.

    max σᵢ  ≤  μ·log Σ exp(σᵢ/μ)  ≤  max σᵢ + μ·log(count)

It is a spectral function, so its derivatives stay finite where singular values tie.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .._linalg import lapack
from .._linalg.lapack import hermitian_eigenvalues, product
from .._linalg.tolerances import agreement, epsilon, underflow
from .._systems.norms import gram, upright
from .._tracing.derivatives import constant


def smooth_peak(
    responses: Inexact[Array, "count m q"], smoothing: Array, curved: bool
) -> tuple[Array, Array, Array]:
    """The log-sum-exp of all singular values, their mean under its weights, and the largest."""
    G = gram(responses)
    small = G.shape[-1] <= 2
    if small:
        squares, vectors = hermitian_eigenvalues(G), G
    else:
        squares, vectors = jax.vmap(lapack.eigh)(constant(G))
    # The floor rounds off the kink at zero, and is negligible beside any value that has weight.
    floor = epsilon() * constant(jnp.max(squares)) + underflow()
    values = jnp.sqrt(jnp.maximum(squares, 0) + floor)
    largest = constant(jnp.max(values))
    weights = jnp.exp((values - largest) / smoothing)
    total = jnp.sum(weights)
    if not small:
        total += _spectral_change(responses, vectors, values, weights, smoothing, curved)
    tangent = jnp.sum(weights * jnp.maximum(squares, 0) / values) / total
    return largest + smoothing * jnp.log(total), tangent, largest


def _spectral_change(
    responses: Array, vectors: Array, values: Array, weights: Array, smoothing: Array, curved: bool
) -> Array:
    """Zero, with the derivatives of Σ weights. Those of eigenvectors would be NaN at ties."""
    slopes = weights / (2 * smoothing * values)
    gradient = product(vectors * slopes[:, None, :], vectors.conj().mT)
    if not curved:
        E = upright(responses)
        return 2 * jnp.sum((product(constant(E), gradient).conj() * (E - constant(E))).real)
    G = gram(responses)
    change = G - constant(G)
    linear = jnp.sum((gradient.conj() * change).real)
    # The formula of Daleckii and Krein: divided differences of the slopes.
    gaps = (values[:, :, None] - values[:, None, :]) / smoothing
    bends = slopes * (1 / smoothing - 1 / values) / (2 * values)
    tied = jnp.abs(gaps) < 6 * agreement()
    spans = jnp.where(tied, 1, gaps * smoothing * (values[:, :, None] + values[:, None, :]))
    at_ties = (bends[:, :, None] + bends[:, None, :]) / 2
    differences = jnp.where(tied, at_ties, (slopes[:, :, None] - slopes[:, None, :]) / spans)
    turned = product(vectors.conj().mT, product(change, vectors))
    return linear + jnp.sum(differences * (turned.real**2 + turned.imag**2)) / 2
