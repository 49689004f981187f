"""Checks the loop that the controller's rounded matrices really close.

In exact arithmetic it is stable and has the computed norm; large gains can spoil both.
"""

import numpy as np

from .._linalg.tolerances import agreement, epsilon, rough_agreement
from .._poles.sections import Sections
from .._response.loop import Loop
from .._response.nominal import Opened
from .._response.systems import controller_of
from .._solvers.solution import Solution
from .._systems.connect import shape_error
from .._systems.fragility import h2_under_rounding, rounding_of_zero
from .._systems.plant import Plant, plant_of
from .._tracing.control import Flag, Number, numbers, staged, when

_MAX_CHECKED_ORDER = 1_000


@staged
def is_sound(wanted: Flag, opened: Opened, sections: Sections, claimed: Solution) -> Flag:
    """True unless the check is `wanted`, and fails."""
    loop, H = opened.loop, claimed.coefficients
    order = len(loop.plant.A) + H.shape[0] * H.shape[1]
    if loop.plant.Cy is None:
        # This estimate is very pessimistic, and a large loop is slow to check.
        allowed = 1 if order > _MAX_CHECKED_ORDER else agreement() / 100
        wanted &= ~(_risk(claimed, opened.memory) < allowed)
    if H.shape[0] * H.shape[1] > 4 * _MAX_CHECKED_ORDER:
        return ~wanted

    def agrees() -> Flag:
        plant = _measuring(loop)
        exact, rounded = h2_under_rounding(plant, controller_of(loop, sections, H))
        norm, noise = claimed.h2_norm, claimed.rounding + rounding_of_zero(plant)
        # Running a controller rounds it at every step, so it must not hang on its last digit.
        robust = abs(rounded - norm) <= rough_agreement() * norm + noise
        return robust & (abs(exact - norm) <= agreement() * norm + noise)

    return when(wanted, agrees, np.True_, usual=loop.plant.Cy is not None)


def _risk(claimed: Solution, memory: Number) -> Number:
    """Rounding in the controller's update acts as a disturbance, which slow modes accumulate."""
    gain, time_constant = claimed.strain
    # A mode has decayed past rounding after about 64 time constants.
    return epsilon() * (1 + gain) ** 2 * numbers().maximum(memory / 64, time_constant)


def _measuring(loop: Loop) -> Plant:
    """The plant whose output is the error, and which shows the controller only what it may see."""
    shaped, n = shape_error(loop.plant, loop.target, loop.weight), len(loop.plant.A)
    if shaped.Cy is not None or len(shaped.A) == n:
        return shaped
    A, B, Bw, C, D, Dzw = shaped.A, shaped.B, shaped.Bw, shaped.C, shaped.D, shaped.Dzw
    return plant_of(A, B, Bw, C, D, Dzw, np.eye(n, len(A)))
