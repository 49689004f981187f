"""The H∞ norm as a convex function, by the exchange method of semi-infinite programming.

    ‖T‖∞ = max over ω of σmax(T(exp(iω)))

The solver sees a smooth maximum over a working set of frequencies. After each descent, the peaks on
a dense grid take the place of the lowest spare frequencies. The true norm is found only at the end.
"""

import functools
from typing import Any, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg.safe import or_one, safe_max
from .._parameterization.affine import AffineSystem, FrequencySamples
from .._parameterization.youla import Coefficients
from .._systems.norms import Peak, find_peak, frequency_grid, highest, largest_gains, local_search
from .._systems.statespace import in_balanced_units, with_fields
from .._tracing.control import select
from .._tracing.derivatives import constant
from .functions import ConvexFunction, Value
from .smoothing import smooth_peak

# The fewest places in the working set for missed peaks, and the fewest that a round fills.
LEAST_SPARE, _LEAST_NEW = 16, 6


class PeakGain(ConvexFunction):
    """The norm over `scale`. For a limit, `scale` is the bound, and 1 is subtracted."""

    system: AffineSystem
    scale: Float[Array, ""]
    is_limit: bool = eqx.field(static=True)
    # These two are None until it is `initialized`.
    working: FrequencySamples = cast(Any, None)
    dense: FrequencySamples = cast(Any, None)

    @property
    def unit(self) -> Float[Array, ""]:
        return self.scale

    def evaluate(self, H: Coefficients, smoothing: Float[Array, ""], curved: bool) -> Value:
        values = self._smooth_peak(H, smoothing, curved)
        smooth, tangent, sampled = (value[None] - float(self.is_limit) for value in values)
        return Value(smooth, tangent, sampled, jnp.zeros(1))

    def initialized(self, H: Coefficients) -> tuple[Self, Float[Array, ""]]:
        working, dense, size = self._first_grids(H)
        scale = self.scale if self.is_limit else or_one(size)
        return with_fields(self, working=working, dense=dense, scale=scale), size

    def working_set(self) -> FrequencySamples:
        return self.working

    def on(self, working: FrequencySamples) -> Self:
        return with_fields(self, working=working)

    def sampled_like(self, other: Any) -> Self:
        working = self._sampled(other.working.angles, other.working.active)
        return with_fields(self, working=working, scale=(self if self.is_limit else other).scale)

    def exchange(self, H: Coefficients, peak: Peak | None) -> tuple[FrequencySamples, Peak]:
        assert peak is not None
        dense, count, (spare, new) = self.dense, len(self.dense.angles), self._places()
        seen = dense.rearranged(lambda all, own: jnp.concatenate([all, own[-spare:]]), self.working)
        gains = largest_gains(seen.at(H))
        maxima = _local_maxima(dense.angles, gains[:count], new - 1)
        fresh = self.system.sample(jnp.append(maxima, peak.angle))
        found, size = largest_gains(fresh.at(H)), len(self.working.angles)
        peak = highest(jnp.concatenate([seen.angles, fresh.angles]), jnp.append(gains, found))

        # Only a peak above all the spare frequencies takes a place from one of them.
        order, own = jnp.argsort(-found), jnp.arange(size)
        lowest = size - spare + jax.lax.top_k(-gains[count:], new)[1]
        places = jnp.where(found[order] > jnp.max(gains[count:]), lowest, size)
        taken = places[None, :] == own[:, None]
        sources = jnp.where(taken.any(axis=1), size + jnp.sum(taken * order[None, :], axis=1), own)
        working = self._activated(gains, peak)
        return working.rearranged(lambda *both: jnp.concatenate(both)[sources], fresh), peak

    def true_peak(self, H: Coefficients, seen: Peak | None) -> Peak:
        def respond(angles: Array) -> Array:
            return self.system.sample(angles).at(H)

        assert seen is not None
        found = local_search(respond, self.dense.angles, largest_gains(self.dense.at(H)))
        start = select(found.gain > seen.gain, found, seen)
        return find_peak(in_balanced_units(self.system.system(H)), respond, start)

    def value_at(self, peak: Peak | None, sampled: Float[Array, ""]) -> Float[Array, ""]:
        assert peak is not None
        return peak.gain / self.scale - float(self.is_limit)

    def sliding(self, H: Coefficients, smoothing: Float[Array, ""]) -> Self:
        """A peak moves in frequency as H changes, which adds to the curvature of the norm."""

        def slopes(function: PeakGain, H: Array, angles: Array) -> Array:
            def gains(angles: Array) -> Array:
                responses = function.system.sample(angles).at(H)[:, None] / function.scale
                return jax.vmap(lambda own: smooth_peak(own, smoothing, True)[0])(responses)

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

    def _smooth_peak(self, H: Coefficients, smoothing: Array, curved: bool) -> tuple[Array, ...]:
        return smooth_peak(self.working.at(H) / self.scale, smoothing, curved)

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
        poles = self.system.sections.count
        return max(LEAST_SPARE, poles), max(_LEAST_NEW, poles // 3)

    def _activated(self, gains: Array, peak: Peak) -> FrequencySamples:
        """The working set, given the gains on the dense grid and then on the spare places."""
        return self.working

    def _sampled(self, angles: Array, active: Array) -> FrequencySamples:
        return with_fields(self.system.sample(angles), active=active)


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
