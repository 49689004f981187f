"""The derivatives of a solution in the problem p that it solves.

The solve itself runs on constants. At a minimum θ of the smooth function f,

    d cost/dp = ∂f/∂p                        (the envelope theorem)
    dθ/dp = −(∂²f/∂θ²)⁻¹·∂²f/∂θ∂p            (the implicit function theorem)

Each rule is traced only if its derivative is used, and the first is much the cheaper.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._linalg.tolerances import derivative_gap
from .._parameterization.affine import error_of
from .._parameterization.spa import SPA, Coordinates, Measured
from .._systems.norms import gain_at
from .._systems.statespace import with_fields
from .._tracing.derivatives import constant, with_derivative
from .objective import ConvexProblem, Objective
from .optimizers import solve_semidefinite
from .options import SolverOptions
from .rounds import polished
from .solution import Solution, Stationary

# Their dense Hessian takes 300 MB.
_MAX_DIFFERENTIATED = 6_000


def differentiable(
    solution: Solution, problem: ConvexProblem, for_cost: ConvexProblem, options: SolverOptions
) -> Solution:
    """`for_cost` is `problem` again, less any derivative in which the cost is stationary."""
    optimum = solution.optimum
    if problem.terms.is_closed_form:
        H = with_derivative(solution.coefficients, _h2_optimum, problem, again=_h2_optimum)
        norm = with_derivative(solution.h2_norm, _linearized_h2, for_cost, optimum, again=_least_h2)
        cost = jnp.where(jnp.isinf(norm), jnp.inf, for_cost.terms.weights().cost(norm, None))
        return solution._replace(coefficients=H, cost=cost, h2_norm=norm)
    results = (solution.coefficients, solution.h2_norm, solution.hinf_norm)
    H, h2_norm, hinf_norm = with_derivative(results, _minimizer, problem, (optimum, options))
    cost = with_derivative(solution.cost, linearized_cost, for_cost, optimum)
    return solution._replace(coefficients=H, cost=cost, h2_norm=h2_norm, hinf_norm=hinf_norm)


def linearized_cost(problem: ConvexProblem, optimum: Any) -> Array:
    """Has the derivative of the least cost, ties between peaks included."""
    if problem.terms.is_closed_form:
        return problem.terms.weights().cost(_linearized_h2(problem, optimum), None)
    held, state = optimum.objective.on(optimum.state.working), optimum.state
    moving = (problem.youla, problem.sections, problem.constraints())
    spa, (H, h2_norm, *_) = held.spa.at(state.theta).linearized(*moving)
    objective = held.for_nearby(problem, spa, h2_norm)
    h2_cost = objective.h2 * h2_norm / held.scale
    return (
        objective.evaluate_at(H, h2_cost, state.continuation, problem.coarse, False)[0] * held.scale
    )


def closer(optimum: Stationary, options: SolverOptions, gap: float) -> Stationary:
    return optimum._replace(state=polished(*optimum, options, gap))


def _linearized_h2(problem: ConvexProblem, optimum: tuple[SPA, Measured]) -> Array:
    spa, known = optimum
    return spa.linearized(problem.youla, problem.sections, problem.constraints(), known)[1].h2_norm


def _h2_optimum(problem: ConvexProblem, _: object) -> Array:
    return problem.spa(explicit=False).coefficients()


def _least_h2(problem: ConvexProblem, _: object) -> Array:
    youla = problem.youla
    return youla.h2_of(error_of(youla, problem.sections, _h2_optimum(problem, None)))


def _minimizer(
    problem: ConvexProblem, held: tuple[Stationary, SolverOptions]
) -> tuple[Array, Array, Array | None]:
    """The coefficients and both norms of the error."""
    returned, options = held
    objective, theta = returned.objective, returned.state.theta
    if theta.size > _MAX_DIFFERENTIATED:
        raise ValueError(
            f"poles make {theta.size:,} coefficients (inputs × poles × disturbances). With hinf "
            f"or inequalities, only cost has a derivative past {_MAX_DIFFERENTIATED:,}. Use fewer "
            "poles or channels, or differentiate cost alone, by grad or under jit."
        )
    spa, end = problem.spa(explicit=True), returned
    if theta.size:
        end = closer(returned, options, derivative_gap())
        change = _newton_step(problem, spa, end)
        theta = end.state.theta + change - constant(change)
    H, h2_norm, *_ = spa.at(theta).measured()
    peak = None if objective.error_peak is None else end.state.peaks[objective.error_peak]
    hinf_norm = None if peak is None else gain_at(spa.error().system(H), peak.angle)
    # The closed loop multiplies the returned H, and not this closer one, by the moving innovation.
    # Their distance must undo that motion too, or an ill-conditioned Bw would magnify it.
    distance = objective.spa.at(returned.state.theta).coefficients() - constant(H)
    return H + distance @ constant(problem.youla.colour) @ problem.youla.whiten, h2_norm, hinf_norm


def _newton_step(problem: ConvexProblem, spa: SPA, end: Stationary) -> Coordinates:
    held, state, shape = end.objective.on(end.state.working), end.state, spa.theta.shape
    objective, at = held.for_nearby(problem, spa, spa.measured().h2_norm), state.continuation

    def gradient(objective: Objective, x: Array) -> Array:
        def response(x: Array) -> SPA:
            return objective.spa.at(x.reshape(shape) * held.length)

        H = response(x).coefficients()
        functions = tuple(own.sliding(H, at.smoothing) for own in objective.functions)
        sliding = with_fields(objective, functions=functions)
        return jax.grad(lambda x: sliding.evaluate(response(x), at, True)[0])(x)

    fixed, x = constant(objective), state.theta.ravel() / held.length
    _, curvature = jax.linearize(lambda x: gradient(fixed, x), x)
    # Sliding peaks make this matrix unsymmetric, and ties make it too stiff for a Krylov method.
    hessian = jax.lax.map(curvature, jnp.eye(x.size), batch_size=min(x.size, 64)).T
    return -solve_semidefinite(hessian, gradient(objective, x)).reshape(shape) * held.length
