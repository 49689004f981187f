"""The classical measures of a single loop."""

import numpy as np

from .._design.result import Robustness
from .._systems.arguments import on_device
from .._systems.norms import frequency_grid
from .._systems.realization import matrices_of
from .._systems.statespace import StateSpace
from .._tracing.programs import compiled

# Steps this fine in the closed loop's own phase leave errors of about 1e-6.
_GRID = 8000


def robustness_of(closed_loop: StateSpace) -> Robustness:
    """The first output of `closed_loop` is T = L / (1 + L), which is stable where L may not be."""
    A, B, C, D = matrices_of(closed_loop)
    angles = np.asarray(compiled(frequency_grid)(on_device(np.linalg.eigvals(A) + 0j), _GRID))
    shifted = np.exp(1j * angles)[:, None, None] * np.eye(len(A)) - A
    T = (C[:1] @ np.linalg.solve(shifted, B[None]) + D[:1]).ravel()

    def where_zero(values: np.ndarray) -> np.ndarray:
        k = np.flatnonzero(values[:-1] * values[1:] < 0)
        return T[k] + (T[k + 1] - T[k]) * values[k] / (values[k] - values[k + 1])

    # A gain of 1 − 1/T makes the loop marginal wherever T is real; |L| = 1 where Re T = ½.
    real = np.concatenate([where_zero(T.imag), T[[0, -1]]]).real
    gains = 1 - 1 / real[(real < -1e-7) | (real > 1 + 1e-7)]
    crossings = where_zero(T.real - 0.5)
    phases = 180 - np.abs(np.degrees(np.angle(crossings / (1 - crossings))))
    gain = min(gains, key=lambda factor: abs(np.log(factor)), default=np.inf)
    figures = np.abs(1 - T).max(), gain, phases.min(initial=np.inf)
    return Robustness(*(on_device(np.float64(figure)) for figure in figures))
