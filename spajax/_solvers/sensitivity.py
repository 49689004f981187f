"""The derivatives of a solution in the problem that it solves.

The solve itself runs on constants. Each rule here is traced only if its derivative is used: that of
the cost needs neither the Hessian nor the derivative of the sweep.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._objectives.goal import Goal
from .._objectives.objective import Objective, Stage
from .._poles.sections import Sections
from .._response.family import Coordinates, Family, build_family
from .._response.loop import Loop
from .._response.samples import error_of
from .._systems.norms import gain_at, h2_of
from .._systems.sampling import with_fields
from .._tracing.control import Number
from .._tracing.derivatives import constant, with_derivative
from .methods import solve_semidefinite
from .solution import Solution

_MAX_DIFFERENTIATED = 6_000


class Posed(NamedTuple):
    """A convex problem."""

    loop: Loop
    sections: Sections
    goal: Goal

    def family(self, *, spelled_out: bool) -> Family:
        pins = self.goal.pins(self.loop.plant)
        return build_family(self.loop, self.sections, pins, spelled_out=spelled_out)


class Stationary(NamedTuple):
    """Where the smooth function of a search has no slope."""

    objective: Objective
    x: Coordinates
    stage: Stage
    # Each peak's working set, and where the cost's own peak is highest.
    angles: tuple[Array, ...]
    awake: tuple[Array, ...]
    highest: Number | None


def closed_form_cost(posed: Posed, family: Family) -> Array:
    return posed.goal.h2 * _closed_form_norm(posed, family)


def _closed_form_norm(posed: Posed, family: Family) -> Array:
    loop, sections, goal = posed
    return family.moved_to(loop, sections, goal.pins(loop.plant), None)[1].h2_norm


def searched_cost(posed: Posed, end: Stationary) -> Array:
    """At a stationary point this has the optimum's derivative, ties between peaks included."""
    (loop, sections, goal), held = posed, end.objective
    family, member = held.family.moved_to(
        loop, sections, goal.pins(loop.plant), end.x * held.length
    )
    objective = held.moved_to(family, member, goal).at(end.angles, end.awake)
    h2_cost = goal.h2 * member.h2_norm / held.scale
    return objective.evaluate_member(member.coefficients, h2_cost, end.stage, True)[0] * held.scale


def differentiable(solution: Solution, held: Family | Stationary, posed: Posed) -> Solution:
    if isinstance(held, Family):
        return _differentiable_closed_form(solution, held, posed)
    objective = held.objective
    family = with_derivative(objective.family, lambda own, _: own.family(spelled_out=True), posed)
    end = held._replace(objective=with_fields(objective, family=family))
    moving = (family, posed.goal)
    end = end._replace(x=with_derivative(end.x, _newton_step, moving, end))
    results = (solution.coefficients, solution.h2_norm, solution.hinf_norm)
    H, h2_norm, hinf_norm = with_derivative(results, _results, (*moving, end.x), end)
    cost = with_derivative(solution.cost, searched_cost, posed, end)
    return solution._replace(coefficients=H, cost=cost, h2_norm=h2_norm, hinf_norm=hinf_norm)


def _differentiable_closed_form(solution: Solution, family: Family, posed: Posed) -> Solution:
    H = with_derivative(solution.coefficients, _h2_optimum, posed, again=_h2_optimum)
    h2_norm = with_derivative(solution.h2_norm, _closed_form_norm, posed, family, again=_least_h2)
    return solution._replace(coefficients=H, cost=posed.goal.h2 * h2_norm, h2_norm=h2_norm)


def _h2_optimum(posed: Posed, _: object) -> Array:
    return posed.family(spelled_out=False).coefficients()


def _least_h2(posed: Posed, _: Family) -> Array:
    return h2_of(error_of(posed.loop, posed.sections, _h2_optimum(posed, None)))


def _results(
    moving: tuple[Family, Goal, Array], end: Stationary
) -> tuple[Array, Array, Array | None]:
    family, _, x = moving
    H, h2_norm, _ = family.member(x * end.objective.length)
    if end.highest is None:
        return H, h2_norm, None
    return H, h2_norm, gain_at(family.path().system(H), end.highest)


def _newton_step(moving: tuple[Family, Goal], end: Stationary) -> Array:
    """Has the minimizer's derivative, by the implicit function theorem."""
    (family, goal), (held, x, stage, angles, awake, _) = moving, end
    objective = held.moved_to(family, family.member(), goal)
    if not 0 < x.size <= _MAX_DIFFERENTIATED:
        return jnp.nan * x * objective.least_h2

    def gradient(objective: Objective, flat: Array) -> Array:
        H, pairs = (
            objective.coefficients(flat.reshape(x.shape)),
            zip(objective.peaks, angles, strict=True),
        )
        objective = objective.at(
            tuple(t.following(H, own, stage.smoothing) for t, own in pairs), awake
        )
        return jax.grad(lambda v: objective.evaluate(v.reshape(x.shape), stage, True)[0])(flat)

    fixed, flat = constant(objective), x.ravel()
    _, curve = jax.linearize(lambda v: gradient(fixed, v), flat)
    # Sliding peaks make this matrix unsymmetric, and ties make it too stiff for a Krylov method.
    hessian = jax.lax.map(curve, jnp.eye(x.size), batch_size=min(x.size, 64)).T
    return -solve_semidefinite(hessian, gradient(objective, flat)).reshape(x.shape)
