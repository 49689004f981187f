"""One step of the recursion in `basis.py`: what a section does to a column of the response.

    G = (AG + BH)Fᵀ + x gᵀ        x' = (AG + BH)hᵀ + d x

The first is a Sylvester equation with a 2 × 2 matrix F, which Cramer's rule solves.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import lapack
from .._systems.statespace import StateSpace

States = Float[Array, "n columns"]


def determinant(A: Array, squared: Array, U: Array) -> Array:
    """Of I − F⊗A, in a form that keeps its digits for poles near ±1."""
    identity = jnp.eye(len(A))
    return (identity - U[0, 0] * A) @ (identity - U[1, 1] * A) - U[0, 1] * U[1, 0] * squared


def resolvent_of(A: Array, squared: Array, U: Array) -> Array:
    return lapack.inverse(determinant(A, squared, U))


def through_section(
    model: StateSpace, U: Array, resolvent: Array, x: States, H: Array
) -> tuple[Array, States]:
    """One section's outputs and x'. Its two slots are stacked in H and in the outputs."""
    A, B, C, D = model.A, model.B, model.C, model.D
    H = H.reshape(2, B.shape[1], x.shape[1])
    F, g, h, d = U[:2, :2], U[:2, 2, None, None], U[2:, :2], U[2, 2]
    drive = B @ H
    known = _mix(F, drive) + g * x[None]
    # (I − F⊗A)⁻¹ is the resolvent times I − adj(F)⊗A.
    G = resolvent @ (known - A @ _mix(_adjugate(F), known))
    later = A @ _mix(h, G)[0] + _mix(h, drive)[0] + d * x
    return jax.lax.collapse(C @ G + D @ H, 0, 2), later


def section_costs(model: StateSpace, factor: Array, U: Array, resolvent: Array) -> Array:
    """The matrix of `through_section`, from (H, x) to the outputs and to factor·x'.

    Each block is a combination of the same few products, which halves the work.
    """
    A, B, C, D = model.A, model.B, model.C, model.D
    m = len(D)
    plain = jnp.vstack([C, factor @ A]) @ resolvent
    terms = jnp.stack([plain, -plain @ A])
    driven = terms @ B
    # Rows: the two slots' outputs and x'. Columns: the two slots of H, and x.
    weights = jnp.stack([U[:2], _adjugate(U[:2, :2]) @ U[:2]], axis=2)
    later = jnp.einsum("i,ijk->jk", U[2, :2], weights)
    top = [
        [_mix(weights[i, j, None], driven[:, :m])[0] + (i == j) * D for j in range(2)]
        + [_mix(weights[i, 2, None], terms[:, :m])[0]]
        for i in range(2)
    ]
    reach = factor @ B
    bottom = [_mix(later[j, None], driven[:, m:])[0] + U[2, j] * reach for j in range(2)]
    return jnp.block([*top, [*bottom, _mix(later[2:], terms[:, m:])[0] + U[2, 2] * factor]])


def _adjugate(F: Float[Array, "2 2"]) -> Float[Array, "2 2"]:
    return F[::-1, ::-1].T * np.array([[1, -1], [-1, 1]])


def _mix(weights: Float[Array, "k 2"], slots: Float[Array, "2 n columns"]) -> Array:
    return weights[:, 0, None, None] * slots[:1] + weights[:, 1, None, None] * slots[1:]
