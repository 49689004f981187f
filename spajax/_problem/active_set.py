"""The H∞ norm of a system with many channels, by an active-set method on a coarse grid.

Each frequency costs a large eigenvalue problem, so only those near the peak are evaluated, one at
a time. That suits a smooth response. One with many resonances needs the grids of `PeakGain`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._linalg.safe import or_one, safe_max
from .._parameterization.affine import FrequencySamples
from .._parameterization.youla import Coefficients
from .._systems.norms import Peak, frequency_grid, largest_gains
from .._systems.statespace import with_fields
from .._tracing.control import when
from .._tracing.derivatives import constant
from .peak import PeakGain
from .smoothing import SmoothPeak, norm_order, smooth_peak

# One in so many of the frequencies whose gain is above this share of the peak becomes active.
_ACTIVE_SHARE, _ACTIVE_STRIDE = 0.95, 4
# The grid has this many frequencies, and two more for each pole.
_FREQUENCIES = 32
# Enough to show the scales of the coefficients.
_SCALING_FREQUENCIES = 12


class ActiveSetPeakGain(PeakGain):
    def scaling_samples(self) -> FrequencySamples:
        places = np.linspace(0, len(self.dense.angles) - 1, _SCALING_FREQUENCIES).astype(int)
        return self.dense.rearranged(lambda own: own[places])

    def _smooth_peak(self, H: Coefficients, smoothing: Array, curved: bool) -> SmoothPeak:
        if not curved:
            return _smooth_peak_of_active(self.working, H, self.scale, smoothing)
        responses = self.working.active[:, None, None] * self.working.at(H)
        return smooth_peak(responses / self.scale, smoothing, curved)

    def _first_grids(self, H: Coefficients) -> tuple[FrequencySamples, FrequencySamples, Array]:
        # A denser grid would cost more than the true norm, which finds what this one misses.
        points = 2 * self.system.sections.count + _FREQUENCIES
        grid = self.system.sample(frequency_grid(self.system.modes(), points))
        working, gains = self._with_spare_places(grid, np.arange(points)), largest_gains(grid.at(H))
        active = jnp.pad(_near_peak(gains, jnp.max(gains)), (0, self._places()[0]))
        return with_fields(working, active=active), grid, safe_max(gains)

    def _activated(self, gains: Array, peak: Peak) -> FrequencySamples:
        working, count = self.working, len(self.dense.angles)
        minimized = jnp.max(gains, where=working.active, initial=0)
        # If the inactive frequencies rose above that by some factor, reach as far below it.
        added = _near_peak(gains[:count], minimized**2 / or_one(peak.gain))
        return with_fields(working, active=working.active | jnp.pad(added, (0, len(gains) - count)))


def _near_peak(gains: Float[Array, " count"], peak: Array) -> Bool[Array, " count"]:
    spaced, around = np.arange(len(gains)) % _ACTIVE_STRIDE == 0, jnp.pad(gains, 1)
    is_maximum = (gains >= around[:-2]) & (gains >= around[2:])
    return (gains >= _ACTIVE_SHARE * peak) & (spaced | is_maximum)


def _smooth_peak_of_active(
    samples: FrequencySamples, H: Coefficients, scale: Array, smoothing: Array
) -> SmoothPeak:
    """It has only a first derivative, and only in H."""
    samples, fixed, scale, smoothing = constant((samples, H, scale, smoothing))
    order = norm_order(smoothing)

    def add(earlier: tuple[SmoothPeak, Array], place: Array) -> tuple[SmoothPeak, Array]:
        one = samples.rearranged(lambda own: jax.lax.dynamic_slice_in_dim(own, place, 1))

        def evaluate(H: Coefficients) -> tuple[Array, SmoothPeak]:
            peak = smooth_peak(one.at(H) * (1 / scale), smoothing, False)
            return peak.value, peak

        (old, old_gradient), (gradient, new) = earlier, jax.grad(evaluate, has_aux=True)(fixed)
        # The p-norm of the two, and its slope in each.
        values = jnp.stack([old.value, new.value])
        value = jnp.max(values) * jnp.sum((values / or_one(jnp.max(values))) ** order) ** (
            1 / order
        )
        a, b = (values / or_one(value)) ** (order - 1)
        dual_norm = jnp.maximum(a * old.dual_norm + b * new.dual_norm, 1)
        both = SmoothPeak(value, jnp.maximum(old.largest, new.largest), dual_norm)
        return both, a * old_gradient + b * gradient

    zero = jnp.zeros(())
    peak, gradient = jax.lax.fori_loop(
        0,
        len(samples.angles),
        lambda place, total: when(samples.active[place], lambda: add(total, place), total),
        (SmoothPeak(zero, zero, zero + 1), jnp.zeros_like(fixed)),
    )
    return peak._replace(value=peak.value + jnp.sum(gradient * (H - fixed)))
