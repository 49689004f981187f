"""Sampling of continuous systems, with a zero-order hold or by Tustin's bilinear rule.

[[Ad, Bd], [0, I]] = exp([[A, B], [0, 0]]·dt)        s = (2/dt)·(z − 1)/(z + 1)
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._linalg.flows import cayley
from .._tracing.control import Number
from .._tracing.known import at_once, is_concrete
from .._tracing.programs import compiled
from .._tracing.settings import entry_point
from .arguments import as_sample_time, as_scalar
from .convert import as_continuous
from .statespace import StateSpace, by_hold, system_of, with_sample_time


@entry_point
def zoh(system: Any, dt: float) -> StateSpace:
    """Samples a continuous system with a zero-order hold. Differentiable in its matrices.

    Args:
        system: A tuple (A, B, C) or (A, B, C, D), or a python-control or scipy.signal object.
        dt: The sample time.

    Returns:
        A `StateSpace` with that sample time.

    Example:
        >>> print(f"{spajax.zoh((-1, 1, 1), 0.1).A[0, 0]:.4f}")
        0.9048
    """
    dt = as_sample_time(dt)
    return by_hold(as_continuous(system, "system"), dt)


@entry_point
def tustin(system: Any, dt: float, prewarp: Any = None) -> StateSpace:
    """Samples a continuous system by s = (2/dt)·(z − 1)/(z + 1). Differentiable in its matrices.

    That keeps stability and the H∞ norm, which suits weights and filters. It squeezes all
    frequencies into those below π/dt.

    Args:
        system: A tuple (A, B, C) or (A, B, C, D), or a python-control or scipy.signal object.
        dt: The sample time.
        prewarp: A frequency, in radians per unit of time, at which the response stays the same.

    Returns:
        A `StateSpace` with that sample time.

    Example:
        >>> lag = spajax.tustin((-1, 1, 1), 0.5, prewarp=1)
        >>> print(f"{lag.frequency_response(1)[0, 0]:.4f}")
        0.5000-0.5000j
    """
    dt = as_sample_time(dt)
    frequency = as_scalar(0 if prewarp is None else prewarp, "prewarp")
    if is_concrete(frequency) and not 0 <= float(frequency) * dt < math.pi:
        raise ValueError(
            f"prewarp is {prewarp}. Pass a frequency from 0 to below the Nyquist frequency "
            f"{math.pi / dt:g}, in radians per unit of time."
        )
    return by_tustin(as_continuous(system, "system"), "system", dt, frequency)


def sampled_filters(
    weight: StateSpace | None, target: StateSpace | None, dt: float
) -> tuple[StateSpace | None, StateSpace | None]:
    """A weight keeps its gains, and a target takes the same held input as the plant."""
    return weight and by_tustin(weight, "weight", dt), target and by_hold(target, dt)


def by_tustin(flow: StateSpace, name: str, dt: float, prewarp: Number | None = None) -> StateSpace:
    prewarp = np.float64(0) if prewarp is None else prewarp
    if not flow.order:
        return with_sample_time(flow, dt)
    if not is_concrete((flow, prewarp)):
        return with_sample_time(_bilinear(flow, np.float64(dt), prewarp), dt)
    with at_once():
        sampled = _bilinear(flow, np.float64(dt), prewarp)
    if not np.isfinite(np.asarray(sampled.A)).all():
        raise ValueError(
            f"{name} has an unstable pole that Tustin's rule sends to infinity. Use a smaller dt."
        )
    return with_sample_time(sampled, dt)


@compiled
def _bilinear(flow: StateSpace, dt: Number, prewarp: Number) -> StateSpace:
    """By s = (z − 1)/(z + 1)/half_step. A traced `prewarp` that is out of range gives NaN."""
    angle = prewarp * dt / 2
    half_step = dt / 2 * jnp.sinc(angle / jnp.pi) / jnp.cos(angle)
    half_step = jnp.where((angle >= 0) & (angle < jnp.pi / 2), half_step, jnp.nan)
    A, inverse = cayley(half_step * flow.A)
    B = half_step * inverse @ flow.B
    return system_of(A, 2 * B, flow.C @ inverse, flow.D + flow.C @ B)
