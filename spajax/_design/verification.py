"""Verifies a solution on the loop that the controller's rounded matrices really close.

In exact arithmetic that loop is stable and has the computed norms. Large gains can spoil both.
"""

import jax
import numpy as np

from .._linalg.tolerances import agreement, epsilon, rough_agreement
from .._parameterization.youla import NominalLoop, controller_of
from .._solvers.objective import ConvexProblem
from .._solvers.solution import Solution
from .._status import Status, first_failure
from .._systems.connect import closed_by
from .._systems.rounding import h2_under_rounding, rounding_effect, rounding_of_zero
from .._tracing.control import Flag, numbers, when
from .._tracing.derivatives import constant

_MAX_CHECKED_ORDER = 1_000
# A mode has decayed past rounding after about so many time constants.
_TIME_CONSTANTS = 64


def verified(solution: Solution, nominal: NominalLoop, problem: ConvexProblem) -> Solution:
    """A failure that leaves no working controller leaves no finite cost either."""
    xp = numbers()
    failure = first_failure(
        (nominal.status != Status.SUCCESS, nominal.status),
        (solution.status == Status.TOO_FEW_POLES, Status.TOO_FEW_POLES),
        (
            (solution.status == Status.INACCURATE) | ~(abs(solution.cost) < np.inf),
            Status.INACCURATE,
        ),
    )
    holds = _holds(failure == Status.SUCCESS, *constant((solution, nominal, problem)))
    failure = first_failure((~holds, Status.INACCURATE), (True, failure))
    failed, norms = failure != Status.SUCCESS, (solution.cost, solution.h2_norm, solution.hinf_norm)
    cost, h2_norm, hinf_norm = jax.tree.map(lambda norm: xp.where(failed, np.inf, norm), norms)
    return solution._replace(
        cost=cost,
        h2_norm=h2_norm,
        hinf_norm=hinf_norm,
        lower_bound=xp.where(failed, 0, solution.lower_bound),
        status=xp.where(failed, failure, solution.status),
    )


def _holds(wanted: Flag, claimed: Solution, nominal: NominalLoop, problem: ConvexProblem) -> Flag:
    """True unless the check is `wanted`, and fails."""
    youla, H = nominal.youla, claimed.coefficients
    order, is_sensed = H.shape[0] * H.shape[1], youla.plant.Cy is not None
    if not is_sensed and youla.plant._image is None:
        # Rounding in the controller's update acts as a disturbance, which slow modes accumulate.
        size, time_constant = claimed.gains
        slowest = numbers().maximum(nominal.decay_steps / _TIME_CONSTANTS, time_constant)
        # That estimate is very pessimistic, and a large loop is slow to check.
        allowed = 1 if len(youla.plant.A) + order > _MAX_CHECKED_ORDER else agreement() / 100
        wanted &= ~(epsilon() * (1 + size) ** 2 * slowest < allowed)
    if order > 4 * _MAX_CHECKED_ORDER:
        return ~wanted

    def agrees() -> Flag:
        plant, controller = youla.generalized_plant(), controller_of(youla, problem.sections, H)
        exact, rounded = h2_under_rounding(plant, controller)
        norm, noise = claimed.h2_norm, claimed.rounding + rounding_of_zero(plant)
        # Running a controller rounds it at every step, so it must not depend on its last digit.
        robust = abs(rounded - norm) <= rough_agreement() * norm + noise
        if not problem.terms.is_closed_form:
            # The H2 norm does not see a narrow peak.
            effect = rounding_effect(closed_by(plant, controller), norm + noise / agreement())
            robust &= effect <= rough_agreement()
        return robust & (abs(exact - norm) <= agreement() * norm + noise)

    return when(wanted, agrees, np.True_, usual=is_sensed)
