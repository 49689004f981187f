import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import (
    POLES,
    assert_compiles_nothing,
    assert_fit_for_a_gpu,
    class_optimum,
    nudged,
    random_plant,
    random_target,
    run_on_two_hosts,
    run_python,
    sensed_plant,
)

import spajax
from examples import sharding
from spajax import Status

pytestmark = pytest.mark.each_jax


def outcome(s, plant, poles, h2, hinf, **options):
    """Every argument moves with s."""
    design = spajax.design(
        nudged(plant, s),
        None if poles is None else poles * (1 + s / 10),
        h2=h2 and h2 + s,
        hinf=hinf and hinf - s / 2,
        target=nudged(random_target(0), s),
        throw=False,
        **options,
    )
    systems = jax.tree.leaves((design.controller, design.closed_loop))
    return jnp.concatenate([design.cost[None], design.h2_norm[None], *map(jnp.ravel, systems)])


@pytest.mark.parametrize(
    ("plant", "poles", "hinf", "step", "tolerance"),
    [
        (random_plant(0, 1.3), POLES, 0, 1e-5, 1e-6),
        pytest.param(random_plant(0, 1.3), POLES, 1, 2e-2, 1e-2, marks=pytest.mark.slow),
        (random_plant(0, 1.3), None, 0, 1e-5, 1e-6),
        pytest.param(sensed_plant(0), POLES, 0, 1e-5, 1e-6, marks=pytest.mark.slow),
    ],
    ids=["h2", "mixed", "automatic", "output feedback"],
)
def test_cost_controller_and_loop_match_finite_differences(plant, poles, hinf, step, tolerance):
    @jax.jit
    def with_slope(s):
        return jax.jvp(lambda s: outcome(s, plant, poles, 1, hinf, tol=1e-8), (s,), (1.0,))

    slope, difference = (
        with_slope(0.0)[1],
        (with_slope(step)[0] - with_slope(-step)[0]) / (2 * step),
    )
    assert_allclose(slope[:2], difference[:2], tolerance)
    assert_allclose(slope[2:], difference[2:], atol=tolerance * np.abs(difference[2:]).max())


@pytest.mark.slow
def test_gradient_of_the_automatic_hinf_optimum():
    def cost(s, seed):
        plant = jax.tree.map(
            lambda *leaves: jnp.stack(leaves)[seed], *(random_plant(k, 1.3) for k in range(4))
        )
        return spajax.design(nudged(plant, s), h2=0, hinf=1, throw=False).cost

    f = jax.jit(jax.value_and_grad(cost))
    for seed in range(4):
        assert_allclose(f(0.0, seed)[1], (f(0.02, seed)[0] - f(-0.02, seed)[0]) / 0.04, 2e-2)


@pytest.mark.slow
def test_reverse_mode_on_a_symmetric_plant_lowers_for_cuda():
    """Every singular value is tied here, and at A = 0 the coefficients are all zero."""

    def loss(A, gain):
        design = spajax.design(spajax.Plant(A, np.eye(3)), [0, 0.3], hinf=1, throw=False)
        return design.cost + gain * (jnp.trace(design.controller.D) + design.hinf_norm)

    traced = jax.jit(jax.value_and_grad(loss)).trace(jnp.eye(3), 1.0)
    assert_fit_for_a_gpu(traced)
    f = traced.lower().compile()
    assert all(np.isfinite(f(a * jnp.eye(3), 1.0)[1]).all() for a in (0.6, 0))
    gradient = f(0.6 * jnp.eye(3), 0.0)[1]
    assert_allclose(gradient, gradient[0, 0] * np.eye(3), atol=1e-6)
    difference = (f(0.62 * jnp.eye(3), 0.0)[0] - f(0.58 * jnp.eye(3), 0.0)[0]) / 0.04
    assert_allclose(np.trace(f(0.6 * jnp.eye(3), 0.0)[1]), difference, 2e-2)


