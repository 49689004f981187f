import json
from operator import attrgetter

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sharded_network
from jax.experimental.sparse import BCOO
from network_support import GRID, POLES, REACH, diffusion, grid_design, least_squares
from numpy.testing import assert_allclose
from support import run_on_two_hosts, run_python

import spajax
from experiments.network_peers import Reach
from spajax import Status

pytestmark = pytest.mark.each_jax


def moved(model, name, change):
    """The model with the values of A, B, Q or R changed."""
    network = eqx.tree_at(attrgetter(name), model.network(), replace_fn=lambda leaf: leaf + change)
    weights = np.append(network.Q, network.R)
    return model._replace(A=network.A.todense(), B=network.B.todense(), weights=weights)


@pytest.mark.parametrize(
    "model, reach, poles",
    [
        (GRID, REACH, POLES),
        pytest.param(GRID, REACH, None, marks=pytest.mark.slow),
        pytest.param(diffusion(every=2), Reach(2, 3, 2), None, marks=pytest.mark.slow),
    ],
    ids=["poles", "optimum", "forced mode"],
)
def test_the_gradient_matches_differences_of_the_dense_solution(model, reach, poles):
    def square(network):
        return spajax.design_local(network, poles, **reach._asdict(), throw=False).cost ** 2

    rng, network = np.random.default_rng(0), model.network()
    traced = jax.jit(jax.grad(square)).trace(network)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    gradient = traced.lower().compile()(network)
    for name in ("A_values", "B_values", "Q", "R"):
        change = rng.normal(size=getattr(network, name).shape)
        up, down = (
            least_squares(moved(model, name, h * change), reach, poles) for h in (1e-6, -1e-6)
        )
        assert_allclose(getattr(gradient, name) @ change, (up - down).sum() / 2e-6, 1e-5)
    assert_allclose(np.bincount(model.nodes, gradient.noise), least_squares(model, reach, poles))


@pytest.mark.slow
def test_a_simulated_loss_has_a_gradient_in_a_sparse_matrix_and_the_poles():
    model = diffusion(every=1, count=5)
    indices, values = jnp.argwhere(model.A), model.A[model.A != 0]

    def loss(parameters):
        A = BCOO((parameters[0] * values, indices), shape=(5, 5))
        design = spajax.design_local(
            spajax.Network(A, model.B), parameters[1:], radius=1, throw=False
        )
        return jnp.sum(design.simulate(np.ones((6, 5))).u ** 2)

    both, point = jax.jit(jax.value_and_grad(loss)), np.array([1, 0.3, -0.2])
    differences = [(both(point + h)[0] - both(point - h)[0]) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert_allclose(both(point)[1], differences, 1e-6)


@pytest.mark.parametrize("options", [{}, {"poles": spajax.spiral(2), "learn_poles": True}])
def test_the_optimum_and_learning_lower_for_cuda(options):
    def run(network):
        design = spajax.design_local(network, **options, **REACH._asdict(), throw=False)
        return design, design.simulate(np.ones((3, 18)))

    lowered = jax.jit(run).trace(GRID.network()).lower(lowering_platforms=("cuda",))
    assert "callback" not in lowered.as_text()


@pytest.mark.slow
def test_a_failing_member_leaves_the_batch_intact():
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf * np.nan, leaf]), GRID.network())
    designs = jax.vmap(lambda n: spajax.design_local(n, **REACH._asdict(), throw=False))(batch)
    assert designs.status.tolist() == [Status.NOT_FINITE, 0] and "1 of 2" in str(designs)
    member = jax.tree.map(lambda leaf: leaf[1], designs)
    assert_allclose(member.response(4).u, grid_design().response(4).u, atol=1e-12)


@pytest.mark.slow
def test_float32():
    with jax.enable_x64(False), pytest.warns(UserWarning, match="float32"):
        design = spajax.design_local(GRID.network(), **REACH._asdict())
    assert design.cost.dtype == np.float32
    assert_allclose(design.node_costs**2, least_squares(GRID, REACH), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("hosts", [1, 2])
def test_nodes_shard_over_devices_and_hosts(hosts):
    script = "-m", "tests.sharded_network"
    runs = (
        run_on_two_hosts(*script) if hosts > 1 else [run_python(*script, JAX_NUM_CPU_DEVICES="4")]
    )
    design, expected = sharded_network.outcome(None)
    for done in runs:
        assert done.returncode == 0, done.stderr
        figures = json.loads(done.stdout.splitlines()[-1])
        for name, value in expected.items():
            assert_allclose(figures[name], value, 1e-7, 1e-12, err_msg=name)
        if hosts > 1:
            assert figures["rows"] == [21] and "several hosts" in figures["saved"]
        else:
            assert figures["rows"] == [11] * 4 and figures["saved"] == pytest.approx(design.cost)
