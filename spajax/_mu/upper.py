"""An upper bound on μ that holds at every frequency.

The level lies just above the highest peak that is known. A sweep from 0 to π proves it, interval by
interval. Where it meets a frequency that exceeds the level, it climbs to that peak and goes on.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._linalg import lapack
from .._linalg.safe import all_finite, or_one, safe_norm
from .._linalg.stein import is_stable
from .._linalg.tolerances import agreement, epsilon, resolution, sum_rounding
from .._systems.norms import frequency_grid
from .._systems.statespace import StateSpace, in_balanced_units, response_at
from .._tracing.control import Count, Flag, Number, repeat, select, when, zeros_like
from .._tracing.programs import compiled
from .balancing import rough_gain
from .interval import radius_on
from .scalings import Centre, Inequalities, centre_at, gradient_in_response, unscaled
from .structure import Structure

# The share by which the level exceeds the peak. A flat curve takes intervals as short as its root.
_MARGIN = 1e-4
# Past so many intervals, the margin doubles with each further hundred. So the sweep ends even where
# rounding hides so small a margin.
_USUAL_INTERVALS, _PER_DOUBLING, _MAX_INTERVALS = 1_500, 100, 6_000
# The next interval aims at this radius, and is at most so many times longer or shorter.
_AIM, _MOST_CHANGE = 0.8, 3.0
_MAX_CLIMBS = 100


class MuPeak(NamedTuple):
    # The bound. It is infinite for an unstable system, and if the proof did not end.
    gain: Float[Array, ""]
    angle: Float[Array, ""]
    centre: Centre
    # The derivative of the bound is Re Σ gradients·dM, with M at these angles.
    angles: Float[Array, " 2"]
    gradients: Complex[Array, "2 z w"]


def linearized_peak(system: StateSpace, peak: MuPeak) -> Float[Array, ""]:
    """Has the derivative of the bound, though not its value."""
    return jnp.sum(peak.gradients * response_at(system, peak.angles)).real


def proof_work(order: int, structure: Structure) -> float:
    """About how many complex multiplications `upper_bound` takes."""
    channels = sum(structure.shape)
    return 2e3 * ((2 * order + channels) ** 3 + 10 * channels**3)


def margin() -> float:
    return max(_MARGIN, 4 * agreement())


class _Sweep(NamedTuple):
    intervals: Count
    # The level is proven up to this angle, which has these scalings. It is negative at first.
    reached: Number
    centre: Centre
    width: Number
    level: Number
    peak: MuPeak


@compiled
def upper_bound(system: StateSpace, structure: Structure) -> MuPeak:
    """Of constants, with time in samples."""
    is_finite, system = all_finite(system), in_balanced_units(system)
    stable = is_finite & is_stable(system.A)
    system, lmi = select(stable, system, zeros_like(system)), Inequalities(structure)
    guess, spacing, floor = _first_guess(system, structure)

    def advance(state: _Sweep) -> _Sweep:
        # The first pass only climbs from the guess, and the next finds the scalings at 0.
        is_first, has_begun = state.intervals == 0, state.reached >= 0
        end = jnp.where(has_begun, jnp.minimum(state.reached + state.width, jnp.pi), 0)
        end = jnp.where(is_first, guess, end)
        doublings = jnp.maximum(state.intervals - _USUAL_INTERVALS, 0) / _PER_DOUBLING
        slack = state.peak.gain * margin() * 2**doublings
        level, wanted = state.peak.gain + slack, (state.peak.gain + slack / 2) ** 2
        centre = centre_at(structure, _at(system, end), state.centre, wanted)
        exceeds = ~(centre.value < wanted)

        def climbed() -> MuPeak:
            peak = _climb(system, structure, end, state.width, centre, floor)
            return select(peak.gain > state.peak.gain, peak, state.peak)

        ends = (lmi.multiplier(own.x, level**2) for own in (state.centre, centre))
        radius = jnp.where(has_begun, radius_on(system, state.reached, end, *ends), 0)
        holds = ~is_first & ~exceeds & (radius < 1)
        growth = jnp.clip(_AIM / radius, 1 / _MOST_CHANGE, _MOST_CHANGE)
        width = jnp.where(has_begun, (end - state.reached) * growth, state.width)
        width = jnp.maximum(width, sum_rounding() * end)
        reached, kept = select(holds, (end, centre), (state.reached, state.centre))
        peak = when(exceeds, climbed, state.peak)
        return _Sweep(state.intervals + 1, reached, kept, width, level, peak)

    def unfinished(state: _Sweep) -> Flag:
        return stable & (state.reached < jnp.pi) & (state.intervals < _MAX_INTERVALS)

    plain, flat = unscaled(structure), jnp.zeros((2, *structure.shape), complex)
    lowest = MuPeak(floor, guess, plain, jnp.zeros(2), flat)
    end = repeat(unfinished, advance, _Sweep(np.int_(0), -1.0, plain, spacing, floor, lowest))
    gain = jnp.where(end.reached >= jnp.pi, end.level, jnp.where(is_finite, jnp.inf, jnp.nan))
    return end.peak._replace(gain=gain, gradients=end.peak.gradients * end.level / end.peak.gain)


def _at(system: StateSpace, angle: Array) -> Complex[Array, "z w"]:
    return response_at(system, angle[None])[0]


def _first_guess(system: StateSpace, structure: Structure) -> tuple[Array, Array, Array]:
    """An angle near the peak, the grid's spacing there, and a level that counts as zero."""
    poles = lapack.eigvals(system.A) if system.order else jnp.zeros(0, complex)
    angles = frequency_grid(poles, min(2 * system.order, 64) + 2)
    responses = response_at(system, angles)
    gains = jax.vmap(lambda M: rough_gain(structure, M))(responses)
    top = jnp.argmax(gains)
    size = jnp.where(gains[top] > 0, gains[top], safe_norm(responses))
    floor = jnp.where(size > 0, resolution() * size, epsilon())
    return angles[top], jnp.diff(angles)[jnp.minimum(top, len(angles) - 2)], floor


