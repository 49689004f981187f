"""The generalized plant of a mixed-sensitivity problem, whose closed loop from r is

    (W1·S, W2·KS, W3·T)        S = (I + GK)⁻¹        T = I − S

An error at the input adds an entry of w to u, from the entry Wi·u of z. So does one at the output.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._tracing.programs import compiled
from .blocks import Block
from .delays import as_delays, with_delays
from .improper import is_improper, with_weighted_output
from .loop_arguments import (
    as_filter,
    as_process,
    is_diagonal,
    side_by_side,
    weight_after,
    weight_before,
)
from .statespace import StateSpace, in_samples, pad, series, static_gain, system_of

# No design takes more states.
_MAX_DELAY = 2_000


class LoopWeights(NamedTuple):
    on_error: StateSpace
    on_input: StateSpace
    on_output: StateSpace
    on_disturbance: StateSpace
    input_error: StateSpace | None = None
    output_error: StateSpace | None = None


def weighted_plant(
    G: Any, W1: Any, W2: Any, W3: Any, Wd: Any, errors: tuple[Any, Any], delay: Any, dt: Any
) -> tuple[list[Array], float, tuple[Block, ...]]:
    """The matrices in the order of `plant_of`, the sample time, and the blocks of the `errors`."""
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
        if errors[1] is not None:
            raise ValueError(
                "W3 is improper, so output_error would reach z with unbounded gain. Give W3 enough "
                "fast poles to make it proper."
            )
        process = process._replace(G=with_weighted_output(process.G, W3, "W3"))
        on_output = static_gain(np.eye(len(process.G.C) - outputs))
    else:
        on_output = weight_after(W3, "W3", outputs, "output", dt)
    Wi, at_input = _error(errors[0], "input", inputs, dt)
    Wo, at_output = _error(errors[1], "output", outputs, dt)
    weights = LoopWeights(
        weight_after(W1, "W1", outputs, "output", dt),
        weight_after(W2, "W2", inputs, "input", dt),
        on_output,
        weight_before(Wd, "Wd", inputs, dt),
        Wi,
        Wo,
    )
    delayed = with_delays(process.in_loop(), delays, process.flow)
    return interconnect(delayed, weights), dt, at_input + at_output


def _error(
    W: Any, end: str, channels: int, dt: float
) -> tuple[StateSpace | None, tuple[Block, ...]]:
    """The weight of the error at this end of G, and its blocks."""
    if W is None:
        return None, ()
    weight = weight_after(W, f"{end}_error", channels, end, dt)
    if not is_diagonal(W):
        return weight, (Block((channels, len(weight.D))),)
    shapes = [as_filter(entry, f"{end}_error", dt).D.shape for entry in W]
    # A single entry serves every channel.
    shapes *= channels if shapes == [(1, 1)] else 1
    return weight, tuple(Block(shape[::-1]) for shape in shapes)


def interconnect(G: StateSpace, weights: LoopWeights) -> list[Array]:
    """The matrices of the plant. `on_error` takes G's first outputs, and `on_output` its last."""
    if not G.order and (G.dt or not any(weight and weight.order for weight in weights)):
        # A plant needs a state, and this one has no effect.
        idle = np.full((1, 1), 0.0 if G.dt else -1.0)
        G = system_of(idle, np.zeros((1, G.D.shape[1])), np.zeros((len(G.D), 1)), G.D)
    return _interconnect(in_samples(G), weights)


@compiled
def _interconnect(G: StateSpace, weights: LoopWeights) -> list[Array]:
    """The states are those of G, Wd, Wi, Wo, W1, W2 and W3, in turn."""
    G, (m, p) = _disturbed(G, weights.on_disturbance), (weights.on_error.D.shape[1], G.D.shape[1])
    Wi, Wo = weights.input_error, weights.output_error
    sizes = (G.order, p if Wi else 0, m if Wo else 0, m, G.D.shape[1] - p, p)
    # Each signal is a row over all of these.
    x, at_input, at_output, r, d, u = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    n, q, driving = G.order, sum(sizes[1:-1]), np.vstack([d, u + at_input if Wi else u])
    nominal = G.C @ x + G.D @ driving
    y = nominal + at_output if Wo else nominal
    e, weighed = r - y[:m], y[len(y) - weights.on_output.D.shape[1] :]
    pairs = [(Wi, u), (Wo, nominal), *zip(weights, (e, u, weighed), strict=False)]
    filters, signals = zip(*(pair for pair in pairs if pair[0] is not None), strict=True)
    signals = jnp.vstack([*signals, e])
    unweighted = system_of(G.A, G.B @ driving[:, n:], signals[:, :n], signals[:, n:])
    whole = series(unweighted, side_by_side([*filters, static_gain(jnp.eye(m))]))
    A, B, C, D = whole.A, whole.B, whole.C, whole.D
    cost, sensors = (C[:-m], D[:-m, q:], D[:-m, :q]), (C[-m:], D[-m:, :q], D[-m:, q:])
    return [A, B[:, q:], B[:, :q], *cost, *sensors]


def _disturbed(G: StateSpace, Wd: StateSpace) -> StateSpace:
    """G·(Wd·d + u), from (d, u)."""
    A = jnp.block([[G.A, G.B @ Wd.C], [jnp.zeros((Wd.order, G.order)), Wd.A]])
    B = jnp.hstack([jnp.vstack([G.B @ Wd.D, Wd.B]), pad(G.B, Wd.order)])
    return system_of(A, B, jnp.hstack([G.C, G.D @ Wd.C]), jnp.hstack([G.D @ Wd.D, G.D]))
