"""The H2 and H∞ norms."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .._linalg import lapack
from .._linalg.factors import gramian_factor
from .._linalg.small import hermitian_eigenvalues, product
from .._linalg.stein import is_stable
from .._linalg.tracing import compiled, epsilon, or_one, safe_norm, select, with_derivative
from .convert import as_system
from .statespace import StateSpace, response_at

MAX_HINF_ORDER = 1500
_MAX_LEVELS = 30
_MAX_CROSSINGS = 48


def h2_norm(system: Any) -> Float[Array, ""]:
    """The root of the impulse response's energy; infinite if the system is unstable."""
    return _h2_norm(as_system(system, "system"))


def hinf_norm(system: Any) -> Float[Array, ""]:
    """The peak of the largest singular value; infinite if the system is unstable."""
    system = as_system(system, "system")
    if system.order > MAX_HINF_ORDER:
        raise ValueError(
            f"system has {system.order} states, past the H-infinity limit of {MAX_HINF_ORDER}. "
            "Sample its frequency_response instead."
        )
    return _hinf_norm(system)


@compiled()
def _h2_norm(system: StateSpace) -> Array:
    if system.order == 0:
        return safe_norm(system.D)
    factor = gramian_factor(system.A, system.C)
    norm = safe_norm(jnp.vstack([factor @ system.B, system.D]))
    return jnp.where(jnp.isnan(norm) & all_finite(system), jnp.inf, norm)


@compiled()
def _hinf_norm(system: StateSpace) -> Array:
    fixed = jax.lax.stop_gradient(system)
    stable = is_stable(fixed.A)
    fixed = select(stable, fixed, jax.tree.map(jnp.zeros_like, fixed))
    angles = frequency_grid(lapack.eigvals(fixed.A), min(2 * system.order, 64) + 2)
    gains = largest_gains(response_at(fixed, angles))
    peak = find_peak(
        fixed, functools.partial(response_at, fixed), highest(angles, gains), gains[0] < gains[-1]
    )
    norm = jnp.where(all_finite(system), jnp.where(stable, peak.gain, jnp.inf), jnp.nan)
    return differentiable_peak(norm, system, peak.angle)


def all_finite(tree: Any) -> Array:
    return jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]))


def differentiable_peak(gain: Array, system: StateSpace, angle: Array) -> Float[Array, ""]:
    """`gain`, the peak at `angle`, with its derivative; a subgradient where peaks tie."""

    def along_worst_direction(system: StateSpace, angle: Array) -> Array:
        response = response_at(system, angle[None])[0]
        U, _, Vh = lapack.svd(jax.lax.stop_gradient(response))
        return (U[:, 0].conj() @ response @ Vh[0].conj()).real

    return with_derivative(gain, along_worst_direction, system, angle)


def gram(responses: Complex[Array, "count m q"]) -> Complex[Array, "count k k"]:
    """The smaller of EᴴE and its counterpart for Eᵀ."""
    tall = responses if responses.shape[1] >= responses.shape[2] else responses.mT
    return product(tall.conj().mT, tall)


def largest_gains(responses: Complex[Array, "count m q"]) -> Float[Array, " count"]:
    return jnp.sqrt(hermitian_eigenvalues(gram(responses))[:, -1])


def frequency_grid(poles: Complex[Array, " poles"], count: int) -> Float[Array, " count"]:
    """Angles from 0 to π, in about equal steps of the phase of the all-pass with these poles.

    That phase sets how fast a response can change, so slow modes get their share of points.
    """
    poles = jnp.concatenate([poles, jnp.zeros(1 + len(poles) // 8)])[:, None]
    each = max(8 * count // len(poles), 8)
    stagger = (jnp.arange(len(poles)) * 0.618034 % 1)[:, None]
    even = jnp.exp(2j * jnp.pi * (jnp.arange(each)[None, :] + stagger) / each)
    angles = jnp.sort(jnp.abs(jnp.angle((even + poles) / (1 + poles.conj() * even))).ravel())
    picked = angles[jnp.arange(1, count - 1) * len(angles) // (count - 1)]
    return jnp.concatenate([jnp.zeros(1), picked, jnp.full(1, jnp.pi)])


class Peak(NamedTuple):
    gain: Float[Array, ""]
    angle: Float[Array, ""]


def highest(angles: Float[Array, " count"], gains: Float[Array, " count"]) -> Peak:
    return Peak(jnp.max(gains), angles[jnp.argmax(gains)])


def find_peak(
    system: StateSpace, respond: Callable[[Array], Array], start: Peak, lower_at_dc: Array
) -> Peak:
    """The H∞ norm of a stable system, from a `start` no lower than the gains at 0 and π.

    `respond` gives the system's response at some angles, by whatever means is quickest.

    This is the level-set iteration of Boyd, Balakrishnan, Bruinsma and Steinbuch: between the
    frequencies at which a singular value crosses the best gain so far lies any higher one.
    """
    if system.order == 0:
        return start
    pivot = jnp.where(lower_at_dc, 1.0, -1.0)
    margin = epsilon() ** 0.62

    def climb(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, best = state
        crossings = _crossings(system, or_one(best.gain) * (1 + margin), pivot)
        middles = (crossings[1:] + crossings[:-1]) / 2
        found = highest(middles, jnp.nan_to_num(largest_gains(respond(middles))))
        rising = found.gain > best.gain * (1 + margin)
        return count + 1, rising, select(found.gain > best.gain, found, best)

    state = (0, jnp.array(True), start)
    return jax.lax.while_loop(lambda state: (state[0] < _MAX_LEVELS) & state[1], climb, state)[2]


def _crossings(system: StateSpace, level: Array, pivot: Array) -> Array:
    """Sorted angles that include those at which a singular value equals `level`."""
    n = system.order
    balance = jnp.sqrt(or_one(safe_norm(system.C)) / or_one(safe_norm(system.B)))
    B, C = system.B * balance / jnp.sqrt(level), system.C / balance / jnp.sqrt(level)
    A, D = pivot * system.A, system.D / level
    # A bilinear map sends z = pivot, where the gain is below the level, to infinity.
    resolvent = lapack.inverse(jnp.eye(n) - A)
    A, B = 2 * resolvent - jnp.eye(n), pivot * resolvent @ B
    C, D = 2 * C @ resolvent, D + C @ B
    coupled = lapack.solve(jnp.eye(D.shape[1]) - D.T @ D, jnp.hstack([D.T @ C, B.T]))
    closed = A + B @ coupled[:, :n]
    hamiltonian = jnp.block(
        [[closed, B @ coupled[:, n:]], [-C.T @ (C + D @ coupled[:, :n]), -closed.T]]
    )
    roots = lapack.eigvals(hamiltonian)
    # No threshold decides what is on the axis: a false crossing costs only an evaluation.
    off_axis = jnp.where(roots.imag > 0, jnp.abs(roots.real) / jnp.abs(roots), 2)
    nearest = roots[jnp.argsort(off_axis)[: min(n, _MAX_CROSSINGS)]]
    angles = 2 * jnp.arctan(jnp.abs(nearest.imag))
    angles = jnp.where(pivot > 0, jnp.pi - angles, angles)
    return jnp.sort(jnp.concatenate([angles, jnp.array([0, jnp.pi])]))
