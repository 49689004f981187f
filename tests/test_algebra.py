"""Sums, products, channels and feedback of systems, and the PID, against transfer matrices."""

import control
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import at

from spajax import PID, StateSpace

Z, s = 0.3 + 1.1j, control.tf("s")


def system(seed, outputs=2, inputs=2, dt=0.5):
    shapes = ((2, 2), (2, inputs), (outputs, 2), (outputs, inputs))
    rng = np.random.default_rng(seed)
    return StateSpace(*(0.4 * rng.normal(size=shape) for shape in shapes), dt)


G, H, WIDE, SCALAR = system(0), system(1), system(2, 2, 3), system(3, 1, 1)
g, h, wide, scalar = (at(own, Z) for own in (G, H, WIDE, SCALAR))
M, inverse = np.array([[1.0, 2], [3, 4]]), np.linalg.inv


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda: G + H, g + h),
        (lambda: G - H, g - h),
        (lambda: 2 - G, 2 - g),
        (lambda: M + G, M + g),
        (lambda: G * WIDE, g @ wide),
        (lambda: M @ G * M / 4, M @ g @ M / 4),
        (lambda: jax.numpy.asarray(M) * G, M @ g),
        (lambda: SCALAR * WIDE, scalar * wide),
        (lambda: WIDE * SCALAR, scalar * wide),
        (lambda: SCALAR * M, scalar * M),
        (lambda: np.c_[[1, 2]] * SCALAR * [[3, 4]], scalar * np.outer([1, 2], [3, 4])),
        (lambda: WIDE[-1, 1:], wide[1:, 1:]),
        (lambda: WIDE[:, [2, 0]], wide[:, [2, 0]]),
        (lambda: G.feedback(), g @ inverse(np.eye(2) + g)),
        (lambda: G.feedback(H, 1), g @ inverse(np.eye(2) - h @ g)),
        (
            lambda: WIDE.feedback(np.ones((3, 2))),
            inverse(np.eye(2) + wide @ np.ones((3, 2))) @ wide,
        ),
    ],
)
def test_systems_combine_as_their_transfer_matrices(build, expected):
    assert (own := build()).dt == 0.5
    assert_allclose(at(own, Z), expected, 1e-11)


@pytest.mark.each_jax
def test_they_batch_and_have_derivatives():
    def gain(k):
        lag = StateSpace(-1, 1, 1, dt=0)
        return (PID(k, 0, dt=0)() * lag).feedback()[0, 0].frequency_response(0)[0, 0].real

    assert_allclose(jax.jit(jax.vmap(jax.grad(gain)))(np.array([1.0, 3])), [1 / 4, 1 / 16])


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize(("ki", "kd"), [(3, 0.5), (0, 0.5), (3, 0), (0, 0)])
def test_a_pid_is_its_formula(dt, ki, kd):
    own, point = PID(2, ki, kd, 0.2, dt=dt)(), 2 / dt * (Z - 1) / (Z + 1) if dt else Z
    assert own.dt == dt and own.order == bool(ki) + bool(kd)
    assert_allclose(at(own, Z), 2 + ki / point + kd * point / (0.2 * point + 1))


def test_vectors_give_a_loop_each_and_no_filter_gives_a_difference():
    own = PID([1, 2], [0, 1], 0.5, dt=0.1)()
    terms = np.array([1, 2 + 0.05 * (Z + 1) / (Z - 1)]) + 5 * (Z - 1) / Z
    assert_allclose(at(own, Z), np.diag(terms), atol=1e-12)
    assert np.sum(np.abs(own.poles) > 0.999) == 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: G + WIDE, r"\(2, 2\) and \(2, 3\)"),
        (lambda: WIDE * G, "do not fit"),
        (lambda: G * system(0, dt=0), "dt=0.5 and dt=0"),
        (lambda: G + control.ss(1 / s), "converts another library's"),
        (lambda: G * "2", "must hold numbers"),
        (lambda: G.feedback(H, 0), "sign is 0"),
        (lambda: WIDE.feedback(), "do not fit"),
        (lambda: StateSpace(0, 1, 1, 1).feedback(1, 1), "undetermined"),
        (lambda: G / 0, "divided by zero"),
        (lambda: G[0], r"system\[0, :\]"),
        (lambda: G[2, 0], "out of bounds"),
        (lambda: PID(1, 1, 1, dt=0)(), "filter_time is None"),
        (lambda: PID(filter_time=0, dt=0), "positive time"),
        (lambda: PID([1, 2], [1, 2, 3], dt=0), "vectors of one length"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        build()
