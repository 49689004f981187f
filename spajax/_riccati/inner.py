"""Every closed loop of a plant, written around the H2 optimum with inner (lossless) factors.

T = T₀ + G·Q·H        ‖T‖₂² = J₀² + ‖Q‖₂²
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._linalg.factors import left_inverse
from .._systems.algebra import transpose
from .._systems.connect import control_path, disturbance_path, dual, inject
from .._systems.plant import Plant
from .._systems.statespace import StateSpace, system_of
from .._tracing.control import Number, staged
from .._tracing.programs import compiled
from .level_search import LevelProblem, Weights, h2_controller
from .lqg import Lqg
from .regulator import Regulator
from .synthesis import Synthesis, bounding_problem


class InnerForm(NamedTuple):
    """T = nominal + left·Q·right, for a stable Q with ‖T‖₂² = least_h2² + ‖Q‖₂²."""

    nominal: StateSpace
    left: StateSpace
    right: StateSpace
    least_h2: Number


@staged
def inner_form(plant: Plant, synthesis: Synthesis) -> InnerForm:
    """Of the problem that proved the `lower_bound` of `synthesis`, which must be above zero."""
    return _around_optimum(*bounding_problem(plant, synthesis))


@compiled
def _around_optimum(plant: Plant, lqg: Lqg) -> InnerForm:
    penalized = lqg.penalized(plant)
    optimum = h2_controller(LevelProblem(plant, penalized, lqg, Weights(1.0, None)))
    if lqg.filter is None:
        # The state shows the part of w that moves it, one sample late.
        q = plant.Bw.shape[1]
        right = system_of(jnp.zeros((q, q)), left_inverse(plant.Bw) @ plant.Bw, jnp.eye(q))
    else:
        right = transpose(_lossless(control_path(dual(plant)), lqg.filter))
    nominal = disturbance_path(inject(plant, optimum))
    left = _lossless(control_path(plant), lqg.control)
    return InnerForm(nominal, left, right, lqg.least_h2(penalized))


def _lossless(path: StateSpace, optimal: Regulator) -> StateSpace:
    """From a departure from the optimal law to z, which gains exactly its energy."""
    A, B, C, D, gain = path.A, path.B, path.C, path.D, optimal.gain
    return system_of(A + B @ gain, B @ optimal.active, C + D @ gain, D @ optimal.active)
