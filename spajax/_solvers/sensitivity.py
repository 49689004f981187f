"""The derivatives of a solution in the problem that it solves.

The solve itself runs on constants. Each rule here is traced only if its derivative is used: that of
the cost needs neither the Hessian nor the derivative of the sweep.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._linalg.tolerances import derivative_gap
from .._objectives.goal import Goal
from .._objectives.objective import Objective
from .._poles.sections import Sections
from .._response.family import Coordinates, Family, build_family
from .._response.loop import Loop
from .._response.samples import error_of
from .._systems.norms import gain_at, h2_of
from .._tracing.derivatives import constant, with_derivative
from .effort import Effort
from .methods import solve_semidefinite
from .rounds import Arena, Search, sharpened
from .solution import Solution

# Their dense Hessian takes 300 MB.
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

    arena: Arena
    found: Search

    @property
    def frequencies(self) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """The angles of each peak's working set, and which of them are awake."""
        working = self.found.position.working
        return tuple(own.angles for own in working), tuple(own.awake for own in working)

    def sharpened(self, effort: Effort, gap: float) -> "Stationary":
        return self._replace(found=sharpened(self.arena, self.found, effort, gap))


def closed_form_cost(posed: Posed, family: Family) -> Array:
    return posed.goal.h2 * _closed_form_norm(posed, family)


def _closed_form_norm(posed: Posed, family: Family) -> Array:
    loop, sections, goal = posed
    return family.moved_to(loop, sections, goal.pins(loop.plant), None)[1].h2_norm


def searched_cost(posed: Posed, end: Stationary) -> Array:
    """At a stationary point this has the optimum's derivative, ties between peaks included."""
    (loop, sections, goal), held, reached = posed, end.arena.objective, end.found.reached
    family, member = held.family.moved_to(
        loop, sections, goal.pins(loop.plant), reached.x * held.length
    )
    objective = held.moved_to(family, member, goal).at(*end.frequencies)
    h2_cost = goal.h2 * member.h2_norm / held.scale
    value, _ = objective.evaluate_member(member.coefficients, h2_cost, reached.stage, True)
    return value * held.scale


def differentiable(
    solution: Solution, held: Family | Stationary, posed: Posed, priced: Posed, effort: Effort
) -> Solution:
    """`priced` is `posed` again, with all the motion that moves the cost."""
    if isinstance(held, Family):
        H = with_derivative(solution.coefficients, _h2_optimum, posed, again=_h2_optimum)
        norm = with_derivative(solution.h2_norm, _closed_form_norm, priced, held, again=_least_h2)
        return solution._replace(coefficients=H, cost=priced.goal.h2 * norm, h2_norm=norm)
    results = (solution.coefficients, solution.h2_norm, solution.hinf_norm)
    H, h2_norm, hinf_norm = with_derivative(results, _searched_results, posed, (held, effort))
    cost = with_derivative(solution.cost, searched_cost, priced, held)
    return solution._replace(coefficients=H, cost=cost, h2_norm=h2_norm, hinf_norm=hinf_norm)


def _h2_optimum(posed: Posed, _: object) -> Array:
    return posed.family(spelled_out=False).coefficients()


def _least_h2(posed: Posed, _: Family) -> Array:
    return h2_of(error_of(posed.loop, posed.sections, _h2_optimum(posed, None)))


def _searched_results(
    posed: Posed, held: tuple[Stationary, Effort]
) -> tuple[Array, Array, Array | None]:
    """The coefficients and both norms."""
    (returned, effort), goal = held, posed.goal
    x, objective = returned.found.reached.x, returned.arena.objective
    _check_size(x.size)
    family, end = posed.family(spelled_out=True), returned
    if x.size:
        end = returned.sharpened(effort, derivative_gap())
        step = _newton_step(family, goal, end)
        x = end.found.reached.x + step - constant(step)
    H, h2_norm, _ = family.member(x * objective.length)
    hinf_norm = None
    if goal.hinf is not None:
        hinf_norm = gain_at(family.path().system(H), end.found.reached.peaks[0].angle)
    # The closed loop multiplies the returned H, and not this sharper one, by the moving innovation.
    # Their distance must undo that motion too, or an ill-conditioned Bw would magnify it.
    distance = objective.coefficients(returned.found.reached.x) - constant(H)
    return H + distance @ constant(posed.loop.colour) @ posed.loop.whiten, h2_norm, hinf_norm


def _check_size(coefficients: int) -> None:
    if coefficients > _MAX_DIFFERENTIATED:
        raise ValueError(
            f"poles make {coefficients:,} coefficients (inputs × poles × disturbances). With hinf "
            f"or inequalities, only cost has a derivative past {_MAX_DIFFERENTIATED:,}. Use fewer "
            "poles or channels, or differentiate cost alone, by grad or under jit."
        )


def _newton_step(family: Family, goal: Goal, end: Stationary) -> Coordinates:
    """Has the minimizer's derivative, by the implicit function theorem."""
    objective = end.arena.objective.moved_to(family, family.member(), goal)
    x, stage, (angles, awake) = end.found.reached.x, end.found.reached.stage, end.frequencies

    def gradient(objective: Objective, flat: Array) -> Array:
        H = objective.coefficients(flat.reshape(x.shape))
        pairs = zip(objective.peaks, angles, strict=True)
        following = tuple(term.following(H, own, stage.smoothing) for term, own in pairs)
        objective = objective.at(following, awake)
        return jax.grad(lambda v: objective.evaluate(v.reshape(x.shape), stage, True)[0])(flat)

    fixed, flat = constant(objective), x.ravel()
    _, curve = jax.linearize(lambda v: gradient(fixed, v), flat)
    # Sliding peaks make this matrix unsymmetric, and ties make it too stiff for a Krylov method.
    hessian = jax.lax.map(curve, jnp.eye(x.size), batch_size=min(x.size, 64)).T
    return -solve_semidefinite(hessian, gradient(objective, flat)).reshape(x.shape)
