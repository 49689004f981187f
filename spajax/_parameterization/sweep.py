"""The backward Riccati sweep that makes the coordinates of `basis.py` orthonormal.

The recursion over sections is a linear-quadratic control problem, with state x and input H. With
the cost to go ‖Sx'‖², one QR factorization completes the square in each section:

    ‖CG + DH‖² + ‖Sx'‖² = ‖θ‖² + ‖S₋x‖²        H = scale·θ + gain·x

A tiny cost ‖ridge·H‖² (Tikhonov's) keeps that regular where an input has no effect. Costs and
bounds leave it out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import lapack
from .._linalg.factors import positive_diagonal
from .._linalg.safe import or_one, safe_norm
from .._linalg.stein import solve_symmetric_stein
from .._linalg.tolerances import ridge_share, rounding
from .._systems.statespace import StateSpace, pad, system_of
from .._tracing.control import when
from .._tracing.derivatives import Solved, constant, with_derivative, with_implicit_derivative
from .section import determinant, resolvent_of, section_costs, through_section

Matrices = Float[Array, "sections 3 3"]
Resolvents = Float[Array, "sections n n"]
# Outside the circle, far from the slow modes, and on the side where sampling puts no zeros.
_FAST_POINT = 2.3
# So few take less time in the sweep than it would to compress them.
_FEW_OUTPUTS = 16


class Feedback(NamedTuple):
    """H = scale·θ + gain·x in each section; `unscale` inverts `scale`.

    A section has a move for each input in each of its two slots.
    """

    scale: Float[Array, "sections moves moves"]
    unscale: Float[Array, "sections moves moves"]
    gain: Float[Array, "sections moves n"]


def sweep(
    model: StateSpace, matrices: Matrices, tail: Float[Array, "n n"], ridge: Float[Array, " p"]
) -> tuple[Resolvents, Feedback]:
    """By QR factorizations of the square root of the cost to go, which starts as `tail`."""
    fixed, p = constant(model), len(ridge)
    squared, weighted = fixed.A @ fixed.A, _with_ridge(fixed, ridge)

    def step(factor: Array, U: Array) -> tuple[Array, tuple[Array, Feedback]]:
        resolvent = resolvent_of(fixed.A, squared, U)
        R = positive_diagonal(lapack.triangular(section_costs(weighted, factor, U, resolvent)))
        unscale = R[: 2 * p, : 2 * p]
        scale = lapack.solve_upper(unscale, jnp.eye(2 * p))
        feedback = Feedback(scale, unscale, -scale @ R[: 2 * p, 2 * p :])
        return R[2 * p :, 2 * p :], (resolvent, feedback)

    _, (resolvents, feedback) = jax.lax.scan(step, tail, constant(matrices), reverse=True)
    resolvents = moving_resolvents(resolvents, model.A, matrices)
    moving, held = (model, matrices, resolvents), (feedback, ridge)
    return resolvents, with_derivative(feedback, _swept_nearby, moving, held, again=_swept_nearby)


def moving_resolvents(resolvents: Resolvents, A: Array, matrices: Matrices) -> Resolvents:
    return with_implicit_derivative(resolvents, _linearized_resolvents, (A, matrices))


def _linearized_resolvents(moving: tuple[Array, Matrices], solved: Solved) -> Resolvents:
    (A, matrices), resolvents = moving, solved.solution
    return -resolvents @ jax.vmap(determinant, (None, None, 0))(A, A @ A, matrices) @ resolvents


def _swept_nearby(
    moving: tuple[StateSpace, Matrices, Resolvents], held: tuple[Feedback, Array]
) -> Feedback:
    """The sweep on the cost to go itself, which unlike its root is smooth at any rank.

    It works in the coordinates of the `held` feedback, where each step is all but the identity.
    """
    (model, matrices, resolvents), (feedback, ridge) = moving, held
    n, moves = model.order, 2 * len(ridge)
    x, optimal = jnp.eye(n, moves + n, moves), jnp.eye(moves, moves + n)

    def step(cost: Array, section: tuple[Array, Array, Feedback]) -> tuple[Array, Feedback]:
        U, resolvent, (scale, unscale, gain) = section
        H = jnp.hstack([scale, gain])
        outputs, later = through_section(model, U, resolvent, x, H)
        outputs = jnp.vstack([outputs, jnp.tile(ridge, 2)[:, None] * H])
        form = outputs.T @ outputs + later.T @ cost @ later
        # The value of these rows is known, and the held sweep has it to more digits.
        rows = optimal + (form[:moves] - constant(form[:moves]))
        root = lapack.cholesky(rows[:, :moves])
        undo = lapack.solve_upper(root, jnp.eye(moves))
        avoidable = undo.T @ rows[:, moves:]
        feedback = Feedback(scale @ undo, root @ unscale, gain - scale @ undo @ avoidable)
        return form[moves:, moves:] - avoidable.T @ avoidable, feedback

    last = solve_symmetric_stein(model.A, model.C.T @ model.C)
    return jax.lax.scan(step, last, (matrices, resolvents, feedback), reverse=True)[1]


def _with_ridge(model: StateSpace, ridge: Array) -> StateSpace:
    """The model with that cost on each input, and with hardly more outputs than it needs."""
    p = len(ridge)
    outputs = jnp.vstack([jnp.hstack([model.D, model.C]), pad(jnp.diag(ridge), 0, model.order)])
    if len(outputs) > max(p + model.order, _FEW_OUTPUTS):
        outputs = lapack.triangular(outputs)
    return system_of(model.A, model.B, outputs[:, p:], outputs[:, :p])


def ridge_weights(model: StateSpace, tail: Float[Array, "n n"]) -> Float[Array, " p"]:
    """A share of each input's own weight, or of its effect if it has none."""
    model, tail = constant((model, tail))
    direct, total = safe_norm(model.D, axis=0), or_one(safe_norm(tail @ model.B, axis=0))
    free = direct == 0
    weakest = when(free.any(), lambda: _weakest_effects(model, total), total)
    return ridge_share() * jnp.where(free, weakest, direct)


def _weakest_effects(model: StateSpace, total: Array) -> Array:
    """A finely sampled plant responds far less to fast inputs than in `total`, yet they count.

    Inputs that can stand in for each other have no weakest effect, and keep their total one.
    """
    (m, p), n = model.D.shape, model.order
    if m < p:
        return total
    moved = lapack.solve(_FAST_POINT * jnp.eye(n) - model.A, model.B)
    terms = or_one(safe_norm(jnp.abs(model.C) @ jnp.abs(moved) + jnp.abs(model.D), axis=0))
    least = lapack.svd((model.C @ moved + model.D) / terms[None, :])[1][-1]
    return jnp.where(least > rounding(), jnp.minimum(least * terms, total), total)
