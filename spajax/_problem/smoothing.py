"""A smooth maximum of singular values: their p-norm, or Schatten norm, for a large p.

    max σᵢ  ≤  (Σ σᵢᵖ)^(1/p)  ≤  max σᵢ·count^(1/p)

With p = 2·(2ᵏ + 1), k squarings of each Gram matrix give it and its gradient, by products alone.
Only second derivatives take eigenvectors. It is a spectral function, so its derivatives stay finite
where singular values tie.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from .._linalg import lapack
from .._linalg.gram import gram_power
from .._linalg.lapack import hermitian_eigenvalues, product
from .._linalg.safe import or_one, power_of_two
from .._linalg.tolerances import agreement, underflow
from .._systems.norms import gram, upright
from .._tracing.derivatives import constant, with_derivative


class SmoothPeak(NamedTuple):
    value: Float[Array, ""]
    # The largest singular value, or up to log(count)/2p of it more where several tie.
    largest: Float[Array, ""]
    # Bounds the sum of the gradient's singular values, which exceeds 1 by up to log(count)/p.
    dual_norm: Float[Array, ""]


def smooth_peak(
    responses: Inexact[Array, "count m q"], smoothing: Array, curved: bool
) -> SmoothPeak:
    """p is about 1/`smoothing`."""
    if curved:
        return _by_eigenvalues(gram(responses), norm_order(smoothing))
    return _by_squaring(upright(responses), smoothing)


def smooth_root(forms: Inexact[Array, "count k k"], smoothing: Array) -> SmoothPeak:
    """The same for the roots of the positive eigenvalues of Hermitian matrices."""
    return _by_eigenvalues(forms, norm_order(smoothing))


def norm_order(smoothing: Array) -> Float[Array, ""]:
    return 2 * (power_of_two(_squarings(smoothing)) + 1)


def _squarings(smoothing: Array) -> Int[Array, ""]:
    return jnp.round(-jnp.log2(constant(smoothing)) - 1).clip(1, 60).astype(int)


def _by_squaring(E: Inexact[Array, "count rows k"], smoothing: Array) -> SmoothPeak:
    """With G = EᴴE and p = 2N + 2, Σσᵖ is the sum of tr GᴺG, and its gradient is p·E·Gᴺ."""
    power, order = gram_power(constant(E), _squarings(smoothing)), norm_order(smoothing)
    highest = jnp.max(power.log_scale)
    weights = jnp.exp(power.log_scale - highest)
    total = weights @ power.next_trace
    value = jnp.exp((highest + jnp.log(total)) / order)
    gradient = (weights * value / or_one(total))[:, None, None] * power.applied
    largest = jnp.exp(jnp.max(power.log_scale + jnp.log(power.squared_norm) / 2) / (order - 2))
    # By Cauchy and Schwarz, the singular values of E·Gᴺ add up to at most √(tr Gᴺ · tr GᴺG).
    dual_norm = jnp.maximum(value * jnp.sqrt(weights @ power.trace / or_one(total)), 1)
    return SmoothPeak(with_derivative(value, _tangent_plane, E, gradient), largest, dual_norm)


def _tangent_plane(E: Array, gradient: Array) -> Array:
    return jnp.sum((gradient.conj() * E).real)


def _by_eigenvalues(G: Inexact[Array, "count k k"], order: Array) -> SmoothPeak:
    is_closed_form, half = G.shape[-1] <= 2, order / 2
    if is_closed_form:
        squares, vectors = hermitian_eigenvalues(G), G
    else:
        squares, vectors = jax.vmap(lapack.eigh)(constant(G))
    # The floor rounds off the kink at zero, and is negligible beside any value that has weight.
    squares = jnp.maximum(squares, 0) + underflow()
    highest = constant(jnp.max(squares))
    ratios = squares / highest
    lower = jnp.exp((half - 1) * jnp.log(ratios))
    total = jnp.sum(lower * ratios)
    if not is_closed_form:
        total += _spectral_change((G - constant(G)) / highest, vectors, ratios, half * lower, half)
    relative = total ** (1 / order)
    dual_norm = constant(jnp.maximum(relative * jnp.sqrt(jnp.sum(lower) / total), 1))
    return SmoothPeak(relative * jnp.sqrt(highest), jnp.sqrt(highest), dual_norm)


def _spectral_change(
    change: Array, vectors: Array, values: Array, slopes: Array, power: Array
) -> Array:
    """Zero, with two derivatives of Σ values^power. Those of eigenvectors would be NaN at ties."""
    turned = product(vectors.conj().mT, product(change, vectors))
    linear = jnp.sum(slopes[:, :, None] * jnp.eye(len(values.T))[None] * turned.real)
    # The formula of Daleckii and Krein: divided differences of the slopes.
    gaps, bends = values[:, :, None] - values[:, None, :], (power - 1) * slopes / values
    tied = power * jnp.abs(gaps) < 6 * agreement()
    at_ties = (bends[:, :, None] + bends[:, None, :]) / 2
    apart = (slopes[:, :, None] - slopes[:, None, :]) / jnp.where(tied, 1, gaps)
    return linear + jnp.sum(jnp.where(tied, at_ties, apart) * (turned.real**2 + turned.imag**2)) / 2
