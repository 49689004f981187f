"""The H∞ norm as a convex function, by the exchange method of semi-infinite programming.

    ‖T‖∞ = max over ω of σmax(T(exp(iω)))

The solver sees a smooth maximum over a working set of frequencies. After each descent, the peaks on
a dense grid take the places of those least needed. The true norm is found only at the end.
"""

import functools
from typing import Any, ClassVar, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._linalg.safe import or_one, safe_max
from .._parameterization.affine import AffineSystem, FrequencySamples
from .._parameterization.youla import Coefficients
from .._systems.norms import Peak, find_peak, frequency_grid, highest, largest_gains, local_search
from .._systems.statespace import in_balanced_units, with_fields
from .._tracing.control import select
from .._tracing.derivatives import constant
from .functions import ConvexFunction, SampledPeak, Value, peak_value
from .smoothing import SmoothPeak, smooth_peak

# The fewest places in the working set for missed peaks, and the fewest that a round fills.
LEAST_SPARE, _LEAST_NEW = 16, 6
# The share by which a flat gain may rise at a frequency that has no other near it.
_RISE = 0.01


class PeakGain(ConvexFunction):
    """The norm over `scale`. For a limit, `scale` is the bound, and 1 is subtracted."""

    system: AffineSystem
    scale: Float[Array, ""]
    is_limit: bool = eqx.field(static=True)
    # Whether the optimum may be zero here, while other terms are not.
    may_vanish: bool = eqx.field(static=True, default=False)
    # These two are None until it is `initialized`.
    working: FrequencySamples = cast(Any, None)
    dense: FrequencySamples = cast(Any, None)
    has_frequencies: ClassVar[bool] = True

    @property
    def unit(self) -> Float[Array, ""]:
        return self.scale

    def evaluate(self, H: Coefficients, smoothing: Float[Array, ""], curved: bool) -> Value:
        peak = self._smooth_peak(H, smoothing, curved)
        return peak_value(peak, self.is_limit, smoothing if self.may_vanish else None)

    def initialized(self, H: Coefficients) -> tuple[Self, Float[Array, ""]]:
        working, dense, size = self._first_grids(H)
        scale = self.scale if self.is_limit else or_one(size)
        return with_fields(self, working=working, dense=dense, scale=scale), size

    def residual(self, H: Coefficients) -> Float[Array, " entries"]:
        responses = self.working.at(H)
        values = len(responses) * min(responses.shape[1:])
        return jnp.stack([responses.real, responses.imag]).ravel() / (self.scale * values**0.5)

    def working_set(self) -> FrequencySamples:
        return self.working

    def on(self, working: FrequencySamples) -> Self:
        return with_fields(self, working=working)

    def sampled_like(self, other: Any) -> Self:
        working = self._sampled(other.working.angles, other.working.active)
        return with_fields(self, working=working, scale=(self if self.is_limit else other).scale)

    def no_peak(self) -> SampledPeak:
        return SampledPeak(jnp.zeros(()), jnp.zeros(()), jnp.zeros(len(self.dense.angles)))

    def exchange(
        self, H: Coefficients, peak: SampledPeak | None
    ) -> tuple[FrequencySamples, SampledPeak]:
        assert peak is not None
        dense, count, (spare, new) = self.dense, len(self.dense.angles), self._places()
        kept = self.working.rearranged(lambda own: own[-spare:])
        gains = largest_gains(jnp.concatenate([dense.at(H), kept.at(H)]))
        maxima = _local_maxima(dense.angles, gains[:count], new - 1)
        fresh = self.system.sample(jnp.append(maxima, peak.angle))
        found, size = largest_gains(fresh.at(H)), len(self.working.angles)
        top = highest(
            jnp.concatenate([dense.angles, kept.angles, fresh.angles]), jnp.append(gains, found)
        )

        # Only a peak above all the spare frequencies takes a place from one of them.
        is_higher = found > jnp.max(gains[count:])
        takes = (_ranks(_worth(kept, gains[count:]))[:, None] == _ranks(-found)[None]) & is_higher[
            None
        ]
        taken = jnp.max(jnp.where(takes, size + np.arange(new)[None], 0), axis=1)
        sources = jnp.maximum(jnp.pad(taken, (size - spare, 0)), np.arange(size))
        working = self._activated(gains, top)
        working = working.rearranged(lambda *both: jnp.concatenate(both)[sources], fresh)
        return working, SampledPeak(top.gain, top.angle, gains[:count])

    def exchanged(self) -> Float[Array, " spare"]:
        return self.working.angles[-self._places()[0] :]

    def with_exchanged(self, angles: Float[Array, " spare"]) -> Self:
        own, active = self.working.angles[: -len(angles)], self.working.active
        return self.on(self._sampled(jnp.concatenate([own, angles]), active))

    def resumed(self, earlier: Any, H: Coefficients, angle: Array) -> Self:
        own = self.initialized(H)[0].with_exchanged(earlier.exchanged())
        return own.on(own.exchange(H, own.no_peak()._replace(angle=angle))[0])

    def true_peak(self, H: Coefficients, seen: SampledPeak | None) -> SampledPeak:
        def respond(angles: Array) -> Array:
            return self.system.sample(angles).at(H)

        assert seen is not None
        found = local_search(respond, self.dense.angles, seen.gains)
        start = select(found.gain > seen.gain, found, Peak(seen.gain, seen.angle))
        top = find_peak(in_balanced_units(self.system.system(H)), respond, start)
        return seen._replace(gain=top.gain, angle=top.angle)

    def value_at(self, peak: SampledPeak | None, sampled: Float[Array, ""]) -> Float[Array, ""]:
        assert peak is not None
        return peak.gain / self.scale - float(self.is_limit)

    def sliding(self, H: Coefficients, smoothing: Float[Array, ""]) -> Self:
        """A peak moves in frequency as H changes, which adds to the curvature of the norm."""

        def slopes(function: PeakGain, H: Array, angles: Array) -> Array:
            def gains(angles: Array) -> Array:
                responses = function.system.sample(angles).at(H)[:, None] / function.scale
                return jax.vmap(lambda own: smooth_peak(own, smoothing, True).value)(responses)

            return jax.jvp(gains, (angles,), (jnp.ones_like(angles),))[1]

        angles, fixed = self.working.angles, functools.partial(slopes, *constant((self, H)))
        slope, curvature = jax.jvp(fixed, (angles,), (jnp.ones_like(angles),))
        # Newton's step to the peak, for the frequencies whose gain is within the smoothing of it.
        near = (curvature < -smoothing) & (slope**2 < -curvature * (100 * smoothing + 1e-3))
        rate = jnp.where(near, 1 / jnp.where(near, curvature, 1), 0)
        change = slopes(self, H, angles)
        angles = angles - rate * (change - constant(change))
        return self.on(self._sampled(angles, self.working.active))

    def scaling_samples(self) -> FrequencySamples:
        return self.working

    def _smooth_peak(self, H: Coefficients, smoothing: Array, curved: bool) -> SmoothPeak:
        return smooth_peak(self.working.at(H) * (1 / self.scale), smoothing, curved)

    def _first_grids(self, H: Coefficients) -> tuple[FrequencySamples, FrequencySamples, Array]:
        """The working set, the dense grid, and the highest gain on the first."""
        system, modes = self.system, self.system.modes()
        # Past a few dozen modes, the exchange finds the peaks sooner than a larger set would.
        count = 2 * (system.sections.count + min(len(system.nominal.A), 32))
        points = max(4 * count + min(2 * len(modes), 128), LEAST_SPARE)
        dense = system.sample(frequency_grid(modes, points))
        working = self._with_spare_places(dense, np.linspace(0, points - 1, count))
        return working, dense, safe_max(largest_gains(working.at(H)))

    def _with_spare_places(self, dense: FrequencySamples, kept: np.ndarray) -> FrequencySamples:
        spare = np.linspace(1, len(dense.angles) - 2, self._places()[0])
        return dense.rearranged(lambda own: own[np.append(kept, spare).astype(int)])

    def _places(self) -> tuple[int, int]:
        """How many spare places there are, and how many peaks a round adds.

        The optimum is equiripple, with about a peak for each pair of poles, and each needs a
        frequency on either side. With fewer places, a new peak would displace a needed one.
        """
        # A cost is wanted only to `tol`, but a limit must hold to rounding at every peak.
        poles = self.system.sections.count * (2 if self.is_limit else 1)
        return max(LEAST_SPARE, poles), max(_LEAST_NEW, poles // 3)

    def _activated(self, gains: Array, peak: Peak) -> FrequencySamples:
        """The working set, given the gains on the dense grid and then on the spare places."""
        return self.working

    def _sampled(self, angles: Array, active: Array) -> FrequencySamples:
        return with_fields(self.system.sample(angles), active=active)


def _worth(samples: FrequencySamples, gains: Float[Array, " count"]) -> Float[Array, " count"]:
    """About how high each gain might rise, once its frequency is dropped.

    A higher one nearby holds it down, if the basis functions hardly differ between the two.
    """
    phi, places = samples.functions, _ranks(gains)
    apart = jnp.sum(jnp.abs(phi[:, None] - phi[None]) ** 2, axis=2)
    sizes = jnp.sum(jnp.abs(phi) ** 2, axis=1)
    distances = jnp.where(places[None] > places[:, None], apart / or_one(sizes)[:, None], 1)
    return gains * (1 + _RISE * jnp.min(distances, axis=1))


def _ranks(values: Float[Array, " count"]) -> Int[Array, " count"]:
    """Each one's place in ascending order. A sort of so few would take more kernels."""
    ties = (values[None] == values[:, None]) & np.tri(len(values), k=-1, dtype=bool)
    return jnp.sum((values[None] < values[:, None]) | ties, axis=1)


def _local_maxima(angles: Array, gains: Array, count: int) -> Array:
    """Where parabolas through three points put the highest ones."""
    left, right = angles[1:-1] - angles[:-2], angles[2:] - angles[1:-1]
    rise = (gains[1:-1] - gains[:-2]) / or_one(left)
    fall = (gains[1:-1] - gains[2:]) / or_one(right)
    is_peak = (rise >= 0) & (fall >= 0)
    shift = jnp.where(is_peak, (rise * right - fall * left) / (2 * or_one(rise + fall)), 0)
    heights = gains[1:-1] + shift**2 * (rise + fall) / or_one(left + right)
    ranking = jnp.where(is_peak, heights, heights - jnp.max(gains))
    return (angles[1:-1] + shift)[jax.lax.top_k(ranking, count)[1]]
