"""A smooth maximum of singular values, with derivatives that stay finite where they tie."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._linalg import lapack
from .._linalg.small import hermitian_eigenvalues, product
from .._linalg.tolerances import agreement, epsilon, underflow
from .._response.loop import Coefficients
from .._response.samples import Samples
from .._systems.norms import gram, upright
from .._tracing.control import when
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


class _Mean(NamedTuple):
    """Over the frequencies so far, under the weights of the log-sum-exp."""

    smooth: Float[Array, ""]
    tangent: Float[Array, ""]
    largest: Float[Array, ""]
    gradient: Coefficients


def smooth_peak_of_awake(
    samples: Samples, H: Coefficients, scale: Array, smoothing: Array
) -> tuple[Array, Array, Array]:
    """`smooth_peak`, one frequency at a time and skipping the rest. It has one derivative, in H."""
    samples, fixed, scale, smoothing = constant((samples, H, scale, smoothing))

    def add(mean: _Mean, place: Array) -> _Mean:
        one = samples.rearranged(lambda own: jax.lax.dynamic_slice_in_dim(own, place, 1))

        def read(H: Coefficients) -> tuple[Array, tuple[Array, Array]]:
            smooth, tangent, largest = smooth_peak(one.at(H) / scale, smoothing, False)
            return smooth, (tangent, largest)

        (smooth, (tangent, largest)), gradient = jax.value_and_grad(read, has_aux=True)(fixed)
        share = jax.nn.sigmoid((smooth - mean.smooth) / smoothing)
        return _Mean(
            smoothing * jnp.logaddexp(smooth / smoothing, mean.smooth / smoothing),
            mean.tangent + share * (tangent - mean.tangent),
            jnp.maximum(mean.largest, largest),
            mean.gradient + share * (gradient - mean.gradient),
        )

    zero = jnp.zeros(())
    mean = jax.lax.fori_loop(
        0,
        len(samples.angles),
        lambda place, mean: when(samples.awake[place], lambda: add(mean, place), mean),
        _Mean(zero - jnp.inf, zero, zero, jnp.zeros_like(fixed)),
    )
    return mean.smooth + jnp.sum(mean.gradient * (H - fixed)), mean.tangent, mean.largest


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
    differences = jnp.where(
        tied,
        (bends[:, :, None] + bends[:, None, :]) / 2,
        (slopes[:, :, None] - slopes[:, None, :]) / spans,
    )
    turned = product(vectors.conj().mT, product(change, vectors))
    return linear + jnp.sum(differences * (turned.real**2 + turned.imag**2)) / 2
