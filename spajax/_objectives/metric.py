"""Coordinates in which the H∞ term is as well scaled as the H2 term.

A slow mode has little energy for the height of its peak, so in θ that peak is very stiff.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import lapack
from .._linalg.safe import safe_norm
from .._response.family import Coordinates
from .objective import Objective, Progress
from .peak import PeakTerm

# Enough to show the scales of a large problem, where each one is dear.
_FEW_FREQUENCIES = 12


class Metric(NamedTuple):
    """‖factor·x‖² is the mean of ‖x‖² and the mean square of x's effect on the samples."""

    factor: Float[Array, "coordinates coordinates"]
    inverse: Float[Array, "coordinates coordinates"]

    def lower_bound(
        self, objective: Objective, x: Coordinates, gradient: Coordinates, progress: Progress
    ) -> Float[Array, ""]:
        """`gradient` is in these coordinates, in which every cheaper design is near x."""
        rank = min(objective.peaks[0].path.nominal.Dzw.shape)
        peak = progress.cost * objective.scale / objective.weights[0] / objective.length
        # Its samples and those at x are below `peak`, and its H2 norm is at most √rank·peak.
        sampled, plain = 2 * rank**0.5 * peak, safe_norm(x) + rank**0.5 * peak
        if objective.peaks[0].is_sparse:
            # Nothing holds x down at a sleeping frequency, so go by way of the H2 optimum.
            first = objective.peaks[0].scale / objective.length
            sampled = 2**0.5 * safe_norm(self.factor @ x) + rank**0.5 * (first + peak)
        return progress.lagrangian - safe_norm(gradient) * jnp.hypot(sampled, plain) / 2**0.5


def metric_of(objective: Objective) -> Metric | None:
    """None unless the problem is H2 and H∞ alone, since pins would tilt these coordinates."""
    term = objective.costs[0] if objective.costs else None
    if not isinstance(term, PeakTerm) or objective.limits or objective.family.equations is not None:
        return None
    samples, size = term.working, objective.family.basis.size
    if term.is_sparse:
        places = np.linspace(0, len(term.survey.angles) - 1, _FEW_FREQUENCIES).astype(int)
        samples = term.survey.rearranged(lambda own: own[places])
    moves = jnp.tensordot(
        samples.functions, objective.family.unstack(objective.steps.coefficients) + 0j, 1
    )
    effects = (samples.left @ moves).reshape(-1, size) / len(samples.angles) ** 0.5
    factor = lapack.triangular(jnp.vstack([effects.real, effects.imag, jnp.eye(size)])) / 2**0.5
    return Metric(factor, lapack.solve_upper(factor, jnp.eye(size)))
