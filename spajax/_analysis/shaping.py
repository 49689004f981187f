"""The loop that a controller W1·K·W2 closes around G, and its level: the H∞ norm of

    [I; K]·(I + Gs·K)⁻¹·[I  Gs]        Gs = W2·G·W1

The level is no norm of the design's own plant, since it would take the weights' inverses. So it is
kept beside the cost, which is the same norm for G and the whole controller.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._design.figures import Shaping
from .._design.result import Design
from .._status import Status, first_failure
from .._systems.connect import closed_by
from .._systems.discretize import by_tustin
from .._systems.mixed_sensitivity import LoopWeights, interconnect
from .._systems.norms import hinf_norm
from .._systems.plant import Plant, plant_of
from .._systems.statespace import (
    StateSpace,
    in_samples,
    series,
    static_gain,
    system_of,
    with_fields,
    with_sample_time,
)
from .._tracing.programs import compiled


def four_block_plant(G: StateSpace) -> Plant:
    """From (r, d) to (r − y, u), for y = G·(u + d)."""
    on_error, on_input = (static_gain(np.eye(size)) for size in G.D.shape)
    weights = LoopWeights(on_error, on_input, static_gain(np.eye(0, len(G.D))), on_input)
    return with_sample_time(plant_of(*interconnect(G, weights)), G.dt)


@compiled
def shaped_plant(plant: Plant, W1: StateSpace, W2: StateSpace) -> Plant:
    """The `four_block_plant` of W2·G·W1, from that of G."""
    assert plant.Cy is not None and plant.Dyu is not None
    G = system_of(plant.A, plant.B, -plant.Cy, -plant.Dyu)
    return four_block_plant(series(series(W1, G), W2))


@compiled
def whole_controller(shaping: Shaping) -> StateSpace:
    return series(series(shaping.W2, shaping.K), shaping.W1)


def sampled_shaping(shaping: Shaping, dt: float) -> Shaping:
    """Tustin's rule for each factor is that for the whole controller."""
    systems = {name: getattr(shaping, name) for name in ("W1", "K", "W2")}
    return shaping._replace(
        **{name: in_samples(by_tustin(own, name, dt)) for name, own in systems.items()}
    )


def with_level(design: Design, shaping: Shaping) -> Design:
    """`design` measures the `whole_controller`. It fails if the shaped loop is not stable too."""
    loop = closed_by(shaped_plant(in_samples(design.plant), shaping.W1, shaping.W2), shaping.K)
    level = hinf_norm(with_sample_time(loop, design._dt))
    figures = _figures(design.cost, design.status, shaping._replace(level=level))
    return with_fields(design, **figures)


@compiled
def _figures(cost: Array, status: Array, shaping: Shaping) -> dict[str, object]:
    fails = ~jnp.isfinite(shaping.level)
    status = first_failure((status != Status.SUCCESS, status), (fails, Status.UNSTABLE_GAIN))
    return {"cost": jnp.where(fails, jnp.inf, cost), "status": status, "_shaping": shaping}
