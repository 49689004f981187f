"""Series and parallel connections of systems, and their transposes."""

from typing import Any

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from .statespace import StateSpace, system_of


def pad(matrix: Array, rows: int = 0, columns: int = 0) -> Array:
    """Zeros below and to the right."""
    return jnp.pad(matrix, ((0, rows), (0, columns))) if rows or columns else matrix


def series(first: StateSpace, then: StateSpace) -> StateSpace:
    A = jnp.vstack([pad(first.A, columns=then.order), jnp.hstack([then.B @ first.C, then.A])])
    B, C = jnp.vstack([first.B, then.B @ first.D]), jnp.hstack([then.D @ first.C, then.C])
    return system_of(A, B, C, then.D @ first.D)


def stack(top: StateSpace, bottom: StateSpace) -> StateSpace:
    """Both outputs for one input."""
    A, C = block_diag(top.A, bottom.A), block_diag(top.C, bottom.C)
    return system_of(A, jnp.vstack([top.B, bottom.B]), C, jnp.vstack([top.D, bottom.D]))


def transpose(system: StateSpace) -> StateSpace:
    return system_of(system.A.T, system.C.T, system.B.T, system.D.T)


def replicate(system: StateSpace, copies: int) -> StateSpace:
    """system ⊗ I: each signal becomes `copies` adjacent ones."""
    matrices = (system.A, system.B, system.C, system.D)
    A, B, C, D = (jnp.kron(matrix, jnp.eye(copies)) for matrix in matrices)
    return system_of(A, B, C, D)


def channels(
    system: StateSpace, outputs: Any = slice(None), inputs: Any = slice(None)
) -> StateSpace:
    D = system.D[outputs][:, inputs]
    return system_of(system.A, system.B[:, inputs], system.C[outputs], D)
