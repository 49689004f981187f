"""Solves the convex problem in rounds, until the gap to the lower bound closes.

A round descends on the smooth function, then adds the peaks that its frequencies missed, and
tightens the smoothing or raises the penalty.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg.tolerances import sum_rounding
from .._objectives.metric import Metric, metric_of
from .._objectives.objective import Objective, Progress
from .._response.samples import Samples
from .._status import Status, first_failure
from .._systems.arguments import on_host
from .._systems.norms import Peak
from .._systems.sampling import with_fields
from .._tracing.control import Count, Flag, Number, repeat, select, staged, when
from .._tracing.programs import compiled
from .descent import Descent, Point, advance, begin
from .effort import Effort
from .methods import Method, newton, quasi_newton
from .progress import report
from .verdicts import MAX_ROUNDS, Reached, Verdict, judge

# Each step towards a derivative's gap divides it by this.
_RUNG = 12
# Those steps take at most this many evaluations, and this multiple of the design's own.
_SHARPENING_STEPS, _SHARPENING_FACTOR = 2_000, 20


class Position(eqx.Module):
    """What one round hands to the next."""

    reached: Reached
    # The working sets for which `reached` is stationary, and those of the next round.
    working: tuple[Samples, ...]
    exchanged: tuple[Samples, ...]
    optimizer_state: Any


class Search(NamedTuple):
    position: Position
    verdict: Verdict
    # Steps, cost and lower bound after each round; the last row repeats.
    history: Float[Array, "rounds 3"]

    @property
    def reached(self) -> Reached:
        return self.position.reached


class Arena(NamedTuple):
    """What stays the same from round to round."""

    objective: Objective
    metric: Metric | None

    def on(self, working: tuple[Samples, ...]) -> Objective:
        pairs = zip(self.objective.peaks, working, strict=True)
        return self.objective.with_peaks(tuple(term.with_samples(own) for term, own in pairs))


def _method(objective: Objective, effort: Effort) -> Method:
    if effort.optimizer is not None:
        return Method(effort.optimizer)
    if objective.limits:
        return newton()
    return quasi_newton(math.prod(objective.family.shape), bold=objective.h2 == 0)


def prepare(objective: Objective, effort: Effort) -> tuple[Arena, Search]:
    method, stage = _method(objective, effort), objective.first_stage()
    # The metric's bound needs x to stay out of directions with no effect, as BFGS does.
    arena = Arena(objective, metric_of(objective) if method.searches else None)
    zero: Number = np.float64(0)
    none, false = np.int_(0), np.False_
    x, readings = (
        jnp.zeros(objective.family.shape),
        jnp.zeros(len(objective.costs + objective.limits)),
    )
    peaks = tuple(Peak(zero, zero) for _ in objective.peaks)
    reached = Reached(x, stage, zero, Progress(zero, zero, readings), peaks, zero, none, none)
    verdict = Verdict(false, first_failure(), zero, zero, readings, stage)
    working, history = tuple(term.working for term in objective.peaks), jnp.zeros((MAX_ROUNDS, 3))
    position = Position(reached, working, working, method.optimizer.init(x))
    return arena, Search(position, verdict, history)


@staged
def search(arena: Arena, start: Search, effort: Effort, *, exact: bool, show: bool) -> Search:
    """With `exact` off, the peaks are only estimated, which serves to compare poles."""
    # The tails' share of the gap is known only afterwards.
    effort = effort._replace(tol=effort.tol / 2) if arena.objective.limits else effort

    def with_true_peaks(state: Search) -> Search:
        reached, verdict, history = _judge_exactly(
            arena.objective, state.reached, state.history, effort
        )
        return Search(with_fields(state.position, reached=reached), verdict, history)

    def proceed(state: Search) -> Search:
        state = _play(arena, state, effort, np.int_(1 if show else MAX_ROUNDS))
        if exact and arena.objective.peaks:
            state = when(state.verdict.finished, lambda: with_true_peaks(state), state, usual=True)
        if show:
            cost = state.verdict.cost * on_host(arena.objective.scale)
            steps = on_host(state.reached.steps)
            report("coefficients", steps, effort.max_steps, cost, state.verdict.finished)
        return state

    return repeat(lambda state: ~state.verdict.finished, proceed, start)


class _Ladder(NamedTuple):
    tol: Number
    search: Search
    climbing: Flag


def sharpened(arena: Arena, found: Search, effort: Effort, gap: float) -> Search:
    """Goes on to the `gap` that a derivative needs, or to the last on the way that does close."""
    steps = jnp.minimum(found.reached.steps, 2**24)
    effort = effort._replace(max_steps=_SHARPENING_STEPS + _SHARPENING_FACTOR * steps)

    def climb(last: _Ladder) -> _Ladder:
        tol = jnp.maximum(last.tol / _RUNG, gap)
        start = last.search._replace(verdict=last.search.verdict._replace(finished=np.False_))
        end = _play(arena, start, effort._replace(tol=tol), np.int_(MAX_ROUNDS))
        closed = end.verdict.status == Status.SUCCESS
        return _Ladder(tol, select(closed, end, last.search), closed & (tol > gap))

    needed = (found.verdict.status == Status.SUCCESS) & (effort.tol > gap)
    return repeat(lambda state: state.climbing, climb, _Ladder(effort.tol, found, needed)).search


@compiled
def _play(arena: Arena, start: Search, effort: Effort, rounds: Count) -> Search:
    """Until the sampled peaks say that it is finished, or for so many rounds."""

    def unfinished(state: Search) -> Flag:
        return ~state.verdict.finished & (state.reached.rounds < start.reached.rounds + rounds)

    def play(state: Search) -> Search:
        position = _round(arena, state, effort)
        return Search(position, *_judged(arena.objective, position.reached, state.history, effort))

    return repeat(unfinished, play, start)


@compiled
def _judge_exactly(
    objective: Objective, reached: Reached, history: Array, effort: Effort
) -> tuple[Reached, Verdict, Array]:
    H, pairs = objective.coefficients(reached.x), zip(objective.peaks, reached.peaks, strict=True)
    reached = with_fields(reached, peaks=tuple(term.exact(H, seen) for term, seen in pairs))
    return reached, *_judged(objective, reached, history, effort)


def _judged(
    objective: Objective, reached: Reached, history: Array, effort: Effort
) -> tuple[Verdict, Array]:
    verdict = judge(objective, reached, effort)
    row = jnp.stack([reached.steps, verdict.cost, verdict.bound])[None]
    return verdict, jnp.where(jnp.arange(MAX_ROUNDS)[:, None] >= reached.rounds - 1, row, history)


def _round(arena: Arena, state: Search, effort: Effort) -> Position:
    working, last = state.position.exchanged, state.reached
    objective = arena.on(working)
    point, descent = _descend(objective, arena.metric, state, effort)
    H, pairs = objective.coefficients(point.x), zip(objective.peaks, last.peaks, strict=True)
    swaps = [term.exchange(H, peak.angle) for term, peak in pairs]
    reached = Reached(
        x=point.x,
        stage=state.verdict.following,
        value=point.value,
        sampled=point.notes,
        peaks=tuple(peak for _, peak in swaps),
        bound=descent.memory,
        rounds=last.rounds + 1,
        steps=last.steps + descent.evaluations,
    )
    return Position(
        reached, working, tuple(samples for samples, _ in swaps), descent.optimizer_state
    )


def _descend(
    objective: Objective, metric: Metric | None, state: Search, effort: Effort
) -> tuple[Point, Descent]:
    stage, curved, method = (
        state.verdict.following,
        bool(objective.limits),
        _method(objective, effort),
    )

    def unscaled(point: Point) -> Point:
        if metric is None:
            return point
        return point._replace(x=metric.inverse @ point.x, gradient=metric.factor.T @ point.gradient)

    def certify(point: Point, best: Array) -> tuple[Array, Array]:
        cost, lagrangian, _ = point.notes
        x, _, gradient, _, promised = unscaled(point)
        bound = objective.lower_bound(x, gradient, point.notes)
        if metric is not None and objective.peaks[0].bounds_h2:
            bound = jnp.fmax(bound, metric.lower_bound(objective, x, point.gradient, point.notes))
        # Descend until the smoothing, not the descent, is what keeps the gap open.
        smoothed = jnp.minimum(jnp.abs(cost - lagrangian), stage.smoothing * jnp.maximum(cost, 1))
        allowed = objective.allowed_gap(jnp.maximum(cost, lagrangian), effort.tol)
        enough = lagrangian - bound <= jnp.maximum(0.5 * smoothed, 0.4 * allowed)
        # Far from the barrier's centre, Newton's method would crawl in the next round. The last
        # round goes closer still, since its multipliers are the cost's derivatives.
        closeness = jnp.where(jnp.abs(cost - bound) <= allowed, 1e-6, 0.03) * stage.smoothing
        centred = not curved or promised <= jnp.maximum(closeness, sum_rounding())
        return jnp.fmax(best, bound), enough & centred

    def function(y: Array) -> tuple[Array, Any]:
        return objective.evaluate(y if metric is None else metric.inverse @ y, stage, curved)

    def step(descent: Descent) -> Descent:
        evaluated = jax.value_and_grad(function, has_aux=True)(descent.trial)
        return advance(descent, evaluated, lambda y: function(y)[0], method, certify)

    last = state.reached
    start = last.x if metric is None else metric.factor @ last.x
    optimizer_state = (
        state.position.optimizer_state if method.remembers else method.optimizer.init(start)
    )
    # No round may use up the steps that later ones need.
    budget = jnp.minimum(effort.max_steps - last.steps, jnp.maximum(effort.max_steps // 24, 400))
    first = begin(start, last.sampled, optimizer_state, state.verdict.bound)
    descent = repeat(lambda descent: descent.unfinished(budget), step, first)
    return unscaled(descent.point), descent
