"""The least cost of a plant's design, as a function of its poles."""

import abc
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._classical.tuning import Weights
from .._linalg.tolerances import difference_step, resolution, sum_rounding, underflow
from .._objectives.goal import Goal
from .._objectives.objective import Stage
from .._poles.sets import PoleSet
from .._response.family import Family
from .._response.loop import Loop
from .._status import Status
from .._tracing.control import Count, Number, numbers
from .._tracing.derivatives import constant
from .._warnings import warn
from .convex import least_h2, solve_fixed
from .effort import Comparison, Effort
from .pole_search import Notes, Parameters, Visit, slope_of
from .sensitivity import Posed, Stationary, closed_form_cost, searched_cost

# By then the cost is settled, and further steps would only tighten its certificate.
_MAX_INNER_STEPS = 500
# Under inequalities the best poles lie at the edge of feasibility, where the optimal cost has a
# cliff. So the search descends on the penalized value instead: (smoothing, penalty) for each phase.
_STAGES = ((1e-2, 10.0), (1e-2, 100.0), (1e-3, 100.0), (1e-4, 1000.0))
# The slope of a searched cost is known to about 1e-5, and its peaks trade places every 1e-2 or so.
_SEARCHED_STEP = 4e-3


class Placement(eqx.Module):
    """Turns unconstrained parameters into poles."""

    @abc.abstractmethod
    def pose(self, parameters: Parameters) -> tuple[Loop, PoleSet]:
        """The loop, and the poles of its Q."""

    def charge(self, parameters: Parameters) -> Number:
        """What these poles add to the logarithm of the cost."""
        return np.float64(0)


class PolesOfQ(Placement):
    """Only the poles of Q move."""

    loop: Loop
    poles: PoleSet

    def pose(self, parameters: Parameters) -> tuple[Loop, PoleSet]:
        return self.loop, self.poles.moved_to(parameters)


class PlantLandscape(NamedTuple):
    placement: Placement
    goal: Goal
    effort: Effort

    @property
    def phases(self) -> int:
        return len(_STAGES) if self.goal.has_limits else 1

    @property
    def noise(self) -> Number:
        return sum_rounding() if self.goal.is_closed_form else self.effort.tol

    @property
    def probe_step(self) -> float:
        return difference_step() if self.goal.is_closed_form else _SEARCHED_STEP

    def first_scale(self, parameters: Parameters) -> Number:
        """Under limits it comes from the H2 optimum."""
        if not self.goal.has_limits:
            return np.float64(1)
        least = least_h2(self.posed(parameters), self.effort)
        return Weights(self.goal.h2, self.goal.hinf).cost(least, least)

    def posed(self, parameters: Parameters) -> Posed:
        loop, poles = self.placement.pose(parameters)
        return Posed(loop, poles.sections(), self.goal)

    def in_phase(self, phase: Count, scale: Number) -> "PlantLandscape":
        xp = numbers()
        effort = self.effort._replace(max_steps=xp.minimum(self.effort.max_steps, _MAX_INNER_STEPS))
        if self.goal.has_limits:
            effort = effort._replace(comparison=Comparison(Stage(*xp.array(_STAGES)[phase]), scale))
        return self._replace(effort=effort)

    def probe(self, parameters: Parameters) -> tuple[Array, Parameters]:
        if not self.goal.is_closed_form:
            warn(
                "this derivative passes through poles that were learned under hinf or "
                "inequalities, and can be 80% off. That of cost is right. For the others, design "
                "again with poles=jax.lax.stop_gradient(design.poles)."
            )
        visit = self.visit(parameters)
        if isinstance(visit.held, Stationary) and not self.goal.has_limits:
            visit = visit._replace(held=visit.held.sharpened(constant(self.effort), resolution()))
        moving = self.moving_merit(parameters, visit)
        slope = slope_of(parameters, constant(self), visit)
        return visit.merit + moving - constant(moving), slope

    def visit(self, parameters: Parameters) -> Visit:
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

    def moving_merit(self, parameters: Parameters, visit: Visit) -> Array:
        posed, held = self.posed(parameters), visit.held
        if isinstance(held, Family):
            cost = closed_form_cost(posed, held)
        else:
            cost = searched_cost(posed, held)
        return visit.rate * cost + self.placement.charge(parameters)
