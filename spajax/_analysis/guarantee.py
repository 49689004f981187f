"""A bound on the H2 cost of every plant near the model, by the small-gain theorem.

Errors ΔA and ΔB close a loop Δ = ΔA·Φx + ΔB·Φu around the nominal response, which becomes
Φ(I − Δ)⁻¹. The argument is that of Dean, Mania, Matni, Recht and Tu.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._design.figures import Guarantee
from .._design.result import Design
from .._linalg.safe import all_finite, safe_norm
from .._status import Status, first_failure
from .._systems.connect import closed_by, shape_error
from .._systems.norms import h2_of, hinf_of
from .._systems.plant import Plant, plant_of
from .._systems.statespace import StateSpace, in_samples, static_gain
from .._tracing.control import Number, numbers
from .._tracing.derivatives import constant
from .._tracing.programs import compiled


@compiled
def disturbed_everywhere(plant: Plant) -> Plant:
    """Its closed loop is CΦx + DΦu."""
    A, C = plant.A, plant.C
    return plant_of(A, plant.B, jnp.eye(len(A)), C, plant.D, jnp.zeros(C.shape))


@compiled
def error_weight(plant: Plant, error_A: Number, error_B: Number) -> StateSpace:
    """On (Φx, Φu), which then has an H∞ norm of at least that of every Δ.

    Both errors may push one way, and |a + b| ≤ √2·|(a, b)|. One error alone needs no such factor.
    """
    n, p = plant.B.shape
    factor = jnp.where((error_A > 0) & (error_B > 0), 2**0.5, 1)
    return static_gain(jnp.diag(factor * jnp.where(np.arange(n + p) < n, error_A, error_B)))


@compiled
def with_error_output(plant: Plant, error_A: Number, error_B: Number) -> Plant:
    """Its closed loop is that weighted response."""
    return shape_error(Plant(plant.A, plant.B), None, error_weight(plant, error_A, error_B))


class Norms(NamedTuple):
    """Of the closed loops of `disturbed_everywhere` and `with_error_output`."""

    h2: Number
    loop_gain: Number

    def worst(self) -> Number:
        """The guarantee for a unit disturbance on every state."""
        xp = numbers()
        return xp.where(self.loop_gain < 1, self.h2 / (1 - self.loop_gain), np.inf)


@compiled
def norms_of(plant: Plant, controller: StateSpace, error_A: Number, error_B: Number) -> Norms:
    return Norms(
        h2_of(closed_by(disturbed_everywhere(plant), controller)),
        hinf_of(closed_by(with_error_output(plant, error_A, error_B), controller)),
    )


def with_guarantee(
    design: Design, error_A: Number, error_B: Number, moving: Number | None = None
) -> Design:
    """From the exact norms of its controller. `moving` has the derivative of their `worst`."""
    plant, controller = design._youla.plant, in_samples(design.controller)
    norms = norms_of(*constant((plant, controller, error_A, error_B)))
    guarantee, status = _concluded(
        plant, norms, moving, design.cost, design.status, error_A, error_B
    )
    return dataclasses.replace(design, status=status, _guarantee=guarantee)


@compiled
def _concluded(
    plant: Plant, norms: Norms, moving: Array | None, cost: Array, status: Array, *errors: Array
) -> tuple[Guarantee, Array]:
    worst = norms.worst() + (0 if moving is None else moving - constant(moving))
    # The direct term is the first sample of the response, which no error reaches.
    total = safe_norm(jnp.append(plant.Dzw, worst * hinf_of(static_gain(plant.Bw))))
    works = jnp.isfinite(cost)
    status = first_failure(
        (~works, status),
        (~all_finite(norms), Status.INACCURATE),
        (norms.loop_gain >= 1, Status.NO_GUARANTEE),
        (True, status),
    )
    holds = works & jnp.isfinite(total)
    return Guarantee(jnp.where(holds, total, jnp.inf), norms.loop_gain, *errors), status
