"""Square-root factors of quadratic forms, with derivatives that survive rank deficiency."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._tracing.derivatives import constant
from .._tracing.programs import compiled
from . import lapack
from .safe import or_one, safe_norm
from .stein import solve_stein, square_until_decayed
from .tolerances import rounding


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


@compiled
def gramian_factor(A: Float[Array, "n n"], C: Float[Array, "m n"]) -> Float[Array, "n n"]:
    """S such that ‖Sx‖² is the energy of CAᵏx over all k ≥ 0. NaN if A is not stable."""
    S, terms = square_until_decayed(
        (constant(A),),
        square_factor(constant(C)),
        lambda S, power: lapack.qr(jnp.vstack([S, S @ power]), mode="r"),
    )
    return moving_gramian_factor(jnp.where(jnp.isfinite(terms), S, jnp.nan), A, C)


def moving_gramian_factor(
    S: Float[Array, "n n"], A: Float[Array, "n n"], C: Float[Array, "m n"]
) -> Float[Array, "n n"]:
    """`S`, which is `gramian_factor(A, C)`, with its derivative."""
    return _attach_to_gramian_factor(constant(S), A, C)


@jax.custom_jvp
def _attach_to_gramian_factor(S: Array, A: Array, C: Array) -> Array:
    return S


@_attach_to_gramian_factor.defjvp
def _gramian_factor_jvp(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    # [C; SA] = QS for an isometry Q. Holding Q fixed changes SᵀS only to second order.
    (_, A, C), (_, dA, dC) = primals, tangents
    S = _attach_to_gramian_factor(*primals)
    scale = or_one(safe_norm(S, axis=0))[None, :]
    overlap = (jnp.vstack([C, S @ A]) / scale) @ (S / scale).T
    U, _, Vt = lapack.svd(overlap)
    Q = U @ Vt
    return S, solve_stein(Q[len(C) :].T, A, Q.T @ jnp.vstack([dC, S @ dA]))


def square_factor(Z: Float[Array, "rows n"]) -> Float[Array, "n n"]:
    """A square R with RᵀR = ZᵀZ."""
    rows, n = Z.shape
    return lapack.qr(Z, mode="r") if rows > n else jnp.pad(Z, ((0, n - rows), (0, 0)))


@compiled
def left_inverse(matrix: Float[Array, "n q"]) -> Float[Array, "q n"]:
    """L such that L @ matrix projects orthogonally on the row space, whatever the rows' units."""
    scale = or_one(safe_norm(matrix, axis=1))
    return lapack.pseudoinverse(matrix / scale[:, None], rounding()) / scale[None, :]
