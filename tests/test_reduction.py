"""Truncation weighted by the loop, and the tuning that follows it."""

import control
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from support import ROOT

import spajax
from experiments.structured import closed, cost, discs, s
from spajax._tuning.truncation import loop_balancing

slow, sweep = pytest.mark.slow, pytest.mark.sweep


def test_both_blocks_of_the_loops_gramians_become_one_diagonal():
    rng = np.random.default_rng(0)
    A, B, C = 0.25 * rng.normal(size=(5, 5)), rng.normal(size=(5, 2)), rng.normal(size=(1, 5))
    left, right = loop_balancing(spajax.StateSpace(A, B, C), 3)
    P, Q = (
        scipy.linalg.solve_discrete_lyapunov(F, G @ G.T)[2:, 2:] for F, G in ((A, B), (A.T, C.T))
    )
    expected = np.diag(np.sort(np.linalg.eigvals(P @ Q).real)[::-1] ** 0.5)
    assert_allclose([left @ P @ left.T, right.T @ Q @ right], [expected] * 2, atol=1e-10)
    assert_allclose(left @ right, np.eye(3), atol=1e-10)


@pytest.fixture(scope="module")
def design():
    plant = spajax.Plant.mixed_sensitivity(discs(), (s / 2 + 0.02) / (s + 2e-4), 1, 1, dt=0.1)
    return spajax.design(plant, h2=0, hinf=1, tol=0.01)


@slow
@sweep
def test_tuning_improves_on_truncation(design):
    with pytest.raises(spajax.DesignError, match="does not stabilize"):
        spajax.reduce_controller(design, 4, polish=False)
    tuned = spajax.reduce_controller(design, 4)
    assert tuned.controller.order == 4 and tuned.success
    assert_allclose(tuned.cost, cost(closed(design.plant, tuned.controller)), 1e-6)
    cut, tuned = (spajax.reduce_controller(design, max_loss=0.1, polish=k) for k in (False, True))
    assert tuned.controller.order <= cut.controller.order < design.controller.order
    assert cost(closed(design.plant, tuned.controller)) <= 1.1 * design.cost


@slow
@sweep
def test_tuning_keeps_an_integrator_and_the_limits():
    design = spajax.load(ROOT / "tests/data/v1_tracking.npz")
    reduced = spajax.reduce_controller(design, max_loss=0.2)
    times = design.plant.dt * np.arange(3000)
    step = control.step_response(closed(design.plant, reduced.controller), times).outputs[:, 0]
    assert reduced.success and reduced.controller.order < design.controller.order
    assert np.abs(reduced.controller.poles - 1).min() < 1e-9 and abs(step[0, -1] - 1) < 0.02
    assert np.abs(step[1]).max() <= 4 + 1e-7


@slow
@sweep
def test_a_design_with_dead_time_loses_most_of_its_states():
    design = spajax.design_tracking(1 / (5 * s + 1), delay=40, dt=0.1, integral_action=True)
    reduced = spajax.reduce_controller(design, max_loss=0.02, polish=False)
    assert reduced.success and reduced.cost <= 1.02 * design.cost
    assert reduced.controller.order < 10 < 40 < design.controller.order
