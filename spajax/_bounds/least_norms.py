"""The least norm that any controller gives one term, from that term's own Riccati equations."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from .._problem.norms import Norm
from .._problem.term import Term
from .._riccati.level_search import Weights
from .._riccati.synthesis import synthesize
from .._systems.plant import Plant
from .._tracing.control import Number, staged
from .._tracing.programs import compiled


def least_norm(term: Norm, plant: Plant) -> Number:
    """A lower bound, which is zero if none was proven. Both count time in samples."""
    one = np.float64(1)
    weights = Weights(None, one) if term._is_hinf else Weights(one, None)
    # The tolerance shapes only the controller, which is not wanted here.
    return synthesize(_plant_of(term, plant), weights, np.float64(0)).lower_bound


@staged
def least_sum(costs: Sequence[Term], plant: Plant) -> Number:
    """Of separate costs, each as if it had a controller to itself."""
    return sum(term._factor() * least_norm(cast(Norm, term), plant) for term in costs)


@compiled
def _plant_of(term: Norm, plant: Plant) -> Plant:
    return term._shaped(plant)
