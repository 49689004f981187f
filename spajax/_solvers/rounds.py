"""Solves the convex problem in rounds, until the gap to the lower bound closes.

A round descends on the smooth function, then adds the peaks that its frequencies missed, and
tightens the smoothing or raises the penalty.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._linalg.tracing import epsilon, select, when
from .._objectives.metric import Metric, metric_of
from .._objectives.objective import Objective, Progress, Stage
from .._response.family import Coordinates
from .._response.samples import Samples
from .._status import Status, first_failure
from .._systems.norms import Peak
from . import progress
from .descent import Method, Point, descend

MAX_ROUNDS = 48
# Specifications count as infeasible once no design within this factor of the cost can meet them.
PROOF_FACTOR = 1e4


def feasibility() -> float:
    """The violation, relative to a specification's size, that counts as rounding."""
    return epsilon() ** 0.5


class Comparison(NamedTuple):
    """Ends at a set stage and in set units, which makes the value a smooth function of the poles.

    A `scale` of zero turns this off.
    """

    stage: Stage
    scale: Float[Array, ""]


class Effort(NamedTuple):
    tol: Float[Array, ""]
    max_steps: Int[Array, ""] | int
    comparison: Comparison | None = None


class Search(NamedTuple):
    """Costs are in units of the objective's `scale`."""

    x: Coordinates
    stage: Stage
    working: tuple[Samples, ...]
    peaks: tuple[Peak, ...]
    readings: Float[Array, " terms"]
    value: Float[Array, ""]
    bound: Float[Array, ""]
    history: Float[Array, "rounds 3"]
    rounds: Int[Array, ""]
    steps: Int[Array, ""]
    status: Int[Array, ""]
    finished: Bool[Array, ""]

    def objective(self, first: Objective) -> Objective:
        """`first`, on the frequencies of this round."""
        pairs = zip(first.peaks, self.working, strict=True)
        return first.with_peaks(tuple(term.with_samples(samples) for term, samples in pairs))


def search(first: Objective, method: Method, effort: Effort, *, exact: bool, show: bool) -> Search:
    """With `exact` off, the peaks are only estimated, which serves to compare poles."""
    tol, max_steps, comparison = effort
    # The tails' share of the gap is known only afterwards.
    tol = tol / 2 if first.limits else tol
    # The metric's bound needs x to stay out of directions with no effect, as L-BFGS does.
    metric = metric_of(first) if method.searches else None

    def play(state: Search) -> Search:
        objective, stage = state.objective(first), state.stage
        point, bound, steps = _descend(objective, metric, state, method, effort._replace(tol=tol))
        H = objective.coefficients(point.x)
        pairs = zip(objective.peaks, state.peaks, strict=True)
        swaps = [term.exchange(H, peak.angle) for term, peak in pairs]
        peaks = tuple(peak for _, peak in swaps)

        def true_peaks() -> tuple[Peak, ...]:
            pairs = zip(objective.peaks, swaps, strict=True)
            return tuple(term.exact(H, seen) for term, (_, seen) in pairs)

        def assess(peaks: tuple[Peak, ...]) -> tuple[Array, Array, Array]:
            readings = objective.corrected(point.notes.readings, peaks)
            cost = objective.cost(point.x, readings)
            met = objective.violation(readings) <= feasibility()
            closed = jnp.maximum(cost - bound, 0) <= objective.allowed_gap(cost, tol)
            return cost, met, met & closed & ~objective.refutes(cost, bound)

        cost, met, solved = assess(peaks)
        exhausted = (steps >= max_steps) | (state.rounds + 1 >= MAX_ROUNDS)
        impossible = ~met & (bound > PROOF_FACTOR * jnp.maximum(cost, 1))
        hopeless = ~jnp.isfinite(point.value) | (stage.penalty > epsilon() ** -0.6)
        hopeless |= stage.smoothing < epsilon() ** 0.75
        if exact and peaks:
            ending = solved | exhausted | impossible | hopeless
            peaks = when(ending, true_peaks, peaks)
            cost, met, solved = assess(peaks)
        finished = solved | exhausted | impossible | hopeless
        # A refuted bound is dropped, and the next round proves one afresh.
        bound = jnp.where(met & objective.refutes(cost, bound), 0, bound)

        following = _tighten(objective, stage, point.notes, tol)
        if comparison is not None:
            comparing, last = comparison.scale > 0, comparison.stage
            arrived = (stage.smoothing <= last.smoothing) & (stage.penalty >= last.penalty)
            smoothing = jnp.maximum(stage.smoothing / 2, last.smoothing)
            scheduled = Stage(smoothing, jnp.minimum(stage.penalty * 5, last.penalty))
            finished, solved, following = select(
                comparing, (arrived | exhausted, met, scheduled), (finished, solved, following)
            )
        status = first_failure(
            (solved, Status.SUCCESS),
            (impossible, Status.INFEASIBLE),
            (~met, Status.SPECIFICATIONS_NOT_MET),
            (steps >= max_steps, Status.MAX_STEPS),
            (True, Status.STALLED),
        )
        if show:
            progress.report("coefficients", steps, max_steps, cost * first.scale, finished)
        # The last stage and frequencies stay, since x is stationary for those.
        stage, working = select(
            finished, (stage, state.working), (following, tuple(swap[0] for swap in swaps))
        )
        later = jnp.arange(MAX_ROUNDS)[:, None] >= state.rounds
        history = jnp.where(later, jnp.stack([steps, cost, bound])[None], state.history)
        rounds = state.rounds + 1
        results = (peaks, objective.corrected(point.notes.readings, peaks), point.value, bound)
        return Search(point.x, stage, working, *results, history, rounds, steps, status, finished)

    zero = jnp.zeros(())
    start = Search(
        x=jnp.zeros(first.family.shape),
        stage=first.first_stage(),
        working=tuple(term.working for term in first.peaks),
        peaks=tuple(Peak(zero, zero) for _ in first.peaks),
        readings=jnp.zeros(len(first.costs + first.limits)),
        value=zero,
        bound=zero,
        history=jnp.zeros((MAX_ROUNDS, 3)),
        rounds=jnp.array(0),
        steps=jnp.array(0),
        status=first_failure(),
        finished=jnp.array(False),
    )
    return jax.lax.while_loop(lambda state: ~state.finished, play, start)


