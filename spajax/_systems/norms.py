"""The H2 and H∞ norms.

‖G‖₂² = ‖SB‖² + ‖D‖²,  where SᵀS is the observability Gramian
‖G‖∞ = max over ω of σmax(G(exp(iω))),  by the level-set method
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from .._linalg import lapack
from .._linalg.factors import gramian_factor, moving_gramian_factor
from .._linalg.lapack import hermitian_eigenvalues, product
from .._linalg.safe import all_finite, or_one, safe_max, safe_norm, safe_sqrt
from .._linalg.stein import is_stable, solve_symmetric_stein
from .._linalg.tolerances import epsilon, resolution
from .._tracing.control import Flag, Number, repeat, select, zeros_like
from .._tracing.derivatives import constant, with_derivative
from .._tracing.failures import guarded
from .._tracing.programs import compiled
from .._tracing.settings import entry_point
from .bilinear import for_continuous_h2, h2_unit, own_image
from .convert import as_system
from .statespace import StateSpace, in_balanced_units, in_samples, response_at

MAX_HINF_ORDER = 1500
_MAX_LEVELS = 30
_MAX_CROSSINGS = 48
# The gain is flat at a peak, so an interval halved this often gives it to about 1e-7.
_SEARCHED_PEAKS, _HALVINGS = 3, 12
# Nearly hidden poles gather at ±1 and flat responses put crossings anywhere on the circle, so the
# point that is sent to infinity lies off it, and is no round number.
_PIVOT = -1.7320508


@entry_point
def h2_norm(system: Any) -> Float[Array, ""]:
    """The root of the impulse response's energy; infinite if the system is unstable.

    In continuous time it is infinite too unless D is zero.

    Args:
        system: A `StateSpace`, or a system from python-control or scipy.signal.

    Returns:
        The norm, which is differentiable in the matrices.

    Example:
        >>> print(f"{spajax.h2_norm(spajax.StateSpace(0.6, 1, 1)):.4f}")
        1.2500
    """
    system = as_system(system, "system")
    return guarded(h2_of if system.dt else _continuous_h2, jnp.isfinite, in_samples(system))


@entry_point
def hinf_norm(system: Any) -> Float[Array, ""]:
    """The peak of the largest singular value; infinite if the system is unstable.

    Args:
        system: A `StateSpace`, or a system from python-control or scipy.signal.

    Returns:
        The norm, which is differentiable in the matrices.

    Example:
        >>> print(f"{spajax.hinf_norm(spajax.StateSpace(0.6, 1, 1)):.4f}")
        2.5000
    """
    system = as_system(system, "system")
    if system.order > MAX_HINF_ORDER:
        raise ValueError(
            f"system has {system.order} states, past the H-infinity limit of {MAX_HINF_ORDER}. "
            "Sample its frequency_response instead."
        )
    return guarded(hinf_of if system.dt else _continuous_hinf, jnp.isfinite, in_samples(system))


@compiled
def _continuous_h2(system: StateSpace) -> Array:
    image, rate = own_image(system)
    norm = h2_unit(rate) * h2_of(for_continuous_h2(image))
    return jnp.where(all_finite(system), jnp.where(system.D.any(), jnp.inf, norm), jnp.nan)


@compiled
def _continuous_hinf(system: StateSpace) -> Array:
    return jnp.where(all_finite(system), hinf_of(own_image(system)[0]), jnp.nan)


@compiled
def h2_of(system: StateSpace) -> Array:
    if system.order == 0:
        return safe_norm(system.D)
    fixed = constant(system)
    factor = gramian_factor(fixed.A, fixed.C)
    norm = _h2_from(fixed, factor)
    norm = jnp.where(jnp.isnan(norm) & all_finite(fixed), jnp.inf, norm)
    return with_derivative(norm, _h2_by_factor, system, factor, again=_h2_by_gramian)


def _h2_from(system: StateSpace, factor: Array) -> Array:
    return safe_norm(jnp.vstack([factor @ system.B, system.D]))


def _h2_by_factor(system: StateSpace, factor: Array) -> Array:
    return _h2_from(system, moving_gramian_factor(factor, system.A, system.C))


def _h2_by_gramian(system: StateSpace, _: Array) -> Array:
    """Smooth to every order, but a norm that comes from cancellation loses twice the digits."""
    gramian = solve_symmetric_stein(system.A, system.C.T @ system.C)
    return safe_sqrt(jnp.sum(system.B * (gramian @ system.B)) + jnp.sum(system.D**2))


class Peak(NamedTuple):
    gain: Number
    angle: Number


def hinf_of(system: StateSpace) -> Array:
    return peak_of(system).gain


@compiled
def peak_of(system: StateSpace, accuracy: float | None = None, stable: Flag = None) -> Peak:
    """The caller may know already whether it is `stable`."""
    fixed = in_balanced_units(constant(system))
    stable = is_stable(fixed.A) if stable is None else stable & all_finite(fixed)
    fixed = select(stable, fixed, zeros_like(fixed))
    angles = frequency_grid(lapack.eigvals(fixed.A), min(2 * system.order, 64) + 2)
    gains = largest_gains(response_at(fixed, angles))
    respond = functools.partial(response_at, fixed)
    peak = find_peak(fixed, respond, local_search(respond, angles, gains), accuracy)
    norm = jnp.where(all_finite(system), jnp.where(stable, peak.gain, jnp.inf), jnp.nan)
    return Peak(with_derivative(norm, gain_at, system, peak.angle), peak.angle)


def gain_at(system: StateSpace, angle: Array) -> Float[Array, ""]:
    """The largest singular value, with a subgradient where several tie."""
    response = response_at(system, angle[None])[0]
    U, _, Vh = lapack.svd(constant(response))
    return (U[:, 0].conj() @ response @ Vh[0].conj()).real


def upright(responses: Inexact[Array, "count m q"]) -> Inexact[Array, "count rows k"]:
    """Transposed if they are wider than tall."""
    return responses if responses.shape[1] >= responses.shape[2] else responses.mT


def gram(responses: Inexact[Array, "count m q"]) -> Inexact[Array, "count k k"]:
    """The smaller of EᴴE and its counterpart for Eᵀ."""
    tall = upright(responses)
    return product(tall.conj().mT, tall)


def largest_gains(responses: Inexact[Array, "count m q"]) -> Float[Array, " count"]:
    return jnp.sqrt(hermitian_eigenvalues(gram(responses))[:, -1])


def frequency_grid(poles: Complex[Array, " poles"], count: int) -> Float[Array, " count"]:
    """Angles from 0 to π, in about equal steps of the phase of the all-pass with these poles.

    That phase sets how fast a response can change, so slow modes get their share of points.
    """
    poles = jnp.concatenate([poles, jnp.zeros(1 + len(poles) // 8)])[:, None]
    each = max(8 * count // len(poles), 8)
    stagger = (np.arange(len(poles)) * 0.618034 % 1)[:, None]
    even = np.exp(2j * np.pi * (np.arange(each)[None, :] + stagger) / each)
    angles = jnp.sort(jnp.abs(jnp.angle((even + poles) / (1 + poles.conj() * even))).ravel())
    picked = angles[np.arange(1, count - 1) * len(angles) // (count - 1)]
    return jnp.concatenate([jnp.zeros(1), picked, jnp.full(1, jnp.pi)])


def highest(angles: Float[Array, " count"], gains: Float[Array, " count"]) -> Peak:
    return Peak(safe_max(gains), angles[jnp.argmax(gains)])


def local_search(
    respond: Callable[[Array], Array], angles: Float[Array, " count"], gains: Float[Array, " count"]
) -> Peak:
    """The highest peak next to the local maxima of a grid, by halving the intervals around them.

    It needs only the response. Next to a cluster of poles, that keeps more digits than the
    eigenvalues on which `find_peak` rests.
    """
    around = jnp.pad(gains, 1)
    is_maximum = (gains >= around[:-2]) & (gains >= around[2:])
    tops = jax.lax.top_k(jnp.where(is_maximum, gains, 0), min(_SEARCHED_PEAKS, len(gains)))[1]
    brackets = angles[jnp.clip(tops[None, :] + jnp.arange(-1, 2)[:, None], 0, len(angles) - 1)]

    def halve(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        (low, top, high), heights = state
        before, after = _log_middles(low, top), _log_middles(top, high)
        left, right = largest_gains(respond(jnp.concatenate([before, after]))).reshape(2, -1)
        to_left = jnp.stack([low, before, top]), left
        to_right = jnp.stack([top, after, high]), right
        best = jnp.stack([before, top, after]), heights
        for side in (to_left, to_right):
            higher = side[1] > best[1]
            best = jnp.where(higher[None, :], side[0], best[0]), jnp.where(higher, side[1], best[1])
        return best, None

    (brackets, heights), _ = jax.lax.scan(halve, (brackets, gains[tops]), length=_HALVINGS)
    return highest(brackets[1], heights)


def _log_middles(low: Array, high: Array) -> Array:
    """Halfway between angles, on a scale that is logarithmic towards both 0 and π."""
    roots = [jnp.sqrt(jnp.abs(jnp.tan(angles / 2)) + epsilon()) for angles in (low, high)]
    return 2 * jnp.arctan(roots[0] * roots[1])


class _Climb(NamedTuple):
    levels: Int[Array, ""]
    rising: Bool[Array, ""]
    best: Peak


def find_peak(
    system: StateSpace,
    respond: Callable[[Array], Array],
    start: Peak,
    accuracy: float | None = None,
) -> Peak:
    """The H∞ norm of a stable, balanced system, from a `start` no lower than the gains at 0 and π.

    `respond` gives the system's response at some angles, by whatever means is quickest. The
    relative `accuracy` is by default nearly all that rounding allows.

    This is the level-set iteration of Boyd, Balakrishnan, Bruinsma and Steinbuch: between the
    frequencies at which a singular value crosses the best gain so far lies any higher one.
    """
    if system.order == 0:
        return start
    margin = (accuracy or resolution()) / 2

    def climb(state: _Climb) -> _Climb:
        best = state.best
        crossings = _crossings(system, or_one(best.gain) * (1 + margin))
        # Crossings may be decades apart, so each interval is halved on a logarithmic scale too.
        middles = jnp.concatenate(
            [(crossings[1:] + crossings[:-1]) / 2, _log_middles(crossings[1:-2], crossings[2:-1])]
        )
        found = highest(middles, jnp.nan_to_num(largest_gains(respond(middles))))
        rising = found.gain > best.gain * (1 + margin)
        return _Climb(state.levels + 1, rising, select(found.gain > best.gain, found, best))

    first = _Climb(jnp.array(0), jnp.array(True), start)
    return repeat(lambda s: (s.levels < _MAX_LEVELS) & s.rising, climb, first).best


def _crossings(system: StateSpace, level: Array) -> Array:
    """Sorted angles that include those at which a singular value equals `level`.

    They are the eigenvalues on the circle of the pencil M − zN in (state, costate, input, output),
    found as those of (M − pivot·N)⁻¹(M − N), which are (z − 1)/(z − pivot).
    """
    n, (m, q) = system.order, system.D.shape
    balance = jnp.sqrt(or_one(safe_norm(system.C)) / or_one(safe_norm(system.B)))
    B, C = system.B * balance / jnp.sqrt(level), system.C / balance / jnp.sqrt(level)
    A, D, identity = system.A, system.D / level, jnp.eye(n)

    def pencil(z: float) -> Array:
        return jnp.block(
            [
                [A - z * identity, jnp.zeros((n, n)), B, jnp.zeros((n, m))],
                [jnp.zeros((n, n)), identity - z * A.T, jnp.zeros((n, q)), -C.T],
                [jnp.zeros((q, n)), z * B.T, -jnp.eye(q), D.T],
                [C, jnp.zeros((m, n)), D, -jnp.eye(m)],
            ]
        )

    roots = lapack.eigvals(lapack.solve(pencil(_PIVOT), pencil(1.0)[:, : 2 * n])[: 2 * n])
    # s = (z − 1)/(z + 1) is imaginary on the circle.
    s = roots * (1 - _PIVOT) / (2 - roots * (1 + _PIVOT))
    # No threshold decides what is on the axis: a false crossing costs only an evaluation.
    off_axis = jnp.where(s.imag > 0, jnp.abs(s.real) / jnp.abs(s), 2)
    nearest = s[jnp.argsort(off_axis)[: min(n, _MAX_CROSSINGS)]]
    angles = 2 * jnp.arctan(jnp.abs(nearest))
    return jnp.sort(jnp.concatenate([angles, jnp.array([0, jnp.pi])]))
