import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental import sparse
from network_support import (
    GRID,
    POLES,
    REACH,
    achieved_squares,
    dense,
    diffusion,
    grid_design,
    least_squares,
)
from numpy.testing import assert_allclose

import spajax
from experiments import network_peers, networks
from experiments.network_peers import Reach
from experiments.networks import Model
from spajax import Status

slow = pytest.mark.slow


@pytest.mark.parametrize("poles", [None, POLES], ids=["optimum", "poles"])
@pytest.mark.parametrize(
    "seed, actuated, reach",
    [
        (0, 0.8, Reach(2, 2, 1)),
        pytest.param(1, 0.6, Reach(2, 1, 2), marks=slow),
        pytest.param(2, 0.8, Reach(0, 1), marks=slow),
    ],
)
def test_each_node_of_random_graphs_matches_a_dense_solution(seed, actuated, reach, poles):
    model = networks.tangle(seed, 30, actuated=actuated)
    design = spajax.design_local(model.network(), poles, **reach._asdict(), throw=False)
    expected, status = least_squares(model, reach, poles), np.asarray(design.node_status)
    solved = ~np.isnan(expected)
    assert_allclose(np.asarray(design.node_costs)[solved] ** 2, expected[solved], 1e-8)
    assert np.isfinite(expected).sum() > 50 and np.isinf(expected).sum() > 5
    assert (np.isfinite(design.node_costs) == (status == Status.SUCCESS)).all()
    assert set(status) <= {0, Status.NOT_LOCAL, Status.MISSING_POLE, Status.TOO_FEW_POLES}
    assert design.status == Status.NOT_LOCAL and design.cost == np.inf


@pytest.mark.parametrize("poles", [None, POLES], ids=["optimum", "poles"])
def test_the_controller_achieves_each_nodes_optimum(poles):
    design, expected = grid_design(poles), least_squares(GRID, REACH, poles)
    assert_allclose(design.node_costs**2, expected, 1e-10)
    assert_allclose(achieved_squares(GRID, design), expected, 1e-10)
    assert_allclose(design.cost**2, expected.sum(), 1e-10)
    assert design.controller.to_statespace().dt == 0.2


def test_poles_at_zero_are_fir_synthesis():
    taps = REACH.taps() + len(POLES)
    for peer in (network_peers.fir_whole, network_peers.fir_by_column):
        square = sum(problem.value for problem in peer(GRID, REACH, taps, "CLARABEL"))
        assert_allclose(grid_design((0,) * len(POLES)).cost ** 2, square, 1e-7)


def test_a_radius_that_covers_the_network_gives_the_central_optimum():
    model = diffusion(every=2, count=5)
    X = scipy.linalg.solve_discrete_are(model.A, model.B, np.eye(5), np.eye(3))
    assert_allclose(spajax.design_local(model.network(), radius=100).node_costs ** 2, X.diagonal())


def test_units_and_noise_only_scale_the_problem():
    rng, (A, B) = np.random.default_rng(0), dense(GRID)
    x, u, noise = 10 ** rng.uniform(-6, 6, 18), 10 ** rng.uniform(-6, 6, 9), rng.random(9)
    scaled = spajax.Network(
        A * np.outer(1 / x, x),
        B * np.outer(1 / x, u),
        x**2,
        u**2,
        noise=noise[GRID.nodes] / x**2,
        nodes=GRID.nodes,
    )
    for poles in (None, POLES):
        design = spajax.design_local(scaled, poles, **REACH._asdict())
        assert_allclose(design.node_costs, noise**0.5 * grid_design(poles).node_costs, 1e-9)


@pytest.mark.parametrize("state, effort", [(1, 0), (1, 1e-10), (1e-8, 1), (1e9, 1e9)])
def test_extreme_weights(state, effort):
    # Phases alone have a weight.
    model = GRID._replace(weights=np.append(np.tile([state, 0], 9), np.full(9, effort)))
    for poles in (None, POLES):
        design = spajax.design_local(model.network(), poles, **REACH._asdict())
        assert_allclose(design.node_costs**2, achieved_squares(model, design), 1e-6)


def test_an_unstable_mode_that_a_disturbance_cannot_excite_does_no_harm():
    """Node 0 enters a node whose other state is unstable, and whose input is out of its reach."""
    A = np.array([[0.5, 0, 0], [0.4, 0.3, 0.2], [0, 0, 2.0]])
    model = Model(A, np.eye(3)[:, ::2], np.array([0, 1, 1]))
    design = spajax.design_local(model.network(), radius=1, input_radius=0)
    X = scipy.linalg.solve_discrete_are(A[:2, :2], np.eye(2, 1), np.eye(2), 1)
    assert_allclose(design.node_costs[0] ** 2, X[0, 0])
    assert_allclose(design.node_costs**2, achieved_squares(model, design))


