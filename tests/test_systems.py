import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from numpy.testing import assert_allclose
from support import as_control, at, impulse, random_matrices, sensed_plant

import spajax
from experiments import peers


def random_system(seed, radius, feedthrough=1.0):
    m = random_matrices(seed, radius, n=6, m=4)
    return spajax.StateSpace(m["A"], m["Bw"], m["C"], feedthrough * m["Dzw"])


@pytest.mark.parametrize("radius", [0.5, 0.99, 1 - 1e-6])
@pytest.mark.parametrize("feedthrough", [0, 1, 100])
def test_norms_match_slicot_and_scipy(radius, feedthrough):
    for seed in range(20):
        system = random_system(seed, radius, feedthrough)
        A, B, C, D = peers.arrays(system)
        gramian = scipy.linalg.solve_discrete_lyapunov(A, B @ B.T)
        assert_allclose(spajax.h2_norm(system) ** 2, np.trace(C @ gramian @ C.T + D @ D.T), 1e-8)
        assert_allclose(
            spajax.hinf_norm(system), control.linfnorm(as_control(system), 1e-12)[0], 1e-8
        )


@pytest.mark.parametrize("pole", [0, 0.5, 1 - 1e-6, -1 + 1e-6])
def test_norms_of_one_pole(pole):
    system = spajax.StateSpace(pole, 1, 1)
    assert_allclose(spajax.h2_norm(system), ((1 - pole) * (1 + pole)) ** -0.5, 1e-9)
    assert_allclose(spajax.hinf_norm(system), 1 / (1 - abs(pole)), 1e-9)


@pytest.mark.parametrize("side", [1, -1])
def test_a_nearly_hidden_pole_hides_no_peak(side):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        A, B, C, D = (np.array(matrix) for matrix in peers.arrays(random_system(seed, 0.9)))
        A[0], A[0, 0], B[0] = 0, side * (1 - 2e-8), 0
        A[1:, 1:] *= 0.9 / np.abs(np.linalg.eigvals(A[1:, 1:])).max()
        expected = control.linfnorm(control.ss(A[1:, 1:], B[1:], C[:, 1:], D, 1), 1e-12)[0]
        T = np.linalg.qr(rng.normal(size=(6, 6)))[0] * 10 ** rng.uniform(-6, 6, 6)
        turned = spajax.StateSpace(np.linalg.solve(T, A @ T), np.linalg.solve(T, B), C @ T, D)
        assert_allclose(spajax.hinf_norm(turned), expected, 1e-6)


def test_a_loop_with_large_gains_is_still_seen_to_be_stable():
    """Integer entries make this similarity exact, and its condition is 1e7."""
    A, B, C = np.diag([0.5, 0.75, -0.25, 0.875, 0.125, 0]), np.ones((6, 3)), np.ones((4, 6))
    lower, upper = np.eye(6), np.eye(6)
    lower[3, 0], upper[0, 3] = 57, 55
    T, back = lower @ upper, (2 * np.eye(6) - upper) @ (2 * np.eye(6) - lower)
    plain, skewed = spajax.StateSpace(A, B, C), spajax.StateSpace(T @ A @ back, T @ B, C @ back)
    assert_allclose(spajax.h2_norm(skewed), spajax.h2_norm(plain), 1e-7)


def test_norms_of_special_systems():
    taps = np.array([1, -2, 0.5, 3, 0, 1])
    fir = spajax.StateSpace(np.eye(6, k=-1), np.eye(6, 1), taps)
    assert_allclose(spajax.h2_norm(fir), np.linalg.norm(taps), 1e-14)
    assert_allclose(spajax.hinf_norm(fir), np.abs(np.fft.rfft(taps, 2**20)).max(), 1e-9)
    all_pass = spajax.StateSpace(*peers.all_pass([0.9j, -0.9j, 0.999, 0, 0, -0.5]))
    assert_allclose(spajax.hinf_norm(all_pass), 1, 1e-10)
    static = spajax.StateSpace([], [], [], [[3, 0], [0, 4]])
    assert (spajax.h2_norm(static), spajax.hinf_norm(static)) == pytest.approx((5, 4), 1e-9)
    silent = spajax.StateSpace(0.5, 0, 1)
    assert spajax.h2_norm(silent) == spajax.hinf_norm(silent) == 0


@pytest.mark.parametrize("norm", [spajax.h2_norm, spajax.hinf_norm])
def test_unstable_systems_have_infinite_norms(norm):
    for system in (
        spajax.StateSpace(1, 1, 1),
        spajax.StateSpace(-1.5, 1, 0),
        random_system(0, 1.001),
    ):
        assert norm(system) == np.inf


@pytest.mark.parametrize("norm", [spajax.h2_norm, spajax.hinf_norm])
def test_norm_gradients(norm):
    system, direction = random_system(0, 0.9), random_system(1, 0.9)
    gradient = jax.jit(jax.grad(norm))(system)
    slope = sum(map(jnp.vdot, jax.tree.leaves(gradient), jax.tree.leaves(direction)))
    up, down = (
        norm(jax.tree.map(lambda a, b, h=h: a + h * b, system, direction)) for h in (1e-5, -1e-5)
    )
    assert_allclose(slope, (up - down) / 2e-5, 1e-4)
    tied = spajax.StateSpace(0.5 * np.eye(6), np.eye(6, 3), np.eye(4, 6))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(jax.jit(jax.grad(norm))(tied)))


