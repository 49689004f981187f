"""Closing a posed plant's blocks must give the plant that the user would have built."""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import spajax
from experiments import peers
from spajax import Block, Plant

s = control.tf("s")
POINT = 0.3 + 0.7j


def response(plant, delta=None):
    """From (w, u) to (z, y) at one point, with the first channels closed by `delta`."""
    A, B, Bw, C, D, Dzw, Cy, Dyw, Dyu = peers.arrays(plant, "A B Bw C D Dzw Cy Dyw Dyu")
    states = np.linalg.solve(POINT * np.eye(len(A)) - A, np.hstack([Bw, B]))
    P = np.vstack([C, Cy]) @ states + np.block([[Dzw, D], [Dyw, Dyu]])
    if delta is None:
        return P
    w, z = delta.shape
    return P[z:, w:] + P[z:, :w] @ delta @ np.linalg.solve(np.eye(z) - P[:z, :w] @ delta, P[:z, w:])


def masses(k, gain, unit=1.0):
    """`k` is one spring, and `gain` scales an actuator and a sensor."""
    A = jnp.array([[0, 0, 1, 0], [0, 0, 0, 1], [-k, k, 0, 0], [k, -k, 0, 0]])
    sensors = {"Cy": jnp.array([[0, gain * unit, 0, 0]]), "Dyw": [[0, 0, 0, 1]]}
    return Plant(A, jnp.array([0, 0, gain / unit, 0]), **sensors, dt=0)


RANGES = {"k": (0.5, 2.0), "gain": (0.8, 1.2)}


@pytest.mark.parametrize("unit", [1, 1e9])
def test_parameters_become_real_blocks_of_the_least_size(unit):
    plant = Plant.from_parameters(lambda **own: masses(**own, unit=unit), RANGES)
    assert plant.blocks == (Block(real=True), Block(2, real=True, repeated=True))
    assert plant.dt == 0
    exact = response(masses(2.0, 0.9, unit))
    assert_allclose(response(plant, np.diag([1, -0.5, -0.5])), exact, 1e-9, 1e-12 * unit)


@pytest.mark.each_jax
def test_traced_parameters_need_their_ranks_and_have_derivatives():
    def posed(high, **ranks):
        ranges = RANGES | {"k": (0.5, high)}
        return Plant.from_parameters(masses, ranges, ranks={"gain": 2} | ranks)

    def spread(high):
        plant = posed(high, k=1)
        return (plant.Bw[:, :1] @ plant.C[:1])[2, 1]

    assert_allclose(jax.jit(jax.value_and_grad(spread))(2.0), (0.75, 0.5))
    assert np.isnan(jax.jit(lambda high: posed(high, k=2).Bw)(2.0)).any()
    with pytest.raises(ValueError, match="ranks lacks k"):
        jax.jit(posed)(2.0)


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (lambda k, gain: masses(1 / k, gain), {}, "not affine in k\\."),
        (lambda k, gain: masses(k * gain, gain), {}, "not affine in k, gain"),
        (lambda k, gain: masses(k, 1), {}, "gain has no effect"),
        (lambda k, gain: Plant(k, gain, dt=float(k)), {}, "differ in their sizes, dt"),
        (lambda k, gain: k, {}, "build returns a float"),
        (masses(1, 1), {}, "build is a Plant"),
        (masses, {"ranges": [(0, 1)]}, "by name"),
        (masses, {"ranges": {"k": (2, 1)}}, "low < high"),
        (masses, {"ranks": {"k": 2}}, "its rank is 1"),
    ],
)
def test_bad_parameters(build, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Plant.from_parameters(build, **{"ranges": RANGES} | options)


G = control.ss([[-1, 2], [0, -3]], [[1, 0.5], [0, 1]], [[1, 0], [1, 1], [0, 2]], 0.1 * np.eye(3, 2))
Wi, Wo = (s + 0.2) / (s + 2), 0.3 * s / (s + 5)


def test_errors_multiply_the_process_at_its_ends():
    weights = {"W1": 1 / (s + 0.1), "W2": 0.1, "W3": 0.5, "Wd": 0.2}
    plant = Plant.mixed_sensitivity(G, **weights, input_error=[Wi, 0.4], output_error=Wo)
    assert plant.blocks == (Block(), Block(), Block(3))
    rng = np.random.default_rng(0)
    at_input, at_output = np.diag([0.7, -0.5]), rng.normal(size=(3, 3))
    before = np.eye(2) + at_input @ np.diag([Wi(POINT), 0.4])
    process = (np.eye(3) + at_output * Wo(POINT)) @ G(POINT)
    y = np.hstack([np.zeros((3, 3)), 0.2 * process, process @ before])
    e, u = np.eye(3, 7) - y, np.eye(2, 7, 5)
    exact = np.vstack([e / (POINT + 0.1), 0.1 * u, 0.5 * y, e])
    assert_allclose(response(plant, scipy.linalg.block_diag(at_input, at_output)), exact, 0, 1e-12)


def test_parameters_come_before_the_blocks_that_a_plant_has():
    def lag(rate):
        return Plant.mixed_sensitivity((-rate, 1, 1), 1, input_error=0.2)

    plant = Plant.from_parameters(lag, {"rate": (1, 3)})
    assert plant.blocks == (Block(real=True), Block())
    assert_allclose(response(plant, np.diag([0.5])), response(lag(2.5)), 0, 1e-12)


def test_a_plant_keeps_its_blocks_in_any_design(tmp_path):
    plant = Plant.mixed_sensitivity(spajax.StateSpace(0.5, 1, 1), 1, 1, output_error=0.2)
    spajax.save(spajax.evaluate(plant, 0.1), tmp_path / "k.npz")
    assert spajax.load(tmp_path / "k.npz").plant.blocks == plant.blocks


def test_bad_errors():
    with pytest.raises(ValueError, match="input_error has 3 inputs"):
        Plant.mixed_sensitivity(G, 1, input_error=[1, 1, 1])
    with pytest.raises(ValueError, match="W3 is improper, so output_error"):
        Plant.mixed_sensitivity(1 / (s + 1), 1, None, s, output_error=0.1)
