"""Checks the loop that the controller's rounded matrices really close.

In exact arithmetic it is stable and has the computed norm; large gains can spoil both.
"""

import numpy as np

from .._linalg.tolerances import agreement, epsilon, rough_agreement
from .._poles.sections import Sections
from .._response.nominal import Opened
from .._response.systems import controller_of
from .._solvers.solution import Solution
from .._systems.connect import closed_by
from .._systems.fragility import h2_under_rounding, rounding_effect, rounding_of_zero
from .._tracing.control import Flag, Number, numbers, staged, when

_MAX_CHECKED_ORDER = 1_000


@staged
def is_sound(
    wanted: Flag, opened: Opened, sections: Sections, claimed: Solution, *, peaks: bool
) -> Flag:
    """True unless the check is `wanted`, and fails. `peaks` is for a design that reports gains."""
    loop, H = opened.loop, claimed.coefficients
    order = len(loop.plant.A) + H.shape[0] * H.shape[1]
    if loop.plant.Cy is None:
        # This estimate is very pessimistic, and a large loop is slow to check.
        allowed = 1 if order > _MAX_CHECKED_ORDER else agreement() / 100
        wanted &= ~(_risk(claimed, opened.memory) < allowed)
    if H.shape[0] * H.shape[1] > 4 * _MAX_CHECKED_ORDER:
        return ~wanted

    def agrees() -> Flag:
        plant, controller = loop.measured_error(), controller_of(loop, sections, H)
        exact, rounded = h2_under_rounding(plant, controller)
        norm, noise = claimed.h2_norm, claimed.rounding + rounding_of_zero(plant)
        # Running a controller rounds it at every step, so it must not hang on its last digit.
        robust = abs(rounded - norm) <= rough_agreement() * norm + noise
        if peaks:
            # The H2 norm does not see a narrow peak.
            effect = rounding_effect(closed_by(plant, controller), norm + noise / agreement())
            robust &= effect <= rough_agreement()
        return robust & (abs(exact - norm) <= agreement() * norm + noise)

    return when(wanted, agrees, np.True_, usual=loop.plant.Cy is not None)


def _risk(claimed: Solution, memory: Number) -> Number:
    """Rounding in the controller's update acts as a disturbance, which slow modes accumulate."""
    gain, time_constant = claimed.strain
    # A mode has decayed past rounding after about 64 time constants.
    return epsilon() * (1 + gain) ** 2 * numbers().maximum(memory / 64, time_constant)