def test_forced_modes_are_named_and_complete_the_poles():
    model, poles = diffusion(every=2), [0.2, -0.1, 0]
    with pytest.raises(spajax.DesignError, match="missing_poles: 0.44") as caught:
        spajax.design_local(model.network(), poles, radius=2)
    missing = caught.value.design.missing_poles
    assert caught.value.status == Status.MISSING_POLE
    poles = [*poles[len(missing) :], *missing]
    design = spajax.design_local(model.network(), poles, radius=2)
    assert_allclose(design.node_costs**2, least_squares(model, Reach(2, 3), poles), 1e-9)
    assert design.missing_poles.size == 0


@slow
def test_the_message_names_every_forced_mode_of_random_graphs():
    model = networks.tangle(0, 12, actuated=0.6)
    message = spajax.design_local(model.network(), POLES, radius=1, throw=False).message
    poles = [*POLES, *map(complex, message.split("missing_poles: ")[1].rstrip(".").split(", "))]
    design = spajax.design_local(model.network(), poles, radius=1, throw=False)
    assert len(poles) > 30 and set(design.node_status.tolist()) == {0, Status.NOT_LOCAL}
    assert_allclose(design.node_costs**2, least_squares(model, Reach(1, 2), poles), 1e-8)


@slow
def test_a_chain_of_equal_modes_needs_its_pole_twice():
    A = scipy.linalg.block_diag([[0.5, 1], [0, 0.5]], 0.3 * np.eye(2), 0)
    network = spajax.Network(A, np.eye(5)[:, 4], nodes=[0, 0, 1, 1, 2])
    missing = spajax.design_local(network, [0, 0, 0], radius=0, throw=False).missing_poles
    assert_allclose(missing, [0.5, 0.5, 0.3])
    X = scipy.linalg.solve_discrete_lyapunov(A.T, np.eye(5))
    failed = spajax.design_local(network, [0.5, 0.3, 0], radius=0, throw=False)
    assert_allclose(failed.missing_poles, [0.5])
    assert_allclose(failed.node_costs**2, [np.inf, X[2, 2] + X[3, 3], 1])


@slow
def test_a_hub_does_not_pad_the_other_nodes():
    """It enters 60 of them, and none enters it."""
    model = networks.line(3000)
    A = scipy.sparse.lil_array(model.A)
    A[0, 1], A[50::50, 0] = 0, 0.1
    model = model._replace(A=A.tocsr())
    design = spajax.design_local(model.network(), radius=1)
    assert_allclose(design.node_costs**2, least_squares(model, Reach(1, 2)), 1e-9)
    assert sum(leaf.size for leaf in jax.tree.leaves(design)) < 3000 * 100


@slow
@pytest.mark.parametrize("options", [{}, {"restarts": 2}])
def test_learned_poles_are_a_local_minimum(options):
    design = spajax.design_local(
        GRID.network(), spajax.spiral(2), radius=1, learn_poles=spajax.Learning(**options)
    )
    poles = np.sort(np.real_if_close(design.poles))
    assert_allclose(design.cost**2, least_squares(GRID, Reach(1, 2), poles).sum(), 1e-9)
    for move in 0.01 * np.vstack([np.eye(2), -np.eye(2)]):
        assert design.cost**2 < least_squares(GRID, Reach(1, 2), poles + move).sum()
    assert_allclose(design.learning.cost[-1], design.cost)


@slow
def test_learning_keeps_a_forced_mode():
    network, poles = diffusion(every=2).network(), [0.44, 0.9, -0.5]
    design = spajax.design_local(network, poles, radius=2, learn_poles=True)
    assert design.cost < 0.99 * spajax.design_local(network, poles, radius=2).cost
    assert np.isclose(design.poles, 0.44).any()


@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        np.ndarray.tolist,
        jax.numpy.asarray,
        scipy.sparse.csr_matrix,
        scipy.sparse.dia_array,
        lambda matrix: sparse.BCOO.fromdense(matrix, nse=200),
        sparse.BCSR.fromdense,
        lambda matrix: 2 * sparse.BCOO.fromdense(matrix) - sparse.BCOO.fromdense(matrix),
    ],
)
def test_every_kind_of_matrix_gives_the_same_network(convert):
    A, B = dense(GRID)
    network = spajax.Network(convert(A), convert(B), nodes=GRID.nodes)
    assert jax.tree.structure(network) == jax.tree.structure(GRID.network())
    assert (network.A.todense() == A).all() and (network.B.todense() == B).all()


def test_nothing_is_as_large_as_the_states_squared():
    network = networks.line(20_000).network()

    def sizes(jaxpr):
        for equation in jaxpr.eqns:
            yield from (getattr(result.aval, "size", 0) for result in equation.outvars)
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from sizes(inner)

    def run(network):
        design = spajax.design_local(network, radius=2, throw=False)
        return design.simulate(np.zeros((1, 20_000)))

    assert max(sizes(jax.make_jaxpr(run)(network).jaxpr)) < 20_000 * 100


def test_the_summary_and_the_progress_bar(capsys):
    design = spajax.design_local(GRID.network(), **REACH._asdict(), progress=True)
    jax.effects_barrier()
    assert "9/9" in capsys.readouterr().err
    assert len(str(design).split("\n")) <= 7
    for text in (f"{design.cost:.8g}", "9 nodes, 18 states", "radius 1, input radius 2, speed 1"):
        assert text in str(design)
