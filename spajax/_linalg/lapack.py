"""Every factorization that spajax runs, batched in a way that cannot hang.

On a CPU, jaxlib spreads a large batch over its thread pool and waits for it inside that same pool.
As many such calls at once as there are cores therefore deadlock. These wrappers hand it a batch
in pieces small enough to run in place.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.lax.linalg import EigImplementation
from jaxtyping import Array, Complex, Float, Inexact, Int

from .._tracing.derivatives import Solved, constant, with_implicit_derivative
from .._tracing.platforms import by_platform
from .._tracing.programs import compiled
from .safe import safe_sqrt
from .tolerances import resolution

# jaxlib's threshold, in estimated operations.
_IN_PLACE_WORK = 200_000
_TINY = 4


def _in_pieces(function: Callable[..., Any], work: int, *arrays: Array) -> Any:
    """`work` bounds jaxlib's estimate of a call, in units of rows²·columns."""
    if not all(array.size for array in arrays):
        return function(*arrays)
    each = work * max(a.size * len(a) for a in arrays)
    most = max((_IN_PLACE_WORK - 1) // each, 1)
    return by_platform(function, *constant(arrays), most=most)


def _linear_solve(
    A: Array, B: Array, solver: Callable[..., Array], transposed: Callable[..., Array]
) -> Array:
    fixed, work = constant(A), 3 if jnp.iscomplexobj(A) else 1
    return jax.lax.custom_linear_solve(
        lambda X: A @ X,
        B,
        solve=lambda _, right: _in_pieces(solver, work, fixed, right),
        transpose_solve=lambda _, right: _in_pieces(transposed, work, fixed.T, right),
    )


@compiled
def solve(A: Inexact[Array, "n n"], B: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
    def by_lu(A: Array, B: Array) -> Array:
        LU, swaps, rows = jax.lax.linalg.lu(A)
        rows = jax.lax.platform_dependent(cpu=lambda: _permutation(swaps), default=lambda: rows)
        B = B.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return _substitute(LU, _substitute(LU, B, lower=True, unit_diagonal=True))

    return _linear_solve(A, B, by_lu, by_lu)


def _permutation(swaps: Int[Array, " n"]) -> Int[Array, " n"]:
    """Follows each row back through the swaps. On a CPU, JAX's own takes a dozen kernels."""

    def undo(rows: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        return jnp.where(rows == pair[0], pair[1], jnp.where(rows == pair[1], pair[0], rows)), None

    rows = jnp.arange(len(swaps), dtype=swaps.dtype)
    return jax.lax.scan(undo, rows, (rows, swaps), reverse=True)[0]


@compiled
def solve_upper(R: Float[Array, "n n"], B: Float[Array, "n k"]) -> Float[Array, "n k"]:
    return _linear_solve(R, B, _substitute, functools.partial(_substitute, lower=True))


def _substitute(T: Array, B: Array, **options: bool) -> Array:
    return jax.lax.linalg.triangular_solve(T, B, left_side=True, **options)


@compiled
def inverse(A: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return solve(A, jnp.eye(len(A)))


@compiled
def cholesky(A: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The upper triangular R with RᵀR = A; NaN unless A is positive definite."""
    R = _in_pieces(jnp.linalg.cholesky, 1, constant(A)).T
    return with_implicit_derivative(R, _linearized_cholesky, A)


def _linearized_cholesky(A: Array, solved: Solved) -> Array:
    R = solved.solution
    undo = solve_upper(R, jnp.eye(len(R)))
    change = undo.T @ (A + A.T) @ undo / 2
    return (jnp.triu(change) - jnp.diag(jnp.diag(change)) / 2) @ R


def pseudoinverse(A: Float[Array, "m n"], cutoff: Array | float) -> Float[Array, "n m"]:
    """Drops singular values up to `cutoff`. The derivative is for constant rank."""
    U, values, Vt = svd(constant(A))
    kept = values > cutoff
    P = Vt.T @ (jnp.where(kept, 1 / jnp.where(kept, values, 1), 0)[:, None] * U.T)
    return with_implicit_derivative(P, _linearized_pseudoinverse, A)


def _linearized_pseudoinverse(moving: Array, solved: Solved) -> Array:
    A, P = solved
    left, right = P.T @ moving.T, moving.T @ P.T
    return P @ (left - left @ A @ P - moving @ P) + (right - P @ (A @ right)) @ P


# The rest have no derivatives of their own: they serve rules and searches.


@compiled
def inverse_root(A: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """The lower triangular X with XAXᴴ = I; NaN unless A is positive definite."""

    def inverted(A: Array) -> Array:
        return _substitute(jnp.linalg.cholesky(A), jnp.eye(len(A), dtype=A.dtype), lower=True)

    return _in_pieces(inverted, 3, A)


@compiled
def triangular(A: Float[Array, "m n"]) -> Float[Array, "k n"]:
    """R of the QR factorization."""
    return jnp.triu(_reflections(A)[0][: min(A.shape)])


@compiled
def qr(A: Float[Array, "m n"], columns: int) -> tuple[Float[Array, "m columns"], Array]:
    """The first `columns` of Q, and R, for a tall A.

    A GPU forms Q one member of a batch at a time. So here it is I − VTVᵀ, in the compact form of
    Schreiber and Van Loan, which takes only products and one triangular solve.
    """
    (m, n), (packed, scales) = A.shape, _reflections(A)
    V = jnp.tril(packed, -1) + jnp.eye(m, n)
    overlaps = jnp.eye(n) + scales[:, None] * jnp.triu(V.T @ V, 1)
    Q = jnp.eye(m, columns) - V @ solve_upper(overlaps, scales[:, None] * V[:columns].T)
    return Q, jnp.triu(packed[:n])


def _reflections(A: Float[Array, "m n"]) -> tuple[Float[Array, "m n"], Float[Array, " k"]]:
    """R with Householder's vectors below it, and their scales."""
    transposed, scales = _in_pieces(lambda A: tuple(jnp.linalg.qr(A, mode="raw")), 2, A)
    return transposed.T, scales


@compiled
def svd(A: Inexact[Array, "m n"]) -> tuple[Array, Array, Array]:
    return _in_pieces(lambda A: tuple(jnp.linalg.svd(A, full_matrices=False)), 40, A)


@compiled
def eigvals(A: Float[Array, "n n"]) -> Complex[Array, " n"]:
    return _eig(A, vectors=False)[0]


@compiled
def eig(A: Inexact[Array, "n n"]) -> tuple[Complex[Array, " n"], Array, Array]:
    """The eigenvalues, and the left and right eigenvectors as columns of unit length."""
    return _eig(A, vectors=True)


def _eig(A: Inexact[Array, "n n"], vectors: bool) -> Any:
    """By LAPACK on a GPU too, since cuSOLVER would launch its kernels for one member at a time."""
    by_lapack = functools.partial(
        jax.lax.linalg.eig,
        compute_left_eigenvectors=vectors,
        compute_right_eigenvectors=vectors,
        implementation=EigImplementation.LAPACK,
    )
    return _in_pieces(lambda A: tuple(by_lapack(A)), 40, jnp.nan_to_num(constant(A)))


@compiled
def eigh(G: Inexact[Array, "k k"]) -> tuple[Float[Array, " k"], Inexact[Array, "k k"]]:
    return _in_pieces(lambda G: tuple(jnp.linalg.eigh(G, symmetrize_input=False)), 40, G)


def product(a: Inexact[Array, "... m k"], b: Inexact[Array, "... k q"]) -> Array:
    """a @ b, as arithmetic that fuses with its neighbours if k is tiny."""
    inner = a.shape[-1]
    if not 0 < inner <= _TINY:
        return a @ b
    terms = [a[..., :, k, None] * b[..., None, k, :] for k in range(inner)]
    return sum(terms[1:], terms[0])


def hermitian_eigenvalues(G: Inexact[Array, "count k k"]) -> Float[Array, "count k"]:
    """In ascending order. For k ≤ 2 they are in closed form, with finite derivatives at ties."""
    if G.shape[-1] == 1:
        return G[:, 0].real
    if G.shape[-1] > 2:
        return jax.vmap(eigh)(G)[0]
    a, b, d = G[:, 0, 0].real, G[:, 0, 1], G[:, 1, 1].real
    mean = (a + d) / 2
    gap = safe_sqrt(((a - d) / 2) ** 2 + b.real**2 + b.imag**2 + (resolution() * mean) ** 2)
    return jnp.stack([mean - gap, mean + gap], axis=1)
