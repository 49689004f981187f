"""Equality specifications, which become linear equations in θ."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._linalg import lapack
from .._linalg.safe import safe_norm
from .._linalg.tolerances import resolution
from .._poles.sections import Sections
from .._systems.connect import channels
from .._systems.plant import plant_of
from .._systems.sampling import with_fields
from .loop import Coefficients, Loop
from .samples import Path, Samples


class Channels(NamedTuple):
    outputs: tuple[int, ...]
    inputs: tuple[int, ...]
    # Whether `inputs` are disturbances added to u, rather than entries of w.
    at_actuators: bool = False


def path_of(loop: Loop, sections: Sections, chosen: Channels | None = None) -> Path:
    """Chosen channels of the closed loop, or by default the error that the cost measures."""
    if chosen is None:
        return Path(loop, sections, loop.error(), loop.innovation())
    plant = loop.plant
    if chosen.at_actuators:
        A, B, D, Dyu = plant.A, plant.B, plant.D, plant.Dyu
        plant = plant_of(A, B, B, plant.C, D, D, plant.Cy, Dyu, Dyu)
    P, z, w = loop.nominal(plant), np.array(chosen.outputs), np.array(chosen.inputs)
    nominal = plant_of(P.A, P.B, P.Bw[:, w], P.C[z], P.D[z], P.Dzw[z][:, w])
    return Path(loop, sections, nominal, channels(loop.innovation(plant), inputs=w))


class Pin(eqx.Module):
    """The closed loop must equal `value` at z = exp(i·angle)."""

    angle: Float[Array, ""]
    value: Complex[Array, "outputs inputs"]
    channels: Channels = eqx.field(static=True)

    def errors(self, loop: Loop, sections: Sections) -> Samples:
        """The closed loop less `value`."""
        own = path_of(loop, sections, self.channels).sample(self.angle[None])
        return with_fields(own, nominal=own.nominal - self.value[None])


class Equations(NamedTuple):
    """`rows`·θ = `goal` meets the pins, whose errors at H are `samples`.at(H)."""

    samples: tuple[Samples, ...]
    rows: Float[Array, "equations variables"]
    inverse: Float[Array, "variables equations"]
    goal: Float[Array, " equations"]


def stacked_errors(samples: tuple[Samples, ...], H: Coefficients) -> Float[Array, " equations"]:
    stacked = jnp.concatenate([own.at(H).ravel() for own in samples])
    return jnp.concatenate([stacked.real, stacked.imag])


def equations_of(
    samples: tuple[Samples, ...], coefficients: Callable[[Array], Array], shape: tuple[int, int]
) -> Equations:
    """`coefficients` is the affine map from θ, which has this shape, to H."""

    def errors(theta: Array) -> tuple[Array, Array]:
        stacked = stacked_errors(samples, coefficients(theta))
        return stacked, stacked

    rows, missing = jax.jacrev(errors, has_aux=True)(jnp.zeros(shape))
    rows = rows.reshape(len(missing), math.prod(shape))
    # In these coordinates a live equation has a row of about 1 or more, so one that the plant
    # already decides (an integrator's DC gain) shows as rounding and is dropped.
    inverse = lapack.pseudoinverse(rows, resolution() * jnp.maximum(safe_norm(rows), 1))
    return Equations(samples, rows, inverse, -missing)
