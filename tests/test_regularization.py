"""The acceptance test for regularized designs, on given sequences of costs."""

import numpy as np
import pytest
from support import sensed_plant

from spajax._riccati.regularization import begin_search, judged
from spajax._tracing.control import staged


@staged
def accepted(plant, costs):
    state = begin_search(plant)
    for backoffs, cost in enumerate(costs, 1):
        design = state.best.design._replace(cost=np.float64(cost))
        candidate = state.best._replace(backoffs=np.int_(backoffs), design=design)
        state = judged(state, candidate, 1e-4)
    return state.best.backoffs


@pytest.mark.parametrize(
    ("costs", "backoffs"),
    [
        pytest.param([1, 1.00001, 1.00004, 1.0002, 1.001], 3, id="a slow rise"),
        pytest.param([1e-5 * 2**k for k in range(9)], 6, id="an optimum of zero"),
        pytest.param([0.87612, 0.87613, 0.87614, 1.3, 2.63, 3.03], 3, id="a jump after it settled"),
        pytest.param([np.inf, 1, np.inf, 1.00002, 2], 4, id="some that failed"),
    ],
)
def test_the_candidate_that_is_accepted(costs, backoffs):
    assert accepted(sensed_plant(0), costs) == backoffs
