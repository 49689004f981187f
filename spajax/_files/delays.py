"""The delays that a file states for a plant's inputs."""

import numpy as np

from .._design.limits import MAX_SIGNALS
from .._systems.delays import nearly_whole_rounded, with_delays
from .._systems.realization import matrices_of
from .._systems.statespace import StateSpace
from .dynamics import Dynamics, Model
from .equations import refuse_delays
from .fields import Fields
from .names import DELAYS
from .options import SAMPLE
from .outputs import Output


def take_delays(fields: Fields, model: Model) -> np.ndarray:
    """Of each input, in samples. As in MATLAB, only a continuous model's are stated in time."""
    refuse_delays(
        fields,
        DELAYS[1:],
        "Only InputDelay is read: give it as that if it can be moved there, or make it states, "
        "as absorbDelay(c2d(sys, Ts)) does in MATLAB.",
    )
    n, p = model.discrete.B.shape
    if (given := fields.take("InputDelay")) is None or not given.dense().any():
        return np.zeros(p)
    if given.shape not in ((), (p,)) or (given.dense() < 0).any():
        raise ValueError(
            f"{given.label} must be one delay for all inputs, or one for each of {p}, and none "
            "may be negative."
        )
    delays = np.broadcast_to(given.dense(), p) / (1 if model.flow is None else model.dt)
    delays = nearly_whole_rounded(delays)
    if model.flow is None and (delays % 1).any():
        raise ValueError(
            f"{given.label} counts samples in a discrete plant, so it must be whole. Divide it by "
            f"the sample time, or give the continuous plant with {SAMPLE}."
        )
    if (added := np.ceil(delays).sum()) > MAX_SIGNALS - n:
        raise ValueError(
            f"{given.label} adds {added:,.0f} states, past the limit of {MAX_SIGNALS:,} in all. "
            "Use a longer sample time."
        )
    samples = ", ".join(f"{delay:g}" for delay in delays)
    fields.assumed.append(
        f"{given.label} is {samples} in samples, so {added:.0f} states follow the file's: each "
        "input's past values, the latest first"
    )
    return delays


def delayed(
    model: Model, z: Output, y: Output | None, delays: np.ndarray
) -> tuple[Dynamics, Output, Output | None]:
    """The plant whose every use of u, in the outputs too, comes that many samples late."""
    if not delays.any():
        return model.discrete, z, y
    (A, B, Bw), lags = model.discrete, np.ceil(delays).astype(int)
    C, D, Dw = (np.vstack(parts) for parts in zip(*([z] if y is None else [z, y]), strict=True))
    # Advancing a row of z that holds only inputs changes no norm, and keeps the problem regular.
    only_inputs = ~(C.any(axis=1) | Dw.any(axis=1)) & (np.arange(len(C)) < len(z.C))
    advance = only_inputs * np.where(D != 0, lags, lags.max()).min(axis=1)
    flow = model.flow and StateSpace(model.flow.A, model.flow.B, C, D, dt=0)
    A, B, C, D = matrices_of(with_delays(StateSpace(A, B, C, D, model.dt), delays, flow, advance))
    m, Bw = len(z.C), np.pad(Bw, ((0, lags.sum()), (0, 0)))
    return Dynamics(A, B, Bw), Output(C[:m], D[:m], z.Dw), y and Output(C[m:], D[m:], y.Dw)
