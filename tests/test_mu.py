"""μ analysis, against SLICOT and against the perturbations that it speaks of."""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from support import assert_fit_for_a_gpu
from uncertain_support import assert_holds_for_samples

import spajax
from experiments import uncertain
from spajax import Block

REAL = Block(real=True)
MIXED = (REAL, Block(), Block(2))
STRUCTURES = {
    "mixed": MIXED,
    "repeated": (Block(2, real=True, repeated=True), Block(2, repeated=True)),
    "not square": (Block((1, 2)), Block((2, 1))),
    "real": (REAL,) * 4,
}


def random_system(seed, dt=1, units=(1, 1, 1, 1)):
    """Its slowest mode lies 0.1 to 1e-4 from the edge of stability."""
    rng, units = np.random.default_rng(seed), np.array(units, float)
    A, B, C, D = (rng.normal(size=shape) for shape in ((5, 5), (5, 4), (4, 5), (4, 4)))
    modes, margin = np.linalg.eigvals(A), 10.0 ** -(1 + seed % 4)
    A = A * (1 - margin) / abs(modes).max() if dt else A - (modes.real.max() + margin) * np.eye(5)
    return spajax.StateSpace(A, B / units, units[:, None] * C, units[:, None] * D / units, dt)


def assert_attained(system, found, blocks):
    perturbation = np.asarray(found.perturbation)
    loop = uncertain.responses(system, float(found.frequency))[0] @ perturbation
    assert np.abs(np.linalg.eigvals(loop) - 1).min() < 1e-7
    assert_allclose(np.linalg.norm(perturbation, 2), 1 / found.lower, 1e-9)
    parts, rest = [], perturbation
    for block in blocks:
        rows, columns = block.size
        parts.append(own := rest[:rows, :columns])
        assert not (block.real and own.imag.any())
        assert not block.repeated or np.array_equal(own, own[0, 0] * np.eye(rows))
        rest = rest[rows:, columns:]
    assert np.array_equal(scipy.linalg.block_diag(*parts, rest), perturbation)


@pytest.mark.each_jax
def test_the_bounds_agree_with_slicot():
    for seed in range(4):
        found = spajax.mu(system := random_system(seed), MIXED)
        at_peak = uncertain.slicot_mu(uncertain.responses(system, float(found.frequency)), MIXED)
        peak = max(at_peak[0], uncertain.slicot_peak(system, MIXED, 20))
        assert 0.99 * found.upper <= found.lower <= found.upper
        assert peak * (1 - 1e-6) <= found.upper <= peak * 1.001
        assert_attained(system, found, MIXED)


@pytest.mark.parametrize(
    "name", [pytest.param(own, marks=[pytest.mark.slow] * (own != "mixed")) for own in STRUCTURES]
)
def test_no_sampled_perturbation_beats_the_upper_bound(name):
    for seed in range(4):
        found = spajax.mu(system := random_system(seed, dt=seed % 2), blocks := STRUCTURES[name])
        assert 0.9 * found.upper <= found.lower <= found.upper
        assert_attained(system, found, blocks)
        assert_holds_for_samples(system, blocks, found.upper, seed)


def test_the_units_of_the_channels_do_not_matter():
    plain, scaled = (random_system(3, 1, own) for own in ((1, 1, 1, 1), (1e5, 1e-4, 1, 1)))
    assert_allclose(spajax.mu(scaled, MIXED)[:2], spajax.mu(plain, MIXED)[:2], 1e-4)


def test_an_unstable_system_has_infinite_mu_and_a_triangular_one_has_none():
    stable = random_system(0)
    unstable = spajax.StateSpace(1.2 * stable.A, stable.B, stable.C, stable.D)
    assert spajax.mu(unstable, MIXED)[:2] == (np.inf, np.inf)
    one_way = spajax.StateSpace(stable.A, stable.B * np.eye(1, 4), stable.C * np.eye(4)[:, 3:])
    found = spajax.mu(one_way, MIXED)
    assert found.upper < 1e-6 and found.lower == 0 and not found.perturbation.any()


@pytest.mark.slow
@pytest.mark.parametrize("damping", np.geomspace(1, 1e-6, 19))
def test_a_peak_at_a_single_frequency_is_found(damping):
    """Only at 1.37 is the response real, and there it is ½."""
    system = control.ss([[0, 1.37], [-1.37, -damping]], [[0], [1]], [[0, damping / 2]], 0)
    found = spajax.mu(system, REAL)
    assert 0.5 <= found.upper <= 0.502
    assert_allclose((found.lower, found.frequency), (0.5, 1.37), 1e-6)


def bounds(s):
    system = random_system(0)
    return spajax.mu(spajax.StateSpace(s * system.A, system.B, system.C, system.D), MIXED)[:2]


@pytest.mark.slow
def test_the_bounds_batch_and_have_derivatives():
    traced = jax.jit(jax.vmap(lambda s: jax.jvp(bounds, (s,), (1.0,))))
    scales = jnp.array([1, 0.8, 1.2])
    assert_fit_for_a_gpu(traced.trace(scales))
    values, slopes = map(np.transpose, traced(scales))
    for s, value, slope in zip(scales[:2], values, slopes, strict=False):
        assert_allclose(value, bounds(s), 1e-6)
        assert_allclose(slope, np.subtract(bounds(s + 1e-3), bounds(s - 1e-3)) / 2e-3, 5e-3)
    assert np.isinf(values[2]).all() and not slopes[2].any()


@pytest.mark.slow
def test_the_plot_has_both_bounds():
    system = random_system(0, dt=0)
    upper, lower, proven = spajax.plot_mu(system, blocks=MIXED).lines
    exact = uncertain.slicot_mu(uncertain.responses(system, upper.get_xdata()), MIXED)
    assert_allclose(upper.get_ydata(), exact, 5e-3)
    assert (lower.get_ydata() <= upper.get_ydata() * (1 + 1e-6)).all()
    assert np.median(lower.get_ydata() / exact) > 0.99
    assert_allclose(proven.get_ydata(), exact.max(), 1e-3)


WIDE = spajax.StateSpace(0.5, np.ones((1, 101)), np.ones((101, 1)))
LONG = spajax.StateSpace(np.zeros((401, 401)), np.ones(401), np.ones(401))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Block(2, real=True), "real block must be a scalar.*repeated=True"),
        (lambda: Block((1, 2), repeated=True), "scalar times the identity"),
        (lambda: Block(0), "size is 0"),
        (lambda: Block(real=1), "True or False"),
        (lambda: spajax.mu(random_system(0), []), "blocks is empty"),
        (lambda: spajax.mu(random_system(0), [2]), "blocks holds a int"),
        (lambda: spajax.mu(random_system(0), Block(5)), "take 5 outputs.*system has 4"),
        (lambda: spajax.mu(random_system(0), Block((4, 3))), "outputs but no input"),
        (lambda: spajax.mu(spajax.Plant(0.5, 1), Block()), "closed loop"),
        (lambda: spajax.mu(WIDE, Block()), "101 inputs or outputs, past the size limit"),
        (lambda: spajax.mu(LONG, Block()), "401 states, past the size limit"),
        (lambda: spajax.plot_mu(random_system(0)), "blocks is empty"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