SPECS = [
    spajax.DCGain(0, outputs=0, inputs=0),
    spajax.Overshoot(0.1, outputs=1, inputs=0),
    spajax.PeakToPeak(9, outputs=2),
    spajax.HinfBound(9),
]


@pytest.mark.parametrize(
    ("plant", "poles", "options"),
    [(random_plant(0), POLES, {"learn_poles": True}), (sensed_plant(0), None, {"specs": SPECS})],
    ids=["learning", "automatic output feedback with specs"],
)
@pytest.mark.slow
def test_other_paths_lower_for_cuda(plant, poles, options):
    f = jax.jit(lambda s: outcome(s, plant, poles, 1, 1, **options))
    assert_fit_for_a_gpu(f.trace(0.0))


def test_a_failing_member_leaves_the_batch_intact():
    good = [random_plant(0, 0.8), random_plant(1, 1.3)]
    hidden = random_plant(2, A=np.diag([2, 0.5, 0]), B=np.eye(3, 2, -1))
    broken = jax.tree.map(lambda leaf: leaf * np.nan, good[0])
    plants = jax.tree.map(lambda *leaves: jnp.stack(leaves), good[0], hidden, broken, good[1])

    def design(plant):
        return spajax.design(plant, POLES, target=random_target(0), throw=False)

    designs = jax.jit(jax.vmap(design))(plants)
    assert designs.status.tolist() == [0, Status.NOT_STABILIZABLE, Status.NOT_FINITE, 0]
    assert "2 of 4 succeeded" in str(designs)
    for index, plant in zip((0, 3), good, strict=True):
        assert_allclose(designs.cost[index], design(plant).cost, 1e-10)
        loop = spajax.close_loop(
            plant, jax.tree.map(lambda leaf, k=index: leaf[k], designs.controller)
        )
        assert np.isfinite(spajax.h2_norm(loop))
    with pytest.raises(ValueError, match="this is a batch"):
        _ = designs.message


def test_new_values_compile_nothing(caplog):
    def design(seed):
        plant, poles = random_plant(seed), POLES * (1 - seed / 10)
        options = {"hinf": 1 + seed, "tol": 1e-4 * (1 + seed), "max_steps": 5000 + seed}
        return spajax.design(plant, poles, target=random_target(seed), **options).controller

    design(0)
    assert_compiles_nothing(lambda: design(1), caplog)


def test_large_batches_of_factorizations_do_not_deadlock():
    """Without the pieces, two of these at once hang jaxlib on two cores."""
    script = """
import jax, numpy as np, spajax
A = np.random.default_rng(0).normal(size=(200, 20, 20)) / 10
norm = jax.vmap(lambda A: spajax.StateSpace(A, np.eye(20), np.eye(20)).frequency_response([1., 2.]))
many = jax.jit(lambda A: [norm(A * k / 8) for k in range(1, 9)])
for _ in range(5):
    result = many(A)[-1]
assert np.allclose(result[199, 1], np.linalg.inv(np.exp(2j) * np.eye(20) - A[199]), atol=1e-4)
"""
    done = run_python("-c", script, timeout=120)
    assert done.returncode == 0, done.stderr


def test_sharding_over_virtual_devices():
    done = run_python("-m", "examples.sharding", JAX_NUM_CPU_DEVICES="4")
    assert done.returncode == 0, done.stderr
    assert "on 4 devices" in done.stdout
    assert_allclose(float(done.stdout.split()[-1]), sharding_total(), 1e-9)


@pytest.mark.slow
def test_sharding_over_two_processes():
    for done in run_on_two_hosts("-m", "examples.sharding", timeout=200):
        assert done.returncode == 0, done.stderr
        assert "on 2 devices" in done.stdout
        assert_allclose(float(done.stdout.split()[-1]), sharding_total(), 1e-9)


def sharding_total():
    return sum(class_optimum(spajax.Plant(mode, 1), sharding.POLES) for mode in sharding.MODES)