class _Climb(NamedTuple):
    count: Count
    step: Number
    # The highest point, and those a step to either side.
    angles: Float[Array, " 3"]
    centres: Centre
    ended: Flag


def _climb(
    system: StateSpace, structure: Structure, angle: Array, step: Array, start: Centre, floor: Array
) -> MuPeak:
    """To the nearest peak, by comparing values alone, since it may be a kink."""

    def compare(state: _Climb) -> _Climb:
        best, top = _member(state.centres, 0), state.angles[0]
        sides = jnp.clip(top + state.step * np.array([-1, 1]), 0, jnp.pi)
        found = jax.lax.map(
            lambda own: centre_at(structure, _at(system, own), best, floor**2), sides
        )
        angles = jnp.append(top, sides)
        centres = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), best, found)
        changes = jnp.where(sides == top, 0, found.value / or_one(best.value) - 1)
        rises = jnp.max(changes) > agreement()
        order = jnp.where(rises, jnp.roll(np.arange(3), -1 - jnp.argmax(changes)), np.arange(3))
        is_flat = ~rises & (jnp.min(changes) > -4 * agreement())
        ended = is_flat | (state.step < sum_rounding() * top) | (state.count >= _MAX_CLIMBS)
        step = state.step * jnp.where(rises, 2, 1 / 4)
        return _Climb(state.count + 1, step, angles[order], _member(centres, order), ended)

    three = _member(jax.tree.map(lambda leaf: leaf[None], start), np.zeros(3, int))
    first = _Climb(np.int_(0), step, jnp.full(3, angle), three, np.False_)
    end = repeat(lambda state: ~state.ended, compare, first)
    best = _member(end.centres, 0)
    derivative = _moving_peak(system, structure, end.angles, end.centres)
    return MuPeak(jnp.sqrt(best.value), end.angles[0], best, *derivative)


def _member(centres: Centre, index: Count) -> Centre:
    return jax.tree.map(lambda leaf: leaf[index], centres)


def _moving_peak(
    system: StateSpace, structure: Structure, angles: Float[Array, " 3"], centres: Centre
) -> tuple[Array, Array]:
    """Weighs the gradients on both sides of the peak so that their slopes in the angle cancel.

    The result then allows for the peak's own motion, at a kink too.
    """
    responses, changes = jax.jvp(lambda own: response_at(system, own), (angles,), (jnp.ones(3),))
    gradients = jax.vmap(lambda *own: gradient_in_response(structure, *own))(responses, centres)
    slopes = jnp.sum(gradients * changes, axis=(1, 2)).real
    other = jnp.where(slopes[0] > 0, jnp.argmax(angles), jnp.argmin(angles))
    is_beyond = slopes[0] * slopes[other] < 0
    share = jnp.where(is_beyond, slopes[0] / (slopes[0] - slopes[other]), 0)
    pair, shares = jnp.stack([0, other]), jnp.stack([1 - share, share])
    return angles[pair], shares[:, None, None] * gradients[pair]
