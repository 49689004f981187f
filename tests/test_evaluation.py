import control
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import POLES, at, nudged, random_plant, random_target, sensed_plant

import spajax
from experiments import peers
from spajax import Status


@pytest.mark.slow
def test_a_trained_response_becomes_a_whole_design(tmp_path):
    plant, target = random_plant(0, 1.4), random_target(0)
    response = nudged(spajax.design(plant, POLES, target=target).response, 1)
    design = spajax.evaluate(plant, response, h2=2, hinf=0.5, target=target)
    loop = peers.closed(plant, response.controller, target)
    assert design.success
    assert_allclose(design.cost, peers.cost(loop, 2, 0.5), 1e-7)
    spajax.save(design, tmp_path / "design.npz")
    loaded = spajax.load(tmp_path / "design.npz")
    assert_allclose(at(loaded.controller, 1j), at(response.controller, 1j), 1e-12)
    spajax.export_c(loaded, tmp_path / "controller.h")
    assert spajax.reduce_controller(loaded, max_loss=0.2, polish=False).controller.order < 8
    assert len(loaded.plot().axes) == 6


def test_a_matrix_acts_on_the_measurements_and_a_foreign_system_is_taken():
    plant, gain = sensed_plant(0, 0.5), 0.05 * np.array([[1, -1], [0.5, 1]])
    own = spajax.StateSpace([], [], [], gain)
    costs = [spajax.evaluate(plant, K).cost for K in (gain, control.ss([], [], [], gain, 1))]
    assert_allclose(costs, peers.cost(peers.closed(plant, own)), 1e-10)


def test_a_bad_controller_is_a_finding_and_a_bad_argument_an_error():
    plant = spajax.Plant(1.2, 1, dt=0.1)
    unstable = spajax.evaluate(plant, 0.7)
    assert unstable.status == Status.UNSTABLE_GAIN and unstable.cost == np.inf
    assert "does not stabilize" in unstable.message
    # The loop is 1 / (z − 0.5), with a peak of 2.
    met, missed = (
        spajax.evaluate(plant, -0.7, specs=spajax.HinfBound(bound, outputs=0)) for bound in (3, 1.5)
    )
    assert met.success and not missed.success
    assert_allclose([met.margins, missed.margins], [[1], [-0.5]], 1e-8)
    assert "the controller misses specs[0] HinfBound(outputs=[0]) by 0.5" in str(missed)
    with pytest.raises(ValueError, match="controller has 1 outputs and 2 inputs"):
        spajax.evaluate(plant, [[1, 2]])
    with pytest.raises(ValueError, match="controller has sample time"):
        spajax.evaluate(plant, spajax.StateSpace(0, 1, 1))
    with pytest.raises(spajax.DesignError, match="h2 is negative"):
        spajax.evaluate(plant, -0.7, h2=-1)
    with pytest.raises(spajax.DesignError, match="weight is unstable"):
        spajax.evaluate(plant, -0.7, weight=spajax.StateSpace(2, 1, 1, dt=0.1))


def test_gradients_in_a_batch_with_an_unstable_member():
    def cost(gain):
        return spajax.evaluate(spajax.Plant(1.2, 1, C=1), gain).cost

    slopes = jax.jit(jax.vmap(jax.grad(cost)))(np.array([-0.7, 0.7]))
    assert_allclose(slopes, [0.5 / 0.75**1.5, 0], 1e-10)
