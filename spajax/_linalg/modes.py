"""Separates the stable modes of a matrix from the rest, without a Schur form."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from . import lapack
from .scaling import balancing_units, taming_units
from .stein import decay_steps, solve_stein
from .tracing import epsilon, or_one, safe_norm, with_derivative

# Each costs a singular value decomposition.
_MAX_TESTED_MODES = 64


def _unreached() -> float:
    """A mode is hidden if changing A and B by this share, a thousand roundings, hides it."""
    return epsilon() ** 0.8


def integrator_scatter() -> float:
    """How far from 1 rounding can move the modes of up to four integrators in a row."""
    return epsilon() ** 0.25


def is_clearly_stable(A: Float[Array, "n n"]) -> Bool[Array, ""]:
    """A cheap test that spares most stable matrices the eigenvalues."""
    return decay_steps(A) < epsilon() ** -0.4


def classify_modes(A: Float[Array, "n n"]) -> tuple[Complex[Array, " n"], Bool[Array, " n"]]:
    """The eigenvalues, and which of them rounding cannot tell from unstable ones.

    Rounding scatters a Jordan block at 1 by √ε or more, while a simple mode at 1 − 1e-8 is
    truly stable. So each mode gets its own margin: how far it moves when A is jiggled.
    """
    A = jax.lax.stop_gradient(A)
    jiggles = 16 * epsilon() * np.random.default_rng(0).normal(size=(3, *A.shape))
    jiggles[0] = 0
    spectra = jax.vmap(lapack.eigvals)(A[None] * (1 + jnp.asarray(jiggles)))
    modes = spectra[0]
    moved = jnp.abs(modes[None, :, None] - spectra[1:, None, :]).min(axis=2).max(axis=0)
    return modes, jnp.abs(modes) + 4 * moved + 64 * epsilon() >= 1


def hidden_mode(
    A: Float[Array, "n n"], B: Float[Array, "n p"]
) -> tuple[Bool[Array, ""], Complex[Array, ""]]:
    """Whether Hautus's test finds an unstable mode that B does not reach, and which."""
    A, B = jax.lax.stop_gradient((A, B))
    n = len(A)
    # With no output to balance against, each group of states is scaled by how well it is reached.
    units = balancing_units(A - jnp.eye(n), B)
    A, B = units.dynamics(A), units.inputs(B)
    B = B / or_one(safe_norm(B, axis=0))[None, :]
    modes, unstable = classify_modes(A)
    slowest = jnp.where(modes.imag >= 0, unstable + jnp.abs(modes), 0)
    chosen = jnp.argsort(-slowest)[:_MAX_TESTED_MODES]
    # Rounding scatters repeated integrators, and the test needs their true place.
    integrates = jnp.any(unstable & (jnp.abs(modes - 1) < integrator_scatter()))
    modes, unstable = jnp.append(1, modes[chosen]), jnp.append(integrates, unstable[chosen])

    def reach(mode: Array) -> Array:
        shifted = (A - mode * jnp.eye(n)) / or_one(safe_norm(A))
        return lapack.svd(jnp.hstack([shifted, B]))[1][-1]

    hidden = jax.lax.map(reach, modes) < _unreached()
    # A hidden stable mode, such as a weight's, makes the test fail for its close neighbours too.
    close = jnp.abs(modes[:, None] - modes[None, 1:]) < _unreached() ** 0.5
    hidden &= unstable & ~jnp.any(close & (hidden & ~unstable)[None, 1:], axis=1)
    return hidden.any(), modes[jnp.argmax(hidden)]


def unstable_projector(A: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The projector on the modes that are not stable, along the stable ones."""
    units = taming_units(A)
    A = units.dynamics(A)
    modes, unstable = classify_modes(A)
    outer = jnp.min(jnp.where(unstable, jnp.abs(modes), 2))
    inner = jnp.max(jnp.where(jnp.abs(modes) < outer * (1 - 64 * epsilon()), jnp.abs(modes), 0))
    scaled = A / ((inner + outer) / 2)
    squarings = jnp.log2(100 * (outer + inner) / (outer - inner)) + 3
    projector = _outside_circle(jax.lax.stop_gradient(scaled), jnp.minimum(squarings, 60))
    projector = jnp.where(unstable.any(), projector, 0)
    return units.inverse().dynamics(with_derivative(projector, _linearized, scaled, projector))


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
        return _Elimination(
            state.left - jnp.outer(state.left[:, pivot], row), state.rows.at[k].set(row)
        )

    fixed = jax.lax.stop_gradient(projector)
    rank = jnp.nan_to_num(jnp.round(jnp.trace(fixed))).clip(0, len(fixed)).astype(int)
    rows = jax.lax.fori_loop(0, rank, eliminate, _Elimination(fixed, jnp.zeros_like(fixed))).rows
    return rows @ projector


def _outside_circle(A: Array, squarings: Array) -> Array:
    """Malyshev's iteration, which squares B⁻¹A without forming it."""
    n = len(A)

    def square(_: Array, pencil: tuple[Array, Array]) -> tuple[Array, Array]:
        A, B = pencil
        Q = lapack.qr(jnp.vstack([B, -A]), mode="complete")[0]
        return Q[:n, n:].T @ A, Q[n:, n:].T @ B

    A, B = jax.lax.fori_loop(0, squarings.astype(int), square, (A, jnp.eye(n)))
    return lapack.solve(A + B, A)


def _linearized(A: Array, unstable: Array) -> Array:
    # The projector commutes with A, which gives a Stein equation for each off-diagonal block.
    stable = jnp.eye(len(A)) - unstable
    fixed = jax.lax.stop_gradient(A)
    forward, backward = fixed @ stable, lapack.solve(fixed @ unstable + stable, unstable)
    into_stable = solve_stein(forward, backward, stable @ A @ backward)
    return into_stable + solve_stein(backward, forward, backward @ A @ stable)
