"""The least H2 cost of one node over all local responses: an LQR problem with growing masks.

A Riccati equation gives the cost to go once the masks have stopped growing. The Riccati recursion
then runs backward through the samples before that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._linalg import lapack
from .._linalg.riccati import Riccati, solution_above
from .._linalg.safe import all_finite
from .._status import Status, first_failure
from .filters import Filter
from .invariance import (
    Stage,
    Uncontrollable,
    restricted,
    stage_before,
    steady_stage,
    uncontrollable_part,
)
from .local import LocalProblem


class Law(NamedTuple):
    """The variables at one sample, and the next state, are feedback·x + moves·v.

    The optimum has v = 0, and any other response costs the sum of ‖v‖² more.
    """

    feedback: Float[Array, "*taps variables n"]
    moves: Float[Array, "*taps variables p"]
    next_feedback: Float[Array, "*taps n n"]
    next_moves: Float[Array, "*taps n p"]

    def run(self, x: Array, v: Array | None) -> tuple[Array, Array]:
        """Through a stack of laws: the last state, and the variables at each tap."""

        def step(x: Array, tap: tuple[Law, Array | None]) -> tuple[Array, Array]:
            law, v = tap
            following, variables = law.next_feedback @ x, law.feedback @ x
            if v is None:
                return following, variables
            return following + law.next_moves @ v, variables + law.moves @ v

        return jax.lax.scan(step, x, (self, v))


class Optimum(NamedTuple):
    """In cost units."""

    # While the masks grow, and from then on.
    growing: Law
    steady: Law
    # The squared cost of a unit in each state, in the steady stage and at the first tap.
    steady_costs: Float[Array, " n"]
    costs: Float[Array, " m"]
    disturbances: Float[Array, "n m"]
    units: Float[Array, " variables"]
    hidden: Uncontrollable
    status: Int[Array, ""]

    def filter(self) -> Filter:
        entry, taps = self.growing.run(self.disturbances, None)
        return Filter(taps, self.steady.feedback, self.steady.next_feedback, entry)


def local_optimum(problem: LocalProblem, taps: int) -> Optimum:
    has_numbers, has_negative = all_finite(problem), jnp.any(problem.weights < 0)
    problem, units = problem.in_cost_units()
    n, disturbances = problem.states, problem.disturbances
    stage = steady_stage(problem)
    hidden = uncontrollable_part(stage, disturbances)
    reduced = restricted(stage, hidden.restriction)
    equation = reduced.equation(problem.weights)
    X, settled = solution_above(equation, problem.weights[:n])

    def step_back(later: tuple[Stage, Array], delay: Array) -> tuple[tuple[Stage, Array], Law]:
        stage, X = stage_before(problem, later[0].subspace(), delay), later[1]
        law = _law(stage, stage.equation(problem.weights), X)
        here = law.feedback.T @ (problem.weights[:, None] * law.feedback)
        return (stage, here + law.next_feedback.T @ X @ law.next_feedback), law

    (first, total), growing = jax.lax.scan(step_back, (stage, X), jnp.arange(taps), reverse=True)
    costs = jnp.diag(total)[: disturbances.shape[1]] * jnp.diag(disturbances)
    steady = _law(reduced, equation, X)
    status = first_failure(
        (~has_numbers, Status.NOT_FINITE),
        (has_negative, Status.BAD_WEIGHTS),
        (~all_finite(stage), Status.INACCURATE),
        (~stage.admits(disturbances) | ~first.admits(disturbances), Status.NOT_LOCAL),
        (hidden.is_forced_unstable, Status.NOT_LOCAL),
        (~settled | ~all_finite(costs), Status.NO_STABILIZING_SOLUTION),
    )
    return Optimum(growing, steady, jnp.diag(X), costs, disturbances, units, hidden, status)


def _law(stage: Stage, equation: Riccati, X: Array) -> Law:
    (A, B, _, R, S), n = equation, len(X)
    whiten = lapack.solve_upper(lapack.cholesky(equation.curvature(X)), jnp.eye(len(R)))
    gain = -whiten @ (whiten.T @ (B.T @ X @ A + S.T))
    return Law(*(part for M in stage for part in (M[:, :n] + M[:, n:] @ gain, M[:, n:] @ whiten)))
