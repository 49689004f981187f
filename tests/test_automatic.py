import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from support import POLES, measured, random_plant, random_target, sensed_plant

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


@pytest.mark.parametrize("max_order", [0, 3, 4, 7])
def test_the_order_can_be_limited(max_order):
    plant = random_plant(1, 1.3)
    free, limited = (spajax.design(plant, hinf=1, max_order=k) for k in (None, max_order))
    assert limited.controller.order == max_order // 4 * 4 < free.controller.order
    assert_allclose(measured(limited, 1, 1), limited.cost, 1e-6)
    assert free.cost < limited.cost <= spajax.design(plant, hinf=1, max_order=0).cost


@pytest.mark.slow
def test_the_limit_holds_for_every_kind_of_automatic_design():
    plant, sensed, pin = random_plant(0), sensed_plant(0), spajax.DCGain(0, outputs=0, inputs=0)
    for problem, max_order in (
        ({"plant": plant, "gain": np.zeros((2, 3))}, 4),
        ({"plant": plant, "specs": pin}, 6),
        ({"plant": sensed, "specs": pin}, 7),
        ({"plant": sensed, "hinf": 1}, 7),
        ({"plant": plant, "target": random_target(0), "hinf": 1}, 6),
    ):
        assert spajax.design(**problem, max_order=max_order).controller.order == max_order
    traced = jax.eval_shape(lambda: spajax.design(plant, hinf=1, max_order=9, throw=False).poles)
    assert traced.shape == (4,)


def test_a_limit_that_cannot_hold_is_refused():
    plant = random_plant(0, 1.3)
    with pytest.raises(ValueError, match="max_order is 1, but the controller has 2 states"):
        spajax.design(plant, target=random_target(0), max_order=1)
    with pytest.raises(ValueError, match="poles fixes the order"):
        spajax.design(plant, POLES, max_order=8)
    with pytest.raises(ValueError, match="max_order"):
        spajax.design(plant, max_order=-1)


@pytest.mark.slow
@pytest.mark.sweep
def test_many_inputs_get_few_poles():
    """Twelve vehicles, with their speeds and the gaps between them."""
    gaps = np.eye(11, 12) - np.eye(11, 12, 1)
    flow = np.block([[-np.eye(12), np.zeros((12, 11))], [gaps, np.zeros((11, 11))]])
    held = spajax.zoh((flow, np.eye(23, 12), np.eye(23), np.zeros((23, 12))), 0.1)
    plant = spajax.Plant.from_weights(held.A, held.B, np.diag([0] * 12 + [10] * 11), np.eye(12))
    design = spajax.certify(spajax.design(plant, hinf=1))
    assert design.controller.order <= 48 and design.cost < design.global_lower_bound * 1.003


@pytest.mark.slow
def test_an_unstable_central_controller_does_not_hold_the_design_back():
    plant = spajax.Plant(
        [[2, -1], [1, 0]], [1, 0], np.eye(2, 3), [0, 1], 0, Cy=[0, 1], Dyw=[0, 0, 0.1]
    )
    central = spajax.design(plant, hinf=1, max_order=2)
    design = spajax.certify(spajax.design(plant, hinf=1))
    assert np.abs(central.controller.poles).max() > 1
    assert measured(design, 1, 1) < design.global_lower_bound * 1.0005 < central.cost
