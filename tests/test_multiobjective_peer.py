"""The LMI with one Lyapunov function, against optima that are known without it."""

import jax
import numpy as np
import pytest

import spajax
from experiments import multiobjective_problems as problems
from experiments import peers
from experiments.multiobjective_peer import (
    Channel,
    MixedProblem,
    attained,
    common_lyapunov,
    norms,
    static,
)


def one_cost(plant, norm):
    m, q = plant.Dzw.shape
    return MixedProblem(plant, [Channel(norm, 1, list(range(m)), list(range(q)))], [])


def lmi_cost(problem, **options):
    return attained(problem, common_lyapunov(problem, **options))


def test_one_h2_cost_gives_the_lqr_optimum():
    plant = problems.published()["satellite"].plant
    optimum = peers.cost(peers.riccati(plant))
    assert lmi_cost(one_cost(plant, "h2")) == pytest.approx(optimum, rel=1e-5)


def test_one_h2_cost_gives_the_lqg_optimum():
    problem = one_cost(problems.published()["Scherer's example"].plant, "h2")
    optimum = attained(problem, problems.lqg(problem.plant))
    assert lmi_cost(problem) == pytest.approx(optimum, rel=1e-4)


def test_one_hinf_cost_gives_the_optimum_in_state_feedback():
    # x⁺ = 2x + u + w and z = (x, u). The first two samples of z force √5, which u = −2x attains.
    assert lmi_cost(one_cost(spajax.Plant(2.0, 1.0), "hinf")) == pytest.approx(5**0.5, rel=1e-5)


def test_one_hinf_cost_gives_the_optimum_in_output_feedback():
    # With z = (y, u) and w at both, the optimum is Glover and McFarlane's. For 1/(z − a) it is
    # √(1 + X²), where X solves both Riccati equations: X² = a²X + 1.
    a, first = 1.5, np.eye(2, 1)
    X = (a**2 + np.sqrt(a**4 + 4)) / 2
    plant = spajax.Plant(
        a, 1.0, [[0, 1]], first, [[0], [1]], Dzw=first @ first.T, Cy=1.0, Dyw=first.T
    )
    assert lmi_cost(one_cost(plant, "hinf")) == pytest.approx(np.hypot(1, X), rel=1e-4)


def test_a_singular_hinf_cost_comes_near_the_optimum():
    # The least ‖KS‖∞ that stabilizes 1/(z − a) plus any stable part is a² − 1.
    plant = spajax.Plant(
        np.diag([1.5, 0.3]), [1, 1], np.zeros((2, 1)), [[0, 0]], [[1]], Cy=[[1, 1]], Dyw=[[1]]
    )
    assert lmi_cost(one_cost(plant, "hinf")) == pytest.approx(1.25, rel=1e-2)


@pytest.mark.parametrize(
    ("name", "cost"), [("two masses, limit 1.05", 2.34), ("Scherer's example", 2.61)]
)
def test_controllers_meet_the_limits(name, cost):
    problem = problems.published()[name]
    controller = common_lyapunov(problem)
    assert norms(problem.plant, controller, problem.limits)[0] <= problem.limits[0].number
    assert attained(problem, controller) == pytest.approx(cost, rel=1e-2)


def test_what_cannot_be_met_has_no_cost_and_no_controller():
    problem = one_cost(spajax.Plant(2.0, 1.0), "h2")
    limited = problem._replace(limits=[Channel("hinf", 2.2, [0, 1], [0])])
    assert attained(problem, static(np.zeros((1, 1)))) == np.inf
    assert attained(limited, static(np.array([[-2.0]]))) == np.inf
    assert common_lyapunov(limited) is None


@pytest.mark.parametrize(
    "family", [problems.state_feedback, problems.output_feedback, problems.finely_sampled]
)
def test_a_witness_meets_the_limits_of_a_family(family):
    assert attained(*family(0)) < np.inf


@pytest.mark.parametrize("name", problems.FAMILIES)
def test_a_family_has_one_shape(name):
    def shape(problem):
        channels = [own._replace(number=0) for own in problem.costs + problem.limits]
        leaves, structure = jax.tree.flatten(problem.plant)
        return channels, structure, [leaf.shape for leaf in leaves]

    assert shape(problems.FAMILIES[name](1)) == shape(problems.FAMILIES[name](2))
