"""State feedback with a guaranteed H2 cost for every plant near the model.

The guarantee is a ratio N / (1 − γ) of the nominal H2 norm and a loop gain. Its least value λ is
the one for which the least of N + λγ is λ again, which Dinkelbach's iteration finds in a few
mixed designs.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._analysis.guarantee import Norms, disturbed_everywhere, exposed, norms_of, with_guarantee
from .._classical.synthesis import synthesize
from .._classical.tuning import Weights
from .._design.choice import Choice, candidate_poles, choose_poles
from .._design.result import Design
from .._design.solving import solve_in
from .._design.steps import check_request_size, design_of, open_request
from .._linalg.safe import all_finite
from .._linalg.tolerances import derivative_gap
from .._objectives.specification import as_size
from .._poles.sets import fixed_poles
from .._problem.arguments import as_plant, as_request, warn_of_float32
from .._problem.problem import Request
from .._response.nominal import seeing_states
from .._solvers.convex import least_h2, solve_fixed
from .._solvers.effort import Effort
from .._solvers.sensitivity import Posed, Stationary, searched_cost
from .._status import Status, first_failure, raise_on_failure
from .._systems.arguments import as_scalar
from .._systems.norms import h2_of
from .._systems.plant import Plant
from .._systems.sampling import in_samples, with_fields
from .._systems.statespace import StateSpace
from .._tracing.control import Count, Flag, Number, numbers, repeat, select, staged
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
_SLACK, _LARGEST_USEFUL_GAIN = 5, 0.99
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
    named = (("error_A", error_A), ("error_B", error_B))
    errors = tuple(as_scalar(as_size(error, name), name) for name, error in named)
    request = as_request(plant, poles, hinf=1.0, tol=_TOL, throw=throw)
    if request.problem.poles is not None and not len(request.problem.poles):
        raise ValueError("poles is empty, which leaves nothing to design. Pass some, or None.")
    result = guarded(_design, lambda result: result.success, request, errors)
    return raise_on_failure(result) if throw else result


def _design(request: Request, errors: tuple[Number, Number]) -> Design:
    plant, poles, effort = request.problem.plant, request.problem.poles, request.problem.effort
    request = request._replace(problem=request.problem._replace(plant=disturbed_everywhere(plant)))
    check_request_size(request, _AUTOMATIC_POLES if poles is None else len(poles), None)
    choice = None
    if poles is None:
        choice, poles = _choose(request.problem.plant, errors, effort.tol)
    opened = open_request(request, choice, bare=False)
    opened = opened._replace(status=_status(opened.status, plant, errors))
    goal = with_fields(request.problem.goal, peak_plant=exposed(plant, *errors))
    price = _find_price(Posed(opened.loop, fixed_poles(poles).sections(), goal), effort)
    achieved = solve_in(opened, fixed_poles(poles), with_fields(goal, hinf=price), effort)

    # The same controller, on the plant with its own disturbances.
    opened = opened._replace(loop=seeing_states(with_fields(opened.loop, plant=plant)))
    result = design_of(achieved, opened, with_fields(request.goal, hinf=None), request.dt)
    cost, bound = _nominal_cost(in_samples(result.closed_loop), result.cost)
    result = dataclasses.replace(
        result, cost=cost, h2_norm=cost, lower_bound=bound, _hinf_norm=None
    )
    return with_guarantee(result, *errors, moving=price)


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
def _choose(plant: Plant, errors: tuple[Number, Number], tol: Number) -> tuple[Choice, Array]:
    """The best controller lies between the cheapest and the safest, so both lend their poles."""
    xp, one = numbers(), np.float64(1)
    largest = xp.maximum(*errors)
    shares = (xp.maximum(own / xp.where(largest > 0, largest, 1), _LEAST_SHARE) for own in errors)
    at_risk = exposed(plant, *shares)
    cheapest = synthesize(plant, Weights(one, None), tol)
    safest = synthesize(at_risk, Weights(None, one), tol)
    gain = norms_of(*constant((plant, cheapest.controller, *errors))).loop_gain
    base = select((gain < _SAFE_LOOP_GAIN) | ~safest.found, cheapest, safest)
    candidates = _joined(candidate_poles(plant, cheapest), candidate_poles(at_risk, safest))
    poles = choose_poles(candidates, _AUTOMATIC_POLES, np.int_(_AUTOMATIC_POLES))
    return Choice(base, base.controller), poles


@compiled
def _joined(first: Array, second: Array) -> Array:
    return jnp.nan_to_num(jnp.concatenate([first, second]))


class _Iteration(NamedTuple):
    designs: Count
    finished: Flag
    # For the next design.
    price: Number


@staged
def _find_price(posed: Posed, effort: Effort) -> Number:
    """λ, with the derivative of the least guarantee."""
    xp, (fixed, effort) = numbers(), constant((posed, effort))

    def iterate(last: _Iteration) -> _Iteration:
        designs, price = last.designs + 1, last.price
        best = solve_fixed(_priced(fixed, price), effort, exact=True).solution
        norms = Norms(best.h2_norm, best.hinf_norm)
        worst = norms.worst()
        stays = _is_hopeless(norms, price) | (worst == 0)
        finished = stays | (abs(worst - price) <= _SETTLED * price) | (designs >= _MAX_DESIGNS)
        return _Iteration(
            designs, finished, xp.where(stays, price, xp.minimum(worst, _GROWTH * price))
        )

    least = least_h2(_priced(fixed, np.float64(1)), effort)
    first = _Iteration(np.int_(0), np.False_, xp.where(least > 0, 2 * least, 1))
    price = repeat(lambda state: ~state.finished, iterate, first).price
    return with_derivative(price, _price_step, posed, (price, effort))


def _is_hopeless(norms: Norms, price: Number) -> Flag:
    """Whether a higher price would not bring the loop gain below 1, or the norms are NaN."""
    h2, gain = norms
    falling = price * gain < _NEAR_LEAST_GAIN * h2
    return ~((gain < 1) | falling | (price * (gain - _LARGEST_USEFUL_GAIN) < _SLACK * h2))


def _priced(posed: Posed, price: Number) -> Posed:
    return posed._replace(goal=with_fields(posed.goal, hinf=price))


def _price_step(posed: Posed, held: tuple[Number, Effort]) -> Array:
    """The least of N + λγ stays at λ, and its slope in λ is γ."""
    price, effort = held
    posed = _priced(posed, price)
    best, end, _ = solve_fixed(constant(posed), effort, exact=False)
    assert isinstance(end, Stationary) and best.hinf_norm is not None
    return searched_cost(posed, end.sharpened(effort, derivative_gap())) / (1 - best.hinf_norm)
