"""What each platform is given: pieces of a batch on a CPU, and fused products on a GPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose
from support import POLES, assert_compiles_nothing, random_plant

import spajax
from spajax._linalg import lapack
from spajax._tracing.control import repeat
from spajax._tracing.platforms import by_platform
from spajax._tracing.products import fused_products

pytestmark = pytest.mark.each_jax


def halvings(x, floor, most=None):
    def halve(state):
        return state[0] / 2, state[1] + 1

    return repeat(lambda state: state[0].sum() > floor, halve, (x, 0), most=most)


@pytest.mark.parametrize("most", [None, 1, 4])
def test_pieces_give_what_the_whole_batch_does(most):
    x, floors = np.random.default_rng(0).uniform(1, 99, (2, 5)), np.array([0.5, 3, 7])
    inner = jax.vmap(lambda x, floor: halvings(x, floor, most), (1, None))
    values, counts = jax.jit(jax.vmap(inner, (None, 0)))(x, floors)
    expected = np.maximum(np.ceil(np.log2(x.sum(0)[None] / floors[:, None])), 0)
    assert_allclose(counts, expected)
    assert_allclose(values, x.T[None] / 2 ** expected[:, :, None])
    assert_allclose(inner(x, 0.5)[1], expected[0])


def test_it_can_still_be_differentiated():
    def both(x):
        value, count = by_platform(lambda own: (jnp.sin(own), jnp.int32(2)), x)
        return count * value

    assert_allclose(jax.jit(jax.vmap(jax.grad(both)))(np.arange(3.0)), 2 * np.cos(np.arange(3)))


def test_a_batch_outside_jit_is_compiled_once(caplog):
    plants = jax.tree.map(lambda *leaves: jnp.stack(leaves), random_plant(0), random_plant(1))

    def controllers():
        return jax.vmap(lambda own: spajax.design(own, POLES, throw=False))(plants).controller

    controllers()
    assert_compiles_nothing(controllers, caplog)


def test_a_sharded_batch_stays_on_its_devices():
    mesh = jax.make_mesh((2,), ("batch",), axis_types=(AxisType.Auto,))
    x = jax.device_put(
        np.arange(1.0, 13).reshape(6, 2), NamedSharding(mesh, PartitionSpec("batch"))
    )
    program = jax.jit(jax.vmap(lambda own: by_platform(jnp.cumsum, own, most=1))).lower(x).compile()
    assert "all-gather" not in program.as_text()
    assert_allclose(program(x), np.cumsum(x, axis=1))


@pytest.mark.parametrize("default", ["cpu", "gpu"])
def test_the_platform_of_the_computation_decides_on_pieces(default, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: default)
    traced = jax.jit(jax.vmap(lapack.triangular)).trace(np.ones((1000, 8, 8)))
    on_cpu, on_gpu = (traced.lower(lowering_platforms=(own,)).as_text() for own in ("cpu", "cuda"))
    assert "stablehlo.while" in on_cpu and "stablehlo.while" not in on_gpu


@pytest.mark.parametrize(
    "pattern", ["ij,jk->ik", "bij,bkj->bik", "ijk,kjl->li", "i,i->", "ib,b->ib"]
)
@pytest.mark.parametrize("size", [0, 3, 40])
def test_fused_products_are_products(pattern, size):
    rng, lengths = np.random.default_rng(0), {"i": 2, "j": size, "k": 4, "l": 5, "b": 6}
    a, b = (rng.normal(size=[lengths[k] for k in own]) for own in pattern.split("->")[0].split(","))
    in_a_loop = lambda a, b: jax.lax.map(lambda own: jnp.einsum(pattern, own, b), a[None])  # noqa: E731
    product = jax.jit(fused_products(lambda a, b: [in_a_loop(a, b)[0]]))
    assert_allclose(product(a, b + 1j)[0], np.einsum(pattern, a, b + 1j), atol=1e-12)
    assert size == 40 or "dot_general" not in product.lower(a, b).as_text()


@pytest.mark.slow
def test_the_program_for_a_gpu_gives_the_same_design(monkeypatch, fresh_programs):
    """It runs on the CPU here, which checks its arithmetic and nothing else."""
    from spajax._tracing import deferred, platforms, unstable

    plants = [random_plant(seed, radius) for seed, radius in enumerate((0.8, 1.2))]

    def cost(plant):
        return spajax.design(plant, POLES, hinf=1, tol=1e-6, throw=False).cost

    def batch():
        stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *plants)
        return jax.jit(jax.vmap(jax.value_and_grad(lambda plant: cost(plant))))(stack)

    costs, slopes = batch()
    usual = {platforms._call: platforms._in_pieces, deferred._deferred: deferred._expand}
    whole = {platforms._call: platforms._whole, deferred._deferred: deferred._expand}
    try:
        for primitive, own in whole.items():
            unstable.lower_by_platform(primitive, fused_products(own), fused_products(own))
        gpu_costs, gpu_slopes = batch()
    finally:
        for primitive, own in usual.items():
            unstable.lower_by_platform(primitive, own, fused_products(whole[primitive]))
    assert_allclose(gpu_costs, costs, 1e-6)
    assert_allclose(gpu_slopes.A, slopes.A, atol=1e-2 * np.abs(slopes.A).max())
