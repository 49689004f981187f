import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from support import measured, random_plant, random_target

import spajax
from experiments import peers


def least_hinf(plant):
    """Over all state feedbacks, by the synthesis LMI."""
    A, B, Bw, C, D, Dzw = peers.arrays(plant, "A B Bw C D Dzw")
    (n, p), (m, q) = B.shape, Dzw.shape
    Q, L, gamma = cp.Variable((n, n), symmetric=True), cp.Variable((p, n)), cp.Variable()
    inner = cp.bmat([[A @ Q + B @ L, Bw], [C @ Q + D @ L, Dzw]])
    left, right = (
        cp.bmat([[Q, np.zeros((n, k))], [np.zeros((k, n)), gamma * np.eye(k)]]) for k in (m, q)
    )
    return cp.Problem(cp.Minimize(gamma), [cp.bmat([[left, inner], [inner.T, right]]) >> 0]).solve(
        "CLARABEL"
    )


def central_gain(plant, gamma):
    A, B, Bw, C, D, Dzw = peers.arrays(plant, "A B Bw C D Dzw")
    B, D = np.hstack([Bw, B]), np.hstack([Dzw, D])
    R = D.T @ D - np.diag([gamma**2] * 3 + [0] * 2)
    X = scipy.linalg.solve_discrete_are(A, B, C.T @ C, R, s=C.T @ D)
    return spajax.StateSpace(
        [], [], [], -np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A + D.T @ C)[3:]
    )


@pytest.mark.parametrize("seed", range(6))
def test_pure_costs_reach_their_optima_with_a_static_gain(seed):
    plant = random_plant(seed, 1.3)
    for h2, optimum, tolerance in (
        (1, peers.cost(peers.riccati(plant)), 1e-9),
        (0, least_hinf(plant), 1e-4),
    ):
        design = spajax.design(plant, h2=h2, hinf=1 - h2)
        assert_allclose([design.cost, measured(design, h2, 1 - h2)], optimum, tolerance)
        assert optimum * (1 - tolerance) <= design.global_lower_bound <= optimum * (1 + 1e-6)
        assert design.controller.order == 0


@pytest.mark.parametrize("seed", range(3))
def test_mixed_cost_beats_every_central_gain(seed):
    plant = random_plant(seed, 1.3)
    design, floor = spajax.design(plant, hinf=1), least_hinf(plant)
    gains = [central_gain(plant, floor * (1 + excess)) for excess in np.geomspace(1e-3, 10, 40)]
    assert measured(design, 1, 1) < min(
        peers.cost(peers.closed(plant, gain), 1, 1) for gain in gains
    )
    assert_allclose(design.global_lower_bound, floor + peers.cost(peers.riccati(plant)), 1e-4)


def test_no_poles_are_added_that_buy_nothing():
    design = spajax.design(
        random_plant(0, A=np.zeros((3, 3)), D=np.eye(5, 2, -3), C=np.eye(5, 3), Dzw=0), hinf=1
    )
    assert len(design.poles) == design.controller.order == 0


def test_a_target_adds_only_its_own_states():
    plant, target = random_plant(0, 1.3), random_target(0)
    design = spajax.design(plant, target=target)
    assert_allclose(
        [design.cost, measured(design)], peers.cost(peers.riccati(plant, target)), 1e-10
    )
    assert design.controller.order == target.order


def test_poles_are_chosen_for_a_given_gain():
    plant = random_plant(0)
    design = spajax.design(plant, gain=np.zeros((2, 3)))
    assert_allclose(measured(design), peers.cost(peers.riccati(plant)), 1e-10)


def test_an_unweighted_integrator_is_still_stabilized():
    plant = random_plant(
        0, A=np.diag([1, 0.5, 0.2]), C=np.eye(5, 3) * [0, 1, 1], D=np.eye(5, 2, -3)
    )
    design = spajax.design(plant)
    assert_allclose(measured(design), design.cost, 1e-6)
    nearby = random_plant(0, A=np.diag([0.9, 0.5, 0.2]), C=plant.C, D=plant.D)
    assert_allclose(design.cost, peers.cost(peers.riccati(nearby)), 1e-4)
