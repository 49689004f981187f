"""The process and the weights of a loop, from whatever form and time domain they are given in."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from .._tracing.programs import compiled
from .._warnings import warn
from .arguments import as_array, as_matrix, as_time_base
from .convert import as_continuous, as_system, is_system, lacks_sample_time
from .discretize import by_tustin
from .statespace import (
    StateSpace,
    by_hold,
    in_samples,
    replicate,
    static_gain,
    system_of,
    with_sample_time,
)


class Process(NamedTuple):
    # In the time domain that it was given in.
    G: StateSpace
    # The loop's, which is zero in continuous time.
    dt: float

    @property
    def flow(self) -> StateSpace | None:
        """G, if it is continuous."""
        return None if self.G.dt else self.G

    def in_loop(self) -> StateSpace:
        return by_hold(self.G, self.dt) if self.dt and not self.G.dt else self.G


def as_process(G: Any, dt: Any) -> Process:
    """With `dt=None`, the loop has the time domain of G."""
    dt = None if dt is None else as_time_base(dt)
    if is_continuous(G, "G", dt):
        return Process(with_sample_time(as_continuous(G, "G"), 0.0), dt or 0.0)
    if dt == 0 and is_system(G):
        raise ValueError(
            f"G is sampled with dt={G.dt}, but dt is 0, which asks for a continuous loop. Leave dt "
            "out, or pass a continuous G."
        )
    G = as_system(G, "G", dt)
    return Process(G, G.dt)


def is_continuous(system: Any, name: str, dt: float | None) -> bool:
    """One whose time base is open counts as continuous only if the loop's `dt` is zero."""
    if isinstance(system, tuple):
        return True
    if dt != 0 and is_system(system) and system.dt is None and lacks_sample_time(system):
        if len(system.poles()):
            warn(
                f"{name} has dt=None, and is taken as discrete. If it is continuous, set its dt "
                "to 0."
            )
        return False
    return is_system(system) and not system.dt


def is_diagonal_list(W: Any) -> bool:
    return isinstance(W, list) and any(is_system(entry) for entry in W)


def is_diagonal(W: Any) -> bool:
    """Whether it is a list of systems, or a vector."""
    if is_diagonal_list(W):
        return True
    return not (is_system(W) or isinstance(W, tuple)) and as_array(W, "a weight").ndim == 1


def weight_after(W: Any, name: str, channels: int, signal: str, dt: float) -> StateSpace:
    """With an input for each of the `channels` of G's `signal`. None has no outputs."""
    if W is None:
        return static_gain(np.zeros((0, channels)))
    return with_channels(as_filter(W, name, dt), name, "inputs", channels, signal)


def weight_before(W: Any, name: str, channels: int, dt: float) -> StateSpace:
    """With an output for each input of G. None has no inputs."""
    if W is None:
        return static_gain(np.zeros((channels, 0)))
    return with_channels(as_filter(W, name, dt), name, "outputs", channels, "input")


def with_channels(W: StateSpace, name: str, end: str, channels: int, signal: str) -> StateSpace:
    """A weight with one input and output serves every channel."""
    if W.D.shape == (1, 1) and channels > 1:
        return compiled(replicate)(W, channels)
    if (count := W.D.shape[1 if end == "inputs" else 0]) != channels:
        raise ValueError(
            f"{name} has {count} {end}. It needs one for each {signal} of G ({channels}), or a "
            "single input and output to weigh them all."
        )
    return W


def as_filter(W: Any, name: str, dt: float) -> StateSpace:
    """In the time domain of `dt`, though its own `dt` is 1, as everywhere in the core."""
    if is_diagonal_list(W):
        return side_by_side([as_filter(entry, name, dt) for entry in W])
    if is_continuous(W, name, dt):
        flow = as_continuous(W, name)
        return in_samples(by_tustin(flow, name, dt) if dt else flow)
    if is_system(W):
        return in_samples(as_system(W, name, dt))
    gains = as_array(W, name)
    gains = jnp.diag(gains) if gains.ndim == 1 else gains
    return static_gain(as_matrix(gains, name, None, None, "two axes"))


def side_by_side(systems: list[StateSpace]) -> StateSpace:
    parts = zip(*((own.A, own.B, own.C, own.D) for own in systems), strict=True)
    return system_of(*(block_diag(*matrices) for matrices in parts))
