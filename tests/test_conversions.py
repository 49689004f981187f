"""A system must come through sampling and conversion whole, at any scale."""

import control
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from numpy.testing import assert_allclose
from support import at, random_matrices

import spajax
from experiments import peers
from spajax._systems.convert import as_continuous, as_system

ORDER = 6


def factored(zeros, poles, gain, z):
    return gain * np.prod(z - np.asarray(zeros)) / np.prod(z - np.asarray(poles))


@pytest.mark.filterwarnings("ignore:Badly conditioned")
@pytest.mark.parametrize("corner", [1e-3, 1, 2e3 * np.pi, 1e6])
@pytest.mark.parametrize("kind", ["lowpass", "highpass"])
def test_a_sampled_filter_is_the_same_at_any_corner_and_in_any_form(corner, kind):
    unit = scipy.signal.tf2ss(*scipy.signal.butter(ORDER, 1, kind, analog=True))
    expected = at(peers.System(*scipy.signal.cont2discrete(unit, 0.6)[:4]), np.exp(0.5j))
    polynomials = scipy.signal.butter(ORDER, corner, kind, analog=True)
    factors = scipy.signal.butter(ORDER, corner, kind, analog=True, output="zpk")
    forms = [control.tf(*polynomials), scipy.signal.lti(*polynomials), scipy.signal.lti(*factors)]
    for system in (*forms, scipy.signal.tf2ss(*polynomials)):
        sampled = spajax.zoh(system, 0.6 / corner)
        assert_allclose(sampled.frequency_response(0.5 / sampled.dt), expected, 1e-9)
        assert_allclose(abs(sampled.frequency_response(0)), kind == "lowpass", atol=1e-9)


def test_zoh_keeps_the_states_it_is_given():
    m, units = random_matrices(0, 3), np.array([1e-12, 1, 1e9])
    A, B, C = m["A"] * units[:, None] / units, m["B"] * units[:, None], m["C"] / units
    sampled = spajax.zoh((A, B, C), 0.3)
    plain = scipy.signal.cont2discrete((m["A"], m["B"], m["C"], m["D"]), 0.3)
    assert_allclose(sampled.A, plain[0] * units[:, None] / units, 1e-12)
    assert_allclose(sampled.B, plain[1] * units[:, None], 1e-12)
    slope = jax.grad(lambda s: spajax.zoh((A, s * B, C), 0.3).B[0, 0])(1.0)
    assert_allclose(slope, sampled.B[0, 0], 1e-12)


@pytest.mark.parametrize("cutoff", [0.3, 1e-2, 1e-4])
@pytest.mark.parametrize(
    "design",
    [
        lambda cutoff: scipy.signal.butter(10, cutoff, output="zpk"),
        lambda cutoff: scipy.signal.ellip(10, 1, 80, cutoff, output="zpk"),
        lambda cutoff: scipy.signal.cheby1(5, 1, [cutoff, 2 * cutoff], "bandpass", output="zpk"),
    ],
)
def test_factored_filters_have_a_peak_of_one(design, cutoff):
    assert_allclose(spajax.hinf_norm(scipy.signal.dlti(*design(cutoff))), 1, 1e-7)


