"""One loop that runs any optax optimizer, and the two that spajax uses by default."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from .._linalg import lapack
from .._linalg.tracing import epsilon, or_one, select

_MAX_TRIALS = 20


class Point(NamedTuple):
    x: Array
    value: Float[Array, ""]
    gradient: Array
    notes: Any
    # What the direction that led here promised; for Newton's method, the squared decrement.
    promised: Float[Array, ""]


class Method(NamedTuple):
    optimizer: optax.GradientTransformation
    # Whether the optimizer gives only a direction, and a line search must find the step.
    searches: bool


def lbfgs(memory: int = 12) -> Method:
    return Method(optax.chain(optax.scale_by_lbfgs(memory), optax.scale(-1.0)), searches=True)


def newton() -> Method:
    """Inequalities make a barrier too ill-conditioned for L-BFGS, but have few variables."""

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        hessian = jax.hessian(extra["value_fn"])(params).reshape(params.size, params.size)
        return -solve_semidefinite(hessian, updates.ravel()).reshape(params.shape), state

    return Method(optax.GradientTransformationExtraArgs(lambda params: (), update), searches=True)


def solve_semidefinite(hessian: Float[Array, "d d"], vector: Float[Array, " d"]) -> Array:
    shift = 10 * epsilon() * jnp.trace(hessian) + epsilon()
    return lapack.solve(hessian + shift * jnp.eye(len(hessian)), vector[:, None])[:, 0]


class _Search(NamedTuple):
    """The step is between `short` and `long` along `direction`."""

    direction: Array
    step: Array
    short: Array
    long: Array
    trials: Array


def descend(
    function: Callable[[Array], tuple[Array, Any]],
    start: Array,
    method: Method,
    budget: Int[Array, ""] | int,
    remember: Callable[[Point, Any], tuple[Any, Bool[Array, ""]]],
    memory: Any,
    longest: float = math.inf,
) -> tuple[Point, Int[Array, ""], Any]:
    """Minimizes `function`, which returns a value and notes. Also counts its evaluations.

    `remember(point, memory)` sees each accepted point, and returns the new memory and whether
    to stop. No entry moves by more than `longest` in a step.
    The function is traced at one place only, which keeps compilation short.
    """
    optimizer = cast(Any, optax.with_extra_args_support(method.optimizer))
    evaluate = jax.value_and_grad(function, has_aux=True)
    shapes = jax.eval_shape(function, start)
    value, notes = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    zero, one = jnp.zeros_like(value), jnp.ones_like(value)

    def iterate(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, point, search, inner, memory, _, _ = state
        x = point.x + search.step * search.direction
        (value, notes), gradient = evaluate(x)
        first = count == 0
        promised = jnp.where(first, jnp.inf, -jnp.sum(point.gradient * search.direction))
        trial = Point(x, value, gradient, notes, promised)
        accept, retry = (_wolfe if method.searches else _damped)(point, trial, search)
        accept |= first

        def advance() -> tuple[Any, ...]:
            direction, updated = optimizer.update(
                gradient, inner, x, value=value, grad=gradient, value_fn=lambda x: function(x)[0]
            )
            if method.searches:
                # Curvature from a nonconvex stretch can point uphill; then start afresh.
                downhill = jnp.sum(direction * gradient) < 0
                direction = jnp.where(downhill, direction, -gradient)
                updated = select(downhill, updated, optimizer.init(x))
            limit = longest / or_one(jnp.max(jnp.abs(direction), initial=0))
            step = jnp.minimum(one if method.searches else jnp.where(first, 1, retry.step), limit)
            return _Search(direction, step, zero, limit, jnp.array(0)), updated

        remembered, done = remember(trial, memory)
        memory, done = select(accept, remembered, memory), accept & done
        search, inner = jax.lax.cond(accept & ~done, advance, lambda: (retry, inner))
        point = select(accept, trial, point)
        stalled = (search.trials >= _MAX_TRIALS) | ~jnp.isfinite(point.value)
        return count + 1, point, search, inner, memory, done, stalled & ~done

    point = Point(start, value, jnp.zeros_like(start), notes, zero)
    search = _Search(jnp.zeros_like(start), zero, zero, one * jnp.inf, jnp.array(0))
    state = (0, point, search, optimizer.init(start), memory, jnp.array(False), jnp.array(False))
    count, point, _, _, memory, _, _ = jax.lax.while_loop(
        lambda state: (state[0] < jnp.maximum(budget, 1)) & ~state[5] & ~state[6], iterate, state
    )
    return point, jnp.asarray(count), memory


def _wolfe(point: Point, trial: Point, search: _Search) -> tuple[Array, _Search]:
    """Whether the trial meets the weak Wolfe conditions, and the step to try if not."""
    direction, step, short, long, trials = search
    before, after = jnp.sum(point.gradient * direction), jnp.sum(trial.gradient * direction)
    change = trial.value - point.value
    # Where rounding hides the change in value, the slopes still show it.
    hidden = (jnp.abs(change) <= 64 * epsilon() * jnp.abs(point.value)) & (after <= -0.9 * before)
    decreased = ((change <= 1e-4 * step * before) | hidden) & jnp.isfinite(after)
    flattened = (after >= 0.9 * before) | (step >= long) | (trials >= _MAX_TRIALS // 2)
    short, long = jnp.where(decreased, step, short), jnp.where(decreased, long, step)
    parabola = jnp.nan_to_num(-before * step / (2 * (change - before * step)))
    share = jnp.where(short > 0, 0.5, jnp.clip(parabola, 0.1, 0.5))
    step = jnp.minimum(short + share * (long - short), 4 * step)
    moved = jnp.any(trial.x != point.x)
    return decreased & flattened & moved, _Search(direction, step, short, long, trials + 1)


def _damped(point: Point, trial: Point, search: _Search) -> tuple[Array, _Search]:
    """Takes every finite step, but shortens them while the value rises, so that they settle."""
    finite = jnp.isfinite(trial.value) & jnp.isfinite(trial.gradient).all()
    factor = jnp.where(finite, jnp.where(trial.value > point.value, 0.9, 1.02), 0.25)
    return finite, search._replace(
        step=jnp.minimum(search.step * factor, 1), trials=search.trials + 1
    )
