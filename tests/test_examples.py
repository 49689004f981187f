import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import at, impulse, measured

import spajax
from examples import codesign, converter, converter_specs, identification, pole_network, saturation
from experiments import peers

pytestmark = pytest.mark.slow


def test_converter(tmp_path):
    design = converter.main(tmp_path)
    assert_allclose(design.cost, measured(design, 1, 1), 1e-8)
    # The optimum of the LMI in experiments/peers.py, which takes too long to solve here.
    assert design.lower_bound <= 1.967993 <= design.cost <= 1.967993 * (1 + 1e-4)
    assert (tmp_path / "converter.png").stat().st_size > 10_000


def test_converter_specs(tmp_path):
    errors = [
        peers.closed(d.plant, d.controller, d.target) for d in converter_specs.main(tmp_path, 7)
    ]
    offsets = [np.abs(at(error, 1)[:2]).max() for error in errors]
    peaks = [100 * np.abs(impulse(error, 100)[:, 3, 1]).max() for error in errors]
    assert offsets[1] < 1e-8 < 1e-3 < offsets[0]
    assert peaks[1] <= converter_specs.INPUT_LIMIT < peaks[0]


def test_codesign(tmp_path):
    path = codesign.main(tmp_path, steps=20)
    assert path.cost[-1] < 0.9 * path.cost[0]
    plant = codesign.absorber(np.log(path.spring_and_damper[-1]))
    cold = spajax.design(plant, codesign.POLES, hinf=1)
    assert_allclose(path.cost[-1], measured(cold, 1, 1), 1e-4)
    assert 2 * path.evaluations[-1] < cold.stats.steps


def test_pole_network(tmp_path):
    learned, spiral = pole_network.main(tmp_path, steps=100, spiral_count=8)
    assert 0 < learned < spiral / 5


def test_saturation(tmp_path):
    losses = saturation.main(tmp_path, steps=50)
    assert losses[-1] < 0.9 * losses[0]


@pytest.mark.sweep
def test_identification(tmp_path):
    lqr, robust, guarantee = identification.main(tmp_path, counts=(10, 80), sets=6)
    assert np.isinf(lqr).any() and np.isfinite(robust).all()
    assert np.isfinite(guarantee[1]).all() and np.all(robust <= guarantee)
    assert (tmp_path / "identification.png").stat().st_size > 10_000
