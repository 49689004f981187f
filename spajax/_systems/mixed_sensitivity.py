"""The generalized plant of a mixed-sensitivity problem, whose closed loop from r is

(W1·S, W2·KS, W3·T)        S = (I + GK)⁻¹        T = I − S
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._tracing.programs import compiled
from .delays import as_delays, with_delays
from .improper import is_improper, with_weighted_output
from .loop_arguments import as_process, side_by_side, weight_after, weight_before
from .statespace import StateSpace, in_samples, pad, series, static_gain, system_of

# No design takes more states.
_MAX_DELAY = 2_000


class LoopWeights(NamedTuple):
    on_error: StateSpace
    on_input: StateSpace
    on_output: StateSpace
    on_disturbance: StateSpace


def weighted_plant(
    G: Any, W1: Any, W2: Any, W3: Any, Wd: Any, delay: Any, dt: Any
) -> tuple[list[Array], float]:
    """The matrices in the order of `plant_of`, and the sample time."""
    if W1 is None and W2 is None and W3 is None:
        raise ValueError("W1, W2 and W3 are all None, which leaves no cost. Pass at least one.")
    process = as_process(G, dt)
    (outputs, inputs), dt = process.G.D.shape, process.dt
    delays = as_delays(delay, inputs, _MAX_DELAY)
    if delays.any() and not dt:
        raise ValueError(
            f"delay is {delay}, but it counts samples, and the loop is continuous. Pass dt to "
            "sample the loop, or multiply G by an approximation such as control.pade."
        )
    if is_improper(W3):
        process = process._replace(G=with_weighted_output(process.G, W3, "W3"))
        on_output = static_gain(np.eye(len(process.G.C) - outputs))
    else:
        on_output = weight_after(W3, "W3", outputs, "output", dt)
    weights = LoopWeights(
        weight_after(W1, "W1", outputs, "output", dt),
        weight_after(W2, "W2", inputs, "input", dt),
        on_output,
        weight_before(Wd, "Wd", inputs, dt),
    )
    return interconnect(with_delays(process.in_loop(), delays, process.flow), weights), dt


def interconnect(G: StateSpace, weights: LoopWeights) -> list[Array]:
    """The matrices of the plant. `on_error` takes G's first outputs, and `on_output` its last."""
    if not G.order and (G.dt or not any(weight.order for weight in weights)):
        # A plant needs a state, and this one has no effect.
        idle = np.full((1, 1), 0.0 if G.dt else -1.0)
        G = system_of(idle, np.zeros((1, G.D.shape[1])), np.zeros((len(G.D), 1)), G.D)
    return _interconnect(in_samples(G), weights)


@compiled
def _interconnect(G: StateSpace, weights: LoopWeights) -> list[Array]:
    """The states are those of G, Wd, W1, W2 and W3, in turn."""
    G, (m, p) = _disturbed(G, weights.on_disturbance), (weights.on_error.D.shape[1], G.D.shape[1])
    n, q = G.order, m + G.D.shape[1] - p
    # Rows over (x, r, d, u).
    y = jnp.hstack([G.C, jnp.zeros((len(G.C), m)), G.D])
    e, u = jnp.eye(m, n + q + p, n) - y[:m], jnp.eye(p, n + q + p, n + q)
    signals = jnp.vstack([e, u, y[len(y) - weights.on_output.D.shape[1] :], e])
    unweighted = system_of(G.A, jnp.pad(G.B, ((0, 0), (m, 0))), signals[:, :n], signals[:, n:])
    whole = series(unweighted, side_by_side([*weights[:3], static_gain(jnp.eye(m))]))
    A, B, C, D = whole.A, whole.B, whole.C, whole.D
    cost, sensors = (C[:-m], D[:-m, q:], D[:-m, :q]), (C[-m:], D[-m:, :q], D[-m:, q:])
    return [A, B[:, q:], B[:, :q], *cost, *sensors]


def _disturbed(G: StateSpace, Wd: StateSpace) -> StateSpace:
    """G·(Wd·d + u), from (d, u)."""
    A = jnp.block([[G.A, G.B @ Wd.C], [jnp.zeros((Wd.order, G.order)), Wd.A]])
    B = jnp.hstack([jnp.vstack([G.B @ Wd.D, Wd.B]), pad(G.B, Wd.order)])
    return system_of(A, B, jnp.hstack([G.C, G.D @ Wd.C]), jnp.hstack([G.D @ Wd.D, G.D]))
