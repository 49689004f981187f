"""State feedback with a guaranteed H2 cost for every plant near the model.

The guarantee is a ratio N / (1 − γ) of the nominal H2 norm and a loop gain. Its least value λ is
the one for which the least of N + λγ is λ again, which Dinkelbach's iteration finds in a few
mixed designs.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._analysis.guarantee import (
    Norms,
    disturbed_everywhere,
    error_weight,
    norms_of,
    with_error_output,
    with_guarantee,
)
from .._design.arguments import Arguments, as_arguments, as_plant, warn_of_float32
from .._design.central import CentralDesign, candidate_poles, leja_points
from .._design.nominal import nominal_loop, raise_if_failed
from .._design.plan import Plan, check_arguments_size, known_decay_steps
from .._design.result import Design, design_of
from .._design.solving import Task, optimize, with_derivatives
from .._linalg.safe import all_finite
from .._linalg.tolerances import derivative_gap
from .._parameterization.state_feedback import state_feedback, unstable_part
from .._poles.sets import PoleSet, fixed_poles
from .._problem.norms import HinfCost
from .._problem.problem import Terms
from .._problem.term import as_size
from .._riccati.level_search import Weights
from .._riccati.synthesis import synthesize
from .._solvers.convex import least_h2
from .._solvers.sensitivity import closer, linearized_cost
from .._solvers.solution import Solution
from .._status import Status, first_failure, raise_on_failure
from .._systems.arguments import as_scalar
from .._systems.norms import h2_of
from .._systems.plant import Plant
from .._systems.statespace import StateSpace, in_samples, static_gain, unchecked, with_fields
from .._tracing.control import Count, Flag, Number, numbers, placeholder, repeat, select, staged
from .._tracing.derivatives import constant, with_derivative
from .._tracing.failures import guarded
from .._tracing.programs import compiled
from .._tracing.settings import entry_point

_MAX_DESIGNS = 16
# λ grows by at most this factor at a time.
_GROWTH = 10
# One more step leaves λ with about the square of this error.
_SETTLED = 0.03
# The optimum is flat in every singular value, and a smaller gap takes many times as long.
_TOL = 3e-4
# Once λγ is this multiple of N, γ is within a percent or so of its least.
_NEAR_LEAST_GAIN = 30
# It can then still fall by this many times N / λ, and is of use only below this value.
_POSSIBLE_FALL, _LARGEST_USEFUL_GAIN = 5, 0.99
# On slow plants of three states, twice as many poles lower the guarantee by 0.5% at most.
_AUTOMATIC_POLES = 16
# They build on the H2 optimum while its loop gain is below this, and else on the H∞ optimum.
_SAFE_LOOP_GAIN = 0.5
# That optimum is regular if neither error is below this share of the other.
_LEAST_SHARE = 1e-3


@entry_point
def design_robust(
    plant: Plant, poles: Any = None, *, error_A: Any, error_B: Any, throw: bool = True
) -> Design:
    """Minimizes a guaranteed H2 cost over all plants A + ΔA, B + ΔB within the given errors.

    Args:
        plant: The model. The controller sees its state.
        poles: Stable and closed under conjugation. None chooses both poles and gain.
        error_A, error_B: The largest spectral norms that ΔA and ΔB may have.
        throw: Raises `DesignError` on failure. If False, read `status`.

    Returns:
        A `Design`. Every such plant is stable under its controller, and costs at most its
        `guarantee`. Its `cost` is that of the model.

    Example:
        >>> design = spajax.design_robust(spajax.Plant(1.1, 1), error_A=0.1, error_B=0.1)
        >>> print(f"{design.cost:.2f} {design.guarantee:.2f}")
        1.36 1.78
    """
    warn_of_float32()
    if as_plant(plant).Cy is not None:
        raise ValueError("plant has Cy, but design_robust is for state feedback. Leave Cy out.")
    if not plant.dt:
        raise ValueError(
            "plant is continuous, but design_robust bounds errors in a sampled A and B. Sample it "
            "first, with spajax.zoh."
        )
    named = (("error_A", error_A), ("error_B", error_B))
    errors = tuple(as_scalar(as_size(error, name), name) for name, error in named)
    arguments = as_arguments(plant, poles, hinf=1.0, tol=_TOL, throw=throw)
    if arguments.poles is not None and not len(arguments.poles):
        raise ValueError("poles is empty, which leaves nothing to design. Pass some, or None.")
    result = guarded(_design, lambda result: result.success, arguments, errors)
    return raise_on_failure(result) if throw else result


def _design(arguments: Arguments, errors: tuple[Number, Number]) -> Design:
    plant, poles, central = arguments.problem.plant, arguments.poles, None
    # The closed loop is (Φx, Φu), which each of the two terms weights in its own way.
    responses, weight = _with_responses_as_output(plant)
    problem = arguments.problem._replace(plant=responses, weight=weight)
    arguments = arguments._replace(problem=problem)
    check_arguments_size(arguments, _AUTOMATIC_POLES if poles is None else len(poles), None)
    if poles is None:
        central, poles = _choose(disturbed_everywhere(plant), errors, arguments.options.tol)
    loop = nominal_loop(arguments, central, decay=None if central else known_decay_steps(arguments))
    loop = raise_if_failed(arguments, loop)._replace(status=_status(loop.status, plant, errors))
    task = Task(loop, arguments.problem.terms, Plan(), arguments.options)
    solution, multiplier = _dinkelbach(task, fixed_poles(poles), error_weight(plant, *errors))

    # The same controller, on the plant with its own disturbances.
    own = state_feedback(plant, None, None, loop.youla.base)
    loop = loop._replace(youla=with_fields(own, unstable=unstable_part(loop.youla)))
    result = design_of(solution, loop, Terms(arguments.stated.costs[:1]), arguments.dt)
    cost, bound = _nominal_cost(in_samples(result.closed_loop), result.cost)
    result = with_fields(result, cost=cost, h2_norm=cost, lower_bound=bound)
    return with_guarantee(result, *errors, moving=multiplier)


@compiled
def _with_responses_as_output(plant: Plant) -> tuple[Plant, StateSpace]:
    """With the weight that gives its z again."""
    return Plant(plant.A, plant.B), static_gain(jnp.hstack([plant.C, plant.D]))


@compiled
def _status(status: Count, plant: Plant, errors: tuple[Number, Number]) -> Count:
    return first_failure(
        (~all_finite((plant, errors)), Status.NOT_FINITE),
        (jnp.minimum(*errors) < 0, Status.BAD_SPECIFICATION),
        (True, status),
    )


@compiled
def _nominal_cost(closed_loop: StateSpace, searched: Array) -> tuple[Array, Array]:
    """With its lower bound. The search proves one only for the guarantee."""
    return jnp.where(jnp.isfinite(searched), h2_of(closed_loop), jnp.inf), jnp.zeros(())


@staged
def _choose(
    plant: Plant, errors: tuple[Number, Number], tol: Number
) -> tuple[CentralDesign, Array]:
    """The best controller lies between the cheapest and the safest, so both lend their poles."""
    xp, one = numbers(), np.float64(1)
    largest = xp.maximum(*errors)
    shares = (xp.maximum(own / xp.where(largest > 0, largest, 1), _LEAST_SHARE) for own in errors)
    at_risk = with_error_output(plant, *shares)
    cheapest = synthesize(plant, Weights(one, None), tol)
    safest = synthesize(at_risk, Weights(None, one), tol)
    gain = norms_of(*constant((plant, cheapest.controller, *errors))).loop_gain
    base = select((gain < _SAFE_LOOP_GAIN) | ~safest.found, cheapest, safest)
    candidates = _joined(candidate_poles(plant, cheapest), candidate_poles(at_risk, safest))
    poles = leja_points(candidates, _AUTOMATIC_POLES, np.int_(_AUTOMATIC_POLES))
    return CentralDesign(base, base.controller), poles


@compiled
def _joined(first: Array, second: Array) -> Array:
    return jnp.nan_to_num(jnp.concatenate([first, second]))


class _Iteration(NamedTuple):
    designs: Count
    finished: Flag
    # Whether the next design is the last.
    settled: Flag
    # λ for the next design, or in the end that of `solution`.
    multiplier: Number
    solution: Any


@staged
def _dinkelbach(task: Task, poles: PoleSet, weight: StateSpace) -> tuple[Solution, Number]:
    """The best design, and λ with the derivative of the least guarantee."""
    xp, (fixed, known, fixed_weight) = numbers(), constant((task, poles, weight))

    def solved(multiplier: Number, last: Solution | None = None) -> Solution:
        resuming = fixed._replace(warm_start=last and last.warm_start)
        return optimize(_weighted(resuming, fixed_weight, multiplier), known)

    def iterate(last: _Iteration) -> _Iteration:
        designs, multiplier = last.designs + 1, last.multiplier
        best = solved(multiplier, last.solution)
        norms = _norms(best, multiplier)
        worst = norms.worst()
        finished = last.settled | _is_hopeless(norms, multiplier) | (worst == 0)
        settled = (abs(worst - multiplier) <= _SETTLED * multiplier) | (designs >= _MAX_DESIGNS)
        following = xp.where(finished, multiplier, xp.minimum(worst, _GROWTH * multiplier))
        return _Iteration(designs, finished, settled, following, best)

    one = np.float64(1)
    least = least_h2(_weighted(fixed, fixed_weight, one).convex(known), fixed.options)
    nothing, multiplier = placeholder(lambda: solved(one)), xp.where(least > 0, 2 * least, 1)
    first = _Iteration(np.int_(0), np.False_, np.False_, multiplier, nothing)
    *_, multiplier, best = repeat(lambda state: ~state.finished, iterate, first)
    moving, held = (task, poles, weight), (multiplier, best)
    multiplier = with_derivative(multiplier, _multiplier_step, moving, held)
    return with_derivatives(best, _weighted(task, weight, multiplier), poles), multiplier


def _weighted(task: Task, weight: StateSpace, multiplier: Number) -> Task:
    """With the cost N + λγ."""
    channels = {"outputs": None, "inputs": None, "target": None, "_adopting_dt": ()}
    loop_gain = unchecked(HinfCost, factor=multiplier, weight=weight, **channels)
    return task._replace(terms=Terms((task.terms.costs[0], loop_gain)))


def _norms(solution: Solution, multiplier: Number) -> Norms:
    return Norms(solution.h2_norm, (solution.cost - solution.h2_norm) / multiplier)


def _is_hopeless(norms: Norms, multiplier: Number) -> Flag:
    """Whether a higher λ would not bring the loop gain below 1, or the norms are NaN."""
    h2, gain = norms
    falling = multiplier * gain < _NEAR_LEAST_GAIN * h2
    within_reach = multiplier * (gain - _LARGEST_USEFUL_GAIN) < _POSSIBLE_FALL * h2
    return ~((gain < 1) | falling | within_reach)


def _multiplier_step(
    moving: tuple[Task, PoleSet, StateSpace], held: tuple[Number, Solution]
) -> Array:
    """The least of N + λγ stays at λ, and its slope in λ is γ."""
    (task, poles, weight), (multiplier, best) = moving, held
    optimum = closer(best.optimum, constant(task.options), derivative_gap())
    cost = linearized_cost(_weighted(task, weight, multiplier).convex(poles), optimum)
    return cost / (1 - _norms(best, multiplier).loop_gain)
