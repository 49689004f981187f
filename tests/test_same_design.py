"""An automatic design is the same under jit as directly, but for padding."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import measured, random_plant, random_target, sensed_plant

import spajax
from experiments import peers

pytestmark = pytest.mark.slow

TOL = 1e-4
ANGLES = np.array([0, 0.3, 1.2, 3])
# Its central controller is the optimum, so no pole pays.
STATIC = {"A": np.zeros((3, 3)), "D": np.eye(5, 2, -3), "C": np.eye(5, 3), "Dzw": 0}
BROKEN = {"A": np.diag([2, 0.5, 0]), "B": np.eye(3, 2, -1)}


def assert_same_loop(first, second):
    """Rounding can change a solver's path, but convexity keeps the two ends together.

    Their mean is a response too, and costs at least 1 − TOL times the greater cost. With the
    parallelogram law of the H2 norm h, the distance d between the closed loops then satisfies
    d² ≤ 8·h·TOL·cost + (h₁ − h₂)².
    """
    one, other = (peers.closed(own.plant, own.controller) for own in (first, second))
    distance, norms = peers.cost(peers.minus(one, other)), [first.h2_norm, second.h2_norm]
    assert distance**2 <= 8 * max(norms) * TOL * first.cost + (norms[0] - norms[1]) ** 2


def assert_same(padded, direct, tmp_path):
    assert padded.status == direct.status
    if not direct.success:
        assert padded.message == direct.message and padded.cost == np.inf
        return
    count, gains = len(direct.poles), padded.controller.frequency_response(ANGLES)
    assert_allclose([padded.cost, measured(padded, 1, 1)], direct.cost, TOL)
    assert_allclose(padded.poles[:count], direct.poles, atol=1e-3)
    assert_same_loop(padded, direct)
    assert not padded.poles[count:].any() and f"order {direct.controller.order}," in str(padded)
    spajax.save(padded, tmp_path / "design.npz")
    loaded, free = spajax.load(tmp_path / "design.npz"), padded.response.with_trainable_poles()
    assert loaded.controller.order == direct.controller.order
    for own in (loaded, padded.response, free):
        own = own.controller.frequency_response(ANGLES)
        assert_allclose(own, gains, atol=1e-6 * abs(gains).max())


@pytest.mark.parametrize(
    "make", [random_plant, pytest.param(sensed_plant, marks=pytest.mark.sweep)]
)
def test_the_count_of_poles_is_chosen_alike(make, tmp_path):
    def design(plant, tol):
        return spajax.design(plant, hinf=1, tol=tol, throw=False)

    # None is near a tie between two counts, which rounding would decide.
    plants = [make(4, 1.3), make(1), make(2), make(0, **STATIC), make(0, **BROKEN)]
    counts, traced = set(), jax.jit(design)
    for plant in plants:
        for tol in (1e-4, 3e-2):
            direct = design(plant, tol)
            assert_same(traced(plant, tol), direct, tmp_path)
            counts.add(len(direct.poles))
    assert 0 in counts and len(counts) > 2


@pytest.mark.sweep
def test_the_padding_keeps_to_max_order(tmp_path):
    """The central controller has the target's states, and LQG has not."""

    def design(plant):
        options = {"target": random_target(0), "max_order": 11, "throw": False}
        return spajax.design(plant, hinf=1, **options)

    plants = [sensed_plant(seed) for seed in range(4)]
    batch = jax.jit(jax.vmap(design))(jax.tree.map(lambda *own: np.stack(own), *plants))
    assert batch.controller.order == 11
    for k, plant in enumerate(plants):
        assert_same(jax.tree.map(lambda leaf, k=k: leaf[k], batch), design(plant), tmp_path)


@pytest.mark.sweep
def test_learned_poles_are_counted_alike():
    def design(plant):
        return spajax.design(plant, hinf=1, max_order=8, learn_poles=True, tol=3e-3, throw=False)

    traced = eqx.filter_jit(design)
    # None is near a tie between two counts, which the end of a local search would decide.
    for plant in (random_plant(0, 1.3), random_plant(4), random_plant(0, **STATIC)):
        padded, direct = traced(plant), design(plant)
        assert padded.success and f"order {direct.controller.order}," in str(padded)
        assert_allclose([padded.cost, measured(padded, 1, 1)], direct.cost, 3e-3)


def test_the_derivative_is_that_of_the_controller_that_is_returned():
    def cost(scale, plant, tol):
        plant = eqx.tree_at(lambda own: own.D, plant, scale * plant.D)
        return spajax.design(plant, hinf=1, tol=tol, throw=False).cost

    slope = jax.jit(jax.value_and_grad(cost))
    # In the second the solver is skipped, and its placeholder must not reach the derivative.
    for case in ((random_plant(0, 1.3), 1e-4), (random_plant(0, **STATIC), 1e-4)):
        difference = (cost(1.02, *case) - cost(0.98, *case)) / 0.04
        assert_allclose(slope(1.0, *case), (cost(1.0, *case), difference), 2e-2, atol=1e-6)
    assert slope(1.0, random_plant(0, **BROKEN), 1e-4) == (np.inf, 0)
