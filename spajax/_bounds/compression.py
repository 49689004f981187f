"""A stable system as one matrix, T(F) = Σ Tₖ ⊗ Fᵏ, whose norm is at most its H∞ norm.

The basis is a constant and the functions of some sections, and F is a delay projected on it. T(F)
takes a signal in that basis through T, and projects the output. It depends only on T's own
coefficients in the basis, and the matrix of a product is the product of the matrices.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.stein import solve_stein
from .._poles.sections import Sections, delay
from .._riccati.inner import InnerForm
from .._systems.statespace import StateSpace, system_of

Parameter = Float[Array, "functions p innovations"]


class Compression(NamedTuple):
    """The closed loops of an `InnerForm`, as matrices."""

    # The matrix of each basis function.
    functions: Float[Array, "functions functions functions"]
    nominal: Float[Array, "functions m q"]
    left: Float[Array, "m functions p functions"]
    right: Float[Array, "innovations functions q functions"]

    def at(self, Q: Parameter) -> Float[Array, "rows columns"]:
        moved = jnp.einsum("aipj,jpr->iar", self.left, Q)
        closed = self.nominal + jnp.einsum("riqj,jar->iaq", self.right, moved)
        count, m, q = closed.shape
        return _blocks(closed, self.functions).reshape(m * count, q * count)


def compress(form: InnerForm, sections: Sections) -> Compression:
    F, bank = (delay() + sections).system().A, sections.system()
    # The coefficients of Σ Fᵏz⁻ᵏ are the basis functions at F.
    identity = jnp.eye(len(F))
    functions = _coefficients(system_of(F, identity, F, identity), bank)
    left, right = (_blocks(_coefficients(own, bank), functions) for own in (form.left, form.right))
    return Compression(functions, _coefficients(form.nominal, bank), left, right)


def _coefficients(system: StateSpace, bank: StateSpace) -> Float[Array, "functions m q"]:
    """The system's inner products with a constant, and with the states of `bank`."""

    def of_column(b: Array) -> Array:
        return system.C @ solve_stein(system.A, bank.A.T, b[:, None] @ bank.B.T)

    return jnp.concatenate([system.D[None], jax.vmap(of_column)(system.B.T).transpose(2, 1, 0)])


def _blocks(coefficients: Array, functions: Array) -> Float[Array, "m functions q functions"]:
    return jnp.einsum("kab,kij->aibj", coefficients, functions)
