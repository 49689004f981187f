"""Proves that scalings hold at every frequency of an interval, as they move from end to end.

Let t run from −1 to 1 across it. Both the response and the multiplier P₀ + t·P₁ are rational in t,
and so is F(t) of `scalings.py`. As for a Hamiltonian matrix, it is singular only where 1/t is an
eigenvalue of one matrix X. So F ≻ 0 throughout if F(0) ≻ 0 and X has a spectral radius below 1.

Scalings that stay constant would need far shorter intervals wherever two singular values tie.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._linalg import lapack
from .._linalg.safe import on_circle, or_one, safe_norm
from .._systems.statespace import StateSpace
from .._tracing.control import Count, repeat

# With the power 128, a transient of 1e8 overstates the radius by 15%.
_SQUARINGS = 7

Multiplier = Complex[Array, "channels channels"]


def radius_on(
    system: StateSpace, low: Array, high: Array, first: Multiplier, last: Multiplier
) -> Float[Array, ""]:
    """A bound on that radius, between these angles. It is infinite unless F(0) ≻ 0."""
    A, B, C, V = _around_middle(system, low, high)
    middle, slope = (last + first) / 2, (last - first) / 2
    n, k = len(A), len(V)
    # F(t) is the series of V(t), the multiplier and V(t)ᴴ, whose states come in that order.
    zeros, Ch = jnp.zeros, C.conj().T
    dynamics = jnp.block(
        [[A, zeros((n, k + n))], [C, zeros((k, k + n))], [Ch @ middle @ C, Ch @ slope, A.conj().T]]
    )
    inputs = jnp.vstack([B, V, Ch @ middle @ V])
    outputs = jnp.hstack([V.conj().T @ middle @ C, V.conj().T @ slope, B.conj().T])
    root = lapack.inverse_root(V.conj().T @ middle @ V)
    radius = _radius_bound(dynamics - (inputs @ root.conj().T) @ (root @ outputs))
    return jnp.where(jnp.isnan(radius), jnp.inf, radius)


def _around_middle(system: StateSpace, low: Array, high: Array) -> tuple[Array, ...]:
    """(A, B, C, V), where V + tC(I − tA)⁻¹B is the response stacked on the identity.

    On the circle, z = exp(i·middle)·(1 + iτt)/(1 − iτt).
    """
    z, tau = on_circle((low + high) / 2), jnp.tan((high - low) / 4)
    identity, w = jnp.eye(system.order), system.D.shape[1]
    R = lapack.solve(z * identity - system.A, identity + 0j) if system.order else identity + 0j
    A, B = -1j * tau * (2 * z * R - identity), R @ system.B
    C = jnp.pad(-2j * tau * z * system.C @ R, ((0, w), (0, 0)))
    return A, B, C, jnp.vstack([system.C @ B + system.D, jnp.eye(w)])


def _radius_bound(X: Complex[Array, "n n"]) -> Float[Array, ""]:
    """‖Xᴺ‖^(1/N). It takes only products, and no threshold decides which eigenvalues are real."""

    def square(state: tuple[Count, Array, Array]) -> tuple[Count, Array, Array]:
        done, power, bound = state
        power = power @ power
        size = safe_norm(power)
        return done + 1, power / or_one(size), bound * size ** (0.5 ** (done + 1))

    first = (np.int_(0), X / or_one(safe_norm(X)), safe_norm(X))
    return repeat(lambda state: state[0] < _SQUARINGS, square, first)[2]
