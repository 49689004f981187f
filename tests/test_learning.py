import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from support import POLES, measured, random_plant

import spajax
from experiments import peers
from experiments.problems import converter
from spajax._poles.sections import parameters_of, poles_from, slowed

BRIEF = spajax.Learning(max_steps=20)


def test_four_poles_reach_the_converters_optimum():
    plant, target = converter()
    design = spajax.design(plant, spajax.spiral(4), target=target, learn_poles=True)
    assert_allclose(measured(design), peers.cost(peers.riccati(plant, target)), 1e-6)
    history = design.stats.learning
    assert_allclose(np.sort(history.poles[0]), np.sort(spajax.spiral(4)), 1e-6)
    assert_allclose(history.cost[-1], design.cost, 1e-10)
    assert (np.diff(history.cost) <= 1e-13).all()
    assert (design.poles.imag == 0).any(), "a complex pair must split into real poles"


@pytest.mark.parametrize("seed", range(4))
def test_real_starts_merge_on_unstable_plants(seed):
    plant = random_plant(seed, A=[[1, 0.6, 0], [-0.6, 1, 0], [0, 0, 1]])
    design = spajax.design(plant, [0.1, 0.2, 0.3, 0.4], learn_poles=True)
    assert_allclose(measured(design), peers.cost(peers.riccati(plant)), 1e-6)
    assert_allclose(np.sort(design.poles), np.sort(design.poles.conj()))


@pytest.mark.parametrize("h2", [0, 1])
@pytest.mark.slow
def test_learning_with_hinf(h2):
    plant = random_plant(1, 1.3)
    start, learned = (
        spajax.design(plant, POLES, h2=h2, hinf=1, learn_poles=flag) for flag in (False, BRIEF)
    )
    assert_allclose(learned.cost, measured(learned, h2, 1), 1e-7)
    assert learned.cost < 0.999 * start.cost
    again = spajax.design(plant, learned.poles, h2=h2, hinf=1, learn_poles=BRIEF)
    assert again.cost <= learned.cost * (1 + 1e-4)


def finely_sampled(A, B, dt, **weights):
    model = spajax.zoh((A, B, np.eye(len(A))[0]), dt)
    return spajax.Plant(model.A, model.B, **weights)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [2e-3, 1e-3])
def test_a_spiral_learns_the_optimum_of_finely_sampled_plants(dt):
    cart = [[0, 1, 0, 0], [0, 0, -0.98, 0], [0, 0, 0, 1], [0, 0, 21.56, 0]], [0, 1, 0, -2]
    cheap = {"C": np.eye(5, 4), "D": 0.01 * np.eye(5)[:, 4:]}
    # At 1 ms, rounding leaves the spiral itself no design for these integrators.
    integrators = np.eye(4, k=1), [0, 0, 0, 1]
    for model, weights in ((cart, {}), (cart, cheap), (integrators, {})):
        plant = finely_sampled(*model, dt, **weights)
        design = spajax.design(plant, spajax.spiral(4), learn_poles=True)
        assert_allclose(measured(design), peers.cost(peers.riccati(plant)), 1e-5)
        assert_allclose(spajax.design(plant, design.poles).cost, design.cost, 1e-6)


def test_slowed_poles_have_lower_rates():
    def rates(parameters):
        poles = poles_from(parameters, jnp.ones(()))
        return np.sort_complex((1 - poles) / (1 + poles))

    parameters = parameters_of(jnp.array([0.5 + 0.4j, 0.5 - 0.4j, 0.7, -0.2, 0.1]), jnp.ones(()))
    assert_allclose(rates(slowed(parameters, 4.0)), rates(parameters) / 4, 1e-10)


def test_frozen_poles_radius_restarts_and_optimizer(capfd):
    plant = random_plant(0)
    options = spajax.Learning(frozen=[2], max_radius=0.25, restarts=3, optimizer=optax.adam(0.1))
    start = [0.1j, -0.1j, 0.9, 0.2]
    design = spajax.design(plant, start, learn_poles=options, progress=True)
    assert design.poles[0] == 0.9 and np.abs(design.stats.learning.poles[:, 1:]).max() <= 0.25
    assert measured(design) < spajax.design(plant, start).cost
    assert "poles" in capfd.readouterr().err
