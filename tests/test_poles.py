import numpy as np
import pytest
from numpy.testing import assert_allclose

import spajax
from experiments.problems import converter


def test_spiral():
    upper = np.sqrt([1 / 3, 2 / 3]) * np.exp(2j * np.sqrt([np.pi, 2 * np.pi]))
    assert_allclose(spajax.spiral(4), [*upper, *upper.conj()])
    assert_allclose(spajax.spiral(5, 0.5), [*upper / 2, *upper.conj() / 2, 0])
    for arguments, message in (((-1,), "count"), ((10**9,), "count"), ((4, 1.5), "radius")):
        with pytest.raises(ValueError, match=message):
            spajax.spiral(*arguments)


def test_paper_poles():
    plant, target = converter()
    assert_allclose(
        spajax.paper_poles(plant, 9, target), [0, 0.9, 0.988, 0.995, 0.999, *spajax.spiral(4)]
    )
    unstable = spajax.Plant(
        np.diag([1, 1, 2, 0.5, 1 - 1e-8]) + np.eye(5, k=1) * [0, 1, 0, 0, 0], np.ones(5)
    )
    assert_allclose(spajax.paper_poles(unstable, 2), [0.5, 1 - 1e-8], 1e-12)
    with pytest.raises(ValueError, match="5 distinct stable poles"):
        spajax.paper_poles(plant, 4, target)


@pytest.mark.parametrize("poles", [[0], [0.5], [-0.5, 0, 0.9], [0.3j, -0.3j], spajax.spiral(30)])
def test_covering_radius_against_a_grid(poles):
    disc = np.outer(np.linspace(0, 1, 300), np.exp(2j * np.pi * np.arange(1000) / 1000)).ravel()
    sampled = np.abs(disc[:, None] - np.asarray(poles)[None]).min(axis=1).max()
    assert sampled - 1e-12 <= spajax.covering_radius(poles) <= sampled + 4e-3
