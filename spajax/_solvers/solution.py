"""What a solve returns, and the last checks of what it claims."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg.safe import or_one, safe_max, safe_norm
from .._linalg.tolerances import agreement, rough_agreement
from .._objectives.goal import Goal
from .._objectives.objective import Objective
from .._objectives.peak import PeakTerm
from .._poles.sections import Sections
from .._response.family import Family, Member
from .._response.loop import Coefficients, Loop
from .._status import Status, first_failure
from .._systems.norms import h2_of
from .._tracing.control import Count, Flag, Number, numbers
from .._tracing.derivatives import constant
from .._tracing.programs import compiled
from .rounds import Search
from .verdicts import PROOF_FACTOR, feasibility


class Strain(NamedTuple):
    """What magnifies the rounding of a state feedback."""

    gain: Number
    # Of the slowest pole of Q, in samples.
    time_constant: Number


@compiled
def strain_of(loop: Loop, sections: Sections, H: Coefficients) -> Strain:
    gain = safe_norm(loop.plant.B) * (safe_norm(H) + safe_norm(loop.base.D)) + safe_norm(
        loop.plant.A
    )
    return Strain(gain, 1 / (1 - jnp.max(jnp.abs(sections.poles), initial=0)))


class Solution(NamedTuple):
    coefficients: Coefficients
    cost: Number
    h2_norm: Number
    hinf_norm: Number | None
    lower_bound: Number
    margins: Float[Array, " specs"]
    status: Count
    steps: Count
    # Steps, cost and lower bound after each round; the last row repeats.
    history: Float[Array, "rounds 3"]
    # An error in a norm that rounding alone explains.
    rounding: Number
    # Whether the constraints that θ should meet by itself do hold.
    in_family: Flag
    strain: Strain


def solved_at_once(H: Coefficients, cost: Number, h2_norm: Number, specs: int) -> Solution:
    """For a problem whose optimum needs no search."""
    xp, bound, none, zero = numbers(), constant(cost), np.int_(0), np.float64(0)
    history = xp.stack([0 * xp.nan_to_num(bound), bound, bound])[None]
    margins, status = xp.zeros(specs), first_failure()
    return Solution(
        H,
        cost,
        h2_norm,
        None,
        bound,
        margins,
        status,
        none,
        history,
        zero,
        np.True_,
        Strain(zero, zero),
    )


def solution_of(
    objective: Objective, found: Search, goal: Goal, tol: Array, exact: bool
) -> Solution:
    """`objective` is on the working sets of the last round."""
    family, x, readings = objective.family, found.reached.x, found.verdict.readings
    H = objective.coefficients(x)
    h2_norm = modelled = objective.h2_norm(x)
    if exact and family.loop.observer is not None:
        h2_norm = h2_of(family.path().system(H))
    cost = goal.h2 * h2_norm + objective.scale * objective.priced(readings)

    limits = iter(zip(objective.limits, readings[len(objective.costs) :], strict=True))
    margins = jnp.zeros(len(goal.specs))
    for index, spec in enumerate(goal.specs):
        if spec._pin(family.loop.plant) is None:
            term, excess = next(limits)
            margins = margins.at[index].set(-term.unit * excess)

    bound, status = found.verdict.bound, found.verdict.status
    if exact and any(not isinstance(term, PeakTerm) for term in objective.limits):
        bound, status = _without_tails(found, objective, tol)
    bound, status = _confirmed(objective, bound, status, cost, h2_norm - modelled)
    return solved_at_once(H, cost, h2_norm, 0)._replace(
        hinf_norm=None if goal.hinf is None else found.reached.peaks[0].gain,
        lower_bound=bound,
        margins=margins,
        status=status,
        steps=found.reached.steps,
        history=found.history * jnp.stack([1, objective.scale, objective.scale])[None],
    )


def checked(solution: Solution, family: Family, best: Member, goal: Goal, tol: Array) -> Solution:
    """With the verdict on the constraints that the family was to meet. `best` is its H2 optimum."""
    if family.basis.size:
        solution = _without_ridge(solution, family, goal, tol)
    margins, missed = solution.margins, jnp.zeros(())
    if family.equations is not None:
        pins = [
            (i, pin) for i, spec in enumerate(goal.specs) if (pin := spec._pin(family.loop.plant))
        ]
        for (index, pin), own in zip(pins, family.equations.samples, strict=True):
            error = safe_max(jnp.abs(own.at(solution.coefficients)))
            size = jnp.max(jnp.abs(pin.value) + jnp.abs(own.nominal[0])) + best.h2_norm
            margins = margins.at[index].set(-error)
            missed = jnp.maximum(missed, error / or_one(size))
    cancels, pinned = best.uncancelled <= agreement() / 2, ~(missed > feasibility())
    status = first_failure(
        (~cancels, Status.TOO_FEW_POLES), (~pinned, Status.INFEASIBLE), (True, solution.status)
    )
    return solution._replace(
        margins=margins,
        status=status,
        rounding=family.rounding(),
        in_family=cancels & pinned,
        strain=strain_of(family.loop, family.sections, solution.coefficients),
    )


def _without_ridge(solution: Solution, family: Family, goal: Goal, tol: Array) -> Solution:
    """The bound for the problem as posed. It is lost if the ridge is what holds the design back."""
    charged = family.ridge_norm(solution.coefficients)
    added = goal.h2 * (jnp.hypot(solution.h2_norm, charged) - solution.h2_norm)
    held_back = added > jnp.maximum(tol, agreement()) * solution.cost
    lost = held_back & jnp.isfinite(solution.lower_bound)
    # A norm far below the ridge's own is zero but for the ridge, and has no gap left to close.
    vanishes = solution.h2_norm <= rough_agreement() * charged + family.rounding()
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


def _without_tails(found: Search, objective: Objective, tol: Array) -> tuple[Array, Array]:
    """The bound and status for the specifications as stated, not as their tails are bounded."""
    (_, progress), gradient = jax.value_and_grad(objective.evaluate, has_aux=True)(
        found.reached.x, found.reached.stage, drop_tails=True
    )
    bound = jnp.fmax(
        objective.lower_bound(found.reached.x, gradient, progress), objective.h2_floor()
    )
    cost = objective.cost(found.reached.x, found.verdict.readings)
    proven = bound > 0.5 * PROOF_FACTOR * jnp.maximum(cost, 1)
    open_gap = cost - bound > objective.allowed_gap(cost, tol)
    return bound, first_failure(
        ((found.verdict.status == Status.INFEASIBLE) & ~proven, Status.SPECIFICATIONS_NOT_MET),
        ((found.verdict.status == Status.SUCCESS) & open_gap, Status.SHORT_HORIZON),
        (True, found.verdict.status),
    )
