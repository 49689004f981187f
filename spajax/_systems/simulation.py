"""A plant and a controller, run together."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .arguments import as_matrix
from .connect import close_loop, pad
from .plant import Plant
from .statespace import StateSpace


class Trajectory(NamedTuple):
    x: Float[Array, "steps n"]
    u: Float[Array, "steps p"]
    z: Float[Array, "steps m"]


def simulate(plant: Plant, controller: StateSpace, w: Any, x0: Any) -> Trajectory:
    n, q = len(plant.A), plant.Bw.shape[1]
    w = as_matrix(w, "w", None, q, "a row per sample and a column per disturbance")
    x0 = as_matrix(0 if x0 is None else x0, "x0", n, 1, "an entry per state of the plant")
    sensors = {"Cy": plant.Cy, "Dyw": plant.Dyw, "Dyu": plant.Dyu}
    loop = close_loop(Plant(plant.A, plant.B, plant.Bw, **sensors, dt=plant.dt), controller)
    x, u = jnp.split(loop.simulate(w, pad(x0, controller.order)), [n], axis=1)
    return Trajectory(x, u, x @ plant.C.T + u @ plant.D.T + w @ plant.Dzw.T)
