"""Moves poles with the coefficients eliminated: descent on the optimum of each family."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .._classical.tuning import Weights
from .._linalg.tolerances import sum_rounding, underflow
from .._objectives.goal import Goal
from .._objectives.objective import Stage
from .._poles.sets import PoleSet
from .._response.family import Family
from .._response.loop import Loop
from .._status import Status
from .._tracing.control import Count, Number, numbers, repeat, staged, zeros
from .._tracing.derivatives import constant, with_derivative
from .._tracing.programs import compiled
from .convex import least_h2, solve_fixed
from .descent import Descent, Point, advance, begin
from .effort import Comparison, Effort
from .methods import Method, quasi_newton
from .progress import report
from .sensitivity import Posed, Stationary, closed_form_cost, searched_cost

_PATIENCE = 8
# By then the cost is settled, and further steps would only tighten its certificate.
_MAX_INNER_STEPS = 500
# A longer step can throw a pole against the circle, where its gradient vanishes.
_LONGEST_STEP = 1.0
# Under inequalities the best poles lie at the edge of feasibility, where the optimal cost has a
# cliff. So the search descends on the penalized value instead: (smoothing, penalty) for each phase.
_STAGES = ((1e-2, 10.0), (1e-2, 100.0), (1e-3, 100.0), (1e-4, 1000.0))

Parameters = Float[Array, " free"]


class Placement(eqx.Module):
    """Turns unconstrained parameters into poles."""

    @abc.abstractmethod
    def pose(self, parameters: Parameters) -> tuple[Loop, PoleSet]:
        """The loop, and the poles of its Q."""

    def charge(self, parameters: Parameters) -> Number:
        """What these poles add to the logarithm of the cost."""
        return np.float64(0)


class Landscape(NamedTuple):
    """The merit of each placement: about the logarithm of its least cost."""

    placement: Placement
    goal: Goal
    effort: Effort

    def posed(self, parameters: Parameters) -> Posed:
        loop, poles = self.placement.pose(parameters)
        return Posed(loop, poles.sections(), self.goal)

    def in_phase(self, phase: Count, scale: Number) -> "Landscape":
        """Under limits, `scale` is the unit of the cost."""
        xp = numbers()
        effort = self.effort._replace(max_steps=xp.minimum(self.effort.max_steps, _MAX_INNER_STEPS))
        if self.goal.has_limits:
            effort = effort._replace(comparison=Comparison(Stage(*xp.array(_STAGES)[phase]), scale))
        return self._replace(effort=effort)

    def visit(self, parameters: Parameters) -> "Visit":
        xp, fixed = numbers(), constant(self)
        solved = solve_fixed(fixed.posed(constant(parameters)), fixed.effort, exact=False)
        best, value = solved.solution, solved.smooth_value
        if self.goal.has_limits:
            merit, rate = xp.arcsinh(value), 1 / (xp.hypot(1, value) * self.effort.comparison.scale)
        else:
            merit, rate = xp.log(best.cost + underflow()), 1 / (best.cost + underflow())
        charge = fixed.placement.charge(constant(parameters))
        merit = xp.where(best.in_family, merit + charge, np.inf)
        misses = (best.status == Status.SPECIFICATIONS_NOT_MET) | (best.status == Status.INFEASIBLE)
        score = xp.where(xp.isfinite(merit) & ~misses, best.cost * xp.exp(charge), np.inf)
        return Visit(merit, Notes(best.cost, score), rate, solved.held)

    def merit(self, parameters: Parameters) -> Number:
        """With its derivative."""
        visit = self.visit(parameters)
        return with_derivative(visit.merit, _moving_merit, parameters, (self, visit))


class Notes(NamedTuple):
    cost: Number
    # The cost with the placement's charge, or infinity if the limits are missed.
    score: Number


class Visit(NamedTuple):
    merit: Number
    notes: Notes
    # The slope of the merit in the cost, and what the cost's derivative needs.
    rate: Number
    held: Family | Stationary


def _moving_merit(parameters: Parameters, at: tuple[Landscape, Visit]) -> Array:
    landscape, visit = at
    posed, held = landscape.posed(parameters), visit.held
    cost = closed_form_cost(posed, held) if isinstance(held, Family) else searched_cost(posed, held)
    return visit.rate * cost + landscape.placement.charge(parameters)


@compiled
def _slope(parameters: Parameters, landscape: Landscape, visit: Visit) -> Parameters:
    return jax.grad(_moving_merit)(parameters, (landscape, visit))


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
    phases = len(_STAGES) if landscape.goal.has_limits else 1
    budget, none, zero = max(evaluations // phases, 1), np.int_(0), np.float64(0)

    def run(phase: _Phase) -> _Phase:
        own = landscape.in_phase(phase.number, phase.scale)

        def step(descent: Descent) -> Descent:
            visit = own.visit(descent.trial)
            evaluated = ((visit.merit, visit.notes), _slope(descent.trial, own, visit))
            descent = _advance(descent, evaluated, own, optimizer)
            if show:
                report("poles", descent.memory.steps, evaluations, descent.point.notes.cost, False)
            return descent

        fresh = _fresh_state(phase.parameters, optimizer)
        first = begin(phase.parameters, Notes(zero, zero), fresh, phase.trail._replace(idle=none))
        end = repeat(lambda descent: descent.unfinished(budget), step, first)
        return _Phase(phase.number + 1, end.point.x, end.point.notes.cost, end.memory)

    scale = first_scale(landscape, start)
    trail = Trail(none, zeros((evaluations, len(start))), zeros(evaluations), zero + np.inf, none)
    end = repeat(lambda phase: phase.number < phases, run, _Phase(none, start, scale, trail))
    if show:
        report("poles", end.trail.steps, evaluations, end.scale, True)
    return end.trail


def first_scale(landscape: Landscape, parameters: Parameters) -> Number:
    """A unit for the cost under limits, from the H2 optimum."""
    goal = landscape.goal
    if not goal.has_limits:
        return np.float64(1)
    least = least_h2(landscape.posed(parameters), landscape.effort)
    return Weights(goal.h2, goal.hinf).cost(least, least)


def noise(landscape: Landscape) -> Number:
    """The share to which a cost is known: `tol`, if the solve iterates."""
    return sum_rounding() if landscape.goal.is_closed_form else landscape.effort.tol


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
        gained = ~(jnp.abs(trail.mark - point.value) <= noise(landscape) / 4)
        trail = Trail(
            steps=trail.steps + 1,
            parameters=jnp.where(later[:, None], point.x[None], trail.parameters),
            scores=jnp.where(later, point.notes.score, trail.scores),
            mark=jnp.where(gained, point.value, trail.mark),
            idle=jnp.where(gained, 0, trail.idle + 1),
        )
        return trail, trail.idle >= _PATIENCE

    method = _method(descent.trial, optimizer)
    return advance(descent, evaluated, landscape.merit, method, remember, _LONGEST_STEP)


def best_step(scores: Float[Array, " steps"]) -> Count:
    """If no step met the limits, the last one came closest."""
    return jnp.where(jnp.isinf(scores).all(), len(scores) - 1, jnp.argmin(scores))
