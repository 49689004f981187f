"""The best member of a family, with its certificate."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._classical.tuning import Weights
from .._objectives.goal import Goal
from .._objectives.objective import build_objective
from .._poles.sections import Sections
from .._response.family import Family, Member
from .._response.loop import count_unstable
from .._response.samples import error_of
from .._status import Status, first_failure
from .._systems.arguments import on_host
from .._systems.norms import h2_of, hinf_of
from .._systems.sampling import with_fields
from .._tracing.control import Number, staged, zeros
from .._tracing.derivatives import constant
from .._tracing.programs import compiled
from .effort import Effort
from .rounds import Arena, Search, prepare, search
from .sensitivity import Posed, Stationary, differentiable
from .solution import Solution, checked, solution_of, solved_at_once, strain_of


class Attempt(NamedTuple):
    solution: Solution
    # What the derivatives need.
    held: Family | Stationary
    # The smooth function where the search ended, in units of its scale.
    smooth_value: Number


@staged
def solve(
    posed: Posed, effort: Effort, *, priced: Sections | None = None, show: bool = False
) -> Solution:
    """With derivatives. `priced` are the same sections, with all the motion that moves the cost."""
    if not posed.loop.has_functions(posed.sections) and not posed.goal.specs:
        return _measure(posed)
    solution, held, _ = solve_fixed(*constant((posed, effort)), exact=True, show=show)
    same = posed if priced is None else posed._replace(sections=priced)
    return differentiable(solution, held, posed, same, constant(effort))


@staged
def solve_fixed(posed: Posed, effort: Effort, *, exact: bool, show: bool = False) -> Attempt:
    """For constants. With `exact` off, the norms are only estimated, to compare poles."""
    if posed.goal.is_closed_form:
        return _in_closed_form(posed, effort.tol)
    arena, start, best = _set_up(posed, effort)
    found = search(arena, start, effort, exact=exact, show=show)
    solution = _conclude(arena, found, best, posed.goal, effort.tol, exact)
    return Attempt(solution, Stationary(arena, found), on_host(found.reached.value))


def least_h2(posed: Posed, effort: Effort) -> Number:
    """Of a problem that needs a search, whose first program this shares."""
    return _set_up(posed, effort)[2].h2_norm


def _measure(posed: Posed) -> Solution:
    """A loop with no Q leaves nothing to choose."""
    loop, sections, goal = posed
    H = zeros((0, loop.plant.B.shape[1], len(loop.colour)))
    error = error_of(loop, sections, H)
    h2_norm, hinf_norm = h2_of(error), None if goal.hinf is None else hinf_of(error)
    solution = solved_at_once(H, Weights(goal.h2, goal.hinf).cost(h2_norm, hinf_norm), h2_norm, 0)
    status = first_failure((count_unstable(loop) > 0, Status.TOO_FEW_POLES))
    return solution._replace(
        hinf_norm=hinf_norm, status=status, strain=strain_of(loop, sections, H)
    )


@compiled
def _in_closed_form(posed: Posed, tol: Array) -> Attempt:
    family, goal = posed.family(spelled_out=False), posed.goal
    best = family.member()
    solution = solved_at_once(
        best.coefficients, goal.h2 * best.h2_norm, best.h2_norm, len(goal.specs)
    )
    return Attempt(checked(solution, family, best, goal, tol), family, jnp.ones(()))


@compiled
def _set_up(posed: Posed, effort: Effort) -> tuple[Arena, Search, Member]:
    family = posed.family(spelled_out=True)
    best = family.member()
    objective, given = build_objective(family, best, posed.goal), effort.comparison.scale
    objective = with_fields(objective, scale=jnp.where(given > 0, given, objective.scale))
    return *prepare(objective, effort), best


@compiled
def _conclude(
    arena: Arena, found: Search, best: Member, goal: Goal, tol: Array, exact: bool
) -> Solution:
    solution = solution_of(arena.on(found.position.working), found, goal, tol, exact)
    return checked(solution, arena.objective.family, best, goal, tol)
