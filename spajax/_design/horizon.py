"""How many samples the time-domain specifications take."""

import math

import numpy as np
from jaxtyping import Array

from .._linalg.tolerances import epsilon
from .._problem.problem import Request
from .._response.loop import Loop
from .._tracing.known import at_once, is_concrete
from .._tracing.programs import compiled

MAX_HORIZON = 16_384
# A mode has vanished after this many time constants.
_TIME_CONSTANTS = 20
# The fewest samples where the poles are known, and where they are not.
_LEAST, _LEAST_BLIND = 64, 512


def choose_horizon(request: Request, loop: Loop, poles: Array) -> int:
    """Enough samples for the slowest known mode to vanish, so bounding the tail is free."""
    stated = max((spec._horizon(request.dt) for spec in request.goal.specs), default=0)
    if stated == 0:
        return 0
    if request.horizon is not None:
        return max(request.horizon, stated)
    radii = [np.abs(np.asarray(poles))] if is_concrete(poles) else []
    if is_concrete(loop):
        with at_once():
            matrices = _state_matrices(loop)
        radii += [np.abs(np.linalg.eigvals(np.nan_to_num(A))) for A in matrices if A.size]
    slowest = np.clip(np.max(np.nan_to_num(np.concatenate([[0.5], *radii]))), 0, 1 - epsilon())
    needed = min(_TIME_CONSTANTS / -math.log(slowest) + 2 * len(poles), MAX_HORIZON)
    known = request.problem.learning is None and is_concrete((loop, poles))
    return shared_length(max(needed, _LEAST if known else _LEAST_BLIND, stated + 1))


def shared_length(samples: float) -> int:
    """Powers of two let problems that differ only in their values share a compiled program."""
    return 2 ** math.ceil(math.log2(samples))


@compiled
def _state_matrices(loop: Loop) -> tuple[Array, Array]:
    return loop.nominal().A, loop.innovation().A
