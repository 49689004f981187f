"""The solver for fixed poles: a continuation method with an exchange of frequencies.

`init` makes a `State`. Each `step` is a round: a descent on the smooth function, after which the
peaks that it missed join the working sets. `terminate` then compares the cost with the lower bound,
and tightens the smoothing or raises the penalty. `minimize` runs rounds from any state.
"""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._linalg.tolerances import sum_rounding
from .._parameterization.spa import Coordinates
from .._status import Status, first_failure
from .._systems.arguments import on_host
from .._systems.statespace import with_fields
from .._tracing.control import Count, Flag, Number, any_member, repeat, select, staged, when
from .._tracing.programs import compiled
from .descent import Point, begin, descend
from .objective import Estimate, Objective
from .optimizers import Optimizer, newton, quasi_newton
from .options import Continuation, SolverOptions
from .progress import report
from .termination import MAX_ROUNDS, State, terminate

# The first smoothing, without limits and with them.
_FIRST_SMOOTHING, _FIRST_BARRIER = 0.02, 0.1
# On the way to the gap that a derivative needs, each solve divides the tolerance by this.
_TIGHTER = 12
# Those solves take at most this many evaluations, and this multiple of the design's own.
_POLISHING_STEPS, _POLISHING_FACTOR = 2_000, 20


def _optimizer(objective: Objective, options: SolverOptions) -> Optimizer:
    if options.optimizer is not None:
        return Optimizer(options.optimizer)
    if objective.needs_curvature:
        return newton()
    return quasi_newton(objective.spa.theta.size, self_scaling=objective.h2 == 0)


def init(objective: Objective, options: SolverOptions) -> State:
    """At the H2 optimum."""
    zero, none, theta, one = jnp.zeros(()), np.int_(0), objective.spa.theta, jnp.ones(())
    first = Continuation(_FIRST_SMOOTHING * one, zero)
    if objective.limits:
        # The penalty starts with a bend as wide as the smoothing, which Newton's method can follow.
        H = objective.spa.coefficients()
        values = (eqx.filter_eval_shape(own.evaluate, H, one, False) for own in objective.limits)
        first = Continuation(_FIRST_BARRIER * one, one / sum(len(own.smooth) for own in values))
    working = tuple(function.working_set() for function in objective.functions)
    return State(
        theta=theta,
        continuation=first,
        working=working,
        value=zero,
        estimate=Estimate(
            zero, zero, jnp.zeros(len(working)), one, jnp.zeros(len(objective.limits)), zero
        ),
        peaks=tuple(function.no_peak() for function in objective.functions),
        bound=zero,
        next_continuation=first,
        next_working=working,
        optimizer_state=_optimizer(objective, options).transformation.init(theta),
        rounds=none,
        steps=none,
        history=jnp.zeros((MAX_ROUNDS, 3)),
        status=first_failure(),
        finished=np.False_,
    )


