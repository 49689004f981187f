"""Moves poles with the coefficients eliminated: descent on the optimum of each family."""

import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .._tracing.control import Count, Number, repeat, staged, zeros
from .._tracing.derivatives import with_derivative
from .._tracing.programs import compiled
from .descent import Descent, Point, advance, begin
from .methods import Method, quasi_newton
from .progress import report

_PATIENCE = 8
# A longer step can throw a pole against the circle, where its gradient vanishes.
_LONGEST_STEP = 1.0

Parameters = Float[Array, " free"]


class Notes(NamedTuple):
    cost: Number
    # The cost with the placement's charge, or infinity if the limits are missed.
    score: Number


class Visit(NamedTuple):
    merit: Number
    notes: Notes
    # The slope of the merit in the cost, and what the cost's derivative needs.
    rate: Number
    held: Any


class Landscape(Protocol):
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
    def probe_step(self) -> float:
        """That of a central difference of `probe`, which balances its noise against its bends."""
        ...

    def first_scale(self, parameters: Parameters) -> Number:
        """A unit for the cost in the first phase. Later ones take the cost that was reached."""
        ...

    def in_phase(self, phase: Count, scale: Number) -> "Landscape": ...

    def visit(self, parameters: Parameters) -> Visit: ...

    def probe(self, parameters: Parameters) -> tuple[Array, Parameters]:
        """A number with the merit's derivative in this landscape, and the merit's slope."""
        ...

    def moving_merit(self, parameters: Parameters, visit: Visit) -> Array:
        """Has the derivative of the merit, though not its value."""
        ...


def _merit(landscape: Landscape, parameters: Parameters) -> Number:
    visit = landscape.visit(parameters)
    return with_derivative(visit.merit, _moving_merit, parameters, (landscape, visit))


def _moving_merit(parameters: Parameters, at: tuple[Landscape, Visit]) -> Array:
    return at[0].moving_merit(parameters, at[1])


@compiled
def slope_of(parameters: Parameters, landscape: Landscape, visit: Visit) -> Parameters:
    return jax.grad(landscape.moving_merit)(parameters, visit)


class Trail(NamedTuple):
    """The accepted steps; the last row repeats."""

    steps: Count
    parameters: Float[Array, "steps free"]
    scores: Float[Array, " steps"]
    # The merit at the last real gain, and the steps taken since.
    mark: Number
    idle: Count


class _Phase(NamedTuple):
    number: Count
    parameters: Parameters
    scale: Number
    trail: Trail


@staged
def search_poles(
    landscape: Landscape,
    start: Parameters,
    evaluations: int,
    optimizer: optax.GradientTransformation | None = None,
    *,
    show: bool = False,
) -> Trail:
    phases = landscape.phases
    budget, none, zero = max(evaluations // phases, 1), np.int_(0), np.float64(0)

    def run(phase: _Phase) -> _Phase:
        own = landscape.in_phase(phase.number, phase.scale)

        def step(descent: Descent) -> Descent:
            visit = own.visit(descent.trial)
            evaluated = ((visit.merit, visit.notes), slope_of(descent.trial, own, visit))
            descent = _advance(descent, evaluated, own, optimizer)
            if show:
                report("poles", descent.memory.steps, evaluations, descent.point.notes.cost, False)
            return descent

        fresh = _fresh_state(phase.parameters, optimizer)
        first = begin(phase.parameters, Notes(zero, zero), fresh, phase.trail._replace(idle=none))
        end = repeat(lambda descent: descent.unfinished(budget), step, first)
        return _Phase(phase.number + 1, end.point.x, end.point.notes.cost, end.memory)

    scale = landscape.first_scale(start)
    trail = Trail(none, zeros((evaluations, len(start))), zeros(evaluations), zero + np.inf, none)
    end = repeat(lambda phase: phase.number < phases, run, _Phase(none, start, scale, trail))
    if show:
        report("poles", end.trail.steps, evaluations, end.scale, True)
    return end.trail


def _method(parameters: Parameters, optimizer: optax.GradientTransformation | None) -> Method:
    return quasi_newton(len(parameters)) if optimizer is None else Method(optimizer)


@compiled
def _fresh_state(parameters: Parameters, optimizer: optax.GradientTransformation | None) -> Any:
    return _method(parameters, optimizer).optimizer.init(parameters)


@compiled
def _advance(
    descent: Descent,
    evaluated: Any,
    landscape: Landscape,
    optimizer: optax.GradientTransformation | None,
) -> Descent:
    def remember(point: Point, trail: Trail) -> tuple[Trail, Array]:
        later = jnp.arange(len(trail.scores)) >= trail.steps
        gained = ~(jnp.abs(trail.mark - point.value) <= landscape.noise / 4)
        trail = Trail(
            steps=trail.steps + 1,
            parameters=jnp.where(later[:, None], point.x[None], trail.parameters),
            scores=jnp.where(later, point.notes.score, trail.scores),
            mark=jnp.where(gained, point.value, trail.mark),
            idle=jnp.where(gained, 0, trail.idle + 1),
        )
        return trail, trail.idle >= _PATIENCE

    method = _method(descent.trial, optimizer)
    merit = functools.partial(_merit, landscape)
    return advance(descent, evaluated, merit, method, remember, _LONGEST_STEP)


def best_step(scores: Float[Array, " steps"]) -> Count:
    """If no step met the limits, the last one came closest."""
    return jnp.where(jnp.isinf(scores).all(), len(scores) - 1, jnp.argmin(scores))
