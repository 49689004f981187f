"""The starts for a controller of a given order: a bank of lags, and the reduced optimum."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._design.arguments import Arguments, known_weights
from .._design.central import central_design
from .._design.continuous import stated_controller
from .._linalg import lapack
from .._linalg.safe import safe_norm
from .._problem.norms import Norm
from .._problem.problem import Problem
from .._riccati.level_search import Weights
from .._systems.connect import disturbance_path, inject, sensors, with_feedthrough
from .._systems.plant import Plant, plant_of
from .._systems.statespace import StateSpace, pad, static_gain, system_of, with_sample_time
from .._tracing.derivatives import constant
from .._tracing.programs import compiled
from .family import bare_loop
from .stabilization import typical_rate
from .truncation import loop_balancing

# A controller this far from the optimum has no pole near infinity, and so reduces well.
_TOL = 1e-2
# Each input and each sensor get a weight and a noise of this share of their effects.
_ADDED = 1e-2
# The lags lie within this factor of the plant's typical rate.
_SPREAD = 3.0


def starts_of_order(arguments: Arguments, order: int) -> list[StateSpace]:
    """For the plant of these `arguments`."""
    weights, problem = constant((known_weights(arguments.problem.terms), arguments.problem))
    if problem.terms.are_separate:
        are_peaks = all(cast(Norm, term)._is_hinf for term in problem.terms.costs)
        weights = Weights(None, np.float64(1)) if are_peaks else Weights(np.float64(1), None)
    posed = problem[:3] if problem.plant.Cy is None else (_regular(problem), None, None)
    central = central_design(*posed, weights, np.float64(_TOL), nominal=True).controller
    starts = [lags := _lags(problem.plant, order), _reduced(problem, central, lags)]
    return [with_sample_time(own, arguments.dt) for own in starts]


@compiled
def rate_of(plant: Plant) -> Float[Array, ""]:
    """The plant's typical one, in radians per sample, or per unit of time for an image."""
    return jnp.minimum(typical_rate(plant.A), 1) if plant._image is None else plant._image.rate


@compiled
def _regular(problem: Problem) -> Plant:
    """A singular problem's optimum takes dozens of designs, and would be no better a start."""
    P = problem.generalized_plant()
    (Cy, Dyw, Dyu), p = sensors(P), P.B.shape[1]
    point = 1 + typical_rate(P.A) * np.exp(1j * np.pi / 3)
    states = lapack.solve(point * jnp.eye(len(P.A)) - P.A, jnp.hstack([P.B, P.Bw]) + 0j)
    weights = _ADDED * jnp.diag(safe_norm(P.C @ states[:, :p] + P.D, axis=0))
    noises = _ADDED * jnp.diag(safe_norm(Cy @ states[:, p:] + Dyw, axis=1))
    cost = (pad(P.C, p), jnp.vstack([P.D, weights]), pad(P.Dzw, p, len(Cy)))
    sensing = (Cy, jnp.hstack([Dyw, noises]), Dyu)
    return plant_of(P.A, P.B, pad(P.Bw, 0, len(Cy)), *cost, *sensing, image=P._image)


@compiled
def _lags(plant: Plant, order: int) -> StateSpace:
    """They do not reach u yet."""
    inputs, measurements = plant.B.shape[1], len(sensors(plant)[0])
    rates = rate_of(plant) * _SPREAD ** np.linspace(-1, 1, order + 2)[1:-1]
    A = jnp.diag(jnp.exp(-rates) if plant._image is None else -rates)
    B = rates[:, None] * np.random.default_rng(0).normal(size=(order, measurements))
    return system_of(A, B, jnp.zeros((inputs, order)), plant._image and plant._image.feedthrough)


@compiled
def _reduced(problem: Problem, K: StateSpace, lags: StateSpace) -> StateSpace:
    """The `lags` fill in for any states that it lacks."""
    short, plant = static_gain(K.D), problem.plant
    if min(lags.order, K.order):
        loop = disturbance_path(inject(bare_loop(*problem[:3]).generalized_plant(), K))
        left, right = loop_balancing(loop, K.order)
        left, right = left[: lags.order], right[:, : lags.order]
        short = system_of(left @ K.A @ right, left @ K.B, K.C @ right, K.D)
    short = stated_controller(with_feedthrough(plant, short), plant)
    extra = lags.order - short.order
    is_missing = jnp.append(~short.B.any(axis=1), np.ones(extra, bool))[:, None]
    A = jnp.where(is_missing, lags.A, pad(short.A, extra, extra))
    B = jnp.where(is_missing, lags.B, pad(short.B, extra))
    return system_of(A, B, pad(short.C, 0, extra), short.D)
