"""The H∞ norm as a term: a smooth maximum over a working set of frequencies."""

import functools
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._linalg.safe import or_one, safe_max
from .._response.loop import Coefficients
from .._response.samples import Path, Samples
from .._systems.norms import Peak, find_peak, frequency_grid, highest, largest_gains, local_search
from .._systems.sampling import with_fields
from .._systems.statespace import in_balanced_units
from .._tracing.control import select
from .._tracing.derivatives import constant
from .smoothing import smooth_peak, smooth_peak_of_awake
from .terms import Reading, Term

# The fewest places in the working set for missed peaks, and the fewest that a round fills.
_LEAST_SPARE, _LEAST_NEW = 16, 6
# A sparse term wakes one in so many of the frequencies whose gain is above this share of the peak.
_WAKING_SHARE, _WAKING_STRIDE = 0.95, 4
# Its grid has this many, and two more for each pole.
_SPARSE_FREQUENCIES = 32


def _places(poles: int) -> tuple[int, int]:
    """How many spare places there are, and how many peaks a round adds.

    The optimum is equiripple, with about a peak for each pair of poles, and it takes a frequency
    on either side to hold one down. With fewer places, each new peak would evict a needed one.
    """
    return max(_LEAST_SPARE, poles), max(_LEAST_NEW, poles // 3)


class PeakTerm(Term):
    """The peak gain of `path`, in units of `scale`, less `level`."""

    path: Path
    scale: Float[Array, ""]
    level: float = eqx.field(static=True)
    # A sparse term has few frequencies, which sleep until they are needed.
    is_sparse: bool = eqx.field(static=True, default=False)
    # Whether it measures the same system as the H2 term, which it then bounds.
    bounds_h2: bool = eqx.field(static=True, default=False)
    # These two are None until it is `surveyed` or put `at` some frequencies.
    working: Samples = cast(Any, None)
    # A finer grid, on which to look for the peaks that the working set misses.
    survey: Samples = cast(Any, None)

    @property
    def unit(self) -> Float[Array, ""]:
        return self.scale

    def read(self, H: Coefficients, smoothing: Float[Array, ""], curved: bool) -> Reading:
        working = self.working
        if self.is_sparse and not curved:
            values = smooth_peak_of_awake(working, H, self.scale, smoothing)
        else:
            responses = working.at(H) / self.scale
            awake = working.awake[:, None, None] if self.is_sparse else 1
            values = smooth_peak(awake * responses, smoothing, curved)
        smooth, tangent, sampled = (value[None] - self.level for value in values)
        return Reading(smooth, tangent, sampled, jnp.zeros(1))

    def with_samples(self, working: Samples) -> "PeakTerm":
        return with_fields(self, working=working)

    def at(self, angles: Float[Array, " count"], awake: Bool[Array, " count"]) -> "PeakTerm":
        return self.with_samples(with_fields(self.path.sample(angles), awake=awake))

    def surveyed(self, H: Coefficients) -> tuple["PeakTerm", Float[Array, ""]]:
        """With its first working set, and the highest gain on that."""
        path = self.path
        modes, poles = path.modes(), path.sections.count
        if self.is_sparse:
            # A finer survey would cost more than the true norm, which finds what this one misses.
            count = fine = 2 * poles + _SPARSE_FREQUENCIES
        else:
            # Past a few dozen modes, the exchange finds the peaks sooner than a larger set would.
            count = 2 * (poles + min(len(path.nominal.A), 32))
            fine = 4 * count + min(2 * len(modes), 128)
        survey = path.sample(frequency_grid(modes, max(fine, _LEAST_SPARE)))
        last, (spare, _) = len(survey.angles) - 1, _places(poles)
        grid = np.arange(last + 1) if self.is_sparse else np.linspace(0, last, count)
        first = np.concatenate([grid, np.linspace(1, last - 1, spare)]).astype(int)
        working = survey.rearranged(lambda own: own[first])
        gains = largest_gains((survey if self.is_sparse else working).at(H))
        if self.is_sparse:
            awake = jnp.pad(_needed(gains, jnp.max(gains)), (0, spare))
            working = with_fields(working, awake=awake)
        return with_fields(self, working=working, survey=survey), safe_max(gains)

    def exchange(self, H: Coefficients, missed: Array) -> tuple[Samples, Peak]:
        """Swaps the lowest spare frequencies for `missed` and the peaks seen on the survey.

        Also returns the highest gain seen.
        """
        survey, working, count = self.survey, self.working, len(self.survey.angles)
        spare, new = _places(self.path.sections.count)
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
        if self.is_sparse:
            held = jnp.max(gains[: count + spare], where=working.awake, initial=0)
            # The further the sleepers have overshot, the further down they are woken.
            woken = jnp.pad(_needed(gains[:count], held**2 / or_one(peak.gain)), (0, spare))
            working = with_fields(working, awake=working.awake | woken)
        own = jnp.arange(len(working.angles))
        taken = places[None, :] == own[:, None]
        sources = jnp.where(
            taken.any(axis=1), len(own) + jnp.sum(taken * order[None, :], axis=1), own
        )
        working = working.rearranged(lambda *both: jnp.concatenate(both)[sources], fresh)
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

        fixed = functools.partial(slopes, *constant((self, H)))
        slope, bend = jax.jvp(fixed, (angles,), (jnp.ones_like(angles),))
        near = (bend < -smoothing) & (slope**2 < -bend * (100 * smoothing + 1e-3))
        change = slopes(self, H, angles)
        return angles - jnp.where(near, 1 / jnp.where(near, bend, 1), 0) * (
            change - constant(change)
        )

    def exact(self, H: Coefficients, start: Peak) -> Peak:
        """The true norm, from what `exchange` returned."""
        path = self.path
        system = in_balanced_units(path.system(H))

        def respond(angles: Array) -> Array:
            return path.sample(angles).at(H)

        found = local_search(respond, self.survey.angles, largest_gains(self.survey.at(H)))
        return find_peak(system, respond, select(found.gain > start.gain, found, start))


def _needed(gains: Float[Array, " count"], peak: Array) -> Bool[Array, " count"]:
    """Which frequencies of the survey to wake."""
    spaced = np.arange(len(gains)) % _WAKING_STRIDE == 0
    around = jnp.pad(gains, 1)
    is_peak = (gains >= around[:-2]) & (gains >= around[2:])
    return (gains >= _WAKING_SHARE * peak) & (spaced | is_peak)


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
