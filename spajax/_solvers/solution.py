"""What a solve returns, and the last checks of what it claims."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg.safe import or_one, safe_max, safe_norm, safe_sqrt
from .._linalg.tolerances import agreement, rough_agreement, rounding
from .._parameterization.affine import FrequencySamples
from .._parameterization.output_feedback import OutputFeedback
from .._parameterization.spa import SPA, Measured
from .._parameterization.state_feedback import count_unstable
from .._parameterization.youla import Coefficients, Youla
from .._poles.sections import Sections
from .._poles.sets import PoleSet
from .._problem.problem import Terms
from .._problem.term import Role
from .._status import Status, first_failure
from .._systems.plant import Plant
from .._tracing.control import Count, Flag, Number, numbers
from .._tracing.derivatives import constant
from .._tracing.programs import compiled
from .objective import Estimate, Objective
from .termination import PROOF_FACTOR, State, feasibility
from .warm_start import WarmStart, warm_start_of


class Stationary(NamedTuple):
    """Where the smooth function has no slope: what a warm start and the derivatives need."""

    objective: Objective
    state: State


class Solution(NamedTuple):
    coefficients: Coefficients
    cost: Number
    h2_norm: Number
    hinf_norm: Number | None
    lower_bound: Number
    margins: Float[Array, " specs"]
    # Steps, cost and lower bound after each round; the last row repeats.
    history: Float[Array, "rounds 3"]
    status: Count = np.int32(Status.SUCCESS)
    steps: Count = np.int_(0)
    # Whether the constraints that every θ should meet do hold.
    is_admissible: Flag = np.True_
    # An error in a norm that rounding alone explains, and the `rounding_gains`.
    rounding: Number = np.float64(0)
    gains: tuple[Number, Number] = (np.float64(0), np.float64(0))
    # A `Stationary`, or the `SPA` and its `Measured` if the optimum is in closed form.
    optimum: Any = None
    warm_start: WarmStart | None = None
    poles: PoleSet = cast(Any, None)
    pole_history: Any = None
    # What a unit more of each limit would take off the cost, if there are any.
    prices: Float[Array, " specs"] | None = None


def without_search(H: Coefficients, cost: Number, h2_norm: Number, specs: int) -> Solution:
    xp, bound = numbers(), constant(cost)
    history = xp.stack([0 * xp.nan_to_num(bound), bound, bound])[None]
    return Solution(H, cost, h2_norm, None, bound, xp.zeros(specs), history)


@compiled
def rounding_gains(youla: Youla, sections: Sections, H: Coefficients) -> tuple[Number, Number]:
    """What magnifies the rounding of a state feedback: its size, and Q's longest time constant."""
    A, B = youla.plant.A, youla.plant.B
    size = safe_norm(B) * (safe_norm(H) + safe_norm(youla.base.D)) + safe_norm(A)
    return size, 1 / (1 - jnp.max(jnp.abs(sections.poles), initial=0))


def solution_at(end: Stationary, terms: Terms, tol: Array, exact: bool) -> Solution:
    state = end.state
    objective = end.objective.on(state.working)
    spa, values = objective.spa.at(state.theta), objective.values_at(state.peaks, state.estimate)
    H = spa.coefficients()
    h2_norm = modelled = safe_sqrt(objective.least_h2**2 + spa.added_h2())
    if exact and isinstance(spa.youla, OutputFeedback):
        h2_norm = spa.youla.h2_of(spa.error().system(H))
    cost = objective.h2 * h2_norm + objective.scale * objective.other_costs(values)

    # A term that is only a cost cannot be missed.
    slacks = (-own.unit * value for own, value in zip(objective.functions, values, strict=True))
    slacks = iter(list(slacks)[len(objective.factors) :])
    margins = [next(slacks) if term._role is Role.LIMIT else jnp.inf for term in terms.specs]

    bound, status = state.bound, state.status
    if exact and terms.stated_horizon(1.0):
        bound, status = _without_tails(objective, state, values, tol)
    bound, status = _confirmed(objective, bound, status, cost, h2_norm - modelled)
    peak = None if objective.error_peak is None else state.peaks[objective.error_peak]
    history = state.history * jnp.stack([1, objective.scale, objective.scale])[None]
    figures = (cost, h2_norm, peak and peak.gain, bound, jnp.array(margins, float))
    later = warm_start_of(objective, state)
    prices = _prices(objective, state, terms) if objective.limits and spa.theta.size else None
    return Solution(H, *figures, history, status, state.steps, warm_start=later, prices=prices)


def _prices(objective: Objective, state: State, terms: Terms) -> Float[Array, " specs"]:
    """The Lagrange multipliers in the user's units, and zero for what is no limit."""
    pairs = zip(objective.limits, state.estimate.multipliers, strict=True)
    prices = (multiplier * objective.scale / limit.unit for limit, multiplier in pairs)
    return jnp.array([next(prices) if term._role is Role.LIMIT else 0.0 for term in terms.specs])


