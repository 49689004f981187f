"""Undoes the units of a response's channels, as far as a diagonal scaling D may."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .._linalg.safe import or_one, safe_norm
from .._tracing.control import Number
from .structure import Structure

# Balancing only starts a search, so it need not converge.
_SWEEPS = 20


def rough_gain(structure: Structure, M: Complex[Array, "z w"]) -> Float[Array, ""]:
    """Near the bound for complex blocks, and almost independent of the channels' units.

    It estimates the spectral radius of the matrix of the parts' norms, from its 16th power.
    """
    norms, gain = jnp.sqrt(_by_entry_of_D(structure, M.real**2 + M.imag**2)), jnp.ones(())
    for k in range(5):
        size = safe_norm(norms)
        gain, norms = gain * size ** (0.5**k), (norms / or_one(size)) @ (norms / or_one(size))
    return gain


def balancing_logs(
    structure: Structure, squares: Float[Array, "z w"], level: Number = 0.0
) -> Float[Array, " variables"]:
    """Osborne's scaling D·M·D⁻¹, from |M|². The logarithms of D's diagonal, and zero elsewhere.

    A triangular M has no balance. Its squares off the diagonal then shrink below about `level`.
    """
    squares = _by_entry_of_D(structure, squares) + level * jnp.eye(len(structure.diagonal))

    def sweep(logs: Array, _: None) -> tuple[Array, None]:
        now = squares * jnp.exp(2 * (logs[:, None] - logs[None]))
        into, out = now.sum(axis=0), now.sum(axis=1)
        return logs + jnp.where(into * out > 0, jnp.log(into / out) / 8, 0), None

    logs = jax.lax.scan(sweep, jnp.zeros(len(squares)), length=_SWEEPS)[0]
    return jnp.zeros(structure.variables).at[structure.diagonal].set(logs - logs[0])


def _by_entry_of_D(structure: Structure, squares: Float[Array, "z w"]) -> Float[Array, "k k"]:
    return jnp.matmul(structure.scaled_by(1), squares) @ structure.scaled_by(0).T