def _tighten(objective: Objective, stage: Stage, sampled: Progress, tol: Array) -> Stage:
    violated = objective.violation(sampled.readings) > feasibility()
    # The smoothing's share of the gap falls about in proportion to it.
    share = (sampled.cost - sampled.lagrangian) / (tol * sampled.cost)
    shrink = jnp.where(violated, 2, jnp.where(share > 0.4, jnp.clip(4 * share, 2, 8), 1))
    return Stage(stage.smoothing / shrink, stage.penalty * jnp.where(violated, 5, 1))


def _descend(
    objective: Objective, metric: Metric | None, state: Search, method: Method, effort: Effort
) -> tuple[Point, Array, Array]:
    stage, curved = state.stage, bool(objective.limits)

    def unscaled(point: Point) -> Point:
        if metric is None:
            return point
        return point._replace(x=metric.inverse @ point.x, gradient=metric.factor.T @ point.gradient)

    def certify(point: Point, best: Array) -> tuple[Array, Array]:
        cost, lagrangian, _ = point.notes
        x, _, gradient, _, promised = unscaled(point)
        bound = objective.lower_bound(x, gradient, point.notes)
        if metric is not None:
            bound = jnp.fmax(bound, metric.lower_bound(objective, x, point.gradient, point.notes))
        # Descend until the smoothing, not the descent, is what keeps the gap open.
        smoothed = jnp.minimum(jnp.abs(cost - lagrangian), stage.smoothing * jnp.maximum(cost, 1))
        allowed = objective.allowed_gap(jnp.maximum(cost, lagrangian), effort.tol)
        enough = lagrangian - bound <= jnp.maximum(0.5 * smoothed, 0.4 * allowed)
        # Far from the barrier's centre, Newton's method would crawl in the next round. The last
        # round goes closer still, since its multipliers are the cost's derivatives.
        closeness = jnp.where(jnp.abs(cost - bound) <= allowed, 1e-6, 0.03) * stage.smoothing
        centred = not curved or promised <= jnp.maximum(closeness, 100 * epsilon())
        return jnp.fmax(best, bound), enough & centred

    def function(y: Array) -> tuple[Array, Any]:
        return objective.evaluate(y if metric is None else metric.inverse @ y, stage, curved)

    start = state.x if metric is None else metric.factor @ state.x
    budget = jnp.minimum(effort.max_steps - state.steps, jnp.maximum(effort.max_steps // 24, 400))
    point, evaluations, bound = descend(function, start, method, budget, certify, state.bound)
    return unscaled(point), bound, state.steps + evaluations
