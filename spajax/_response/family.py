"""The affine family of closed loops that a set of poles spans, in coordinates θ.

Every θ meets the SLS constraint and the equality specifications, and θ = 0 is the H2 optimum.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._linalg import lapack
from .._linalg.modes import independent_rows
from .._linalg.stein import solve_stein
from .._linalg.tracing import epsilon, safe_norm, with_derivative
from .._poles.sections import PoleSet
from .._systems.connect import channels, control_path, pad, series
from .._systems.norms import h2_norm
from .._systems.plant import Plant
from .._systems.statespace import StateSpace, static_gain
from .basis import Basis, build_basis
from .loop import Coefficients, Loop
from .samples import Path, Samples

Coordinates = Float[Array, "coordinates white"]


class Channels(NamedTuple):
    outputs: tuple[int, ...]
    inputs: tuple[int, ...]
    # Whether `inputs` are disturbances added to u, rather than entries of w.
    at_actuators: bool = False


class Pin(eqx.Module):
    """The closed loop must equal `value` at z = exp(i·angle)."""

    angle: Float[Array, ""]
    value: Complex[Array, "outputs inputs"]
    channels: Channels = eqx.field(static=True)


class Equations(NamedTuple):
    """`rows`·θ = `goal` meets the pins, whose errors at H are `samples`.at(H)."""

    samples: tuple[Samples, ...]
    rows: Float[Array, "equations variables"]
    inverse: Float[Array, "variables equations"]
    goal: Float[Array, " equations"]


class Family(eqx.Module):
    loop: Loop
    poles: PoleSet
    basis: Basis
    # The model's state after a unit innovation, column by column.
    start: Float[Array, "n innovations"]
    # M and E such that θ adds M·θ·whiten to H, and ‖E·θ‖² to the squared norm.
    directions: tuple[Float[Array, "coordinates coordinates"], Float[Array, "outputs coordinates"]]
    equations: Equations | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.basis.size, len(self.loop.whiten)

    def path(self, chosen: Channels | None = None) -> Path:
        """Chosen channels of the closed loop, or by default the error that the cost measures."""
        loop = self.loop
        if chosen is None:
            return Path(loop, self.poles, loop.error(), loop.innovation())
        plant = loop.plant
        if chosen.at_actuators:
            A, B, D, Dyu = plant.A, plant.B, plant.D, plant.Dyu
            plant = Plant(A, B, B, plant.C, D, Dzw=D, Cy=plant.Cy, Dyw=Dyu, Dyu=Dyu, dt=plant.dt)
        P, z, w = loop.nominal(plant), np.array(chosen.outputs), np.array(chosen.inputs)
        nominal = Plant(P.A, P.B, P.Bw[:, w], P.C[z], P.D[z], Dzw=P.Dzw[z][:, w], dt=P.dt)
        return Path(loop, self.poles, nominal, channels(loop.innovation(plant), inputs=w))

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

    def member(self, theta: Coordinates) -> "Member":
        H, outputs, miss = self.basis.respond(self.pinned(theta) @ self.loop.whiten, self.start)
        H = self.unstack(H)
        if self.loop.observer is not None:
            return Member(H, h2_norm(self.path().system(H)), miss)
        # What Bw does not show of w stays in the error, orthogonal to the rest.
        error, Bw = self.loop.error(), self.loop.colour
        unseen = self.basis.tail @ (error.Bw - self.start @ Bw)
        return Member(H, safe_norm(jnp.vstack([outputs @ Bw, unseen, error.Dzw])), miss)

    def optimum(self) -> "Member":
        """`member` at θ = 0, where the norm's derivative needs none of the sweep's."""
        origin = jnp.zeros(self.shape)
        best = self.member(origin)
        if self.equations is not None:
            return best

        def norm(family: Family, held: tuple[Array, ...]) -> Array:
            return eqx.tree_at(_sweep, family, held).member(jnp.zeros(family.shape)).h2_norm

        return best._replace(h2_norm=with_derivative(best.h2_norm, norm, self, _sweep(self)))

    def rounding(self) -> Float[Array, ""]:
        """An error in a norm that rounding alone explains, as when the optimum is zero."""
        terms = jnp.abs(self.basis.tail) @ jnp.abs(self.start @ self.loop.colour)
        return epsilon() ** 0.7 * safe_norm(terms)

    def ridge_norm(self, H: Coefficients) -> Float[Array, ""]:
        """What the sweep charges for H beside the H2 norm, as one more output would."""
        return safe_norm(self.basis.ridge[None, :, None] * (H @ self.loop.colour))

    def coordinates(self, H: Coefficients) -> Coordinates:
        """The θ of the member with these coefficients."""
        change = (H - self.optimum().coefficients).reshape(self.basis.size, H.shape[2])
        return self.basis.coordinates(change, jnp.zeros_like(self.start)) @ self.loop.colour

    def unstack(self, H: Float[Array, "coordinates innovations"]) -> Coefficients:
        return H.reshape(len(self.basis.sections.slots), self.loop.plant.B.shape[1], H.shape[1])


class Member(NamedTuple):
    coefficients: Coefficients
    h2_norm: Float[Array, ""]
    uncancelled: Float[Array, ""]


def _sweep(family: Family) -> tuple[Array, ...]:
    repair = family.basis.repair
    return (*family.basis.feedback, *(() if repair is None else (repair,)))


def build_family(loop: Loop, poles: PoleSet, pins: tuple[Pin, ...]) -> Family:
    model, start = _state_model(loop) if loop.observer is None else _innovation_model(loop)
    cancel = None
    if loop.unstable is not None:
        cancel = pad(independent_rows(loop.unstable), 0, model.order - len(loop.unstable))
    basis = build_basis(model, loop.sections(poles), cancel)
    # A compiled program drops these unless it uses them.
    moves, effects, _ = basis.respond(jnp.eye(basis.size), jnp.zeros((len(start), basis.size)))
    family = Family(loop, poles, basis, start, (moves, effects))
    return dataclasses.replace(family, equations=_equations(family, pins)) if pins else family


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
        path = series(series(innovation, static_gain(loop.whiten, path.dt)), path)
        drive, direct = jnp.pad(error.Bw, ((innovation.order, 0), (0, 0))), error.Dzw
    else:
        C, D = loop.whiten @ innovation.C, loop.whiten @ innovation.D
        cross = solve_stein(error.A, innovation.A.T, error.Bw @ innovation.B.T) @ C.T
        drive, direct = error.A @ cross + error.Bw @ D.T, error.C @ cross + error.Dzw @ D.T
    A, C = pad(jnp.hstack([path.A, drive]), r), jnp.hstack([path.C, direct])
    start = jnp.pad(loop.whiten, ((path.order, 0), (0, 0)))
    return StateSpace(A, pad(path.B, r), C, path.D, path.dt), start


def _equations(family: Family, pins: tuple[Pin, ...]) -> Equations:
    def sample(pin: Pin) -> Samples:
        own = family.path(pin.channels).sample(pin.angle[None])
        return dataclasses.replace(own, nominal=own.nominal - pin.value[None])

    samples, origin, whiten = tuple(map(sample, pins)), jnp.zeros(family.shape), family.loop.whiten
    best = family.basis.respond(origin @ whiten, family.start)[0]

    def errors(theta: Array) -> tuple[Array, Array]:
        H = family.unstack(best + family.directions[0] @ theta @ whiten)
        stacked = jnp.concatenate([own.at(H).ravel() for own in samples])
        parts = jnp.concatenate([stacked.real, stacked.imag])
        return parts, parts

    rows, missing = jax.jacrev(errors, has_aux=True)(origin)
    rows = rows.reshape(len(missing), origin.size)
    # In these coordinates a live equation has a row of about 1 or more, so one that the plant
    # already decides (an integrator's DC gain) shows as rounding and is dropped.
    inverse = lapack.pseudoinverse(rows, epsilon() ** 0.6 * jnp.maximum(safe_norm(rows), 1))
    return Equations(samples, rows, inverse, -missing)