def step(objective: Objective, state: State, options: SolverOptions) -> State:
    objective, at = objective.on(state.next_working), state.next_continuation
    curved, optimizer = objective.needs_curvature, _optimizer(objective, options)

    def function(y: Coordinates) -> tuple[Array, Estimate]:
        return objective.evaluate(objective.response(y), at, curved)

    def certify(point: Point, best: Array) -> tuple[Array, Array]:
        cost, lagrangian = point.aux.cost, point.aux.lagrangian
        bound = objective.lower_bound(point.x, point.gradient, point.aux)
        # Descend until the smoothing, not the descent, is what keeps the gap open.
        smoothed = jnp.minimum(jnp.abs(cost - lagrangian), at.smoothing * jnp.maximum(cost, 1))
        allowed = objective.allowed_gap(jnp.maximum(cost, lagrangian), options.tol)
        enough = lagrangian - bound <= jnp.maximum(0.5 * smoothed, 0.4 * allowed)
        # Far from the central path, Newton's method would be slow in the next round. The last
        # round goes closer still, since its multipliers are the cost's derivatives.
        closeness = jnp.where(jnp.abs(cost - bound) <= allowed, 1e-6, 0.03) * at.smoothing
        centred = not curved or point.decrement <= jnp.maximum(closeness, sum_rounding())
        return jnp.fmax(best, bound), enough & centred

    y = objective.variables(state.theta)
    kept = state.optimizer_state if optimizer.warm_starts else optimizer.transformation.init(y)
    # No round may use up the steps that later ones need.
    most = options.max_steps
    budget = jnp.minimum(most - state.steps, jnp.maximum(most // 24, 400))
    end = descend(function, begin(y, state.estimate, kept, state.bound), optimizer, certify, budget)

    spa = objective.response(end.point.x)
    H, pairs = spa.coefficients(), zip(objective.functions, state.peaks, strict=True)
    working, peaks = zip(*(own.exchange(H, peak) for own, peak in pairs), strict=True)
    return with_fields(
        state,
        theta=spa.theta,
        continuation=at,
        working=state.next_working,
        value=end.point.value,
        estimate=end.point.aux,
        peaks=peaks,
        bound=end.record,
        next_working=working,
        optimizer_state=end.optimizer_state,
        rounds=state.rounds + 1,
        steps=state.steps + end.evaluations,
    )


@staged
def minimize(
    objective: Objective, state: State, options: SolverOptions, *, exact: bool, show: bool = False
) -> State:
    """With `exact` off, the peaks are only estimated, which serves to compare poles."""
    # The tails' share of the gap is known only afterwards.
    options = options._replace(tol=options.tol / 2) if objective.limits else options

    def proceed(last: State) -> State:
        state = _rounds(objective, last, options, np.int_(1 if show else MAX_ROUNDS))
        if exact and any(peak is not None for peak in state.peaks):
            check = functools.partial(_with_true_peaks, objective, state, options)
            state = when(
                on_host(state.finished) & ~on_host(last.finished), check, state, usual=True
            )
        if show:
            cost = on_host(state.history)[-1, 1] * on_host(objective.scale)
            report("coefficients", state.steps, options.max_steps, cost, state.finished)
        return state

    def unfinished(state: State) -> Flag:
        # A pass leaves a finished state as it is, so a batch need not hold its members back.
        return any_member(~on_host(state.finished))

    # In a batch each loop waits for its slowest member, which only a GPU makes up for.
    return repeat(unfinished, proceed, state, most=1)


@compiled
def _rounds(objective: Objective, start: State, options: SolverOptions, most: Count) -> State:
    """Until the sampled peaks say that it is finished, or for so many rounds."""
    return repeat(
        lambda state: ~state.finished & (state.rounds < start.rounds + most),
        lambda state: terminate(objective, step(objective, state, options), options),
        start,
    )


@compiled
def _with_true_peaks(objective: Objective, state: State, options: SolverOptions) -> State:
    H = objective.spa.at(state.theta).coefficients()
    pairs = zip(objective.functions, state.peaks, strict=True)
    peaks = tuple(function.true_peak(H, seen) for function, seen in pairs)
    return terminate(objective, with_fields(state, peaks=peaks), options)


def polished(objective: Objective, state: State, options: SolverOptions, gap: float) -> State:
    """Goes on to the `gap` that a derivative needs, or to the last on the way that does close."""
    steps = _POLISHING_STEPS + _POLISHING_FACTOR * jnp.minimum(state.steps, 2**24)

    def tighten(last: tuple[Flag, Number, State]) -> tuple[Flag, Number, State]:
        tol, start = jnp.maximum(last[1] / _TIGHTER, gap), with_fields(last[2], finished=np.False_)
        tighter = options._replace(tol=tol, max_steps=steps)
        end = _rounds(objective, start, tighter, np.int_(MAX_ROUNDS))
        closed = end.status == Status.SUCCESS
        return closed & (tol > gap), tol, select(closed, end, last[2])

    needed = (state.status == Status.SUCCESS) & (options.tol > gap)
    return repeat(lambda last: last[0], tighten, (needed, options.tol, state))[2]