def checked(solution: Solution, spa: SPA, best: Measured, terms: Terms, tol: Array) -> Solution:
    """With the verdict on the constraints that the SPA was to meet. `best` is its H2 optimum."""
    if spa.basis.size:
        solution = _without_ridge(solution, spa, terms.weights().h2, tol)
    residuals = () if spa.projection is None else spa.projection.residuals
    margins, missed = equality_margins(
        solution.margins, terms, spa.youla.plant, residuals, solution.coefficients, best.h2_norm
    )
    cancels, interpolates = best.uncancelled <= agreement() / 2, ~(missed > feasibility())
    status = first_failure(
        (~cancels & (count_unstable(spa.youla) > spa.sections.count), Status.TOO_FEW_POLES),
        # A pole for each unstable mode always suffices, so it is rounding that leaves one.
        (~cancels, Status.INACCURATE),
        (~interpolates, Status.INFEASIBLE),
        (True, solution.status),
    )
    return solution._replace(
        margins=margins,
        status=status,
        is_admissible=cancels & interpolates,
        rounding=spa.rounding(),
        gains=rounding_gains(spa.youla, spa.sections, solution.coefficients),
    )


def equality_margins(
    margins: Float[Array, " specs"],
    terms: Terms,
    plant: Plant,
    residuals: tuple[FrequencySamples, ...],
    H: Coefficients,
    norm: Number,
) -> tuple[Float[Array, " specs"], Float[Array, ""]]:
    """`margins` with theirs, and the largest share by which one fails in a loop of this `norm`."""
    missed, remaining = jnp.zeros(()), iter(residuals)
    for index, term in enumerate(terms.specs):
        if (equality := term._equality(plant)) is not None:
            residual = next(remaining)
            error = safe_max(jnp.abs(residual.at(H)))
            size = jnp.max(jnp.abs(equality.value) + jnp.abs(residual.nominal[0])) + norm
            margins = margins.at[index].set(-error)
            missed = jnp.maximum(missed, error / or_one(size))
    return margins, missed


def _without_ridge(solution: Solution, spa: SPA, h2: Number, tol: Array) -> Solution:
    """The bound for the problem as posed. It is lost if the ridge is what holds the design back."""
    ridge = spa.ridge_norm(solution.coefficients)
    added = h2 * (jnp.hypot(solution.h2_norm, ridge) - solution.h2_norm)
    held_back = added > jnp.maximum(tol, agreement()) * solution.cost
    lost = held_back & jnp.isfinite(solution.lower_bound)
    # A norm far below the ridge's own is zero but for the ridge, and has no gap left to close.
    vanishes = solution.h2_norm <= rough_agreement() * ridge + spa.rounding()
    stalled = lost & ~vanishes & (solution.status == Status.SUCCESS)
    return solution._replace(
        lower_bound=jnp.where(lost, 0, jnp.maximum(solution.lower_bound - added, 0)),
        status=jnp.where(stalled, Status.STALLED.value, solution.status),
    )


def _confirmed(
    objective: Objective, bound: Array, status: Array, cost: Array, h2_error: Array
) -> tuple[Array, Array]:
    """The bound in the user's units, or a weaker one if the measured cost speaks against it.

    `h2_error` is what the H2 norm of the loop adds to that of the model. A regularized observer's
    innovation is not quite white, which moves the optimum by as much, to first order.
    """
    cost, shift = cost / objective.scale, objective.h2 * h2_error / objective.scale
    claims = (status != Status.INFEASIBLE) & (status != Status.SPECIFICATIONS_NOT_MET)
    first_order = jnp.abs(shift) <= objective.allowed_gap(cost, jnp.asarray(rough_agreement()))
    fault = ~first_order | (claims & objective.refutes(cost, bound + shift))
    # What is left to clamp is rounding, or a design that misses its limits and so costs less.
    bound = jnp.where(fault, 0, jnp.clip(bound + shift, 0, cost)) * objective.scale
    status = jnp.where(fault & (status == Status.SUCCESS), Status.STALLED.value, status)
    return jnp.where(status == Status.INFEASIBLE, jnp.inf, bound), status


def _without_tails(
    objective: Objective, state: State, values: Array, tol: Array
) -> tuple[Array, Array]:
    """The bound and status for the specifications as stated, not as their tails are bounded."""
    y = objective.variables(state.theta)

    def function(y: Array) -> tuple[Array, Estimate]:
        return objective.evaluate(objective.response(y), state.continuation, drop_tails=True)

    def tails(y: Array) -> Array:
        return objective.evaluate(objective.response(y), state.continuation)[1].tails

    (_, estimate), gradient = jax.value_and_grad(function, has_aux=True)(y)
    unconstrained = objective.h2 * objective.least_h2 / objective.scale
    bound = jnp.fmax(objective.lower_bound(y, gradient, estimate), unconstrained)
    # Tails that are lost in rounding leave the solver's own bound, which a stiff problem may not
    # give a second time.
    share, slope = jax.value_and_grad(tails)(y)
    bound = jnp.where(share + safe_norm(slope) < rounding(), jnp.fmax(bound, state.bound), bound)
    cost = objective.cost(state.theta, values)
    proven = bound > 0.5 * PROOF_FACTOR * jnp.maximum(cost, 1)
    open_gap = cost - bound > objective.allowed_gap(cost, tol)
    return bound, first_failure(
        ((state.status == Status.INFEASIBLE) & ~proven, Status.SPECIFICATIONS_NOT_MET),
        ((state.status == Status.SUCCESS) & open_gap, Status.SHORT_HORIZON),
        (True, state.status),
    )
