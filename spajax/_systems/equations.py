"""The public Riccati and Lyapunov solvers."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._linalg.riccati import Riccati, checked_solution
from .._linalg.safe import all_finite
from .._linalg.stein import solve_symmetric_stein
from .._status import Status, first_failure
from .._tracing.failures import guarded
from .._tracing.known import is_concrete
from .._tracing.programs import compiled
from .._tracing.settings import entry_point
from .arguments import as_matrix, as_square

_PER_STATE = "a row and a column per state"


class RiccatiSolution(NamedTuple):
    """`X` and `gain` (u = gain·x) are NaN unless `status` is `Status.SUCCESS`."""

    X: Float[Array, "n n"]
    gain: Float[Array, "p n"]
    status: Int[Array, ""]


@entry_point
def solve_riccati(A: Any, B: Any, Q: Any, R: Any, S: Any = None) -> RiccatiSolution:
    """The stabilizing solution of X = AᵀXA + Q − (AᵀXB + S)(R + BᵀXB)⁻¹(AᵀXB + S)ᵀ.

    R may be singular or indefinite, as long as R + BᵀXB is invertible.

    Args:
        A, B: The dynamics x⁺ = Ax + Bu.
        Q, R, S: The cost xᵀQx + 2xᵀSu + uᵀRu of a step. S is zero by default.

    Returns:
        `X`, `gain` (u = gain·x) and `status`. The first two are NaN if no solution was found.

    Example:
        >>> print(f"{spajax.solve_riccati(1, 1, 1, 1).X[0, 0]:.4f}")
        1.6180
    """
    A = as_square(A, "A")
    B = as_matrix(B, "B", len(A), None, "a row per state")
    n, p = B.shape
    Q = as_matrix(Q, "Q", n, n, _PER_STATE)
    R = as_matrix(R, "R", p, p, "a row and a column per input")
    S = as_matrix(0 if S is None else S, "S", n, p, "a row per state and a column per input")
    return guarded(_solve_riccati, all_finite, A, B, Q, R, S)


@compiled
def _solve_riccati(A: Array, B: Array, Q: Array, R: Array, S: Array) -> RiccatiSolution:
    equation = Riccati(A, B, (Q + Q.T) / 2, (R + R.T) / 2, S)
    X, found = checked_solution(equation)
    gain = equation.gain(X)
    status = first_failure((~found, Status.NO_STABILIZING_SOLUTION))
    return RiccatiSolution(jnp.where(found, X, jnp.nan), jnp.where(found, gain, jnp.nan), status)


@entry_point
def solve_lyapunov(A: Any, Q: Any) -> Float[Array, "n n"]:
    """The solution of X = AXAᵀ + Q for a stable A. Under jit, an unstable A gives NaN.

    Args:
        A: A stable matrix.
        Q: A matrix of the same size.

    Returns:
        X, which is differentiable in both.

    Example:
        >>> print(f"{spajax.solve_lyapunov(0.6, 1)[0, 0]:.4f}")
        1.5625
    """
    A = as_square(A, "A")
    X = guarded(_solve_lyapunov, all_finite, A, as_matrix(Q, "Q", len(A), len(A), _PER_STATE))
    if is_concrete(X) and np.isnan(np.asarray(X)).any():
        raise ValueError("A is not stable. Its eigenvalues must lie inside the unit circle.")
    return X


@compiled
def _solve_lyapunov(A: Array, Q: Array) -> Array:
    return solve_symmetric_stein(A.T, Q)
