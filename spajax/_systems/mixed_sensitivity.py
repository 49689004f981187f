"""The generalized plant of a mixed-sensitivity problem, whose closed loop is

(W1·S, W2·KS, W3·T)        S = (I + GK)⁻¹        T = I − S
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from .._tracing.programs import compiled
from .._warnings import warn
from .arguments import as_array, as_matrix, as_sample_time
from .convert import as_continuous, as_system, is_system, lacks_sample_time
from .discretize import by_tustin
from .statespace import StateSpace, by_hold, in_samples, replicate, series, static_gain, system_of


def weighted_plant(G: Any, W1: Any, W2: Any, W3: Any, dt: Any) -> tuple[list[Array], float]:
    """The matrices in the order of `plant_of`, and the sample time."""
    if W1 is None and W2 is None and W3 is None:
        raise ValueError("W1, W2 and W3 are all None, which leaves no cost. Pass at least one.")
    G = _as_process(G, None if dt is None else as_sample_time(dt))
    outputs, inputs = G.D.shape
    weights = (
        _as_weight(W1, "W1", outputs, "output", G.dt),
        _as_weight(W2, "W2", inputs, "input", G.dt),
        _as_weight(W3, "W3", outputs, "output", G.dt),
    )
    if not G.order:
        # A plant needs a state, and this one has no effect.
        G = StateSpace(0, np.zeros((1, inputs)), np.zeros((outputs, 1)), G.D, G.dt)
    return _interconnect(in_samples(G), weights), G.dt


def _is_continuous(system: Any, name: str) -> bool:
    if isinstance(system, tuple):
        return True
    if is_system(system) and system.dt is None and lacks_sample_time(system):
        if len(system.poles()):
            warn(
                f"{name} has dt=None, and is taken as discrete. If it is continuous, set its dt "
                "to 0."
            )
        return False
    return is_system(system) and not system.dt


def _as_process(G: Any, dt: float | None) -> StateSpace:
    if not _is_continuous(G, "G"):
        return as_system(G, "G", dt)
    if dt is None:
        raise ValueError("G is continuous. Pass dt, the sample time of the controller.")
    return by_hold(as_continuous(G, "G"), dt)


def _as_weight(W: Any, name: str, channels: int, signal: str, dt: float) -> StateSpace:
    """In samples, with an input for each channel. None has no outputs."""
    if W is None:
        return static_gain(np.zeros((0, channels)))
    if isinstance(W, list) and any(is_system(entry) for entry in W):
        weight = _side_by_side([_sampled(entry, name, dt) for entry in W])
    else:
        weight = _sampled(W, name, dt)
    if weight.D.shape == (1, 1) and channels > 1:
        return compiled(replicate)(weight, channels)
    if weight.D.shape[1] != channels:
        raise ValueError(
            f"{name} has {weight.D.shape[1]} inputs. It needs one for each {signal} of G "
            f"({channels}), or a single input and output to weigh them all."
        )
    return weight


def _sampled(W: Any, name: str, dt: float) -> StateSpace:
    if _is_continuous(W, name):
        return in_samples(by_tustin(as_continuous(W, name), name, dt))
    if is_system(W):
        return in_samples(as_system(W, name, dt))
    gains = as_array(W, name)
    gains = jnp.diag(gains) if gains.ndim == 1 else gains
    return static_gain(as_matrix(gains, name, None, None, "two axes"))


def _side_by_side(systems: list[StateSpace]) -> StateSpace:
    parts = zip(*((own.A, own.B, own.C, own.D) for own in systems), strict=True)
    return system_of(*(block_diag(*matrices) for matrices in parts))


@compiled
def _interconnect(G: StateSpace, weights: tuple[StateSpace, ...]) -> list[Array]:
    """The states are those of G, W1, W2 and W3, in turn."""
    (m, p), n = G.D.shape, G.order
    # Rows over (x, r, u).
    y = jnp.hstack([G.C, jnp.zeros((m, m)), G.D])
    e, u = jnp.eye(m, n + m + p, n) - y, jnp.eye(p, n + m + p, n + m)
    signals = jnp.vstack([e, u, y, e])
    unweighted = system_of(G.A, jnp.pad(G.B, ((0, 0), (m, 0))), signals[:, :n], signals[:, n:])
    whole = series(unweighted, _side_by_side([*weights, static_gain(jnp.eye(m))]))
    A, B, C, D = whole.A, whole.B, whole.C, whole.D
    cost, sensors = (C[:-m], D[:-m, m:], D[:-m, :m]), (C[-m:], D[-m:, :m], D[-m:, m:])
    return [A, B[:, m:], B[:, :m], *cost, *sensors]
