"""The nullspace basis of the SLS constraint.

For a column with state x, a section's coefficients G (of Φx) and H (of Q) satisfy

    G = (AG + BH)Fᵀ + x gᵀ,        x' = (AG + BH)hᵀ + d x,

and the later sections meet the same constraint from x'. H is free, and the squared H2 norm is the
sum of ‖CG + DH‖² and the energy of the last state's free decay. A backward sweep
(`sweep.py`) finds the coordinates θ in which that is a constant plus ‖θ‖².
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import lapack
from .._linalg.factors import gramian_factor, moving_gramian_factor
from .._linalg.safe import or_one, safe_max, safe_norm
from .._linalg.tolerances import rounding
from .._poles.sections import Sections
from .._systems.statespace import StateSpace, with_fields
from .._tracing.control import any_member, when, zeros_like
from .._tracing.derivatives import constant, with_derivative
from .._tracing.programs import compiled
from .section import States, through_section
from .sweep import Feedback, moving_resolvents, ridge_weights, sweep

Columns = Float[Array, "coordinates columns"]


class Recursion(NamedTuple):
    """What a pass through all the sections gives."""

    # After its correction.
    theta: Columns
    coefficients: Columns
    # With the last state's free decay, these have the Gram matrix of the response's columns.
    outputs: Float[Array, "outputs columns"]
    last: States
    # The unstable modes in the last state, before θ was corrected.
    missed: Float[Array, "modes columns"]


class Basis(eqx.Module):
    model: StateSpace
    sections: Sections
    resolvents: Float[Array, "sections n n"]
    # The energy of the free decay from x is ‖tail·x‖². It carries no derivative.
    tail: Float[Array, "n n"]
    ridge: Float[Array, " p"]
    feedback: Feedback
    # The last state must lie in the kernel of `cancel`. `correction` maps what is left of that
    # product to the least θ that removes it.
    cancel: Float[Array, "modes n"] | None
    correction: Float[Array, "coordinates modes"] | None

    @property
    def size(self) -> int:
        return self.sections.count * self.model.B.shape[1]

    def respond(self, theta: Columns, start: States) -> Recursion:
        """From the nearest θ that cancels the unstable modes."""
        cancel, correction = self.cancel, self.correction
        if cancel is None or correction is None:
            return self.run(theta, start)

        def correct(state: tuple[Array, Recursion], needed: Array) -> tuple[Any, Array]:
            theta, last = state
            # With nothing to cancel a run repeats the last, so a batch need not tell members apart.
            run = jax.lax.cond(needed, lambda: self.run(theta, start), lambda: last)
            return (theta - correction @ run.missed, run), run.missed

        # The second correction mends rounding.
        needed = np.array([True, False, False]) | any_member(cancel.any())[None]
        nothing = zeros_like(jax.eval_shape(Basis.run, self, theta, start))
        # A gradient would otherwise store all three runs, even those that are skipped.
        (_, run), missed = jax.lax.scan(jax.checkpoint(correct), (theta, nothing), needed)
        return run._replace(missed=missed[0])

    def respond_nearby(self, theta: Columns, start: States, held: "Basis") -> Recursion:
        """`respond` to first order around the `held` basis, for a θ that is corrected already."""
        run = self.run(theta, start)
        if self.cancel is None or held.correction is None:
            return run
        change = with_derivative(zeros_like(run), _corrected, self.cancel @ run.last, held)
        return Recursion(*map(jnp.add, run, change))

    def uncancelled(self, start: States, run: Recursion) -> Float[Array, ""]:
        """The largest share that is left of an unstable mode, whatever its unit."""
        if self.cancel is None:
            return jnp.zeros(())
        size = jnp.maximum(safe_norm(self.cancel @ start, axis=1), safe_norm(run.missed, axis=1))
        return safe_max(safe_norm(self.cancel @ run.last, axis=1) / or_one(size))

    @compiled
    def run(self, theta: Columns, start: States) -> Recursion:
        """With no regard for `cancel`."""
        sections = (*self._each_section(), self._spread(theta))
        last, (H, outputs) = jax.lax.scan(functools.partial(_step, self.model), start, sections)
        missed = last[:0] if self.cancel is None else self.cancel @ last
        return Recursion(theta, self._gather(H), jax.lax.collapse(outputs, 0, 2), last, missed)

    def linearized(self, model: StateSpace, sections: Sections, cancel: Array | None) -> "Basis":
        """This basis again, with the derivative that these carry, and with the sweep held.

        θ then still reaches every response, though no longer in orthonormal steps.
        """
        resolvents = moving_resolvents(self.resolvents, model.A, sections.matrices)
        return with_fields(
            self, model=model, sections=sections, resolvents=resolvents, cancel=cancel
        )

    def moving_tail(self) -> Float[Array, "n n"]:
        return moving_gramian_factor(self.tail, self.model.A, self.model.C)

    def coordinates(self, H: Columns, start: States) -> Columns:
        """The θ from which `run` gives H."""

        def step(x: Array, section: tuple[Array, ...]) -> tuple[Array, Array]:
            U, resolvent, unscale, gain, H = section
            return through_section(self.model, U, resolvent, x, H)[1], unscale @ (H - gain @ x)

        fixed = (self.sections.matrices, self.resolvents, self.feedback.unscale, self.feedback.gain)
        return self._gather(jax.lax.scan(step, start, (*fixed, self._spread(H)))[1])

    def _each_section(self) -> tuple[Array, ...]:
        return self.sections.matrices, self.resolvents, self.feedback.scale, self.feedback.gain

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


def _step(model: StateSpace, x: States, section: tuple[Array, ...]) -> tuple[States, Any]:
    U, resolvent, scale, gain, theta = section
    H = scale @ theta + gain @ x
    outputs, x = through_section(model, U, resolvent, x, H)
    return x, (H, outputs)


def build_basis(model: StateSpace, sections: Sections, cancel: Array | None) -> Basis:
    """`model` is stable, and maps the output of Q to the error."""
    tail = gramian_factor(*constant((model.A, model.C)))
    ridge = ridge_weights(model, tail)
    resolvents, feedback = sweep(model, sections.matrices, tail, ridge)
    basis = Basis(model, sections, resolvents, tail, ridge, feedback, None, None)
    if cancel is None:
        return basis
    correction = jnp.zeros((basis.size, len(cancel)))
    if basis.size:
        correction = when(cancel.any(), lambda: _correction(basis, cancel), correction)
    return Basis(model, sections, resolvents, tail, ridge, feedback, cancel, correction)


def _corrected(missed: Float[Array, "modes columns"], basis: Basis) -> Recursion:
    assert basis.correction is not None
    return basis.run(-basis.correction @ missed, jnp.zeros((basis.model.order, missed.shape[1])))


def _correction(basis: Basis, cancel: Array) -> Array:
    origin = jnp.zeros(cancel.T.shape), jnp.zeros((2 * basis.model.B.shape[1], len(cancel)))

    def backward(costate: States, section: tuple[Array, ...]) -> tuple[Array, Array]:
        _, pull_back = jax.vjp(lambda x, own: _step(basis.model, x, (*section, own))[0], *origin)
        return pull_back(costate)

    effect = basis._gather(jax.lax.scan(backward, cancel.T, basis._each_section(), reverse=True)[1])
    scale = or_one(safe_norm(effect, axis=0))[None, :]
    return lapack.pseudoinverse(effect / scale, rounding() / 6).T / scale
