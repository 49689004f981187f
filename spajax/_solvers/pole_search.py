"""Moves poles by variable projection: a descent on the least cost that they allow.

The coefficients are optimal at each point, so by the envelope theorem the gradient in the poles
needs no derivative of them.

A pole that is far faster than the loop has almost no gradient, so a descent strands all but the few
that it needs first. Its first steps therefore slow all poles together, while that pays.
"""

import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .._poles.sections import slowed
from .._tracing.control import Count, Flag, Number, repeat, select, staged, zeros
from .._tracing.derivatives import with_derivative
from .._tracing.programs import compiled
from .descent import Descent, Point, advance, begin
from .optimizers import Optimizer, quasi_newton
from .progress import report

_PATIENCE = 8
# A longer step can throw a pole against the circle, where its gradient vanishes.
_LONGEST_STEP = 1.0
# Poles so many times slower must leave at most this share of the cost, or the descent takes over.
_SLOWING, _SLOWED_COST = 4.0, 0.5
# In all by 65,000, which is past the finest sampling that leaves any digits.
_MAX_SLOWINGS = 8

Parameters = Float[Array, " free"]


class Score(NamedTuple):
    cost: Number
    # With the placement's penalty, or infinity if the limits are missed.
    total: Number
    # From which the solves for nearby poles resume.
    warm_start: Any = None


class Merit(NamedTuple):
    value: Number
    score: Score
    # The slope of the merit in the cost, and what the cost's derivative needs.
    rate: Number
    optimum: Any


class PoleObjective(Protocol):
    """A pytree that gives each choice of poles a merit: about the logarithm of its least cost."""

    @property
    def phases(self) -> int:
        """How many descents run in a row."""
        ...

    @property
    def noise(self) -> Number:
        """The share to which a cost is known."""
        ...

    @property
    def difference_step(self) -> float:
        """For a central difference of `value_and_slope`: large beside its noise, and small."""
        ...

    def first_scale(self, parameters: Parameters) -> Number:
        """A unit for the cost in the first phase. Later ones take the cost that was reached."""
        ...

    def in_phase(self, phase: Count, scale: Number) -> "PoleObjective": ...

    def first_start(self, parameters: Parameters) -> Any:
        """A `warm_start` for the first evaluation, with the shapes of the later ones."""
        ...

    def evaluate(self, parameters: Parameters, start: Any = None) -> Merit: ...

    def value_and_slope(self, parameters: Parameters) -> tuple[Array, Parameters]:
        """The merit with its derivative in this objective, and its slope in the parameters."""
        ...

    def linearized(self, parameters: Parameters, merit: Merit) -> Array:
        """Has the derivative of the merit, though not its value."""
        ...


def _merit(objective: PoleObjective, parameters: Parameters) -> Number:
    merit = objective.evaluate(parameters)
    return with_derivative(merit.value, _linearized, parameters, (objective, merit))


def _linearized(parameters: Parameters, at: tuple[PoleObjective, Merit]) -> Array:
    return at[0].linearized(parameters, at[1])


@compiled
def slope_of(parameters: Parameters, objective: PoleObjective, merit: Merit) -> Parameters:
    return jax.grad(objective.linearized)(parameters, merit)


class Path(NamedTuple):
    """The accepted steps; the last row repeats."""

    steps: Count
    parameters: Float[Array, "steps free"]
    scores: Float[Array, " steps"]
    # The merit at the last real gain, and the steps taken since.
    last_gain: Number
    stalled_steps: Count
    # Whether the descent proper has yet to begin.
    is_slowing: Flag
    # That of the last step.
    warm_start: Any


class _Phase(NamedTuple):
    number: Count
    parameters: Parameters
    scale: Number
    path: Path


