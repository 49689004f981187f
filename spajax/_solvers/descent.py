"""A line-search descent with any optax optimizer, one evaluation at a time.

Along the optimizer's direction d, a step t is accepted if it meets the weak Wolfe conditions

    f(x + td) ≤ f(x) + c₁·t·∇f(x)·d        ∇f(x + td)·d ≥ c₂·∇f(x)·d

which suit functions that are nearly nonsmooth. Newton's steps meet the strong ones, which also
limit the slope from above. An optimizer with its own rate takes every step.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from .._linalg.safe import or_one
from .._linalg.tolerances import sum_rounding
from .._tracing.control import Count, Flag, Number, repeat, select, when, zeros_like
from .optimizers import Optimizer

_MAX_TRIALS = 20
# The usual constants of Wolfe's conditions for a quasi-Newton method.
_DECREASE, _CURVATURE = 1e-4, 0.9
# Newton's method sees a barrier's narrow bend only from inside it, and zigzags if its steps cross
# it. So they may end on an upward slope of at most this share of the downward one.
_OVERSHOOT = 0.5


class Point(NamedTuple):
    x: Array
    value: Number
    gradient: Array
    # What the function returned beside its value.
    aux: Any
    # −gradient·direction at the point before; for Newton's method, the squared decrement.
    decrement: Number


class _Line(NamedTuple):
    """The step is between `short` and `long` along `direction`."""

    direction: Array
    step: Number
    short: Number
    long: Number
    trials: Count


class Descent(NamedTuple):
    evaluations: Count
    # The last point that was accepted, and the next to evaluate.
    point: Point
    trial: Array
    line: _Line
    optimizer_state: Any
    # Whatever the caller keeps of the accepted points.
    record: Any
    ended: Flag

    def unfinished(self, budget: Count) -> Flag:
        return ~self.ended & ((self.evaluations < budget) | (self.evaluations == 0))


# Sees each accepted point and the record. Returns the new record, and whether to stop.
Observe = Callable[[Point, Any], tuple[Any, Flag]]


def begin(start: Array, aux: Any, optimizer_state: Any, record: Any) -> Descent:
    """`aux` has the shapes of what the function returns beside its value."""
    zero, none, nowhere = np.float64(0), np.int_(0), zeros_like(start)
    point = Point(start, zero, nowhere, zeros_like(aux), zero)
    line = _Line(nowhere, zero, zero, np.float64(np.inf), none)
    return Descent(none, point, start, line, optimizer_state, record, np.False_)


def advance(
    state: Descent,
    evaluated: tuple[tuple[Array, Any], Array],
    function: Callable[[Array], Array],
    method: Optimizer,
    observe: Observe,
    longest: float = math.inf,
) -> Descent:
    """Takes in ((value, aux), gradient) at `state.trial`, and chooses the next trial.

    Only an optimizer that asks for it calls `function`. No entry moves by more than `longest`.
    """
    optimizer = cast(Any, optax.with_extra_args_support(method.transformation))
    (value, aux), gradient = evaluated
    x, first = state.trial, state.evaluations == 0
    decrement = jnp.where(first, jnp.inf, -jnp.sum(state.point.gradient * state.line.direction))
    trial = Point(x, value, gradient, aux, decrement)
    if method.needs_search:
        accept, retry = _wolfe(state.point, trial, state.line, method.needs_close_search)
    else:
        accept, retry = _damped(state.point, trial, state.line)
    accept |= first

    def new_direction() -> tuple[_Line, Any]:
        direction, updated = optimizer.update(
            gradient, state.optimizer_state, x, value=value, grad=gradient, value_fn=function
        )
        if method.needs_search:
            # Curvature from a nonconvex stretch can point uphill; then start afresh.
            downhill = jnp.sum(direction * gradient) < 0
            direction = jnp.where(downhill, direction, -gradient)
            updated = select(downhill, updated, optimizer.init(x))
        limit = longest / or_one(jnp.max(jnp.abs(direction), initial=0))
        step = jnp.minimum(1 if method.needs_search else jnp.where(first, 1, retry.step), limit)
        return _Line(direction, step, jnp.zeros(()), limit, jnp.zeros((), int)), updated

    observed, done = observe(trial, state.record)
    record, done = select(accept, observed, state.record), accept & done
    line, optimizer_state = when(accept & ~done, new_direction, (retry, state.optimizer_state))
    point = select(accept, trial, state.point)
    stalled = (line.trials >= _MAX_TRIALS) | ~jnp.isfinite(point.value)
    following = point.x + line.step * line.direction
    return Descent(
        state.evaluations + 1, point, following, line, optimizer_state, record, done | stalled
    )


def descend(
    function: Callable[[Array], tuple[Array, Any]],
    first: Descent,
    method: Optimizer,
    observe: Observe,
    budget: Count,
) -> Descent:
    """`advance`, until `observe` says to stop or the `budget` of evaluations is spent."""

    def step(state: Descent) -> Descent:
        evaluated = jax.value_and_grad(function, has_aux=True)(state.trial)
        return advance(state, evaluated, lambda x: function(x)[0], method, observe)

    return repeat(lambda state: state.unfinished(budget), step, first)


def _wolfe(point: Point, trial: Point, line: _Line, strong: bool) -> tuple[Array, _Line]:
    """Whether the trial meets the Wolfe conditions, and the step to try if not."""
    direction, step, short, long, trials = line
    before, after = jnp.sum(point.gradient * direction), jnp.sum(trial.gradient * direction)
    change = trial.value - point.value
    # Where rounding hides the change in value, the slopes still show it.
    is_rounding = jnp.abs(change) <= sum_rounding() * jnp.abs(point.value)
    hidden = is_rounding & (after <= -_CURVATURE * before)
    decreased = ((change <= _DECREASE * step * before) | hidden) & jnp.isfinite(after)
    has_searched = trials >= _MAX_TRIALS // 2
    flattened = (after >= _CURVATURE * before) | (step >= long) | has_searched
    if strong:
        decreased &= (after <= -_OVERSHOOT * before) | has_searched
    short, long = jnp.where(decreased, step, short), jnp.where(decreased, long, step)
    parabola = jnp.nan_to_num(-before * step / (2 * (change - before * step)))
    share = jnp.where(short > 0, 0.5, jnp.clip(parabola, 0.1, 0.5))
    step = jnp.minimum(short + share * (long - short), 4 * step)
    moved = jnp.any(trial.x != point.x)
    return decreased & flattened & moved, _Line(direction, step, short, long, trials + 1)


def _damped(point: Point, trial: Point, line: _Line) -> tuple[Array, _Line]:
    """Takes every finite step, but shortens them while the value rises, so that they settle."""
    finite = jnp.isfinite(trial.value) & jnp.isfinite(trial.gradient).all()
    factor = jnp.where(finite, jnp.where(trial.value > point.value, 0.9, 1.02), 0.25)
    return finite, line._replace(step=jnp.minimum(line.step * factor, 1), trials=line.trials + 1)
