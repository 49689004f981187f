"""A system must come through sampling and conversion whole, at any scale."""

import control
import jax
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose
from support import at, random_matrices

import spajax
from experiments import peers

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
