"""The H∞ norm as a term: a smooth maximum over a working set of frequencies."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .._linalg import lapack
from .._linalg.small import hermitian_eigenvalues, product
from .._linalg.tracing import epsilon, or_one
from .._response.loop import Coefficients
from .._response.samples import Path, Samples
from .._systems.norms import Peak, find_peak, frequency_grid, gram, highest, largest_gains
from .terms import Reading, Term

# Missed peaks take these places in the working set, a few each round.
_SPARE, _NEW = 16, 6


class PeakTerm(Term):
    """The peak gain of `path`, in units of `scale`, less `level`."""

    path: Path
    working: Samples
    scale: Float[Array, ""]
    level: float = eqx.field(static=True)

    @property
    def unit(self) -> Float[Array, ""]:
        return self.scale

    def read(self, H: Coefficients, smoothing: Float[Array, ""], curved: bool) -> Reading:
        values = smooth_peak(self.working.at(H) / self.scale, smoothing, curved)
        smooth, tangent, sampled = (value[None] - self.level for value in values)
        return Reading(smooth, tangent, sampled, jnp.zeros(1))

    def with_samples(self, working: Samples) -> "PeakTerm":
        return PeakTerm(self.path, working, self.scale, self.level)

    def exchange(self, H: Coefficients, survey: Samples, missed: Array) -> "PeakTerm":
        """Swaps the lowest spare frequencies for `missed` and the peaks seen on `survey`."""
        peaks = _local_peaks(survey.angles, largest_gains(survey.at(H)))
        angles = self.working.angles
        spare = largest_gains(self.working.at(H))[-_SPARE:]
        kept = angles[-_SPARE:][jax.lax.top_k(spare, _SPARE - _NEW)[1]]
        angles = jnp.concatenate([angles[:-_SPARE], kept, peaks, missed[None]])
        return self.with_samples(self.path.sample(angles))

    def sampled(self, H: Coefficients) -> Peak:
        """The highest sample, in the user's units."""
        return highest(self.working.angles, largest_gains(self.working.at(H)))

    def exact(self, H: Coefficients) -> Peak:
        """The true norm, in the user's units."""
        gains = largest_gains(self.working.at(H))
        return find_peak(self.path.system(H), self.sampled(H), gains[0] < gains[-_SPARE - 1])


def grids(path: Path) -> tuple[Float[Array, " working"], Float[Array, " survey"]]:
    """The first working set, and a finer grid on which to look for the peaks that it misses."""
    modes = jax.lax.stop_gradient(path).modes()
    # The optimum equalizes about as many peaks as Q has poles, however large the plant.
    count = 3 * (path.poles.count + min(len(path.nominal.A), 8))
    spare = frequency_grid(modes * 0.999, _SPARE + 2)[1:-1]
    survey = frequency_grid(modes, 3 * count + min(2 * len(modes), 128))
    return jnp.concatenate([frequency_grid(modes, count), spare]), survey


def _local_peaks(angles: Array, gains: Array) -> Array:
    """Where parabolas put the highest local maxima."""
    left, right = angles[1:-1] - angles[:-2], angles[2:] - angles[1:-1]
    rise, fall = (
        (gains[1:-1] - gains[:-2]) / or_one(left),
        (gains[1:-1] - gains[2:]) / or_one(right),
    )
    is_peak = (rise >= 0) & (fall >= 0)
    shift = jnp.where(is_peak, (rise * right - fall * left) / (2 * or_one(rise + fall)), 0)
    heights = gains[1:-1] + shift**2 * (rise + fall) / or_one(left + right)
    ranking = jnp.where(is_peak, heights, heights - jnp.max(gains))
    return (angles[1:-1] + shift)[jax.lax.top_k(ranking, _NEW - 1)[1]]


def smooth_peak(
    responses: Complex[Array, "count m q"], smoothing: Array, curved: bool
) -> tuple[Array, Array, Array]:
    """The log-sum-exp of all singular values, their mean under its weights, and the largest."""
    G = gram(responses)
    small = G.shape[-1] <= 2
    if small:
        squares, vectors = hermitian_eigenvalues(G), G
    else:
        squares, vectors = jax.vmap(lapack.eigh)(jax.lax.stop_gradient(G))
    # The floor rounds off the kink at zero, and is negligible beside any value that has weight.
    floor = epsilon() * jax.lax.stop_gradient(jnp.max(squares)) + epsilon() ** 2
    values = jnp.sqrt(jnp.maximum(squares, 0) + floor)
    largest = jax.lax.stop_gradient(jnp.max(values))
    weights = jnp.exp((values - largest) / smoothing)
    total = jnp.sum(weights)
    if not small:
        change = G - jax.lax.stop_gradient(G)
        total += _spectral_change(change, vectors, values, weights, smoothing, curved)
    tangent = jnp.sum(weights * jnp.maximum(squares, 0) / values) / total
    return largest + smoothing * jnp.log(total), tangent, largest


def _spectral_change(
    change: Array, vectors: Array, values: Array, weights: Array, smoothing: Array, curved: bool
) -> Array:
    """Zero, with the derivatives of Σ weights in G. Those of eigenvectors are NaN at ties."""
    slopes = weights / (2 * smoothing * values)
    gradient = product(vectors * slopes[:, None, :], vectors.conj().mT)
    linear = jnp.sum((gradient.conj() * change).real)
    if not curved:
        return linear
    # The formula of Daleckii and Krein: divided differences of the slopes.
    gaps = (values[:, :, None] - values[:, None, :]) / smoothing
    bends = slopes * (1 / smoothing - 1 / values) / (2 * values)
    tied = jnp.abs(gaps) < epsilon() ** 0.33
    spans = jnp.where(tied, 1, gaps * smoothing * (values[:, :, None] + values[:, None, :]))
    differences = jnp.where(
        tied,
        (bends[:, :, None] + bends[:, None, :]) / 2,
        (slopes[:, :, None] - slopes[:, None, :]) / spans,
    )
    turned = product(vectors.conj().mT, product(change, vectors))
    return linear + jnp.sum(differences * (turned.real**2 + turned.imag**2)) / 2