@pytest.mark.parametrize("seed", range(40))
def test_any_mix_of_real_and_complex_roots(seed):
    rng = np.random.default_rng(seed)

    def roots(count):
        upper = rng.normal(size=(rng.integers(count // 2 + 1), 2)) @ [1, 1j]
        reals = rng.normal(size=count - 2 * len(upper))
        return rng.permutation(np.concatenate([upper, upper.conj(), reals]))

    zeros, poles = roots(rng.integers(6)), roots(5)
    plant = spajax.Plant(0.5, 1, Cy=1)
    system = scipy.signal.ZerosPolesGain(zeros, poles, -2.5, dt=1)
    K = factored(zeros, poles, -2.5, 1j)
    assert_allclose(at(spajax.close_loop(plant, system), 1j)[1], K / (1j - 0.5 - K), 1e-9)


@pytest.mark.parametrize(
    ("factors", "message"),
    [
        (([1, 2], [0.5], 1), "more zeros than poles"),
        (([], [0.5j, 0.1], 1), "without its conjugate"),
        (([], [0.5j, -0.4j], 1), "without its conjugate"),
        (([np.nan], [0.5], 1), "NaN"),
        (([], [0.5], 1j), "one real number"),
    ],
)
def test_bad_factors(factors, message):
    with pytest.raises(ValueError, match=f"system .*{message}"):
        spajax.h2_norm(scipy.signal.ZerosPolesGain(*factors, dt=1))


def test_gains_with_no_states():
    for system in (scipy.signal.ZerosPolesGain([], [], -3, dt=1), control.tf(-3, 1, 1)):
        assert spajax.h2_norm(system) == 3
    for system in (control.tf(2, 1), scipy.signal.lti(2, 1)):
        assert spajax.hinf_norm(spajax.zoh(system, 0.1)) == 2


def test_small_entries_of_a_transfer_matrix_survive():
    num, den = scipy.signal.butter(ORDER, 1e-3, analog=True)
    G = control.tf([[num, [1e-3]], [[0], [1e-20]]], [[den, [1, 1e-3]], [[1], [1, 2e-3]]])
    dc = spajax.zoh(G, 100).frequency_response(0)
    assert_allclose(dc * np.array([[1], [2e17]]), [[1, 1], [0, 1]], atol=1e-8)
    assert_allclose(spajax.hinf_norm(control.tf(1e-20, [1, -0.5], 1)), 2e-20, 1e-9)


def assert_realized_minimally(system, dt=0):
    """`system` is minimal, and goes through its transfer matrix."""
    G = control.tf(system)
    own = as_system(G, "G") if dt else as_continuous(G, "G")
    assert own.order == system.nstates
    for point in bool(dt) + (dt or 1) * np.array([0.03j, 0.7j, 20j]):
        assert_allclose(at(own, point), system(point), atol=1e-6 * np.abs(system(point)).max())


@pytest.mark.parametrize("dt", [0, 0.2])
@pytest.mark.parametrize("shape", [(2, 2), (3, 2), (1, 3), (3, 1)])
def test_a_transfer_matrix_gets_each_of_its_modes_once(shape, dt):
    for seed in range(10):
        rng, (outputs, inputs) = np.random.default_rng(seed), shape
        A, B, C, D = (rng.normal(size=size) for size in ((5, 5), (5, inputs), (outputs, 5), shape))
        system = control.ss(A, B, C, D * (seed % 2))
        assert_realized_minimally(system.sample(dt) if dt else system, dt)


@pytest.mark.parametrize(
    "modes",
    [
        np.diag([0.0, 0, 1, 1, -3]),
        np.diag([0.0, 0, 0, -1, 2]) + np.diag([1, 1, 0, 0], 1),
        np.diag([2.0, 2, 2, -1, -1]) + np.diag([1, 0, 0, 1], 1),
        np.diag([0.01, 0.011, 1, -30, 300]),
        scipy.linalg.block_diag(*2 * [[[0, 1], [-1, 0]]], 0),
    ],
    ids=["twins", "triple integrator", "Jordan blocks", "stiff", "twin oscillators"],
)
def test_a_transfer_matrix_keeps_the_repeated_modes_that_it_has(modes):
    for seed in range(5):
        turn, B, C = np.split(np.random.default_rng(seed).normal(size=(9, 5)), [5, 7])
        turn = np.linalg.qr(turn)[0]
        assert_realized_minimally(control.ss(turn @ modes @ turn.T, B.T, C, 0))


def test_an_unstable_transfer_matrix_gets_the_design_of_its_state_space_form():
    rng = np.random.default_rng(1)
    G = control.ss(*(rng.normal(size=size) for size in ((4, 4), (4, 2), (2, 4))), 0)
    weights = control.ss(-0.01, 1, 1, 0.5), 0.1, control.ss(-100, 1, -1000, 10.5)
    plants = (spajax.Plant.mixed_sensitivity(own, *weights, dt=0.01) for own in (G, control.tf(G)))
    assert G.poles().real.max() > 0
    assert_allclose(*(spajax.design(plant, h2=0, hinf=1).cost for plant in plants), 1e-4)


@pytest.mark.parametrize(
    "factors",
    [([-10.0], [-0.1], 0.5), ([], [-1, -2], 3), [[-1], -2, 3], scipy.signal.tf2zpk([1, 1], [1, 2])],
)
def test_a_tuple_that_may_hold_zeros_poles_and_gain_is_refused(factors):
    for sample in (spajax.zoh, spajax.tustin):
        with pytest.raises(ValueError, match=r"ZerosPolesGain\(\*system\)"):
            sample(factors, 0.1)
    with pytest.raises(ValueError, match=r"ZerosPolesGain\(\*W1\)"):
        spajax.Plant.mixed_sensitivity((-1, 1, 1), tuple(factors), dt=0.1)
    assert_allclose(spajax.zoh(([[-10.0]], [-0.1], 0.5), 0.1).A, np.exp(-1))
