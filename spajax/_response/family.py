"""The affine family of closed loops that a set of poles spans, in coordinates θ.

Every θ meets the SLS constraint and the equality specifications, and θ = 0 is the H2 optimum.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.modes import independent_rows
from .._linalg.safe import safe_norm
from .._linalg.stein import solve_stein
from .._linalg.tolerances import accumulated_rounding
from .._poles.sections import Sections
from .._systems.connect import control_path, pad, series
from .._systems.norms import h2_of
from .._systems.sampling import with_fields
from .._systems.statespace import StateSpace, static_gain, system_of
from .basis import Basis, Columns, Run, build_basis
from .loop import Coefficients, Loop
from .pins import Channels, Equations, Pin, equations_of, path_of, stacked_errors
from .samples import Path, error_of

Coordinates = Float[Array, "coordinates white"]


class Member(NamedTuple):
    coefficients: Coefficients
    h2_norm: Float[Array, ""]
    uncancelled: Float[Array, ""]


class Span(NamedTuple):
    """A family spelled out, so that a member takes two products: origin + steps·θ·whiten."""

    origin: Run
    steps: Run

    def at(self, columns: Columns) -> Run:
        return Run(*(own + step @ columns for own, step in zip(*self, strict=True)))


class Family(eqx.Module):
    loop: Loop
    sections: Sections
    basis: Basis
    # The model's state after a unit innovation, column by column.
    start: Float[Array, "n innovations"]
    span: Span | None = None
    equations: Equations | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.basis.size, len(self.loop.whiten)

    def path(self, chosen: Channels | None = None) -> Path:
        return path_of(self.loop, self.sections, chosen)

    def pinned(self, theta: Coordinates) -> Coordinates:
        """The nearest θ that meets the pins."""
        if self.equations is None:
            return theta
        _, _, inverse, goal = self.equations
        return self.tangential(theta) + (inverse @ goal).reshape(theta.shape)

    def tangential(self, change: Coordinates) -> Coordinates:
        """The part of a change in θ that keeps the pins."""
        if self.equations is None:
            return change
        _, rows, inverse, _ = self.equations
        return change - (inverse @ (rows @ change.ravel())).reshape(change.shape)

    def member(self, theta: Coordinates | None = None) -> Member:
        """By default, the H2 optimum."""
        return self._measured(self._run(self._columns(theta)))

    def coefficients(self, theta: Coordinates | None = None) -> Coefficients:
        """Those of the `member`. Unlike its norm, they have derivatives of every order."""
        return self.unstack(self._run(self._columns(theta)).coefficients)

    def moved_to(
        self, loop: Loop, sections: Sections, pins: tuple[Pin, ...], theta: Coordinates | None
    ) -> tuple["Family", Member]:
        """This family and its member again, with the derivative that the arguments carry.

        The member stays in the family to first order, by whatever path is cheapest. So its cost
        has the derivative of the optimum, if it is one, and that needs no derivative of the sweep.
        """
        moved = with_fields(self, loop=loop, sections=sections)
        columns = self._columns(theta)
        if loop.observer is None:
            model, start = _state_model(loop)
            cancel = _cancel(loop, model)
            moved = with_fields(
                moved, basis=self.basis.moved_to(model, sections, cancel), start=start
            )
        # Behind an observer, every H is a member.
        run = (
            moved.basis.respond(columns, moved.start)
            if loop.observer is None
            else self._run(columns)
        )
        if self.equations is not None and self.span is not None:
            samples = tuple(pin.errors(loop, sections) for pin in pins)
            miss = self.equations.inverse @ stacked_errors(samples, self.unstack(run.coefficients))
            run = Span(run, self.span.steps).at(-miss.reshape(self.shape) @ self.loop.whiten)
        return moved, moved._measured(run)

    def _columns(self, theta: Coordinates | None) -> Columns:
        return self.pinned(jnp.zeros(self.shape) if theta is None else theta) @ self.loop.whiten

    def _run(self, columns: Columns) -> Run:
        return (
            self.basis.respond(columns, self.start) if self.span is None else self.span.at(columns)
        )

    def _measured(self, run: Run) -> Member:
        H, miss = self.unstack(run.coefficients), self.basis.uncancelled(self.start, run)
        if self.loop.observer is not None:
            return Member(H, h2_of(error_of(self.loop, self.sections, H)), miss)
        # What Bw does not show of w stays in the error, orthogonal to the rest.
        error, Bw = self.loop.error(), self.loop.colour
        decays = self.basis.moving_tail() @ jnp.stack([run.last @ Bw, error.Bw - self.start @ Bw])
        return Member(H, safe_norm(jnp.vstack([run.outputs @ Bw, *decays, error.Dzw])), miss)

    def rounding(self) -> Float[Array, ""]:
        """An error in a norm that rounding alone explains, as when the optimum is zero."""
        terms = jnp.abs(self.basis.tail) @ jnp.abs(self.start @ self.loop.colour)
        return accumulated_rounding() * safe_norm(terms)

    def ridge_norm(self, H: Coefficients) -> Float[Array, ""]:
        """What the sweep charges for H beside the H2 norm, as one more output would."""
        return safe_norm(self.basis.ridge[None, :, None] * (H @ self.loop.colour))

    def coordinates(self, H: Coefficients) -> Coordinates:
        """The θ of the member with these coefficients."""
        change = (H - self.coefficients()).reshape(self.basis.size, H.shape[2])
        return self.basis.coordinates(change, jnp.zeros_like(self.start)) @ self.loop.colour

    def unstack(self, H: Float[Array, "coordinates innovations"]) -> Coefficients:
        return H.reshape(self.basis.sections.count, self.loop.plant.B.shape[1], H.shape[1])


def build_family(
    loop: Loop, sections: Sections, pins: tuple[Pin, ...], *, spelled_out: bool = False
) -> Family:
    model, start = _state_model(loop) if loop.observer is None else _innovation_model(loop)
    basis = build_basis(model, loop.basis_sections(sections), _cancel(loop, model))
    family = Family(loop, sections, basis, start)
    if not (spelled_out or pins):
        return family
    size, own = basis.size, start.shape[1]
    both = basis.respond(jnp.eye(size, own + size, own), pad(start, 0, size))
    span = Span(Run(*(part[:, :own] for part in both)), Run(*(part[:, own:] for part in both)))

    def coefficients(theta: Coordinates) -> Coefficients:
        return family.unstack(span.at(theta @ loop.whiten).coefficients)

    samples = tuple(pin.errors(loop, sections) for pin in pins)
    equations = equations_of(samples, coefficients, family.shape) if pins else None
    return Family(loop, sections, basis, start, span, equations)


def _cancel(loop: Loop, model: StateSpace) -> Array | None:
    if loop.unstable is None:
        return None
    return pad(independent_rows(loop.unstable), 0, model.order - len(loop.plant.A))


def _state_model(loop: Loop) -> tuple[StateSpace, Array]:
    error, n = loop.error(), len(loop.plant.A)
    return control_path(error), jnp.vstack([jnp.eye(n), error.Bw[n:] @ loop.whiten])


def _innovation_model(loop: Loop) -> tuple[StateSpace, Array]:
    """The part of the error that the innovations explain, one sample late.

    The whitened innovation is a state of its own, which turns output into state feedback.
    """
    error, innovation = loop.error(), loop.innovation()
    path, r = control_path(error), len(loop.whiten)
    if not loop.needs_white_innovation:
        path = series(series(innovation, static_gain(loop.whiten)), path)
        drive, direct = jnp.pad(error.Bw, ((innovation.order, 0), (0, 0))), error.Dzw
    else:
        C, D = loop.whiten @ innovation.C, loop.whiten @ innovation.D
        cross = solve_stein(error.A, innovation.A.T, error.Bw @ innovation.B.T) @ C.T
        drive, direct = error.A @ cross + error.Bw @ D.T, error.C @ cross + error.Dzw @ D.T
    A, C = pad(jnp.hstack([path.A, drive]), r), jnp.hstack([path.C, direct])
    start = jnp.pad(loop.whiten, ((path.order, 0), (0, 0)))
    return system_of(A, pad(path.B, r), C, path.D), start
