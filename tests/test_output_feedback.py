import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.linalg
import slycot
from numpy.testing import assert_allclose
from support import POLES, at, measured, nudged, random_target, sensed_plant

import spajax
from experiments import peers


def regular_plant(seed):
    return sensed_plant(seed, Dzw=0, Dyu=0)


def lqg_cost(plant):
    """The controller may use the current measurement."""
    A, B, Bw, C, D, Cy, Dyw = peers.arrays(plant, "A B Bw C D Cy Dyw")
    X = scipy.linalg.solve_discrete_are(A, B, C.T @ C, D.T @ D, s=C.T @ D)
    Y = scipy.linalg.solve_discrete_are(A.T, Cy.T, Bw @ Bw.T, Dyw @ Dyw.T, s=Bw @ Dyw.T)
    R, S = D.T @ D + B.T @ X @ B, Dyw @ Dyw.T + Cy @ Y @ Cy.T
    # The full-information law acts on (x, w), and the controller has only its estimate.
    law = np.linalg.solve(R, np.hstack([B.T @ X @ A + D.T @ C, B.T @ X @ Bw]))
    prior, sensor = scipy.linalg.block_diag(Y, np.eye(Bw.shape[1])), np.hstack([Cy, Dyw])
    posterior = prior - prior @ sensor.T @ np.linalg.solve(S, sensor @ prior)
    informed = np.trace(Bw.T @ X @ Bw) - np.trace(law[:, len(A) :].T @ R @ law[:, len(A) :])
    return np.sqrt(informed + np.trace(law.T @ R @ law @ posterior))


def slicot_holds(plant, gamma):
    A, B, Bw, C, D, Dzw, Cy, Dyw, Dyu = peers.arrays(plant, "A B Bw C D Dzw Cy Dyw Dyu")
    whole = A, np.hstack([Bw, B]), np.vstack([C, Cy]), np.block([[Dzw, D], [Dyw, Dyu]])
    try:
        controller = peers.System(*slycot.sb10dd(3, 5, 7, 2, 2, gamma, *whole)[1:5])
    except slycot.exceptions.SlycotError:
        return False
    return peers.cost(peers.closed(plant, controller), 0, 1) <= gamma


@pytest.mark.parametrize("seed", range(5))
def test_h2_reaches_the_lqg_optimum(seed):
    plant = regular_plant(seed)
    for poles, order in ((None, 3), (POLES, 3 + 2 * 4)):
        design = spajax.design(plant, poles)
        assert_allclose(
            [design.cost, measured(design), design.global_lower_bound], lqg_cost(plant), 1e-8
        )
        assert design.controller.order == order


@pytest.mark.parametrize("seed", range(5))
def test_hinf_matches_sb10dd(seed):
    plant = regular_plant(seed)
    design = spajax.design(plant, h2=0, hinf=1)
    cost = measured(design, 0, 1)
    assert_allclose(design.cost, cost, 1e-7)
    assert slicot_holds(plant, 1.001 * cost) and not slicot_holds(plant, 0.999 * cost)
    assert design.controller.order == 3


@pytest.mark.slow
def test_mixed_designs():
    plant = sensed_plant(0)
    automatic, fixed = (spajax.design(plant, poles, hinf=1) for poles in (None, POLES))
    for design in (automatic, fixed):
        assert_allclose(design.cost, measured(design, 1, 1), 1e-7)
        assert automatic.global_lower_bound <= design.lower_bound <= design.cost
    extremes = spajax.design(plant), spajax.design(plant, h2=0, hinf=1)
    assert automatic.cost < min(measured(design, 1, 1) for design in extremes)


@pytest.mark.slow
def test_an_automatic_mixed_design_is_the_same_under_vmap_and_grad():
    def cost(s):
        return spajax.design(nudged(sensed_plant(0), s), hinf=1, throw=False).cost

    points, step = np.array([0.0, 0.3]), 0.05
    costs, slopes = jax.vmap(jax.value_and_grad(cost))(points)
    assert_allclose(costs, [cost(s) for s in points], 1e-4)
    assert_allclose(slopes, [(cost(s + step) - cost(s - step)) / (2 * step) for s in points], 3e-2)


@pytest.mark.slow
def test_fixed_and_learned_poles_approach_the_optimum_for_a_target():
    plant, target = sensed_plant(1), random_target(1)
    optimum = spajax.design(plant, target=target)
    fixed, learned = (
        spajax.design(plant, POLES, target=target, learn_poles=flag) for flag in (False, True)
    )
    assert optimum.cost * (1 - 1e-12) <= learned.cost < fixed.cost
    assert_allclose([measured(learned), measured(optimum)], optimum.cost, 1e-3)
    response = fixed.response
    moved = eqx.tree_at(lambda own: own.theta, response, response.theta + 0.5)
    error = peers.closed(plant, moved.controller, target)
    assert_allclose(peers.cost(error) ** 2, fixed.cost**2 + 0.25 * response.theta.size, 1e-9)
    z = np.exp(0.4j)
    identity = (z * np.eye(3) - plant.A) @ at(moved.phi_x, z) - plant.B @ at(moved.phi_u, z)
    assert_allclose(identity, np.eye(3), atol=1e-10)


@pytest.mark.parametrize(
    "changes",
    [{"Dyw": 0}, {"D": 0}, {"Dyw": 0, "D": 0}, {"Cy": np.ones((2, 3)), "Dyw": 0, "Dyu": 0}],
)
def test_singular_problems_get_a_controller(changes):
    plant = sensed_plant(0, **changes)
    for poles, h2, hinf in ((None, 1, 0), (None, 0, 1), (POLES, 1, 1)):
        design = spajax.design(plant, poles, h2=h2, hinf=hinf)
        assert_allclose(design.cost, measured(design, h2, hinf), 1e-6)
