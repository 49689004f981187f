"""The feedthrough of a continuous loop, which must vanish wherever an H2 term looks.

T(∞) = Dzw + D·X·Dyw        X = K(∞)·(I − Dyu·K(∞))⁻¹
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg import lapack
from .._linalg.safe import safe_norm
from .._linalg.tolerances import accumulated_rounding, rounding
from .._problem.error_norms import ErrorH2
from .._problem.norms import Norm
from .._problem.problem import Problem, Terms
from .._problem.term import Role, Term
from .._systems.connect import shape_error, with_feedthrough, without_feedthrough
from .._systems.plant import Plant
from .._systems.statespace import static_gain
from .._tracing.derivatives import constant

Feedthrough = Float[Array, "p sensors"]


class _Direct(NamedTuple):
    """One term's part of T(∞) is offset + left·X·right."""

    offset: Float[Array, "m q"]
    left: Float[Array, "m p"]
    right: Float[Array, "sensors q"]


def h2_terms(terms: Terms) -> list[Term]:
    return [
        term
        for term in terms.costs + terms.specs
        if isinstance(term, ErrorH2) or (isinstance(term, Norm) and not term._is_hinf)
    ]


def loop_feedthrough(plant: Plant, K: Feedthrough | None) -> Float[Array, "m q"]:
    """What only rounding leaves of it is zero. State feedback needs no K(∞)."""
    if plant.Cy is None or plant.Dyw is None or K is None:
        return plant.Dzw
    X = without_feedthrough(plant, static_gain(K)).D
    total = plant.Dzw + plant.D @ X @ plant.Dyw
    terms = jnp.abs(plant.Dzw) + jnp.abs(plant.D) @ jnp.abs(X) @ jnp.abs(plant.Dyw)
    return total - constant(jnp.where(jnp.abs(total) <= accumulated_rounding() * terms, total, 0))


def are_infinite(problem: Problem, K: Feedthrough | None) -> Bool[Array, " terms"]:
    """For each of the `h2_terms`. One with a factor of zero does no harm."""
    return jnp.array(
        [
            loop_feedthrough(_shaped(problem, term), K).any()
            & (term._role is Role.LIMIT or term._factor() != 0)
            for term in h2_terms(problem.terms)
        ],
        bool,
    )


def cancelling_feedthrough(problem: Problem, terms: list[Term]) -> Feedthrough:
    """The least K(∞) that leaves these terms no feedthrough, if any does. Most need none."""
    plants = [_shaped(problem, term) for term in terms]
    parts = [_Direct(own.Dzw, own.D, jnp.asarray(own.Dyw)) for own in plants]
    if len(parts) == 1:
        # The equations' matrix is a Kronecker product, and may be too large to form.
        X = -_inverse(parts[0].left) @ parts[0].offset @ _inverse(parts[0].right)
    else:
        rows = jnp.vstack([jnp.kron(own.left, own.right.T) for own in parts])
        X = -_inverse(rows) @ jnp.concatenate([own.offset.ravel() for own in parts])
        X = X.reshape(parts[0].left.shape[1], -1)
    X -= constant(jnp.where(jnp.abs(X) <= rounding() * jnp.max(jnp.abs(X)), X, 0))
    return with_feedthrough(problem.plant, static_gain(X)).D


def _shaped(problem: Problem, term: Term) -> Plant:
    return term._shaped(problem.plant) if isinstance(term, Norm) else shape_error(*problem[:3])


def _inverse(matrix: Float[Array, "m n"]) -> Float[Array, "n m"]:
    return lapack.pseudoinverse(matrix, rounding() * safe_norm(constant(matrix)))
