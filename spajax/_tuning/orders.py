"""The starts for a controller of a given order: a bank of lags, and the reduced optimum."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._design.arguments import Arguments, known_weights
from .._design.central import central_design
from .._design.continuous import stated_controller
from .._problem.norms import Norm
from .._problem.problem import Problem
from .._riccati.level_search import Weights
from .._systems.connect import disturbance_path, inject, with_feedthrough
from .._systems.plant import Plant
from .._systems.statespace import StateSpace, pad, static_gain, system_of, with_sample_time
from .._tracing.derivatives import constant
from .._tracing.programs import compiled
from .family import bare_loop
from .stabilization import typical_rate
from .truncation import loop_balancing

# A controller this far from the optimum has no pole near infinity, and so reduces well.
_TOL = 1e-2
# The lags lie within this factor of the plant's typical rate.
_SPREAD = 3.0


def starts_of_order(arguments: Arguments, order: int) -> tuple[StateSpace, StateSpace]:
    """For the plant of these `arguments`."""
    plant, target, weight, terms = constant(arguments.problem)
    weights = constant(known_weights(arguments.problem.terms))
    if terms.are_separate:
        are_peaks = all(cast(Norm, term)._is_hinf for term in terms.costs)
        weights = Weights(None, np.float64(1)) if are_peaks else Weights(np.float64(1), None)
    central = central_design(plant, target, weight, weights, np.float64(_TOL))
    starts = _starts(Problem(plant, target, weight, terms), central.controller, order)
    return with_sample_time(starts[0], arguments.dt), with_sample_time(starts[1], arguments.dt)


@compiled
def rate_of(plant: Plant) -> Float[Array, ""]:
    """The plant's typical one, in radians per sample, or per unit of time for an image."""
    return jnp.minimum(typical_rate(plant.A), 1) if plant._image is None else plant._image.rate


@compiled
def _starts(problem: Problem, central: StateSpace, order: int) -> tuple[StateSpace, StateSpace]:
    plant, (inputs, measurements) = problem.plant, central.D.shape
    rates = rate_of(plant) * _SPREAD ** np.linspace(-1, 1, order + 2)[1:-1]
    B = rates[:, None] * np.random.default_rng(0).normal(size=(order, measurements))
    D = jnp.zeros_like(central.D)
    if plant._image is not None and plant._image.feedthrough is not None:
        D = plant._image.feedthrough
    A = jnp.diag(jnp.exp(-rates) if plant._image is None else -rates)
    lags = system_of(A, B, jnp.zeros((inputs, order)), D)

    short = with_feedthrough(plant, _truncated(problem, central, order))
    short = stated_controller(short, plant)
    # The lags fill in for any states that it lacks.
    is_missing = jnp.append(~short.B.any(axis=1), np.ones(order - short.order, bool))
    extra = order - short.order
    A = jnp.where(is_missing[:, None], lags.A, pad(short.A, extra, extra))
    B = jnp.where(is_missing[:, None], lags.B, pad(short.B, extra))
    return lags, system_of(A, B, pad(short.C, 0, extra), short.D)


def _truncated(problem: Problem, central: StateSpace, order: int) -> StateSpace:
    K = central
    if not min(order, K.order):
        return static_gain(K.D)
    shaped = bare_loop(*problem[:3]).generalized_plant()
    left, right = loop_balancing(disturbance_path(inject(shaped, K)), K.order)
    left, right = left[:order], right[:, :order]
    return system_of(left @ K.A @ right, left @ K.B, K.C @ right, K.D)
