"""Eigenvalues and stability: which modes are unstable, which are hidden, and their projector.

A mode λ is hidden from B if [A − λI, B] loses rank (Hautus's test). The spectral projector comes
from Malyshev's inverse-free iteration, which needs no Schur form.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._tracing.control import Count, Flag, Number, repeat
from .._tracing.derivatives import Solved, constant, with_derivative, with_implicit_derivative
from .._tracing.programs import compiled
from .._tracing.settings import is_float64
from . import lapack
from .safe import or_one, safe_norm
from .scaling import balancing_units, units_if_unbalanced
from .stein import MAX_DOUBLINGS, solve_stein
from .tolerances import agreement, epsilon, integrator_scatter, rounding, sum_rounding

# Each costs a singular value decomposition.
_MAX_TESTED_MODES = 64


def is_clearly_stable(steps: Number) -> Flag:
    """From a matrix's `decay_steps`: a cheap test that spares most the eigenvalues."""
    return steps < 1 / agreement()


@compiled
def classify_modes(A: Float[Array, "n n"]) -> tuple[Complex[Array, " n"], Bool[Array, " n"]]:
    """The eigenvalues, and which of them rounding cannot tell from unstable ones.

    Rounding scatters a Jordan block at 1 by √ε or more, while a simple mode at 1 − 1e-8 is
    truly stable. So each mode gets its own margin: how far a few roundings of A move it.
    """
    modes, scatter = modes_and_scatter(A)
    return modes, jnp.abs(modes) + scatter + sum_rounding() >= 1


def modes_and_scatter(A: Float[Array, "n n"]) -> tuple[Complex[Array, " n"], Float[Array, " n"]]:
    """The eigenvalues, and how far rounding may have moved each."""
    A = constant(A)
    perturbations = 16 * epsilon() * np.random.default_rng(0).normal(size=(3, *A.shape))
    perturbations[0] = 0
    spectra = jax.vmap(lapack.eigvals)(A[None] * (1 + jnp.asarray(perturbations)))
    modes = spectra[0]
    moved = jnp.abs(modes[None, :, None] - spectra[1:, None, :]).min(axis=2).max(axis=0)
    return modes, 4 * moved


def moving_modes(A: Float[Array, "n n"]) -> Complex[Array, " n"]:
    """The eigenvalues, with a first derivative. Those of a Jordan block have none, and are held."""
    modes = lapack.eigvals(A)
    return with_derivative(modes, _rayleigh_quotients, A, modes)


def _rayleigh_quotients(A: Array, modes: Array) -> Array:
    A = balancing_units(A - jnp.eye(len(A))).dynamics(A)
    own, left, right = lapack.eig(A)
    overlaps = jnp.sum(left.conj() * right, axis=0)
    simple = jnp.abs(overlaps) > agreement()
    quotients = jnp.sum(left.conj() * (A @ right), axis=0) / jnp.where(simple, overlaps, 1)
    return jnp.where(simple, quotients, 0)[jnp.argmin(jnp.abs(modes[:, None] - own[None]), axis=1)]


class HiddenMode(NamedTuple):
    """A mode that B does not reach, and that rounding cannot tell from an unstable one."""

    found: Bool[Array, ""]
    mode: Complex[Array, ""]
    # In float32, ordinary slow modes are that near the circle. So there it must not lie inside.
    is_unstable: Bool[Array, ""]


