"""A plant and a controller, run together."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.safe import all_finite
from .._tracing.failures import guarded
from .._tracing.programs import compiled
from .algebra import pad
from .arguments import as_matrix
from .connect import closed_by
from .plant import Plant
from .sampling import in_samples
from .statespace import StateSpace, outputs_of


class Trajectory(NamedTuple):
    x: Float[Array, "steps n"]
    u: Float[Array, "steps p"]
    z: Float[Array, "steps m"]


def simulate(plant: Plant, controller: StateSpace, w: Any, x0: Any) -> Trajectory:
    n, q = len(plant.A), plant.Bw.shape[1]
    w = as_matrix(w, "w", None, q, "a row per sample and a column per disturbance")
    x0 = as_matrix(0 if x0 is None else x0, "x0", n, 1, "an entry per state of the plant")
    return guarded(_simulate, all_finite, in_samples(plant), in_samples(controller), w, x0)


@compiled
def _simulate(plant: Plant, controller: StateSpace, w: Array, x0: Array) -> Trajectory:
    watched = Plant(plant.A, plant.B, plant.Bw, Cy=plant.Cy, Dyw=plant.Dyw, Dyu=plant.Dyu)
    outputs = outputs_of(closed_by(watched, controller), pad(x0, controller.order), w)
    x, u = jnp.split(outputs, [len(plant.A)], axis=1)
    return Trajectory(x, u, x @ plant.C.T + u @ plant.D.T + w @ plant.Dzw.T)
