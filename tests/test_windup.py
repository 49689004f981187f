"""The anti-windup observer."""

import control
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import assert_fit_for_a_gpu

import spajax
from spajax import PID, StateSpace

s = control.tf("s")


def random_controller(seed):
    """Most are unstable, and every other one is strictly proper."""
    rng = np.random.default_rng(seed)
    A, B, C, D = (rng.normal(size=shape) for shape in ((3, 3), (3, 1), (2, 3), (2, 1)))
    return StateSpace(A, B, C, D * (seed % 2))


# Tustin's rule puts two zeros on the circle, and fine sampling puts the poles near it.
SLOW = [spajax.tustin((s + 1) / (s * (s + 2) * (s + 9)), dt) for dt in (0.1, 1e-4)]


@pytest.mark.parametrize("controller", [*map(random_controller, range(8)), *SLOW])
def test_the_state_is_bounded_however_long_the_output_is_ignored(controller):
    law = spajax.with_anti_windup(controller)
    assert np.abs(np.linalg.eigvals(controller.A - law.gain @ controller.C)).max() < 1
    state, wanted = law.step(np.ones(3), np.ones(1))
    assert_array_equal(
        law.applied(state, wanted, wanted), controller.step(np.ones(3), np.ones(1))[0]
    )


@pytest.mark.each_jax
def test_a_pi_controller_gets_back_calculation_at_the_integral_time():
    def pole(ki):
        law = spajax.with_anti_windup(PID(2, ki, dt=0.01)())
        return (law.controller.A - law.gain * law.controller.C)[0, 0]

    gains = np.array([1.0, 4])
    traced = jax.jit(jax.vmap(jax.value_and_grad(pole))).trace(gains)
    assert_fit_for_a_gpu(traced)
    poles, slopes = traced.lower().compile()(gains)
    assert_allclose(1 - poles, 0.01 * gains / 2, 0.02)
    assert_allclose(slopes, -0.01 / 2, 0.03)


def test_an_integrator_settles_at_the_limit():
    law = spajax.with_anti_windup(PID(1, 1, dt=0.1)())
    state = law.init()
    for _ in range(300):
        state, wanted = law.step(state, np.array([5.0]))
        state = law.applied(state, wanted, np.ones(1))
    assert_allclose(state, 1, 0.02)


@pytest.mark.parametrize(
    ("controller", "message"),
    [
        (PID(1, 1, dt=0)(), "is continuous"),
        (StateSpace(2, 1, 0, 1), "no gain was found"),
        (np.eye(2), "Pass a spajax.StateSpace"),
    ],
)
def test_bad_input(controller, message):
    with pytest.raises((TypeError, ValueError), match=message):
        spajax.with_anti_windup(controller)
