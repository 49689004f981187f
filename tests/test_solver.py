"""The solver below `design`: terms on channels of their own, and the SPA module."""

import cvxpy as cp
import equinox as eqx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import POLES, random_plant, random_target

import spajax
from experiments import peers
from spajax._parameterization.state_feedback import state_feedback
from spajax._parameterization.youla import controller_of
from spajax._poles.sets import fixed_poles
from spajax._problem.error_norms import ErrorH2, norm_costs
from spajax._problem.norms import H2Cost, HinfCost
from spajax._problem.problem import Terms
from spajax._solvers.convex import solve_convex
from spajax._solvers.objective import ConvexProblem
from spajax._solvers.options import SolverOptions

ONE = np.float64(1)
MIXED = norm_costs(ONE, ONE)


def solve(plant, costs):
    """For a stable plant. Also returns the loop that the controller closes."""
    youla, sections = state_feedback(plant, None, None, None), fixed_poles(POLES).sections()
    options = SolverOptions(np.float64(1e-4), np.int_(20_000))
    solution = solve_convex(ConvexProblem(youla, sections, Terms(costs)), options)
    return solution, peers.closed(plant, controller_of(youla, sections, solution.coefficients))


def test_each_cost_has_its_own_channels_weight_and_target():
    plant, full = random_plant(0), random_target(0)
    weight = spajax.StateSpace(0.6, [[1, -1]], 0.5, [[0.2, 1]])
    target = spajax.StateSpace(full.A, full.B[:, 2:], full.C[:1], full.D[:1, 2:])
    costs = (
        HinfCost(0.7 * ONE, outputs=[1, 4], inputs=[0, 1], weight=weight),
        H2Cost(2 * ONE, outputs=0, inputs=2, target=target),
        ErrorH2(0.5 * ONE),
    )

    def weighted(A, B, C, D):
        """Series with `weight`, for a B that may be a variable."""
        a, b, c, d = peers.arrays(weight)
        C, D, lift = C[[1, 4]], D[[1, 4]][:, :2], np.eye(len(A) + 1, len(A))
        B = lift @ B[:, :2] + np.vstack([np.zeros((len(A), 2)), b @ D])
        return np.block([[A, np.zeros((len(A), 1))], [b @ C, a]]), B, np.hstack([d @ C, c]), d @ D

    def energy(A, B, C, D):
        return cp.norm(cp.vstack([peers.observability_factor(A, C) @ B, D]), "fro")

    def h2_costs(A, B, C, D):
        own = peers.minus(peers.System(A, np.zeros((len(A), 1)), C[:1], D[:1, 2:]), target)
        mismatch = own._replace(B=own.B + np.eye(len(own.A), len(A)) @ B[:, 2:])
        return 2 * energy(*mismatch) + 0.5 * energy(A, B, C, D)

    error, free = peers.response_class(plant, POLES)
    system, gamma = error._replace(B=error.B + free @ cp.Variable((8, 3))), cp.Variable()
    lmi = peers.bounded_real(*weighted(*system), gamma)
    least = cp.Problem(cp.Minimize(h2_costs(*system) + 0.7 * gamma), [lmi]).solve("CLARABEL")

    solution, loop = solve(plant, costs)
    real = h2_costs(*loop).value + 0.7 * peers.cost(peers.System(*weighted(*loop)), 0, 1)
    assert solution.status == spajax.Status.SUCCESS and solution.hinf_norm is None
    assert_allclose(solution.cost, real, 1e-7)
    assert solution.lower_bound <= least * (1 + 1e-5) and real <= least * (1 + 1.1e-4)


@pytest.mark.slow
def test_the_order_of_the_costs_does_not_matter():
    plant = random_plant(1)
    solution, loop = solve(plant, MIXED[::-1])
    assert_allclose(solution.cost, spajax.design(plant, POLES, hinf=1).cost, 1e-9)
    assert_allclose(solution.hinf_norm, peers.cost(loop, 0, 1), 1e-7)


def test_the_solver_optimizes_the_leaf_of_the_spa_module():
    solution, loop = solve(random_plant(0), MIXED)
    objective, state = solution.optimum
    spa = eqx.tree_at(lambda own: own.theta, objective.spa, state.theta)
    assert_allclose(eqx.filter_jit(type(spa).coefficients)(spa), solution.coefficients, atol=1e-12)
    assert_allclose(peers.cost(loop) ** 2, objective.least_h2**2 + np.sum(spa.theta**2), 1e-9)
