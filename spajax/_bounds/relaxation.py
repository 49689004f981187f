"""The design problem with T(F) in place of the frequency response, which bounds it from below.

The part of Q outside the basis leaves T(F) alone and only adds to the H2 norm. So no controller,
with any poles, costs less than the least h2·‖T‖₂ + hinf·max(‖T(F)‖, least H∞ norm) in the basis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._classical.inner import InnerForm
from .._classical.tuning import Weights
from .._linalg import lapack
from .._objectives.plane import H2Term
from .._objectives.smoothing import smooth_peak
from .._poles.sections import Sections
from .._solvers.descent import Descent, Point, advance, begin
from .._solvers.methods import quasi_newton
from .._systems.norms import gram
from .._tracing.control import Count, Number, repeat
from .._tracing.programs import compiled
from .compression import Compression, Parameter, compress

# Of each round, as a share of the cost. The bound loses about a tenth of the last.
_SMOOTHINGS = (1e-2, 2e-3, 5e-4)
# A round takes a few dozen evaluations on ordinary plants.
_MAX_STEPS = np.int_(150)
# A round ends once its descent could add only this share of what its smoothing hides.
_SETTLED = 0.05


class Question(NamedTuple):
    form: InnerForm
    weights: Weights
    # The sum of the two least norms with their weights, which is the unit of all costs here.
    separate: Number


class Answer(NamedTuple):
    bound: Float[Array, ""]
    # In units of the least H2 norm.
    Q: Parameter
    # The covariance, in the basis, of the signals that T(F) amplifies most.
    worst: Float[Array, "functions functions"]


class _Costs(NamedTuple):
    """At one Q: without the smoothing, and with the tangent plane in place of the peak."""

    relaxed: Number
    lagrangian: Number


class _Relaxation(NamedTuple):
    h2: H2Term
    # Scaled so that its norm is the H∞ term.
    peak: Compression
    floor: Number

    def evaluate(self, Q: Parameter, smoothing: Array) -> tuple[Array, _Costs]:
        smooth, tangent, largest = smooth_peak(self.peak.at(Q)[None], smoothing, False)
        share, h2 = jax.nn.sigmoid((smooth - self.floor) / smoothing), self.h2.at(Q)
        value = smoothing * jnp.logaddexp(smooth / smoothing, self.floor / smoothing)
        plane = self.floor + share * (tangent - self.floor)
        return h2 + value, _Costs(h2 + jnp.maximum(largest, self.floor), h2 + plane)


@compiled
def relax(
    question: Question, sections: Sections, start: Parameter | None, steps: Count = _MAX_STEPS
) -> Answer:
    """`start` is an answer for the first of these sections. The bound holds after any `steps`."""
    (nominal, left, right, least), (h2, hinf), separate = question
    assert h2 is not None and hinf is not None
    exact, share, unit = compress(question.form, sections), h2 * least / separate, hinf / separate
    peak = exact._replace(nominal=unit * exact.nominal, left=unit * least * exact.left)
    problem, count = _Relaxation(H2Term(share, 1.0), peak, 1 - share), sections.count + 1

    # A slow function has little energy for its height, so the descent whitens both terms.
    heights = jnp.einsum("kij,lij->kl", exact.functions, exact.functions) / count
    factor = lapack.cholesky(share * jnp.eye(count) + (unit * least) ** 2 / (1 - share) * heights)
    # ‖T‖₂ ≤ √rank·‖T‖∞.
    price = share + unit * least / min(nominal.D.shape) ** 0.5

    Q = jnp.zeros((count, left.D.shape[1], len(right.D)))
    Q = Q if start is None else Q.at[: len(start)].set(start)
    (Q, bound), _ = jax.lax.scan(
        lambda last, smoothing: (_round(problem, factor, price, smoothing, steps, *last), None),
        (Q, jnp.zeros(())),
        jnp.array(_SMOOTHINGS),
    )
    return Answer(bound * separate, Q, _worst_signals(peak.at(Q), count))


def _round(
    problem: _Relaxation,
    factor: Float[Array, "functions functions"],
    price: Number,
    smoothing: Array,
    steps: Count,
    Q: Parameter,
    bound: Array,
) -> tuple[Parameter, Array]:
    method, undo = quasi_newton(Q.size, bold=False), lapack.solve_upper(factor, jnp.eye(len(Q)))

    def function(y: Parameter) -> tuple[Array, _Costs]:
        return problem.evaluate(jnp.tensordot(undo, y, 1), smoothing)

    def remember(point: Point, best: Array) -> tuple[Array, Array]:
        Q, gradient = jnp.tensordot(undo, point.x, 1), jnp.tensordot(factor.T, point.gradient, 1)
        relaxed, lagrangian = point.notes
        proven = problem.h2.bound(Q, lagrangian, gradient, relaxed, price)
        return jnp.fmax(best, proven), lagrangian - proven <= _SETTLED * smoothing

    def step(descent: Descent) -> Descent:
        evaluated = jax.value_and_grad(function, has_aux=True)(descent.trial)
        return advance(descent, evaluated, lambda y: function(y)[0], method, remember)

    y, zero = jnp.tensordot(factor, Q, 1), np.float64(0)
    first = begin(y, _Costs(zero, zero), method.optimizer.init(y), bound)
    end = repeat(lambda descent: descent.unfinished(steps), step, first)
    return jnp.tensordot(undo, end.point.x, 1), end.memory


def _worst_signals(matrix: Array, count: int) -> Float[Array, "functions functions"]:
    squares, vectors = lapack.eigh(gram(matrix[None])[0])
    weights = jax.nn.softmax(jnp.sqrt(jnp.maximum(squares, 0)) / _SMOOTHINGS[-1])
    signals = vectors.reshape(-1, count, len(weights))
    return jnp.einsum("cis,s,cjs->ij", signals, weights, signals)
