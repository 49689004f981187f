"""Channels of the closed loop as affine functions of the coefficients H.

    T(H) = T₁₁ + T₁₂·(Σ φₖ·Hₖ)·T₂₁

`AffineSystem` gives that in state space, and `FrequencySamples` at points of the unit circle.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._linalg import lapack
from .._linalg.lapack import product
from .._poles.sections import Sections
from .._systems.connect import closed_by, control_path, disturbance_path, shape_error, subplant
from .._systems.plant import Plant, plant_of
from .._systems.statespace import StateSpace, channels, response_at, series, system_of, with_fields
from .._tracing.programs import compiled
from .output_feedback import OutputFeedback
from .youla import Coefficients, Youla


class Channels(NamedTuple):
    outputs: tuple[int, ...]
    inputs: tuple[int, ...]
    # Whether `inputs` are disturbances added to u, rather than entries of w.
    at_actuators: bool = False


class AffineSystem(eqx.Module):
    youla: Youla
    sections: Sections
    # T₁₁ and T₁₂, and T₂₁.
    nominal: Plant
    innovation: StateSpace

    def system(self, H: Coefficients) -> StateSpace:
        """In block-triangular form, with the states of `nominal` first."""
        if not len(H):
            return disturbance_path(self.nominal)
        drive = series(self.innovation, self.youla.parameter(self.sections, H))
        nominal, path = self.nominal, control_path(self.nominal)
        top, bottom = [path.A, path.B @ drive.C], [jnp.zeros((drive.order, path.order)), drive.A]
        B = jnp.vstack([nominal.Bw + path.B @ drive.D, drive.B])
        C = jnp.hstack([path.C, path.D @ drive.C])
        return system_of(jnp.block([top, bottom]), B, C, nominal.Dzw + path.D @ drive.D)

    def shaped(self, target: StateSpace | None, weight: StateSpace | None) -> "AffineSystem":
        """weight·(T − target)."""
        return with_fields(self, nominal=shape_error(self.nominal, target, weight))

    def modes(self) -> Complex[Array, " modes"]:
        """The poles that it has for any H."""
        parts = [lapack.eigvals(self.nominal.A), self.sections.poles]
        # Under a gain on the estimate, `nominal` has the observer's modes already.
        is_apart = isinstance(self.youla, OutputFeedback) and self.youla.gain is None
        if is_apart and self.youla.function_count(self.sections.count):
            parts.append(lapack.eigvals(self.innovation.A))
        return jnp.concatenate(parts)

    @compiled
    def sample(self, angles: Float[Array, " count"]) -> "FrequencySamples":
        nominal, q = self.nominal, self.nominal.Bw.shape[1]
        B, D = jnp.hstack([nominal.Bw, nominal.B]), jnp.hstack([nominal.Dzw, nominal.D])
        both = response_at(system_of(nominal.A, B, nominal.C, D), angles)
        functions = self.youla.functions_at(self.sections, angles)
        static = self.innovation.order == 0
        right = self.innovation.D if static else response_at(self.innovation, angles)
        active = jnp.ones(len(angles), bool)
        return FrequencySamples(angles, both[:, :, :q], both[:, :, q:], functions, right, active)


class FrequencySamples(eqx.Module):
    """T₁₁, T₁₂, the φₖ and T₂₁ at z = exp(i·angles). A static T₂₁ is stored once."""

    angles: Float[Array, " count"]
    nominal: Complex[Array, "count m q"]
    left: Complex[Array, "count m p"]
    functions: Complex[Array, "count functions"]
    right: Float[Array, "innovations q"] | Complex[Array, "count innovations q"]
    # The frequencies that an active-set method takes into account.
    active: Bool[Array, " count"]

    def rearranged(self, arrange: Callable[..., Array], *others: "FrequencySamples") -> Self:
        """Applies `arrange` to each array over frequencies, with its like from `others`."""

        def arranged(own: Array, *rest: Array) -> Array:
            return own if own is self.right and own.ndim == 2 else arrange(own, *rest)

        return jax.tree.map(arranged, self, *others)

    def at(self, H: Coefficients) -> Complex[Array, "count m q"]:
        if not len(H):
            return self.nominal
        static = self.right.ndim == 2
        H = jnp.tensordot(H, self.right, 1) if static else H
        parts = jnp.tensordot(jnp.stack([self.functions.real, self.functions.imag]), H, 1)
        Q = jax.lax.complex(parts[0], parts[1])
        return self.nominal + product(self.left, Q if static else product(Q, self.right))


def affine_loop(youla: Youla, sections: Sections, plant: Plant | None = None) -> AffineSystem:
    """From w to z, which are those of `plant` if that is given."""
    return AffineSystem(youla, sections, youla.nominal(plant), youla.innovation(plant))


def affine_error(youla: Youla, sections: Sections) -> AffineSystem:
    return affine_loop(youla, sections).shaped(youla.target, youla.weight)


def affine_channels(youla: Youla, sections: Sections, chosen: Channels) -> AffineSystem:
    plant = youla.plant
    if chosen.at_actuators:
        A, B, D, Dyu = plant.A, plant.B, plant.D, plant.Dyu
        plant = plant_of(A, B, B, plant.C, D, D, plant.Cy, Dyu, Dyu)
    nominal, w = subplant(youla.nominal(plant), *chosen[:2]), np.array(chosen.inputs)
    return AffineSystem(youla, sections, nominal, channels(youla.innovation(plant), inputs=w))


@compiled
def closed_loop_of(youla: Youla, sections: Sections, H: Coefficients) -> StateSpace:
    return affine_loop(youla, sections).system(H)


@compiled
def loop_closed_by(youla: Youla, sections: Sections, H: Coefficients) -> StateSpace:
    """The same, from the controller's rounded matrices."""
    return closed_by(youla.plant, youla.controller(sections, H))


@compiled
def error_of(youla: Youla, sections: Sections, H: Coefficients) -> StateSpace:
    return affine_error(youla, sections).system(H)


@compiled
def loop_of(youla: Youla, sections: Sections, H: Coefficients, plant: Plant) -> StateSpace:
    """From the w to the z of a plant with the same dynamics and sensors."""
    return affine_loop(youla, sections, plant).system(H)
