"""How far a solve goes, and by what means."""

from typing import Any, NamedTuple, cast

import numpy as np
import optax

from .._objectives.objective import Stage
from .._tracing.control import Count, Number


class Comparison(NamedTuple):
    """Ends at a set stage and in set units, which makes the value a smooth function of the poles.

    A `scale` of zero turns this off.
    """

    stage: Stage = Stage(cast(Any, np.float64(0)), cast(Any, np.float64(0)))
    scale: Number = np.float64(0)


class Effort(NamedTuple):
    tol: Number
    max_steps: Count
    optimizer: optax.GradientTransformation | None = None
    comparison: Comparison = Comparison()
