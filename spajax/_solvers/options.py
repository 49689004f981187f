"""How far a solve goes, and by what means."""

from typing import NamedTuple

import numpy as np
import optax

from .._tracing.control import Count, Flag, Number


class Continuation(NamedTuple):
    """How closely the smooth function follows the problem. Each round tightens it."""

    smoothing: Number
    # The cost of a unit of violation.
    penalty: Number


class FixedSchedule(NamedTuple):
    """Ends at a set continuation and in set units, so that the value is smooth in the poles.

    A `scale` of zero turns this off.
    """

    last: Continuation = Continuation(np.float64(0), np.float64(0))
    scale: Number = np.float64(0)


class SolverOptions(NamedTuple):
    tol: Number
    max_steps: Count
    optimizer: optax.GradientTransformation | None = None
    schedule: FixedSchedule = FixedSchedule()
    # Whether to begin at Q = 0, and not at the H2 optimum. None spares compiling that choice.
    from_nominal: Flag | None = None
