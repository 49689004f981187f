"""Square-root factors of quadratic forms, with derivatives that survive rank deficiency.

The factor S of the Gramian SᵀS = Σ (CAᵏ)ᵀCAᵏ doubles its sum with each QR factorization of [S; SA].
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._tracing.derivatives import constant, with_derivative
from .._tracing.programs import compiled
from . import lapack
from .safe import or_one, safe_norm
from .stein import solve_stein, square_until_decayed
from .tolerances import rounding


def positive_diagonal(R: Float[Array, "k n"]) -> Float[Array, "k n"]:
    """LAPACK's signs can jump between neighbouring problems, and these do not."""
    return R * jnp.where(jnp.diag(R) < 0, -1, 1)[:, None]


def triangular_factor(Z: Float[Array, "rows n"]) -> Float[Array, "n n"]:
    """R with RᵀR = ZᵀZ and a positive diagonal, for independent columns."""
    R = positive_diagonal(lapack.triangular(constant(Z)))
    return with_derivative(R, _refactored, Z, R, again=_refactored)


def _refactored(Z: Array, R: Array) -> Array:
    """Exact for any Z. In the coordinates of a nearby R, squaring loses no digits."""
    even = Z @ lapack.solve_upper(R, jnp.eye(len(R)))
    return lapack.cholesky(even.T @ even) @ R


@compiled
def gramian_factor(A: Float[Array, "n n"], C: Float[Array, "m n"]) -> Float[Array, "n n"]:
    """S such that ‖Sx‖² is the energy of CAᵏx over all k ≥ 0. NaN if A is not stable."""
    S, terms = square_until_decayed(
        (constant(A),),
        square_factor(constant(C)),
        lambda S, power: lapack.triangular(jnp.vstack([S, S @ power])),
    )
    return moving_gramian_factor(jnp.where(jnp.isfinite(terms), S, jnp.nan), A, C)


def moving_gramian_factor(
    S: Float[Array, "n n"], A: Float[Array, "n n"], C: Float[Array, "m n"]
) -> Float[Array, "n n"]:
    """`S`, which is `gramian_factor(A, C)`, with its first derivative.

    It has no second where the rank changes, as when a perturbation reveals a hidden mode.
    """
    return with_derivative(S, _linearized_factor, (A, C), (S, A, C))


def _linearized_factor(moving: tuple[Array, Array], held: tuple[Array, Array, Array]) -> Array:
    # [C; SA] = QS for an isometry Q. Holding Q fixed changes SᵀS only to second order.
    S, A, C = held
    scale = or_one(safe_norm(S, axis=0))[None, :]
    overlap = (jnp.vstack([C, S @ A]) / scale) @ (S / scale).T
    U, _, Vt = lapack.svd(overlap)
    Q = U @ Vt
    return solve_stein(Q[len(C) :].T, A, Q.T @ jnp.vstack([moving[1], S @ moving[0]]))


def square_factor(Z: Float[Array, "rows n"]) -> Float[Array, "n n"]:
    """A square R with RᵀR = ZᵀZ."""
    rows, n = Z.shape
    return lapack.triangular(Z) if rows > n else jnp.pad(Z, ((0, n - rows), (0, 0)))


@compiled
def left_inverse(matrix: Float[Array, "n q"]) -> Float[Array, "q n"]:
    """L such that L @ matrix projects orthogonally on the row space, whatever the rows' units."""
    scale = or_one(safe_norm(matrix, axis=1))
    return lapack.pseudoinverse(matrix / scale[:, None], rounding()) / scale[None, :]
