"""The best coefficients for fixed poles, with a lower bound on their cost."""

from jaxtyping import Array

from .._parameterization.affine import error_of
from .._parameterization.spa import Measured
from .._parameterization.state_feedback import count_unstable
from .._problem.problem import Terms
from .._status import Status, first_failure
from .._systems.norms import hinf_of
from .._systems.statespace import with_fields
from .._tracing.control import Number, select, staged, zeros, zeros_like
from .._tracing.programs import compiled
from .objective import ConvexProblem, Objective, build_objective
from .options import SolverOptions
from .rounds import init, minimize
from .solution import Solution, Stationary, checked, rounding_gains, solution_at, without_search
from .termination import State
from .warm_start import WarmStart, fits, resumed, warm_start_of


@staged
def solve_convex(
    problem: ConvexProblem,
    options: SolverOptions,
    start: WarmStart | None = None,
    *,
    exact: bool = True,
    show: bool = False,
) -> Solution:
    """For constants; see `differentiable`. `start` is from an earlier solution."""
    if problem.terms.is_closed_form:
        return _in_closed_form(problem, options.tol)
    objective, state, best = _set_up(problem, options)
    state = state if start is None else resumed(objective, state, start, options.tol)
    end = Stationary(objective, minimize(objective, state, options, exact=exact, show=show))
    return _concluded(end, best, problem.terms, options.tol, exact)._replace(optimum=end)


def least_h2(problem: ConvexProblem, options: SolverOptions) -> Number:
    """Of a problem that needs a search, whose first program this shares."""
    return _set_up(problem, options)[2].h2_norm


def first_cost(problem: ConvexProblem, options: SolverOptions) -> Number:
    """The cost at θ = 0, from the same program."""
    return _set_up(problem, options)[0].scale


def first_start(
    problem: ConvexProblem, options: SolverOptions, given: WarmStart | None
) -> WarmStart:
    """For a loop of solves that resume from each other: `given`, or else one that is not usable."""
    blank = zeros_like(warm_start_of(*_set_up(problem, options)[:2]))
    return given if given is not None and fits(given, blank) else blank


def measure(problem: ConvexProblem) -> Solution:
    """The two norms of a loop with no Q, which leaves nothing to choose. With their derivatives."""
    youla, sections, weights = problem.youla, problem.sections, problem.terms.weights()
    H = zeros((0, youla.plant.B.shape[1], len(youla.colour)))
    error = error_of(youla, sections, H)
    h2_norm, hinf_norm = youla.h2_of(error), None if weights.hinf is None else hinf_of(error)
    solution = without_search(H, weights.cost(h2_norm, hinf_norm), h2_norm, 0)
    status = first_failure((count_unstable(youla) > 0, Status.TOO_FEW_POLES))
    gains = rounding_gains(youla, sections, H)
    return solution._replace(hinf_norm=hinf_norm, status=status, gains=gains)


@compiled
def _in_closed_form(problem: ConvexProblem, tol: Array) -> Solution:
    spa, terms = problem.spa(explicit=False), problem.terms
    H, h2_norm, *_ = best = spa.measured()
    solution = without_search(H, terms.weights().cost(h2_norm, None), h2_norm, len(terms.specs))
    return checked(solution, spa, best, terms, tol)._replace(optimum=(spa, best))


@compiled
def _set_up(problem: ConvexProblem, options: SolverOptions) -> tuple[Objective, State, Measured]:
    spa = problem.spa(explicit=True)
    best = spa.measured()
    objective = build_objective(problem, spa, best, options)
    state = init(objective, options)
    if options.from_nominal is not None:
        nominal = spa.coordinates(0 * best.coefficients)
        state = with_fields(state, theta=select(options.from_nominal, nominal, state.theta))
    return objective, state, best


@compiled
def _concluded(end: Stationary, best: Measured, terms: Terms, tol: Array, exact: bool) -> Solution:
    return checked(solution_at(end, terms, tol, exact), end.objective.spa, best, terms, tol)
