"""The H∞ norm as a term: a smooth maximum over a working set of frequencies."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._linalg import lapack
from .._linalg.small import hermitian_eigenvalues, product
from .._linalg.tracing import epsilon, or_one
from .._response.loop import Coefficients
from .._response.samples import Path, Samples
from .._systems.norms import Peak, find_peak, frequency_grid, gram, highest, largest_gains
from .._systems.statespace import in_balanced_units
from .terms import Reading, Term

# The fewest places in the working set for missed peaks, and the fewest that a round fills.
_LEAST_SPARE, _LEAST_NEW = 16, 6


def _places(poles: int) -> tuple[int, int]:
    """How many spare places there are, and how many peaks a round adds.

    The optimum is equiripple, with about a peak for each pair of poles, and it takes a frequency
    on either side to hold one down. With fewer places, each new peak would evict a needed one.
    """
    return max(_LEAST_SPARE, poles), max(_LEAST_NEW, poles // 3)


class PeakTerm(Term):
    """The peak gain of `path`, in units of `scale`, less `level`."""

    path: Path
    working: Samples
    # A finer grid, on which to look for the peaks that the working set misses.
    survey: Samples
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
        return dataclasses.replace(self, working=working)

    def highest_sample(self, H: Coefficients) -> Float[Array, ""]:
        return jnp.max(largest_gains(self.working.at(H)))

    def exchange(self, H: Coefficients, missed: Array) -> tuple[Samples, Peak]:
        """Swaps the lowest spare frequencies for `missed` and the peaks seen on the survey.

        Also returns the highest gain seen.
        """
        survey, working, count = self.survey, self.working, len(self.survey.angles)
        spare, new = _places(self.path.poles.count)
        seen = survey.rearranged(lambda grid, own: jnp.concatenate([grid, own[-spare:]]), working)
        gains = largest_gains(seen.at(H))
        peaks = _local_peaks(survey.angles, gains[:count], new - 1)
        fresh = self.path.sample(jnp.append(peaks, missed))
        lowest = len(working.angles) - spare + jax.lax.top_k(-gains[count:], new)[1]
        found = largest_gains(fresh.at(H))
        # A frequency that holds the response down stays, unless a missed peak needs its place.
        order = jnp.argsort(-found)
        places = jnp.where(found[order] > jnp.max(gains[count:]), lowest, len(working.angles))
        gains = jnp.concatenate([gains, found])
        peak = highest(jnp.concatenate([seen.angles, fresh.angles]), gains)
        working = working.rearranged(
            lambda own, new: own.at[places].set(new[order], mode="drop"), fresh
        )
        return working, peak

    def following(self, H: Coefficients, angles: Array, smoothing: Array) -> Array:
        """`angles`, with the derivative that keeps each at its distance from a nearby peak.

        A peak slides as H changes, which bends the norm. Fixed frequencies would miss that.
        """

        def slopes(term: PeakTerm, H: Array, angles: Array) -> Array:
            def gains(angles: Array) -> Array:
                responses = term.path.sample(angles).at(H)[:, None] / term.scale
                return jax.vmap(lambda response: smooth_peak(response, smoothing, True)[0])(
                    responses
                )

            return jax.jvp(gains, (angles,), (jnp.ones_like(angles),))[1]

        fixed = functools.partial(slopes, *jax.lax.stop_gradient((self, H)))
        slope, bend = jax.jvp(fixed, (angles,), (jnp.ones_like(angles),))
        near = (bend < -smoothing) & (slope**2 < -bend * (100 * smoothing + 1e-3))
        change = slopes(self, H, angles)
        return angles - jnp.where(near, 1 / jnp.where(near, bend, 1), 0) * (
            change - jax.lax.stop_gradient(change)
        )

    def exact(self, H: Coefficients, start: Peak) -> Peak:
        """The true norm, from what `exchange` returned."""
        path = self.path
        system = in_balanced_units(path.system(H))
        return find_peak(system, lambda angles: path.sample(angles).at(H), start)


def peak_term(path: Path, scale: Array, level: float) -> PeakTerm:
    modes = jax.lax.stop_gradient(path).modes()
    # Past a few dozen modes, the exchange finds the peaks sooner than a larger set would.
    count = 2 * (path.poles.count + min(len(path.nominal.A), 32))
    fine = 4 * count + min(2 * len(modes), 128)
    survey = path.sample(frequency_grid(modes, fine))
    spare, _ = _places(path.poles.count)
    first = np.concatenate([np.linspace(0, fine - 1, count), np.linspace(1, fine - 2, spare)])
    return PeakTerm(
        path, survey.rearranged(lambda own: own[first.astype(int)]), survey, scale, level
    )


def _local_peaks(angles: Array, gains: Array, count: int) -> Array:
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
    return (angles[1:-1] + shift)[jax.lax.top_k(ranking, count)[1]]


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
