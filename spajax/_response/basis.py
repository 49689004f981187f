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
from .._linalg.factors import gramian_factor, moving_gramian_factor, triangular_factor
from .._linalg.safe import or_one, safe_max, safe_norm
from .._linalg.tolerances import rounding
from .._poles.sections import Sections
from .._systems.connect import pad
from .._systems.statespace import StateSpace, system_of
from .._tracing.control import when, zeros_like
from .._tracing.derivatives import with_derivative
from .._tracing.programs import compiled
from .ridge import ridge_weights
from .section import States, determinant, resolvent_of, section_costs, through_section

Columns = Float[Array, "coordinates columns"]


class Feedback(NamedTuple):
    """H = scale·θ + gain·x in each section; `unscale` inverts `scale`.

    A section has a move for each input in each of its two slots.
    """

    scale: Float[Array, "sections moves moves"]
    unscale: Float[Array, "sections moves moves"]
    gain: Float[Array, "sections moves n"]


class Run(NamedTuple):
    coefficients: Columns
    # Has the Gram matrix of the response's columns.
    outputs: Float[Array, "outputs columns"]
    last: States
    # The unstable modes in the last state, before θ was corrected.
    missed: Float[Array, "modes columns"]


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
        return self.sections.count * self.model.B.shape[1]

    def respond(self, theta: Columns, start: States) -> Run:
        """From the nearest θ that cancels the unstable modes."""
        cancel, repair = self.cancel, self.repair
        if cancel is None or repair is None:
            return self.run(theta, start)

        def correct(state: tuple[Array, Run], first: Array) -> tuple[tuple[Array, Run], None]:
            theta, last = state
            run = when(first | cancel.any(), lambda: self.run(theta, start), last)
            missed = jnp.where(first, run.missed, last.missed)
            return (theta - repair @ (cancel @ run.last), run._replace(missed=missed)), None

        # The second correction mends rounding, and makes the first exact to first order in the
        # plant when `feedback` and `repair` are held.
        nothing = zeros_like(jax.eval_shape(Basis.run, self, theta, start))
        # A gradient would otherwise store all three runs, even those that are skipped.
        steps = jnp.array([True, False, False])
        return jax.lax.scan(jax.checkpoint(correct), (theta, nothing), steps)[0][1]

    def uncancelled(self, start: States, run: Run) -> Float[Array, ""]:
        """The largest share that is left of an unstable mode, whatever its unit."""
        if self.cancel is None:
            return jnp.zeros(())
        size = jnp.maximum(safe_norm(self.cancel @ start, axis=1), safe_norm(run.missed, axis=1))
        return safe_max(safe_norm(self.cancel @ run.last, axis=1) / or_one(size))

    @compiled
    def run(self, theta: Columns, start: States) -> Run:
        """With no regard for `cancel`."""

        def step(x: Array, section: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
            U, resolvent, scale, gain, theta = section
            H = scale @ theta + gain @ x
            outputs, x = through_section(self.model, U, resolvent, x, H)
            return x, (H, outputs)

        fixed = (self.sections.matrices, self.resolvents, self.feedback.scale, self.feedback.gain)
        last, (H, outputs) = jax.lax.scan(step, start, (*fixed, self._spread(theta)))
        outputs = jnp.vstack([jax.lax.collapse(outputs, 0, 2), self.tail @ last])
        return Run(
            self._gather(H), outputs, last, last[:0] if self.cancel is None else self.cancel @ last
        )

    def moved_to(self, model: StateSpace, sections: Sections, cancel: Array | None) -> "Basis":
        """This basis again, with the derivative that these carry, and with the sweep held.

        θ then still reaches every response, though no longer in orthonormal steps.
        """
        moving = (model.A, sections.matrices)
        resolvents = with_derivative(
            self.resolvents, _linearized_resolvents, moving, self.resolvents
        )
        tail = moving_gramian_factor(self.tail, model.A, model.C)
        return Basis(
            model, sections, resolvents, tail, self.ridge, self.feedback, cancel, self.repair
        )

    def coordinates(self, H: Columns, start: States) -> Columns:
        """The θ from which `run` gives H."""

        def step(x: Array, section: tuple[Array, ...]) -> tuple[Array, Array]:
            U, resolvent, unscale, gain, H = section
            return through_section(self.model, U, resolvent, x, H)[1], unscale @ (H - gain @ x)

        fixed = (self.sections.matrices, self.resolvents, self.feedback.unscale, self.feedback.gain)
        return self._gather(jax.lax.scan(step, start, (*fixed, self._spread(H)))[1])

    def _spread(self, rows: Columns) -> Float[Array, "sections moves columns"]:
        count, p, columns = len(self.resolvents), self.model.B.shape[1], rows.shape[1]
        slots = self.sections.slots
        if len(slots) < 2 * count:
            empty = jnp.zeros((2 * count, p, columns))
            rows = empty.at[np.array(slots)].set(rows.reshape(-1, p, columns))
        return rows.reshape(count, 2 * p, columns)

    def _gather(self, blocks: Float[Array, "sections moves columns"]) -> Columns:
        count, p, columns = len(self.resolvents), self.model.B.shape[1], blocks.shape[2]
        blocks = self.sections.filled(blocks.reshape(2 * count, p, columns), axis=0)
        return blocks.reshape(self.size, columns)


def build_basis(model: StateSpace, sections: Sections, cancel: Array | None) -> Basis:
    """`model` is stable, and maps the output of Q to the error."""
    A, p = model.A, model.B.shape[1]
    squared, tail = A @ A, gramian_factor(A, model.C)
    ridge = ridge_weights(model, tail)
    weighted = _with_ridge(model, ridge)

    def step(factor: Array, U: Array) -> tuple[Array, tuple[Array, Feedback]]:
        resolvent = resolvent_of(A, squared, U)
        R = triangular_factor(section_costs(weighted, factor, U, resolvent), 2 * p)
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


def _linearized_resolvents(moving: tuple[Array, Array], resolvents: Array) -> Array:
    A, matrices = moving
    return -resolvents @ jax.vmap(determinant, (None, None, 0))(A, A @ A, matrices) @ resolvents


def _with_ridge(model: StateSpace, ridge: Array) -> StateSpace:
    """The model with that cost on each input, and with no more outputs than it needs."""
    p = len(ridge)
    outputs = jnp.vstack([jnp.hstack([model.D, model.C]), pad(jnp.diag(ridge), 0, model.order)])
    if len(outputs) > p + model.order:
        outputs = triangular_factor(outputs, p)
    return system_of(model.A, model.B, outputs[:, p:], outputs[:, :p])


def _repair(basis: Basis, cancel: Array) -> Array:
    start = jnp.zeros(cancel.T.shape)
    origin = jnp.zeros((basis.size, len(cancel)))
    _, pull_back = jax.vjp(lambda theta: basis.run(theta, start).last, origin)
    effect = pull_back(cancel.T)[0]
    scale = or_one(safe_norm(effect, axis=0))[None, :]
    return lapack.pseudoinverse(effect / scale, rounding() / 6).T / scale