def test_responses():
    system = spajax.StateSpace(*peers.arrays(random_system(0, 0.9)), dt=0.1)
    assert_allclose(system.impulse_response(9), impulse(system, 9), atol=1e-13)
    assert_allclose(system.step_response(9), impulse(system, 9).cumsum(0), atol=1e-13)
    assert_allclose(system.frequency_response([3.0])[0], at(system, np.exp(0.3j)), 1e-12)
    inputs, x0 = np.random.default_rng(0).normal(size=(9, 3)), np.arange(6)
    assert_allclose(
        system.simulate(inputs, x0), scipy.signal.dlsim(system.to_scipy(), inputs, x0=x0)[1]
    )


def test_close_loop_matches_python_control():
    plant, controller = sensed_plant(0), spajax.StateSpace(0.3, [1, 2], [0.1, 0.2], 0.1 * np.eye(2))
    assert_allclose(
        at(spajax.close_loop(plant, controller), 1j), at(peers.closed(plant, controller), 1j)
    )


def test_ordinary_input():
    plant = spajax.Plant([[1, 1], [0, 1]], [0, 1], C=[1, 0], D=0, Cy=np.array([1, 0]), Dyw=[0, 1])
    assert (plant.B.shape, plant.C.shape, plant.Dyw.shape) == ((2, 1), (1, 2), (1, 2))
    assert plant.A.dtype == np.float64
    assert_allclose(np.hstack([spajax.Plant(2, 1).C, spajax.Plant(2, 1).D]), np.eye(2))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": np.ones((2, 3))}, "A has shape .* square"),
        ({"B": np.ones((3, 1))}, "B has shape .* a row per state"),
        ({"B": [[1], [1, 2]]}, "B is not a rectangular"),
        ({"Bw": [np.nan, 0]}, r"Bw holds NaN or infinity at \[0\]"),
        ({"A": 1j * np.eye(2)}, "A is complex"),
        ({"C": np.eye(2), "D": 1}, "D has shape"),
        ({"D": [1, 1]}, "D is given without C"),
        ({"Dyw": [1, 1]}, "without Cy"),
        ({"dt": None}, "0 for continuous time"),
        ({"dt": -1}, "dt is -1"),
        ({"B": np.ones((2, 0))}, "B is empty"),
        ({"A": np.broadcast_to(0.0, (10**5, 10**5))}, "past the limit"),
    ],
)
def test_bad_plants(changes, message):
    with pytest.raises(ValueError, match=message):
        spajax.Plant(**{"A": np.eye(2), "B": [0, 1]} | changes)


def test_other_libraries_systems():
    tf = control.tf([1, 0.2], [1, -0.5, 0.1], 0.1)
    own = spajax.StateSpace(*peers.arrays(control.ss(tf)), dt=0.1)
    other = scipy.signal.dlti([1, 0.2], [1, -0.5, 0.1], dt=0.1)
    for system in (
        tf,
        control.ss(tf),
        other,
        other.to_zpk(),
        other.to_ss(),
        own.to_control(),
        own.to_scipy(),
    ):
        assert system.dt == 0.1
        assert_allclose(spajax.h2_norm(system), spajax.h2_norm(own), 1e-12)
    for continuous in (control.tf(1, [1, 1]), scipy.signal.lti([1], [1, 1])):
        assert_allclose(spajax.h2_norm(continuous), 0.5**0.5)
        assert_allclose(spajax.zoh(continuous, 0.1).A, np.exp(-0.1))
    with pytest.raises(ValueError, match="already discrete"):
        spajax.zoh(tf, 0.1)
    with pytest.raises(TypeError, match="system is a Plant"):
        spajax.h2_norm(spajax.Plant(0.5, 1))


def test_zoh():
    matrices = peers.arrays(random_system(0, 3))
    expected = scipy.signal.cont2discrete(matrices, 0.3)
    for own, theirs in zip(peers.arrays(spajax.zoh(tuple(matrices), 0.3)), expected, strict=False):
        assert_allclose(own, theirs, atol=1e-13)
    assert_allclose(jax.grad(lambda a: spajax.zoh((a, 1, 1), 0.5).A[0, 0])(-2.0), 0.5 * np.exp(-1))


def test_plant_from_a_partitioned_system():
    plant = sensed_plant(0)
    A, B, Bw, C, D, Dzw, Cy, Dyw, Dyu = peers.arrays(plant, "A B Bw C D Dzw Cy Dyw Dyu")
    whole = control.ss(
        A, np.hstack([Bw, B]), np.vstack([C, Cy]), np.block([[Dzw, D], [Dyw, Dyu]]), 1
    )
    jax.tree.map(assert_allclose, spajax.Plant.from_system(whole, nmeas=2, ncon=2), plant)
    with pytest.raises(ValueError, match="ncon is 5"):
        spajax.Plant.from_system(whole, nmeas=2, ncon=5)


def test_plant_from_weights():
    weights = np.array([[4, 0, 1], [0, 0, 0], [1, 0, 0.25]])
    plant = spajax.Plant.from_weights(np.eye(2), [0, 1], weights[:2, :2], 0.25, [1, 0])
    root = np.hstack([plant.C, plant.D])
    assert_allclose(root.T @ root, weights, atol=1e-12)
    with pytest.raises(ValueError, match="semidefinite"):
        spajax.Plant.from_weights(1, 1, -1, 1)
    with pytest.raises(ValueError, match="not symmetric"):
        spajax.Plant.from_weights(np.eye(2), [0, 1], [[1, 1], [0, 1]], 1)
