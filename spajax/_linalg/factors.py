"""Square-root factors of quadratic forms, with derivatives that survive rank deficiency."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from . import lapack
from .stein import solve_stein, square_until_decayed
from .tracing import epsilon, or_one, safe_norm


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def triangular_factor(Z: Float[Array, "rows columns"], leading: int) -> Array:
    """R with RᵀR = ZᵀZ, for a tall Z whose `leading` columns are independent.

    The derivative keeps only those columns triangular, so the others may be dependent.
    """
    return lapack.qr(Z, mode="r")


@triangular_factor.defjvp
def _triangular_factor_jvp(
    leading: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    Q, R = lapack.qr(primals[0], "reduced")
    change = Q.T @ tangents[0]
    turn = change[:, :leading] @ lapack.solve_upper(R[:leading, :leading], jnp.eye(leading))
    turn = jnp.pad(jnp.tril(turn, -1), ((0, 0), (0, len(R) - leading)))
    return R, change - (turn - turn.T) @ R


@jax.custom_jvp
def gramian_factor(A: Float[Array, "n n"], C: Float[Array, "m n"]) -> Float[Array, "n n"]:
    """S such that ‖Sx‖² is the energy of CAᵏx over all k ≥ 0. NaN if A is not stable."""
    first = jnp.pad(C, ((0, max(len(A) - len(C), 0)), (0, 0)))
    if len(first) > len(A):
        first = lapack.qr(first, mode="r")
    S, terms = square_until_decayed(
        (A,), first, lambda S, power: lapack.qr(jnp.vstack([S, S @ power]), mode="r")
    )
    return jnp.where(jnp.isfinite(terms), S, jnp.nan)


@gramian_factor.defjvp
def _gramian_factor_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # [C; SA] = QS for an isometry Q. Holding Q fixed changes SᵀS only to second order.
    (A, C), (dA, dC) = primals, tangents
    S = gramian_factor(A, C)
    scale = or_one(safe_norm(S, axis=0))[None, :]
    overlap = (jnp.vstack([C, S @ A]) / scale) @ (S / scale).T
    U, _, Vt = lapack.svd(overlap)
    Q = U @ Vt
    return S, solve_stein(Q[len(C) :].T, A, Q.T @ jnp.vstack([dC, S @ dA]))


def left_inverse(matrix: Float[Array, "n q"]) -> Float[Array, "q n"]:
    """L such that L @ matrix projects orthogonally on the row space, whatever the rows' units."""
    scale = or_one(safe_norm(matrix, axis=1))
    return lapack.pseudoinverse(matrix / scale[:, None], epsilon() ** 0.75) / scale[None, :]