def hidden_mode(A: Float[Array, "n n"], B: Float[Array, "n p"]) -> HiddenMode:
    """By Hautus's test."""
    A, B = constant((A, B))
    n = len(A)
    # With no output to balance against, each group of states is scaled by how well it is reached.
    units = balancing_units(A - jnp.eye(n), B)
    A, B = units.dynamics(A), units.inputs(B)
    B = B / or_one(safe_norm(B, axis=0))[None, :]
    modes, unstable = classify_modes(A)
    slowest = jnp.where(modes.imag >= 0, unstable + jnp.abs(modes), 0)
    chosen = slice(n) if n <= _MAX_TESTED_MODES else jnp.argsort(-slowest)[:_MAX_TESTED_MODES]
    # Rounding scatters repeated integrators, and the test needs their true place.
    integrates = jnp.any(unstable & (jnp.abs(modes - 1) < integrator_scatter()))
    modes, unstable = jnp.append(1, modes[chosen]), jnp.append(integrates, unstable[chosen])

    def reach(mode: Array) -> Array:
        shifted = (A - mode * jnp.eye(n)) / or_one(safe_norm(A))
        return lapack.svd(jnp.hstack([shifted, B]))[1][-1]

    reaches = jax.vmap(reach)(modes) if n <= _MAX_TESTED_MODES else jax.lax.map(reach, modes)
    hidden = reaches < rounding()
    # A hidden stable mode, such as a weight's, makes the test fail for its close neighbours too.
    close = jnp.abs(modes[:, None] - modes[None, 1:]) < rounding() ** 0.5

    def hidden_among(suspects: Array) -> Array:
        return hidden & suspects & ~jnp.any(close & (hidden & ~suspects)[None, 1:], axis=1)

    found, inside = hidden_among(unstable), jnp.abs(modes) < 1
    proven = found if is_float64() else hidden_among(unstable & ~inside)
    named = jnp.where(proven.any(), proven, found & inside)
    first = jnp.argmax(jnp.where(named, jnp.append(jnp.inf, slowest[chosen]), -1))
    return HiddenMode(found.any(), modes[first], proven.any())


def unstable_projector(A: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The projector on the modes that are not stable, along the stable ones."""
    units = units_if_unbalanced(A)
    A = units.dynamics(A)
    modes, unstable = classify_modes(A)
    outer = jnp.min(jnp.where(unstable, jnp.abs(modes), 2))
    inner = jnp.max(jnp.where(jnp.abs(modes) < outer * (1 - sum_rounding()), jnp.abs(modes), 0))
    scaled = A / ((inner + outer) / 2)
    squarings = jnp.log2(100 * (outer + inner) / (outer - inner)) + 3
    projector = _outside_circle(constant(scaled), constant(jnp.minimum(squarings, MAX_DOUBLINGS)))
    projector = jnp.where(unstable.any(), projector, 0)
    return units.inverse().dynamics(with_implicit_derivative(projector, _linearized, scaled))


class _Elimination(NamedTuple):
    left: Float[Array, "n n"]
    rows: Float[Array, "n n"]


def independent_rows(projector: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Combinations of a projector's rows that span them, padded with rows that are exactly zero.

    Eliminating on the diagonal leaves a projector again. No choice of units changes that diagonal,
    and no rotation mixes states of different sizes.
    """

    def eliminate(k: Array, state: _Elimination) -> _Elimination:
        pivot = jnp.argmax(jnp.abs(jnp.diag(state.left)))
        row = state.left[pivot] / state.left[pivot, pivot]
        left = state.left - jnp.outer(state.left[:, pivot], row)
        return _Elimination(
            left, jnp.where(np.arange(len(row))[:, None] == k, row[None], state.rows)
        )

    fixed = constant(projector)
    rank = jnp.nan_to_num(jnp.round(jnp.trace(fixed))).clip(0, len(fixed)).astype(int)
    rows = jax.lax.fori_loop(0, rank, eliminate, _Elimination(fixed, jnp.zeros_like(fixed))).rows
    return rows @ projector


def _outside_circle(A: Array, squarings: Array) -> Array:
    """Malyshev's iteration, which squares B⁻¹A without forming it."""
    n = len(A)

    def square(state: tuple[Count, Array, Array]) -> tuple[Count, Array, Array]:
        done, A, B = state
        Q = lapack.qr(jnp.vstack([B, -A]), 2 * n)[0]
        return done + 1, Q[:n, n:].T @ A, Q[n:, n:].T @ B

    _, A, B = repeat(lambda state: state[0] + 1 <= squarings, square, (np.int_(0), A, jnp.eye(n)))
    return lapack.solve(A + B, A)


def _linearized(A: Array, solved: Solved) -> Array:
    # The projector commutes with A, which gives a Stein equation for each off-diagonal block. One
    # matrix serves both: A on the stable modes, and its inverse on the others.
    fixed, unstable = solved
    stable = jnp.eye(len(A)) - unstable
    backward = lapack.solve(fixed @ unstable + stable, unstable)
    decaying = fixed @ stable + backward
    return solve_stein(decaying, decaying, stable @ A @ backward + backward @ A @ stable)
