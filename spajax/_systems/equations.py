"""The public Riccati and Lyapunov solvers."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._linalg.riccati import Riccati, stabilizing_solution
from .._linalg.stein import solve_stein
from .._linalg.tracing import compiled, is_concrete
from .._status import Status, first_failure
from .arguments import as_matrix, as_square

_PER_STATE = "a row and a column per state"


class RiccatiSolution(NamedTuple):
    """`X` and `gain` (u = gain·x) are NaN unless `status` is `Status.SUCCESS`."""

    X: Float[Array, "n n"]
    gain: Float[Array, "p n"]
    status: Int[Array, ""]


def solve_riccati(A: Any, B: Any, Q: Any, R: Any, S: Any = None) -> RiccatiSolution:
    """The stabilizing solution of X = AᵀXA + Q − (AᵀXB + S)(R + BᵀXB)⁻¹(AᵀXB + S)ᵀ.

    R may be singular or indefinite, as long as R + BᵀXB is invertible.
    """
    A = as_square(A, "A")
    B = as_matrix(B, "B", len(A), None, "a row per state")
    n, p = B.shape
    Q = as_matrix(Q, "Q", n, n, _PER_STATE)
    R = as_matrix(R, "R", p, p, "a row and a column per input")
    S = as_matrix(0 if S is None else S, "S", n, p, "a row per state and a column per input")
    return _solve_riccati(A, B, Q, R, S)


@compiled()
def _solve_riccati(A: Array, B: Array, Q: Array, R: Array, S: Array) -> RiccatiSolution:
    X, gain, found = stabilizing_solution(Riccati(A, B, (Q + Q.T) / 2, (R + R.T) / 2, S))
    status = first_failure((~found, Status.NO_STABILIZING_SOLUTION))
    return RiccatiSolution(jnp.where(found, X, jnp.nan), jnp.where(found, gain, jnp.nan), status)


def solve_lyapunov(A: Any, Q: Any) -> Float[Array, "n n"]:
    """The solution of X = AXAᵀ + Q for a stable A. Under jit, an unstable A gives NaN."""
    A = as_square(A, "A")
    X = _solve_lyapunov(A, as_matrix(Q, "Q", len(A), len(A), _PER_STATE))
    if is_concrete(X) and jnp.isnan(X).any():
        raise ValueError("A is not stable. Its eigenvalues must lie inside the unit circle.")
    return X


@compiled()
def _solve_lyapunov(A: Array, Q: Array) -> Array:
    return solve_stein(A, A.T, Q)
