"""Delays at a plant's inputs, as states that hold the past inputs."""

import numpy as np

from .._design.limits import MAX_SIGNALS
from .dynamics import Dynamics, Model
from .equations import refuse_delays
from .fields import Fields
from .names import DELAYS
from .options import SAMPLE
from .outputs import Output
from .variables import SAME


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
    delays = np.where(np.isclose(delays, delays.round(), SAME, 0), delays.round(), delays)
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
    A, B, Bw = model.discrete
    (n, p), lags = B.shape, np.ceil(delays).astype(int)
    size, starts = n + lags.sum(), n + np.cumsum(lags) - lags

    def column(j: int, lag: int) -> int:
        """Where input j's value of `lag` samples ago is, among the states and then the inputs."""
        return starts[j] + lag - 1 if lag else size + j

    def spread(C: np.ndarray, D: np.ndarray, advance: np.ndarray | int = 0) -> np.ndarray:
        both, advance = np.pad(C, ((0, 0), (0, size + p - n))), np.broadcast_to(advance, len(C))
        for i, j in np.argwhere(D):
            both[i, column(j, int(lags[j] - advance[i]))] = D[i, j]
        return both

    def output(given: Output, advance: np.ndarray | int = 0) -> Output:
        both = spread(given.C, given.D, advance)
        return Output(both[:, :size], both[:, size:], given.Dw)

    step = np.pad(spread(A, B), ((0, size - n), (0, 0)))
    for j in range(p):
        for lag in range(lags[j]):
            step[column(j, lag + 1), column(j, lag)] = 1
        if delays[j] < lags[j]:
            # The newer of two inputs acts for the last part of each sample.
            assert model.flow is not None
            newer = model.flow.held((lags[j] - delays[j]) * model.dt).B[:, j]
            step[:n, column(j, lags[j] - 1)] += newer
            step[:n, column(j, lags[j])] -= newer
    # Advancing a row of z that holds only inputs changes no norm, and keeps the problem regular.
    only_inputs = ~(z.C.any(axis=1) | z.Dw.any(axis=1))
    advance = only_inputs * np.where(z.D != 0, lags, lags.max()).min(axis=1)
    dynamics = Dynamics(step[:, :size], step[:, size:], np.pad(Bw, ((0, size - n), (0, 0))))
    return dynamics, output(z, advance), y and output(y)
