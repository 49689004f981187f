"""The design problem with T(F) in place of the frequency response, which bounds it from below.

The part of Q outside the basis leaves T(F) alone and only adds to the H2 norm. So no controller,
with any poles, costs less than the least h2·‖T‖₂ + hinf·max(‖T(F)‖, least H∞ norm) in the basis.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import lapack
from .._poles.sections import Sections
from .._problem.smoothing import smooth_peak
from .._riccati.level_search import Weights
from .._solvers.descent import Point, begin, descend
from .._solvers.optimizers import quasi_newton
from .._solvers.tangent_bound import H2Term
from .._systems.norms import largest_gains
from .._tracing.control import Count, Number
from .._tracing.programs import compiled
from .compression import Compression, InnerForm, Parameter, compress

# Of each round, as a share of the cost. The bound loses about a tenth of the last.
_SMOOTHINGS = (1e-2, 2e-3, 5e-4)
# A round takes a few dozen evaluations on ordinary plants.
_MAX_STEPS = np.int_(150)
# A round ends once its descent could add only this share of what its smoothing hides.
_SETTLED = 0.05


class GlobalProblem(NamedTuple):
    form: InnerForm
    weights: Weights
    # The sum of the two least norms with their weights, which is the unit of all costs here.
    separate: Number


class Relaxed(NamedTuple):
    bound: Float[Array, ""]
    # In units of the least H2 norm.
    Q: Parameter
    # What the relaxation takes for the H∞ norm at this Q.
    level: Float[Array, ""]


class _Costs(NamedTuple):
    """At one Q: without the smoothing, and with the tangent plane in place of the peak."""

    relaxed: Number
    lagrangian: Number
    dual_norm: Number


class _Relaxation(NamedTuple):
    h2: H2Term
    # Scaled so that its norm is the H∞ term.
    peak: Compression
    floor: Number

    def evaluate(self, Q: Parameter, smoothing: Array) -> tuple[Array, _Costs]:
        smooth, largest, dual_norm = smooth_peak(self.peak.at(Q)[None], smoothing, False)
        share, h2 = jax.nn.sigmoid((smooth - self.floor) / smoothing), self.h2.at(Q)
        value = smoothing * jnp.logaddexp(smooth / smoothing, self.floor / smoothing)
        plane, dual_norm = self.floor + share * (smooth - self.floor), 1 + share * (dual_norm - 1)
        lagrangian = self.h2.lagrangian(h2 + plane, dual_norm)
        return h2 + value, _Costs(h2 + jnp.maximum(largest, self.floor), lagrangian, dual_norm)


@compiled
def relax(
    posed: GlobalProblem, sections: Sections, start: Parameter | None, steps: Count = _MAX_STEPS
) -> Relaxed:
    """`start` is an optimum for the first of these sections. The bound holds after any `steps`."""
    (nominal, left, right, least, gain), (h2, hinf), separate = posed
    assert h2 is not None and hinf is not None
    exact, share, unit = compress(posed.form, sections), h2 * least / separate, hinf / separate
    peak = exact._replace(nominal=unit * exact.nominal, left=unit * least * exact.left)
    problem, count = _Relaxation(H2Term(share, 1.0), peak, 1 - share), sections.count + 1

    # A slow function has little energy for its height, so the descent whitens both terms.
    heights = jnp.einsum("kij,lij->kl", exact.functions, exact.functions) / count
    height = unit * least * (1 if gain is None else gain)
    factor = lapack.cholesky(share * jnp.eye(count) + height**2 / (1 - share) * heights)
    # In discrete time, ‖T‖₂ ≤ √rank·‖T‖∞.
    least_ratio = share + (height / min(nominal.D.shape) ** 0.5 if gain is None else 0)

    Q = jnp.zeros((count, left.D.shape[1], len(right.D)))
    Q = Q if start is None else Q.at[: len(start)].set(start)

    def descended(last: tuple[Parameter, Array], smoothing: Array) -> tuple[Any, None]:
        return _round(problem, factor, least_ratio, smoothing, steps, *last), None

    (Q, bound), _ = jax.lax.scan(descended, (Q, jnp.zeros(())), jnp.array(_SMOOTHINGS))
    level = jnp.maximum(largest_gains(peak.at(Q)[None])[0], problem.floor) / unit
    return Relaxed(bound * separate, Q, level)


def _round(
    problem: _Relaxation,
    factor: Float[Array, "functions functions"],
    least_ratio: Number,
    smoothing: Array,
    steps: Count,
    Q: Parameter,
    bound: Array,
) -> tuple[Parameter, Array]:
    method = quasi_newton(Q.size, self_scaling=False)
    undo = lapack.solve_upper(factor, jnp.eye(len(Q)))

    def function(y: Parameter) -> tuple[Array, _Costs]:
        return problem.evaluate(jnp.tensordot(undo, y, 1), smoothing)

    def certify(point: Point, best: Array) -> tuple[Array, Array]:
        Q, gradient = jnp.tensordot(undo, point.x, 1), jnp.tensordot(factor.T, point.gradient, 1)
        relaxed, lagrangian, dual_norm = point.aux
        proven = problem.h2.bound(Q, lagrangian, gradient, dual_norm, relaxed, least_ratio)
        return jnp.fmax(best, proven), lagrangian - proven <= _SETTLED * smoothing

    y, zero = jnp.tensordot(factor, Q, 1), np.float64(0)
    first = begin(y, _Costs(zero, zero, zero), method.transformation.init(y), bound)
    end = descend(function, first, method, certify, steps)
    return jnp.tensordot(undo, end.point.x, 1), end.record