@staged
def search_poles(
    objective: PoleObjective,
    start: Parameters,
    evaluations: int,
    optimizer: optax.GradientTransformation | None = None,
    *,
    show: bool = False,
    slows: bool = False,
) -> Path:
    """`slows` is for parameters that are those of `sections_from`."""
    phases = objective.phases
    budget, none, zero = max(evaluations // phases, 1), np.int_(0), np.float64(0)

    def run(phase: _Phase) -> _Phase:
        own = objective.in_phase(phase.number, phase.scale)

        def step(descent: Descent) -> Descent:
            merit = own.evaluate(descent.trial, descent.record.warm_start)
            evaluated = ((merit.value, merit.score), slope_of(descent.trial, own, merit))
            descent = _advance(descent, evaluated, own, optimizer, fresh)
            if show:
                report("poles", descent.record.steps, evaluations, descent.point.aux.cost, False)
            return descent

        fresh = _fresh_state(phase.parameters, optimizer)
        path = phase.path._replace(stalled_steps=none, is_slowing=(phase.number == 0) & slows)
        first = begin(phase.parameters, Score(zero, zero, path.warm_start), fresh, path)
        end = repeat(lambda descent: descent.unfinished(budget), step, first)
        return _Phase(phase.number + 1, end.point.x, end.point.aux.cost, end.record)

    scale = objective.first_scale(start)
    steps = zeros((evaluations, len(start))), zeros(evaluations)
    path = Path(none, *steps, zero + np.inf, none, np.False_, objective.first_start(start))
    end = repeat(lambda phase: phase.number < phases, run, _Phase(none, start, scale, path))
    if show:
        report("poles", end.path.steps, evaluations, end.scale, True)
    return end.path


def _method(parameters: Parameters, optimizer: optax.GradientTransformation | None) -> Optimizer:
    return quasi_newton(len(parameters)) if optimizer is None else Optimizer(optimizer)


@compiled
def _fresh_state(parameters: Parameters, optimizer: optax.GradientTransformation | None) -> Any:
    return _method(parameters, optimizer).transformation.init(parameters)


@compiled
def _advance(
    descent: Descent,
    evaluated: Any,
    objective: PoleObjective,
    optimizer: optax.GradientTransformation | None,
    fresh: Any,
) -> Descent:
    def observe(point: Point, path: Path) -> tuple[Path, Array]:
        later = jnp.arange(len(path.scores)) >= path.steps
        gained = ~(jnp.abs(path.last_gain - point.value) <= objective.noise / 4)
        path = Path(
            steps=path.steps + 1,
            parameters=jnp.where(later[:, None], point.x[None], path.parameters),
            scores=jnp.where(later, point.aux.total, path.scores),
            last_gain=jnp.where(gained, point.value, path.last_gain),
            stalled_steps=jnp.where(gained, 0, path.stalled_steps + 1),
            is_slowing=path.is_slowing,
            warm_start=point.aux.warm_start,
        )
        return path, path.stalled_steps >= _PATIENCE

    method = _method(descent.trial, optimizer)
    function = functools.partial(_merit, objective)
    (value, score), last, count = evaluated[0], descent.point, descent.evaluations
    is_slowed = descent.record.is_slowing & (count > 0)
    pays = (score.cost < _SLOWED_COST * last.aux.cost) | ~jnp.isfinite(last.value)
    pays &= is_slowed & (value < last.value)
    # The descent begins anew from slower poles that pay, and passes over those that do not.
    state = select(pays, descent._replace(evaluations=0 * count, optimizer_state=fresh), descent)
    state = advance(state, evaluated, function, method, observe, _LONGEST_STEP)
    first_trial = last.x + descent.line.step * descent.line.direction
    resumed = descent._replace(trial=first_trial, ended=~jnp.isfinite(last.value))
    state = select(is_slowed & ~pays, resumed, state)
    # Rounding can leave poles that are much too fast without any cost.
    goes_on = (count == 0) | pays | ~jnp.isfinite(last.value)
    goes_on &= descent.record.is_slowing & (count < _MAX_SLOWINGS)
    return state._replace(
        evaluations=count + 1,
        trial=jnp.where(goes_on, slowed(descent.trial, _SLOWING), state.trial),
        record=state.record._replace(is_slowing=goes_on),
        ended=state.ended & ~goes_on,
    )


def best_step(scores: Float[Array, " steps"]) -> Count:
    """If no step met the limits, the last one came closest."""
    return jnp.where(jnp.isinf(scores).all(), len(scores) - 1, jnp.argmin(scores))
