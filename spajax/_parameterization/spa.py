"""The simple pole approximation as an Equinox module, with the trainable leaf θ.

    H = H₀ + N·θ        ‖weight·(T − target)‖₂² = J₀² + ‖θ‖²

N is the nullspace basis. Every θ meets the SLS constraint and the interpolation constraints, and
θ = 0 is the H2 optimum for these poles.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg.safe import safe_norm
from .._linalg.tolerances import accumulated_rounding
from .._poles.sections import Sections
from .._systems.statespace import pad, with_fields
from .affine import AffineSystem, affine_error, error_of
from .basis import Basis, Columns, Recursion, build_basis
from .interpolation import Interpolation, Projection, projection_for, stacked
from .state_feedback import StateFeedback
from .youla import Coefficients, Youla

Coordinates = Float[Array, "coordinates white"]


class Measured(NamedTuple):
    coefficients: Coefficients
    h2_norm: Float[Array, ""]
    # The largest share that is left of a mode which Q should cancel.
    uncancelled: Float[Array, ""]
    # θ for each innovation, with the correction that cancels those modes.
    corrected: Columns


class BasisMatrices(NamedTuple):
    """H₀ and N written out, which spares an iterative solver the recursion."""

    origin: Recursion
    steps: Recursion

    def at(self, columns: Columns) -> Recursion:
        return Recursion(*(own + step @ columns for own, step in zip(*self, strict=True)))


class SPA(eqx.Module):
    theta: Coordinates
    youla: Youla
    sections: Sections
    basis: Basis
    # The state of the basis's model after each unit innovation.
    start: Float[Array, "n innovations"]
    matrices: BasisMatrices | None = None
    projection: Projection | None = None

    def at(self, theta: Coordinates) -> "SPA":
        return with_fields(self, theta=theta)

    def coefficients(self) -> Coefficients:
        """Unlike the H2 norm that is `measured`, they have derivatives of every order."""
        return self.unstack(self._recursion().coefficients)

    def measured(self) -> Measured:
        return self._measured(self._recursion())

    def error(self) -> AffineSystem:
        return affine_error(self.youla, self.sections)

    def added_h2(self) -> Float[Array, ""]:
        """What θ adds to the squared H2 norm: ‖θ‖², less any part of θ that has no effect."""
        assert self.matrices is not None
        steps, theta = self.matrices.steps, self.theta
        change = theta if self.projection is None else self.projection.on_nullspace(theta)
        outputs = jnp.vstack([steps.outputs, self.basis.tail @ steps.last])
        return jnp.sum((outputs @ (change @ self.youla.whiten) @ self.youla.colour) ** 2)

    def linearized(
        self,
        youla: Youla,
        sections: Sections,
        constraints: tuple[Interpolation, ...],
        known: Measured | None = None,
    ) -> tuple["SPA", Measured]:
        """This response again, with the derivative that the same arguments now carry.

        It keeps to the constraints to first order, by whatever change is cheapest to compute. So
        its cost has the derivative of the optimum, if it is one (the envelope theorem). What is
        `known` of it need not be `measured` again.
        """
        moved = with_fields(self, youla=youla, sections=sections)
        if isinstance(youla, StateFeedback):
            model, start = youla.h2_model()
            basis = self.basis.linearized(model, sections, youla.modes_to_cancel(model.order))
            moved = with_fields(moved, basis=basis, start=start)
            corrected = self._recursion().theta if known is None else known.corrected
            result = basis.respond_nearby(corrected, start, self.basis)
        else:
            # Behind an observer, every H gives a response.
            result = self._recursion()
        if self.projection is not None and self.matrices is not None:
            residuals = tuple(own.residual(youla, sections) for own in constraints)
            miss = self.projection.inverse @ stacked(residuals, self.unstack(result.coefficients))
            correction = -miss.reshape(self.theta.shape) @ self.youla.whiten
            result = BasisMatrices(result, self.matrices.steps).at(correction)
        return moved, moved._measured(result)

    def rounding(self) -> Float[Array, ""]:
        """An error in a norm that rounding alone explains, as when the optimum is zero."""
        terms = jnp.abs(self.basis.tail) @ jnp.abs(self.start @ self.youla.colour)
        return accumulated_rounding() * safe_norm(terms)

    def ridge_norm(self, H: Coefficients) -> Float[Array, ""]:
        """The norm of the output that the ridge adds to the error."""
        return safe_norm(self.basis.ridge[None, :, None] * (H @ self.youla.colour))

    def coordinates(self, H: Coefficients) -> Coordinates:
        """The change in θ that leads to these coefficients."""
        change = (H - self.coefficients()).reshape(self.basis.size, H.shape[2])
        return self.basis.coordinates(change, jnp.zeros_like(self.start)) @ self.youla.colour

    def unstack(self, H: Float[Array, "coordinates innovations"]) -> Coefficients:
        return H.reshape(self.basis.sections.count, self.youla.plant.B.shape[1], H.shape[1])

    def _columns(self) -> Columns:
        theta = self.theta if self.projection is None else self.projection.on_solutions(self.theta)
        return theta @ self.youla.whiten

    def _recursion(self) -> Recursion:
        if self.matrices is None:
            return self.basis.respond(self._columns(), self.start)
        return self.matrices.at(self._columns())

    def _measured(self, result: Recursion) -> Measured:
        H, miss = self.unstack(result.coefficients), self.basis.uncancelled(self.start, result)
        if not isinstance(self.youla, StateFeedback):
            norm = self.youla.h2_of(error_of(self.youla, self.sections, H))
            return Measured(H, norm, miss, result.theta)
        # What Bw does not show of w stays in the error, orthogonal to the rest.
        error, Bw = self.youla.h2_error(), self.youla.colour
        last = jnp.stack([result.last @ Bw, error.Bw - self.start @ Bw])
        outputs = jnp.vstack([result.outputs @ Bw, *(self.basis.moving_tail() @ last), error.Dzw])
        return Measured(H, safe_norm(outputs), miss, result.theta)


def build_spa(
    youla: Youla, sections: Sections, constraints: tuple[Interpolation, ...], *, explicit: bool
) -> SPA:
    """At θ = 0. An `explicit` one has its basis as matrices."""
    model, start = youla.h2_model()
    basis = build_basis(model, youla.basis_sections(sections), youla.modes_to_cancel(model.order))
    spa = SPA(jnp.zeros((basis.size, len(youla.whiten))), youla, sections, basis, start)
    if not (explicit or constraints):
        return spa
    size, own = basis.size, start.shape[1]
    both = basis.respond(jnp.eye(size, own + size, own), pad(start, 0, size))
    halves = (Recursion(*(part[:, half] for part in both)) for half in np.s_[:own, own:])
    free = with_fields(spa, matrices=BasisMatrices(*halves))
    if not constraints:
        return free
    residuals = tuple(own.residual(youla, sections) for own in constraints)
    projection = projection_for(residuals, lambda theta: free.at(theta).coefficients(), spa.theta)
    return with_fields(free, projection=projection)
