"""Dead time at the inputs of a sampled system, as states that hold the past inputs.

A delay of d − f samples, for a whole d and 0 < f < 1, lets the newer of two held inputs act for the
last part f of each sample (Åström and Wittenmark):

    x⁺ = Ax + (B − Bf)·u[k − d] + Bf·u[k − d + 1]        Bf is the B of a hold that lasts f samples
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Int

from .._linalg.flows import held
from .._linalg.tolerances import half_precision, integrator_scatter
from .._tracing.known import is_concrete
from .._tracing.programs import compiled
from .arguments import as_numbers, on_device, on_host
from .realization import Matrices, equilibrating_scale, matrices_of
from .statespace import StateSpace, in_samples, pad, system_of, with_sample_time

# A quotient of two times, even in float32, misses a whole number by less than this share.
_WHOLE = 1e-6

Delays = Float[np.ndarray, " inputs"]


def as_delays(delay: Any, inputs: int, most: int) -> Delays:
    """In samples, for each input. Together they may take `most` states."""
    if not is_concrete(delay):
        raise TypeError("delay is traced. Pass a Python number: it sets the number of states.")
    if as_numbers(delay, "delay").shape not in ((), (inputs,)):
        raise ValueError(
            f"delay has shape {np.shape(delay)}. Pass one number, or one for each input of G "
            f"({inputs})."
        )
    delays = nearly_whole_rounded(np.broadcast_to(np.real(delay), inputs).astype(float))
    if (delays < 0).any() or np.ceil(delays).sum() > most:
        raise ValueError(
            f"delay is {delay}. Pass the dead time in samples, as in dead_time / dt: from 0 to "
            f"{most} in all."
        )
    return delays


def nearly_whole_rounded(delays: Delays) -> Delays:
    return np.where(np.isclose(delays, delays.round(), _WHOLE, 0), delays.round(), delays)


def with_delays(
    system: StateSpace,
    delays: Delays,
    flow: StateSpace | None = None,
    advance: Int[np.ndarray, " outputs"] | None = None,
) -> StateSpace:
    """The system's states, and then each input's past values, the latest first.

    A fraction of a sample needs the continuous `flow` of which `system` is the hold. If none is
    given, it is recovered. An output's feedthrough comes `advance` samples less late.
    """
    if not delays.any():
        return system
    shares, Bf = np.ceil(delays) - delays, np.zeros(system.B.shape)
    if shares.any() and system.order:
        flow = _before_hold(system) if flow is None else flow
        for share in np.unique(shares[shares > 0]):
            brief = on_host(held(flow.A, flow.B, np.float64(share * system.dt))[1])
            Bf = Bf + brief * (shares == share)[None, :]
    lags = tuple(np.ceil(delays).astype(int).tolist())
    advance = np.zeros(len(system.C), int) if advance is None else advance
    delayed = _delayed(in_samples(system), lags, on_device(Bf), on_device(advance))
    return with_sample_time(delayed, system.dt)


@compiled
def _delayed(
    system: StateSpace, whole: tuple[int, ...], Bf: Float[Array, "n p"], advance: Array
) -> StateSpace:
    (n, p), lags, size = system.B.shape, np.array(whole), system.order + sum(whole)
    latest, present = n + np.cumsum(lags) - lags, size + np.arange(p)

    def columns(ago: Array | np.ndarray) -> Array:
        """Where each input's value of so many samples ago is, among the states and the inputs."""
        return jnp.where(ago > 0, latest[None, :] + ago - 1, present[None, :])

    def spread(on_states: Array, on_inputs: Array, ago: Array | np.ndarray) -> Array:
        rows = np.arange(len(on_states))[:, None]
        return pad(on_states, columns=size + p - n).at[rows, columns(ago)].add(on_inputs)

    step = spread(system.A, system.B - Bf, lags[None, :])
    step = step.at[:, columns(lags[None, :] - 1)[0]].add(Bf)
    sources = np.arange(size) - 1
    sources[latest[lags > 0]] = present[lags > 0]
    step = pad(step, size - n).at[np.arange(n, size), sources[n:]].set(1)
    outputs = spread(system.C, system.D, lags[None, :] - advance[:, None])
    return system_of(step[:, :size], step[:, size:], outputs[:, :size], outputs[:, size:])


def _before_hold(system: StateSpace) -> StateSpace:
    """The continuous system with this hold, and no mode past the Nyquist frequency."""
    remedy = "Pass the continuous G with dt, or a delay of whole samples."
    if not is_concrete(system):
        raise TypeError(f"delay has a fraction of a sample, but G is discrete and traced. {remedy}")
    (A, B, C, D), (n, p) = matrices_of(system), system.B.shape
    scale = equilibrating_scale(Matrices(A, B, C, D))[:, None]
    A, B = A / scale * scale.T, B / scale
    poles = np.linalg.eigvals(A)
    # Near zero, rounding hides how fast a mode is. A negative pole has no real logarithm.
    lost = (np.abs(poles) < half_precision()) | (np.abs(np.angle(-poles)) < integrator_scatter())
    if lost.any():
        raise ValueError(
            f"delay has a fraction of a sample, but G has a pole at z = {poles[lost][0].real:.3g}, "
            f"so its samples do not tell what happens between them. {remedy}"
        )
    sizes = np.where(B.any(axis=0), np.linalg.norm(B, axis=0), 1)
    step = np.block([[A, B / sizes], [np.eye(p, n + p, n)]])
    rates = scale * np.real(np.asarray(scipy.linalg.logm(step)))[:n] / system.dt
    return StateSpace(rates[:, :n] / scale.T, rates[:, n:] * sizes, C, D, dt=0)
