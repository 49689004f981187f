"""A model's sample time, and whether a model that states none is continuous."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from .._systems.arguments import as_typed
from .fields import Fields
from .names import TIMES, Claim, Variable
from .variables import SAME

# A sampled mode in the left half plane turns by a quarter or more at each step. If it also grows by
# half, the sampling is of no use for control. In continuous time it is any fast, stable mode.
_GROWTH = 1.5
# Rounding moves an undamped mode off the imaginary axis.
_OFF_AXIS = 1e-6
# Eigenvalues take seconds at this size.
_MAX_FACTORIZED = 2_000


def take_sample_time(fields: Fields, sample: float | None = None) -> float | None:
    """It is 0 for a continuous model, and None if none is stated."""
    stated = fields.rivals(*TIMES)
    if not stated or (sample is not None and stated[0].claim == Claim.AMONG_OTHERS):
        return None
    fields.use(*stated)
    times = [time for variable in stated for time in _times_in(variable)]
    dt = min(times, key=lambda time: len(repr(time)))
    if not all(math.isclose(time, dt, rel_tol=SAME) for time in times):
        labels = " and ".join(variable.label for variable in stated)
        raise ValueError(f"{labels}: there are several sample times. Keep one.")
    if dt < 0 and dt != -1:
        raise ValueError(f"{stated[0].label} is {dt:g}. Give a sample time, or 0 if continuous.")
    # MATLAB writes −1 for a discrete system with no sample time.
    return 1.0 if dt == -1 else dt


def _times_in(variable: Variable) -> list[float]:
    times = np.unique(variable.dense())
    dtype = getattr(variable.value, "dtype", times.dtype)
    return [as_typed(time) for time in times.astype(dtype if dtype.kind == "f" else float)]


def sign_of_continuous_time(A: Any) -> str | None:
    """Why A is plainly not a discrete model's, if so."""
    if A.shape[0] > _MAX_FACTORIZED:
        # Some eigenvalue is at least as far left as their mean.
        mean = A.diagonal().mean()
        found = f"eigenvalues with a mean of {mean:.3g}" if mean <= -_GROWTH else None
    else:
        modes = np.linalg.eigvals(A.toarray() if scipy.sparse.issparse(A) else A)
        modes = modes[(abs(modes) >= _GROWTH) & (np.real(modes) <= _OFF_AXIS * abs(modes))]
        fastest = np.real_if_close(max(modes, key=abs, default=0))
        found = f"an eigenvalue at {fastest:.3g}" if len(modes) else None
    return found and f"A looks continuous, with {found}"


def assume_discrete(fields: Fields, remedy: str) -> None:
    """For a model that states no sample time. `remedy` says what to do if it is continuous."""
    fields.assumed.append(
        f"no dt or Ts, so the model is taken as discrete with dt = 1. Is it continuous? {remedy}"
    )
