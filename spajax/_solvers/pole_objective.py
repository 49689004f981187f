"""The least cost of a plant's design, as a function of its poles.

Without limits the merit is the logarithm of that cost. With limits the best poles lie at the edge
of feasibility, where the least cost jumps. There the merit comes from the smooth function with its
penalty, which each phase makes stiffer.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._linalg.tolerances import difference_step, resolution, sum_rounding, underflow
from .._parameterization.youla import Youla
from .._poles.sets import PoleSet
from .._problem.problem import Terms
from .._status import Status
from .._systems.arguments import on_host
from .._tracing.control import Count, Number, numbers
from .._tracing.derivatives import constant
from .._warnings import warn
from .convex import first_cost, first_start, least_h2, solve_convex
from .objective import ConvexProblem
from .options import Continuation, FixedSchedule, SolverOptions
from .pole_search import Merit, Parameters, Score, slope_of
from .sensitivity import closer, linearized_cost
from .warm_start import WarmStart

# By then the cost is settled, and further steps would only tighten its certificate.
_MAX_INNER_STEPS = 500
# The smoothing and the penalty of each phase.
_PHASES = ((1e-2, 10.0), (1e-2, 100.0), (1e-3, 100.0), (1e-4, 1000.0))
# The slope of an iterated cost is known to about 1e-5, and its peaks trade places every 1e-2 or so.
_ITERATED_STEP = 4e-3


class Placement(eqx.Module):
    """Turns unconstrained parameters into poles."""

    @abc.abstractmethod
    def place(self, parameters: Parameters) -> tuple[Youla, PoleSet]:
        """The parameterization, and the poles of its Q."""

    def penalty(self, parameters: Parameters) -> Number:
        """What these poles add to the logarithm of the cost."""
        return np.float64(0)


class PolesOfQ(Placement):
    """Only the poles of Q move."""

    youla: Youla
    poles: PoleSet

    def place(self, parameters: Parameters) -> tuple[Youla, PoleSet]:
        return self.youla, self.poles.moved_to(parameters)


class LeastCost(NamedTuple):
    """The `PoleObjective` of a plant."""

    placement: Placement
    terms: Terms
    horizon: int
    options: SolverOptions
    warm_start: WarmStart | None = None

    @property
    def phases(self) -> int:
        return len(_PHASES) if self.terms.has_limits else 1

    @property
    def noise(self) -> Number:
        return sum_rounding() if self.terms.is_closed_form else self.options.tol

    @property
    def difference_step(self) -> float:
        return difference_step() if self.terms.is_closed_form else _ITERATED_STEP

    def first_scale(self, parameters: Parameters) -> Number:
        """Under limits it comes from the H2 optimum."""
        if not self.terms.has_limits:
            return np.float64(1)
        if self.terms.are_separate:
            return on_host(first_cost(self._problem(parameters), self.options))
        least = least_h2(self._problem(parameters), self.options)
        return self.terms.weights().cost(least, least)

    def in_phase(self, phase: Count, scale: Number) -> "LeastCost":
        xp, options = numbers(), self.options
        options = options._replace(max_steps=xp.minimum(options.max_steps, _MAX_INNER_STEPS))
        if self.terms.has_limits:
            last = Continuation(*xp.array(_PHASES)[phase])
            options = options._replace(schedule=FixedSchedule(last, scale))
        return self._replace(options=options)

    def first_start(self, parameters: Parameters) -> WarmStart | None:
        """Under limits each solve follows the same schedule, which keeps the merit smooth."""
        if self.terms.is_closed_form or self.terms.has_limits:
            return None
        return first_start(self._problem(parameters), self.options, self.warm_start)

    def evaluate(self, parameters: Parameters, start: WarmStart | None = None) -> Merit:
        xp, (fixed, parameters) = numbers(), constant((self, parameters))
        best = solve_convex(fixed._problem(parameters), fixed.options, start, exact=False)
        if self.terms.has_limits:
            value, scale = on_host(best.optimum.state.value), self.options.schedule.scale
            merit, rate = xp.arcsinh(value), 1 / (xp.hypot(1, value) * scale)
        else:
            merit, rate = xp.log(best.cost + underflow()), 1 / (best.cost + underflow())
        penalty = fixed.placement.penalty(parameters)
        merit = xp.where(best.is_admissible, merit + penalty, np.inf)
        misses = (best.status == Status.SPECIFICATIONS_NOT_MET) | (best.status == Status.INFEASIBLE)
        score = xp.where(xp.isfinite(merit) & ~misses, best.cost * xp.exp(penalty), np.inf)
        later = None if start is None else best.warm_start
        return Merit(merit, Score(best.cost, score, later), rate, best.optimum)

    def linearized(self, parameters: Parameters, merit: Merit) -> Array:
        cost = linearized_cost(self._problem(parameters), merit.optimum)
        return merit.rate * cost + self.placement.penalty(parameters)

    def value_and_slope(self, parameters: Parameters) -> tuple[Array, Parameters]:
        merit = self.evaluate(parameters)
        if not self.terms.is_closed_form:
            warn(
                "this derivative passes through poles that were learned under hinf or "
                "inequalities, and can be 80% off. That of cost is right. For the others, design "
                "again with poles=jax.lax.stop_gradient(design.poles)."
            )
            if not self.terms.has_limits:
                optimum = closer(merit.optimum, constant(self.options), resolution())
                merit = merit._replace(optimum=optimum)
        moving = self.linearized(parameters, merit)
        return merit.value + moving - constant(moving), slope_of(parameters, constant(self), merit)

    def _problem(self, parameters: Parameters) -> ConvexProblem:
        youla, poles = self.placement.place(parameters)
        return ConvexProblem(youla, poles.sections(), self.terms, self.horizon)
