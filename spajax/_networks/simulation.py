"""A network and its controller, run together."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._tracing.programs import compiled
from .layout import Indices
from .responses import Responses, State


class NetworkTrajectory(NamedTuple):
    x: Float[Array, "steps n"]
    u: Float[Array, "steps p"]


@compiled
def simulate(
    entries: tuple[Array, Array],
    places: tuple[Int[Indices, " entries"], Int[Indices, " entries"]],
    responses: Responses,
    w: Float[Array, "steps n"],
    x0: Float[Array, " n"],
) -> NetworkTrajectory:
    """`entries` are those of A and of B, and `places` their rows and columns in [A B]."""
    values, (rows, columns) = jnp.concatenate(entries), places

    def step(now: tuple[Array, State], w: Array) -> tuple[tuple[Array, State], NetworkTrajectory]:
        x, state = now
        state, u = responses.step(state, x)
        return (w.at[rows].add(values * jnp.append(x, u)[columns]), state), NetworkTrajectory(x, u)

    return jax.lax.scan(step, (x0, responses.at_rest()), w)[1]
