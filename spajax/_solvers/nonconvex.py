"""The solver for costs that are not convex: rounds of the joint descent, from several starts.

A few smooth rounds explore each start. The best goes on through ever sharper ones, and then its
poles stay while the peaks that the samples missed are added. In between, the terms are measured
over all frequencies, and the best that was measured is returned.
"""

from typing import NamedTuple, NoReturn

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._parameterization.youla import Coefficients
from .._poles.band import Band
from .._poles.sets import PoleSet
from .._systems.arguments import on_host
from .._tracing.control import Count, Flag, numbers, repeat, select, staged, when, zeros
from .._tracing.derivatives import with_derivative
from .joint import Iterate, Round, first_iterate, linearized_cost, run_round
from .measurement import Measurement, is_better, measure_terms, solution_of
from .objective import ConvexProblem
from .options import Continuation, SolverOptions
from .progress import report
from .solution import Solution

# The smoothing and the share of `max_steps` of each round that explores a start. The first fits the
# scalings alone, so that poor ones do not spoil a good controller.
_EXPLORING = ((0.03, 0.005), (0.03, 0.01), (0.02, 0.015), (0.01, 0.025))
# Each later round takes this share, and divides the smoothing by this.
_LATER_SHARE, _SHARPER, _MAX_LATER_ROUNDS = 0.06, 2.2, 11
# The last smoothing, over `tol`. The cost is then within about `tol` of the smooth minimum's.
_LAST_SMOOTHING = 5
# The first penalty on a limit, and its factor after each round that ends outside one.
_FIRST_PENALTY, _STIFFER = 3.0, 3.0


class _Candidate(NamedTuple):
    iterate: Iterate
    continuation: Continuation
    measured: Measurement


class _Search(NamedTuple):
    rounds: Count
    steps: Count
    current: _Candidate
    best: _Candidate
    history: Float[Array, "rounds 3"]
    finished: Flag


@staged
def solve_nonconvex(
    problem: ConvexProblem,
    H: Coefficients,
    starts: tuple[PoleSet, ...],
    band: Band,
    options: SolverOptions,
    *,
    show: bool = False,
) -> Solution:
    """For constants; see `with_cost_derivative`. `problem` has the sections of the first start."""
    xp, exploring = numbers(), len(starts) * len(_EXPLORING)
    most, sharpest = exploring + _MAX_LATER_ROUNDS, _LAST_SMOOTHING * options.tol
    loose = Continuation(np.float64(_EXPLORING[0][0]), np.float64(_FIRST_PENALTY))
    given = _Candidate(first_iterate(problem, H, starts[0]), loose, measure_terms(problem, H))

    def step(state: _Search) -> _Search:
        is_exploring, (start, place) = (
            state.rounds < exploring,
            divmod(state.rounds, len(_EXPLORING)),
        )
        last = select(state.rounds == exploring, state.best, state.current)
        for k, poles in enumerate(starts):
            fresh = given._replace(iterate=given.iterate._replace(poles=poles))
            last = select((start == k) & (place == 0), fresh, last)
        sharper = xp.maximum(last.continuation.smoothing / _SHARPER, sharpest), _LATER_SHARE
        smoothing, share = xp.where(is_exploring, xp.array(_EXPLORING)[place], xp.array(sharper))
        at = Continuation(smoothing, last.continuation.penalty)
        # The given controller may be the best so far, and has no scalings yet.
        moves = (place > 0) | ~is_exploring
        is_last = ~is_exploring & (last.continuation.smoothing <= sharpest)
        setting = Round(at, xp.ceil(share * options.max_steps).astype(int), moves & ~is_last, moves)
        iterate, sampled, steps = run_round(
            problem, last.iterate, last.measured.peaks, band, setting, options.optimizer
        )

        def measured() -> Measurement:
            moved = problem._replace(sections=iterate.poles.sections())
            return measure_terms(moved, iterate.coefficients)

        is_measured = ~is_exploring | (place == len(_EXPLORING) - 1)
        reached = _Candidate(iterate, at, when(is_measured, measured, last.measured, usual=True))
        best = select(
            is_measured & is_better(reached.measured, state.best.measured), reached, state.best
        )
        penalty = at.penalty * xp.where(moves & (on_host(sampled.excess) > 0), _STIFFER, 1)
        current = reached._replace(continuation=Continuation(smoothing, penalty))

        cost, excess = map(on_host, reached.measured[:2])
        is_seen = cost <= on_host(sampled.cost) * (1 + 2 * smoothing)
        rounds, steps = state.rounds + 1, state.steps + on_host(steps)
        is_sharp = ~is_exploring & (smoothing <= sharpest)
        finished = (is_sharp & is_seen & (excess == 0)) | (rounds >= most)
        row = xp.array([steps, on_host(best.measured.cost), 0])
        # The starts share one row, so that the shape does not depend on their number.
        is_ahead = np.arange(len(state.history)) >= rounds - exploring
        history = xp.where(is_ahead[:, None], row[None], state.history)
        if show:
            report("poles and coefficients", steps, options.max_steps, row[1], finished)
        return _Search(rounds, steps, current, best, history, finished)

    none = np.int_(0)
    first = _Search(none, none, given, given, zeros((1 + _MAX_LATER_ROUNDS, 3)), np.False_)
    end = repeat(lambda state: ~state.finished, step, first, most=1)
    (poles, H, _), at, measured = end.best
    solution = solution_of(problem._replace(sections=poles.sections()), H, measured)
    optimum = (end.best.iterate, at)
    return solution._replace(history=end.history, steps=end.steps, poles=poles, optimum=optimum)


def with_cost_derivative(solution: Solution, problem: ConvexProblem) -> Solution:
    """`problem` has the solution's poles."""
    cost = with_derivative(solution.cost, linearized_cost, problem, solution.optimum)
    others = (solution.coefficients, jnp.asarray(solution.h2_norm))
    H, h2_norm = with_derivative(others, _refused, problem)
    return solution._replace(cost=cost, coefficients=H, h2_norm=h2_norm, optimum=None)


def _refused(problem: ConvexProblem, _: object) -> NoReturn:
    raise NotImplementedError(
        "with a MuCost, only the cost of a design has a derivative, since many controllers come "
        "close to its minimum. Differentiate cost alone, by grad or under jit. For a controller "
        "that stays as it is, pass it through jax.lax.stop_gradient to spajax.evaluate."
    )
