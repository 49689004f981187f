"""The best member of a family, with its certificate and its implicit derivatives."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from .._linalg.rounding import agreement
from .._linalg.tracing import epsilon, or_one, with_derivative
from .._objectives.objective import Goal, Objective, Stage, build_objective
from .._objectives.peak import PeakTerm
from .._response.family import Family, Member
from .._response.loop import Coefficients
from .._status import Status, first_failure
from .._systems.norms import differentiable_peak, hinf_norm
from .._systems.norms import h2_norm as measure_h2
from .descent import Method, lbfgs, newton, solve_semidefinite
from .rounds import PROOF_FACTOR, Effort, Search, feasibility, search

_MAX_DIFFERENTIATED = 6_000


@dataclasses.dataclass(frozen=True)
class Settings:
    """The options that shape the compiled program."""

    optimizer: optax.GradientTransformation | None = None
    horizon: int = 0
    progress: bool = False


class Solution(NamedTuple):
    coefficients: Coefficients
    cost: Float[Array, ""]
    h2_norm: Float[Array, ""]
    hinf_norm: Float[Array, ""] | None
    lower_bound: Float[Array, ""]
    margins: Float[Array, " specs"]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    # Steps, cost and lower bound after each round; the last row repeats.
    history: Float[Array, "rounds 3"]
    # For comparing poles: the log of the cost, or under a `Comparison` the penalized value.
    merit: Float[Array, ""]


def solve(
    family: Family, goal: Goal, effort: Effort, settings: Settings, *, exact: bool = True
) -> Solution:
    best = family.optimum()
    if goal.is_closed_form or not (family.basis.size or goal.specs):
        solution = _evaluate(family, best, goal)
    else:
        objective = build_objective(family, best, goal, settings.horizon)
        solution = _iterate(objective, goal, effort, settings, exact)

    if family.basis.size:
        solution = _without_ridge(solution, family, goal, effort.tol)

    margins, missed = solution.margins, jnp.zeros(())
    if family.equations is not None:
        pins = [
            (i, pin) for i, spec in enumerate(goal.specs) if (pin := spec._pin(family.loop.plant))
        ]
        samples, H = jax.lax.stop_gradient((family.equations.samples, solution.coefficients))
        for (index, pin), own in zip(pins, samples, strict=True):
            error = jnp.max(jnp.abs(own.at(H)))
            size = jnp.max(jnp.abs(pin.value) + jnp.abs(own.nominal[0])) + best.h2_norm
            margins, missed = (
                margins.at[index].set(-error),
                jnp.maximum(missed, error / or_one(size)),
            )
    status = first_failure(
        (~(best.uncancelled <= epsilon() ** 0.4), Status.TOO_FEW_POLES),
        (missed > feasibility(), Status.INFEASIBLE),
        (True, solution.status),
    )
    unusable = (status == Status.TOO_FEW_POLES) | (missed > feasibility())
    merit = jnp.where(unusable, jnp.inf, solution.merit)
    return solution._replace(margins=margins, status=status, merit=merit)


def _without_ridge(solution: Solution, family: Family, goal: Goal, tol: Array) -> Solution:
    """The bound for the problem as posed. It is lost if the ridge is what holds the design back."""
    fixed, family, h2 = jax.lax.stop_gradient((solution, family, goal.h2))
    charged = family.ridge_norm(fixed.coefficients)
    added = h2 * (jnp.hypot(fixed.h2_norm, charged) - fixed.h2_norm)
    held_back = added > jnp.maximum(tol, agreement()) * fixed.cost
    lost = held_back & jnp.isfinite(fixed.lower_bound)
    # A norm far below the ridge's own is zero but for the ridge, and has no gap left to close.
    vanishes = fixed.h2_norm <= agreement() ** 0.5 * charged + family.rounding()
    stalled = lost & ~vanishes & (fixed.status == Status.SUCCESS)
    return solution._replace(
        lower_bound=jnp.where(lost, 0, jnp.maximum(fixed.lower_bound - added, 0)),
        status=jnp.where(stalled, Status.STALLED.value, fixed.status),
    )


def _evaluate(family: Family, best: Member, goal: Goal) -> Solution:
    """For a problem whose optimum is θ = 0."""
    cost, peak = goal.h2 * best.h2_norm, None
    if goal.hinf is not None:
        peak = hinf_norm(family.path().system(best.coefficients))
        cost += goal.hinf * peak
    bound, steps = jax.lax.stop_gradient(cost), jnp.array(0)
    history, margins = jnp.stack([steps, bound, bound])[None], jnp.zeros(len(goal.specs))
    H, status, merit = best.coefficients, first_failure(), jnp.log(cost + epsilon() ** 2)
    return Solution(H, cost, best.h2_norm, peak, bound, margins, status, steps, history, merit)


def _iterate(
    objective: Objective, goal: Goal, effort: Effort, settings: Settings, exact: bool
) -> Solution:
    effort = jax.lax.stop_gradient(effort)
    if effort.comparison is not None:
        scale = jnp.where(effort.comparison.scale > 0, effort.comparison.scale, objective.scale)
        objective = dataclasses.replace(objective, scale=scale)
    fixed, family = jax.lax.stop_gradient(objective), objective.family
    if settings.optimizer is not None:
        method = Method(settings.optimizer, searches=False)
    else:
        method = newton() if objective.limits else lbfgs()
    found = search(fixed, method, effort, exact=exact, show=settings.progress and exact)
    last = (found.x, found.stage, tuple(samples.angles for samples in found.working))
    x = with_derivative(found.x, _newton_step, objective, last)
    H = objective.coefficients(x)
    h2_norm = modelled = objective.h2_norm(x)
    if exact and family.loop.needs_white_innovation:
        h2_norm = measure_h2(family.path().system(H))

    cost = goal.h2 * h2_norm + fixed.scale * jnp.sum(
        fixed.prices * found.readings[: len(fixed.costs)]
    )
    cost = with_derivative(cost, _smooth_cost, objective, (x, *last[1:]))
    peak = None
    if goal.hinf is not None:
        gain, angle = found.peaks[0]
        peak = differentiable_peak(gain, family.path().system(H), angle)

    limits = iter(zip(fixed.limits, found.readings[len(fixed.costs) :], strict=True))
    margins = jnp.zeros(len(goal.specs))
    for index, spec in enumerate(goal.specs):
        if spec._pin(family.loop.plant) is None:
            term, excess = next(limits)
            margins = margins.at[index].set(-term.unit * excess)

    bound, status = found.bound, found.status
    if exact and any(not isinstance(term, PeakTerm) for term in fixed.limits):
        bound, status = _without_tails(found, found.objective(fixed), effort.tol)
    bound, status = _confirmed(fixed, bound, status, cost, h2_norm - modelled)
    history = found.history * jnp.stack([1, fixed.scale, fixed.scale])[None]

    merit = jnp.log(cost + epsilon() ** 2)
    if effort.comparison is not None:
        merit = jnp.arcsinh(found.value + (cost - jax.lax.stop_gradient(cost)) / fixed.scale)
    bound = jax.lax.stop_gradient(bound)
    return Solution(H, cost, h2_norm, peak, bound, margins, status, found.steps, history, merit)


def _confirmed(
    objective: Objective, bound: Array, status: Array, cost: Array, h2_error: Array
) -> tuple[Array, Array]:
    """The bound in the user's units, or a weaker one if the measured cost speaks against it.

    `h2_error` is what the H2 norm of the loop adds to that of the model. A regularized observer's
    innovation is not quite white, which moves the optimum by as much, to first order.
    """
    cost, shift = jax.lax.stop_gradient((cost, objective.h2 * h2_error))
    cost, shift = cost / objective.scale, shift / objective.scale
    claims = (status != Status.INFEASIBLE) & (status != Status.SPECIFICATIONS_NOT_MET)
    first_order = jnp.abs(shift) <= objective.allowed_gap(cost, jnp.asarray(agreement() ** 0.5))
    fault = ~first_order | (claims & objective.refutes(cost, bound + shift))
    # What is left to clamp is rounding, or a design that misses its limits and so costs less.
    bound = jnp.where(fault, 0, jnp.clip(bound + shift, 0, cost)) * objective.scale
    status = jnp.where(fault & (status == Status.SUCCESS), Status.STALLED.value, status)
    return jnp.where(status == Status.INFEASIBLE, jnp.inf, bound), status


def _without_tails(found: Search, objective: Objective, tol: Array) -> tuple[Array, Array]:
    """The bound and status for the specifications as stated, not as their tails are bounded."""
    (_, progress), gradient = jax.value_and_grad(objective.evaluate, has_aux=True)(
        found.x, found.stage, drop_tails=True
    )
    bound = jnp.fmax(objective.lower_bound(found.x, gradient, progress), objective.h2_floor())
    cost = objective.cost(found.x, found.readings)
    proven = bound > 0.5 * PROOF_FACTOR * jnp.maximum(cost, 1)
    open_gap = cost - bound > objective.allowed_gap(cost, tol)
    return bound, first_failure(
        ((found.status == Status.INFEASIBLE) & ~proven, Status.SPECIFICATIONS_NOT_MET),
        ((found.status == Status.SUCCESS) & open_gap, Status.SHORT_HORIZON),
        (True, found.status),
    )


def _resampled(objective: Objective, angles: tuple[Array, ...]) -> Objective:
    pairs = zip(objective.peaks, angles, strict=True)
    return objective.with_peaks(tuple(term.with_samples(term.path.sample(a)) for term, a in pairs))


def _smooth_cost(objective: Objective, last: tuple[Array, Stage, Any]) -> Array:
    """At a stationary point this has the optimum's derivative, ties between peaks included."""
    x, stage, angles = last
    return _resampled(objective, angles).evaluate(x, stage, curved=True)[0] * objective.scale


def _newton_step(objective: Objective, last: tuple[Array, Stage, Any]) -> Array:
    """Has the minimizer's derivative, by the implicit function theorem."""
    x, stage, angles = last
    if not 0 < x.size <= _MAX_DIFFERENTIATED:
        # The cost's derivative passes here too, and must work at any size; it ignores this one.
        return jnp.nan * x * objective.least_h2

    def gradient(objective: Objective, flat: Array) -> Array:
        H, pairs = (
            objective.coefficients(flat.reshape(x.shape)),
            zip(objective.peaks, angles, strict=True),
        )
        objective = _resampled(
            objective, tuple(t.following(H, own, stage.smoothing) for t, own in pairs)
        )
        return jax.grad(lambda v: objective.evaluate(v.reshape(x.shape), stage, True)[0])(flat)

    fixed, flat = jax.lax.stop_gradient(objective), x.ravel()
    _, curve = jax.linearize(lambda v: gradient(fixed, v), flat)
    # Sliding peaks make this matrix unsymmetric, and ties make it too stiff for a Krylov method.
    hessian = jax.lax.map(curve, jnp.eye(x.size), batch_size=min(x.size, 64)).T
    return -solve_semidefinite(hessian, gradient(objective, flat)).reshape(x.shape)
