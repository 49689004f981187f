"""Automatic poles that follow the limits, and costs that no Riccati equation solves.

Each pass designs roughly on the poles that it has, and reduces that Q to half as many, weighing
each term by its share of the Lagrangian. Those poles and a better damped copy of each serve the
next pass. Two nearby poles span the derivative of one, so the next design can move it either way.

The last pass solves the best poles to `tol`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._linalg import lapack
from .._linalg.modes import is_clearly_stable
from .._linalg.safe import or_one
from .._linalg.stein import decay_steps
from .._parameterization.output_feedback import OutputFeedback
from .._parameterization.reduction import dominant_poles, weighted_gramian, with_damped_copies
from .._parameterization.youla import NominalLoop
from .._poles.sections import largest_radius, within
from .._poles.sets import fixed_poles
from .._problem.problem import Problem
from .._problem.term import ClosedLoop, Role
from .._solvers.convex import first_start
from .._solvers.objective import ConvexProblem
from .._solvers.solution import Solution
from .._solvers.termination import feasibility
from .._solvers.warm_start import WarmStart
from .._status import Status
from .._systems.arguments import on_device, on_host
from .._systems.plant import Plant
from .._systems.statespace import with_fields
from .._tracing.control import (
    Count,
    Flag,
    Number,
    numbers,
    placeholder,
    repeat,
    select,
    staged,
    when,
)
from .._tracing.derivatives import constant
from .._tracing.programs import compiled
from .solving import Task, optimize, with_derivatives

# The gap of a rough design.
_ROUGH = 2e-3
# A pass gains if it lowers the cost by the first share, or the excess over a limit by the second.
_COST_GAIN, _EXCESS_GAIN = 1e-3, 2e-2
# The passes are no descent, so one without a gain does not end them. Most problems take five.
_PATIENCE, _MAX_PASSES = 2, 8
# A term that costs nothing now may once the poles have moved, so it keeps this share.
_LEAST_SHARE = 1e-3
# The horizon covers so many time constants of any pole, so that bounding its tail costs nothing.
_TIME_CONSTANTS = 16
# Where rounding spoils a design, its slowest poles must from then on decay this many times faster,
# down to a radius at which they cannot be the cause.
_SAFER, _LEAST_RADIUS = 10, 0.5
# A mode of the plant is a candidate with at most this multiple of the nominal loop's time constant.
_SLOWER = 10


@compiled
def with_open_loop_poles(problem: Problem, candidates: Complex[Array, " modes"]) -> Array:
    """With the poles of the plant, near which a weak controller leaves them, and of the terms."""
    problem, candidates = constant((problem, candidates))
    plant, target, weight, terms = problem
    modes = within(open_loop_poles(plant), jnp.max(jnp.abs(candidates)) ** (1 / _SLOWER))
    filters = [target, weight, *terms.filters()]
    others = [lapack.eigvals(own.A) for own in filters if own is not None and own.order]
    return jnp.concatenate([candidates, modes, *others])


def open_loop_poles(plant: Plant) -> Complex[Array, " n"]:
    """With the unstable ones mirrored in the unit circle."""
    modes = lapack.eigvals(plant.A)
    return modes / jnp.maximum(jnp.abs(modes), 1) ** 2


class _Attempt(NamedTuple):
    poles: Complex[Array, " count"]
    # Whether it builds on no controller, in place of the nominal one.
    is_open: Flag
    warm_start: WarmStart


class _Search(NamedTuple):
    passes: Count
    passes_without_gain: Count
    following: _Attempt
    is_last: Flag
    finished: Flag
    radius: Number
    # By how much a limit is missed, as a share of its size, and the cost.
    best_merit: tuple[Number, Number]
    best: _Attempt
    solution: Any


@staged
def refit(task: Task, poles: Array, *, may_open: bool) -> tuple[Solution, NominalLoop]:
    """From these poles. If they miss the limits, it `may_open` the loop of a stable plant.

    That puts u = 0 among the designs, whatever the poles. The chosen ones have no derivative.
    """
    xp, (fixed, first) = numbers(), constant((task, poles))
    # An open loop meets a limit on u at Q = 0, which may be a long way from the H2 optimum.
    options = fixed.options._replace(from_nominal=np.False_ if may_open else None)
    horizon = task.plan.horizon
    widest = np.float64(np.exp(-_TIME_CONSTANTS / horizon) if horizon else largest_radius())
    decay = decay_steps(fixed.nominal.youla.plant.A) if may_open else np.float64(np.inf)
    first = compiled(within)(first, widest)
    cold = first_start(fixed.convex(fixed_poles(first)), options, None)

    def solved(attempt: _Attempt, tol: Number) -> tuple[Solution, ConvexProblem]:
        own = fixed._replace(
            nominal=_opened(fixed.nominal, attempt.is_open, decay),
            options=options._replace(tol=tol, from_nominal=attempt.is_open if may_open else None),
            warm_start=attempt.warm_start,
        )
        return optimize(own, fixed_poles(attempt.poles)), own.convex(fixed_poles(attempt.poles))

    def step(state: _Search) -> _Search:
        attempt, passes = state.following, state.passes + 1
        tol = xp.where(state.is_last, options.tol, xp.maximum(options.tol, _ROUGH))[()]
        solution, problem = solved(attempt, tol)
        merit, reached = _merit(solution), attempt._replace(warm_start=solution.warm_start)
        keeps = state.is_last | _is_better(merit, state.best_merit)
        best_merit, best = select(keeps, (merit, reached), (state.best_merit, state.best))

        poles, radius, are_finite = _next_poles(problem, solution, state.radius)
        # If rounding spoils the last pass alone, the search begins anew within the smaller radius.
        is_spoiled = state.is_last & (solution.status == Status.INACCURATE)
        is_spoiled &= (state.best_merit[0] < np.inf) & (radius > _LEAST_RADIUS)
        passes = xp.where(is_spoiled, 0, passes)[()]
        # Until some design works, there is nothing to settle on.
        is_open_ended = _gains(merit, state.best_merit) | (best_merit[0] == np.inf)
        idle = xp.where(is_open_ended, 0, state.passes_without_gain + 1)[()]
        has_ended = (idle >= _PATIENCE) | (passes >= _MAX_PASSES) | ~on_host(are_finite)
        opens = has_ended & (best_merit[0] > 0) & ~attempt.is_open & is_clearly_stable(decay)
        following = select(has_ended, best, _Attempt(poles, attempt.is_open, cold))
        following = select(opens, _Attempt(first, np.True_, cold), following)
        counts = select(opens, (none, none), (passes, idle))
        flags = (has_ended & ~opens, state.is_last & ~is_spoiled)
        return _Search(*counts, following, *flags, radius, best_merit, best, solution)

    start, no, none = _Attempt(first, np.False_, cold), np.False_, np.int_(0)
    unknown = (np.float64(np.inf), np.float64(np.inf))
    nothing = placeholder(lambda: solved(start, options.tol)[0])
    begun = _Search(none, none, start, no, no, widest, unknown, start, nothing)
    end = repeat(lambda state: ~state.finished, step, begun)
    task = task._replace(nominal=_opened(task.nominal, end.best.is_open, decay))
    return with_derivatives(end.solution, task, fixed_poles(end.best.poles)), task.nominal


def _merit(solution: Solution) -> tuple[Number, Number]:
    """Both are infinite if there is no working controller, or an equality fails."""
    xp, status = numbers(), solution.status
    misses = (status == Status.INFEASIBLE) | (status == Status.SPECIFICATIONS_NOT_MET)
    objective, state = solution.optimum
    excess = xp.max(on_host(state.estimate.values)[len(objective.factors) :], initial=feasibility())
    works = xp.isfinite(solution.cost) & on_host(solution.is_admissible)
    merit = (xp.where(misses, excess, 0), solution.cost)
    return xp.where(works, merit[0], np.inf)[()], xp.where(works, merit[1], np.inf)[()]


def _is_better(new: tuple[Number, Number], old: tuple[Number, Number]) -> Flag:
    return (new[0] < old[0]) | ((new[0] == old[0]) & (new[1] < old[1]))


def _gains(new: tuple[Number, Number], old: tuple[Number, Number]) -> Flag:
    """While a limit is missed, the cost says nothing."""
    is_cheaper = (new[0] + old[0] == 0) & (new[1] < (1 - _COST_GAIN) * old[1])
    return is_cheaper | (new[0] < (1 - _EXCESS_GAIN) * old[0])


@compiled
def _next_poles(problem: ConvexProblem, solution: Solution, radius: Number) -> tuple[Array, ...]:
    """With the radius that they keep to, and whether they are finite."""
    (objective, state), terms, sections = solution.optimum, problem.terms, problem.sections
    loop, estimate = ClosedLoop(problem.youla, sections, (), 0, False), state.estimate
    roles = (Role.COST, Role.LIMIT)
    systems = [term._system(loop) for role in roles for term in terms.with_role(role)]
    costs = objective.weights()[1:] * estimate.values[: len(objective.factors)]
    shares = jnp.append(costs, estimate.multipliers)
    if not terms.are_separate:
        systems, shares = [*systems, loop.error()], jnp.append(shares, estimate.cost - costs.sum())
    shares = jnp.maximum(shares / or_one(jnp.max(shares)), _LEAST_SHARE)
    gramian = weighted_gramian(systems, shares, solution.coefficients)
    poles = with_damped_copies(lambda count: dominant_poles(sections, gramian, count), len(gramian))
    safer = jnp.maximum(jnp.max(jnp.abs(sections.poles)) ** _SAFER, _LEAST_RADIUS)
    radius = jnp.where(solution.status == Status.INACCURATE, jnp.minimum(safer, radius), radius)
    return within(poles, radius), radius, jnp.isfinite(poles).all()


@staged
def open_like(loop: NominalLoop, was_open: Flag) -> NominalLoop:
    """For the poles of a start that `was_open`, while the plant stays stable."""
    if not isinstance(loop.youla, OutputFeedback):
        return loop
    decay = when(was_open, lambda: decay_steps(constant(loop.youla.plant.A)), np.float64(np.inf))
    return _opened(loop, is_clearly_stable(decay), decay)


def _opened(loop: NominalLoop, is_open: Flag, decay: Number) -> NominalLoop:
    """With K₀ = 0 in the same shapes, if it `is_open`. `decay` is the plant's."""
    names = ("base", "gain") if isinstance(loop.youla, OutputFeedback) else ("base",)
    controller = {name: getattr(loop.youla, name) for name in names}
    controller = select(is_open, jax.tree.map(_zeros, controller), controller)
    slowest = select(is_open, numbers().maximum(decay, loop.decay_steps), loop.decay_steps)
    return loop._replace(youla=with_fields(loop.youla, **controller), decay_steps=slowest)


def _zeros(leaf: Array) -> Array:
    return on_device(np.zeros(leaf.shape, leaf.dtype))
