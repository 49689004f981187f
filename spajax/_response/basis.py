"""The nullspace basis of the SLS constraint.

For a column with state x, a section's coefficients G (of Φx) and H (of Q) satisfy

    G = (AG + BH)Fᵀ + x gᵀ,        x' = (AG + BH)hᵀ + d x,

and the later sections meet the same constraint from x'. H is free, and the squared H2 norm is the
sum of ‖CG + DH‖² and the energy of the last state's free decay. A backward sweep of QR
factorizations finds the coordinates θ in which that is a constant plus ‖θ‖².
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import lapack
from .._linalg.factors import gramian_factor, triangular_factor
from .._linalg.tracing import epsilon, or_one, safe_norm, when
from .._poles.sections import Sections
from .._systems.connect import pad
from .._systems.statespace import StateSpace
from .ridge import ridge_weights

Columns = Float[Array, "coordinates columns"]
States = Float[Array, "n columns"]


class Feedback(NamedTuple):
    """H = scale·θ + gain·x in each section; `unscale` inverts `scale`."""

    scale: Float[Array, "sections 2p 2p"]
    unscale: Float[Array, "sections 2p 2p"]
    gain: Float[Array, "sections 2p n"]


class Basis(eqx.Module):
    model: StateSpace
    sections: Sections
    resolvents: Float[Array, "sections n n"]
    tail: Float[Array, "n n"]
    ridge: Float[Array, " p"]
    feedback: Feedback
    # The last state must lie in the kernel of `cancel`; `repair` is the least θ that undoes a miss.
    cancel: Float[Array, "modes n"] | None
    repair: Float[Array, "coordinates modes"] | None

    @property
    def size(self) -> int:
        return len(self.sections.slots) * self.model.B.shape[1]

    def respond(self, theta: Columns, start: States) -> tuple[Columns, Array, Float[Array, ""]]:
        """H for θ, a matrix with the Gram matrix of the response's columns, and the tail's miss."""
        cancel, repair = self.cancel, self.repair
        if cancel is None or repair is None:
            H, outputs, last = self.run(theta, start)
            return H, jnp.vstack([outputs, self.tail @ last]), jnp.zeros(())

        def correct(theta: Array, _: None) -> tuple[Array, Array]:
            missed = cancel @ self.run(theta, start)[2]
            return theta - repair @ missed, safe_norm(missed, axis=1)

        # The second correction mends rounding, and makes the first exact to first order in the
        # plant when `feedback` and `repair` are held.
        uncorrected = (theta, jnp.zeros((2, len(cancel))))
        theta, missed = when(
            cancel.any(), lambda: jax.lax.scan(correct, theta, length=2), uncorrected
        )
        H, outputs, last = self.run(theta, start)
        # Each mode is compared with what there was to cancel, so that its unit does not matter.
        size = jnp.maximum(safe_norm(cancel @ start, axis=1), missed[0])
        miss = jnp.max(safe_norm(cancel @ last, axis=1) / or_one(size))
        return H, jnp.vstack([outputs, self.tail @ last]), miss

    def run(self, theta: Columns, start: States) -> tuple[Columns, Array, States]:
        """H, the outputs CG + DH and the last state, with no regard for `cancel`."""

        def step(x: Array, section: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
            U, resolvent, scale, gain, theta = section
            H = scale @ theta + gain @ x
            outputs, x = _advance(self.model, U, resolvent, x, H)
            return x, (H, outputs)

        fixed = (self.sections.matrices, self.resolvents, self.feedback.scale, self.feedback.gain)
        last, (H, outputs) = jax.lax.scan(step, start, (*fixed, self._spread(theta)))
        return self._gather(H), jax.lax.collapse(outputs, 0, 2), last

    def coordinates(self, H: Columns, start: States) -> Columns:
        """The θ from which `run` gives H."""

        def step(x: Array, section: tuple[Array, ...]) -> tuple[Array, Array]:
            U, resolvent, unscale, gain, H = section
            return _advance(self.model, U, resolvent, x, H)[1], unscale @ (H - gain @ x)

        fixed = (self.sections.matrices, self.resolvents, self.feedback.unscale, self.feedback.gain)
        return self._gather(jax.lax.scan(step, start, (*fixed, self._spread(H)))[1])

    def _spread(self, rows: Columns) -> Float[Array, "sections 2p columns"]:
        count, p, columns = len(self.resolvents), self.model.B.shape[1], rows.shape[1]
        slots = self.sections.slots
        if len(slots) < 2 * count:
            empty = jnp.zeros((2 * count, p, columns))
            rows = empty.at[np.array(slots)].set(rows.reshape(-1, p, columns))
        return rows.reshape(count, 2 * p, columns)

    def _gather(self, blocks: Float[Array, "sections 2p columns"]) -> Columns:
        count, p, columns = len(self.resolvents), self.model.B.shape[1], blocks.shape[2]
        if len(self.sections.slots) < 2 * count:
            blocks = blocks.reshape(2 * count, p, columns)[np.array(self.sections.slots)]
        return blocks.reshape(self.size, columns)


def build_basis(model: StateSpace, sections: Sections, cancel: Array | None) -> Basis:
    """`model` is stable, and maps the output of Q to the error."""
    A, n, p = model.A, model.order, model.B.shape[1]
    squared, identity, tail = A @ A, jnp.eye(n), gramian_factor(A, model.C)
    ridge = ridge_weights(model, tail)
    weighted = _with_ridge(model, ridge)

    def step(factor: Array, U: Array) -> tuple[Array, tuple[Array, Feedback]]:
        # The determinant of I − F⊗A, in a form that keeps its digits for poles near ±1.
        determinant = (identity - U[0, 0] * A) @ (identity - U[1, 1] * A)
        resolvent = lapack.inverse(determinant - U[0, 1] * U[1, 0] * squared)
        R = triangular_factor(_costs(weighted, factor, U, resolvent), 2 * p)
        # LAPACK's signs can jump between neighbouring poles, and θ must not.
        R = R * jnp.where(jnp.diag(R) < 0, -1, 1)[:, None]
        unscale = R[: 2 * p, : 2 * p]
        scale = lapack.solve_upper(unscale, jnp.eye(2 * p))
        feedback = Feedback(scale, unscale, -scale @ R[: 2 * p, 2 * p :])
        return R[2 * p :, 2 * p :], (resolvent, feedback)

    _, (resolvents, feedback) = jax.lax.scan(step, tail, sections.matrices, reverse=True)
    basis = Basis(model, sections, resolvents, tail, ridge, feedback, None, None)
    if cancel is None:
        return basis
    repair = jnp.zeros((basis.size, len(cancel)))
    if basis.size:
        repair = when(cancel.any(), lambda: _repair(basis, cancel), repair)
    return Basis(model, sections, resolvents, tail, ridge, feedback, cancel, repair)


def _with_ridge(model: StateSpace, ridge: Array) -> StateSpace:
    """The model with that cost on each input, and with no more outputs than it needs."""
    p = len(ridge)
    outputs = jnp.vstack([jnp.hstack([model.D, model.C]), pad(jnp.diag(ridge), 0, model.order)])
    if len(outputs) > p + model.order:
        outputs = triangular_factor(outputs, p)
    return StateSpace(model.A, model.B, outputs[:, p:], outputs[:, :p], model.dt)


def _repair(basis: Basis, cancel: Array) -> Array:
    start = jnp.zeros(cancel.T.shape)
    origin = jnp.zeros((basis.size, len(cancel)))
    _, pull_back = jax.vjp(lambda theta: basis.run(theta, start)[2], origin)
    effect = pull_back(cancel.T)[0]
    scale = or_one(safe_norm(effect, axis=0))[None, :]
    return lapack.pseudoinverse(effect / scale, epsilon() ** 0.85).T / scale


def _advance(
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


def _costs(model: StateSpace, factor: Array, U: Array, resolvent: Array) -> Array:
    """The matrix of `_advance`, from (H, x) to the outputs and to factor·x'.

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
