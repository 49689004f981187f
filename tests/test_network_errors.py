import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.sparse
from network_support import GRID, REACH, dense, diffusion, grid_design

import spajax
from experiments import networks
from spajax import Status

A, B = dense(GRID)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"A": A[:5]}, r"A has shape \(5, 18\). It must be square"),
        ({"A": np.stack([A, A])}, "A has shape .* batch with jax.vmap"),
        ({"B": B.T}, "B has shape .* a row for each of 18 states"),
        ({"A": np.where(A[3, 2] == A, np.nan, A)}, r"A holds NaN or infinity at \[3, 2\]"),
        ({"B": scipy.sparse.csr_array(B) * np.inf}, r"B holds NaN or infinity at \[1, 0\]"),
        ({"A": 1j * A}, "A .*complex"),
        ({"Q": np.eye(18)}, r"Q has shape .* Q.diagonal\(\)"),
        ({"Q": scipy.sparse.eye_array(18)}, r"Q has shape .* Q.diagonal\(\)"),
        ({"R": np.ones(18)}, "R has shape .* each of the 9 inputs"),
        ({"Q": np.nan}, "Q holds NaN"),
        ({"R": 1 - 2 * np.eye(9)[4]}, r"R is negative at \[4\]"),
        ({"noise": -1}, "noise is negative"),
        ({"nodes": range(9)}, "nodes has shape"),
        ({"nodes": GRID.nodes - 1}, "nodes must hold whole numbers"),
        ({"nodes": ["bus"] * 18}, "nodes must hold whole numbers"),
        ({"dt": 0}, "dt"),
    ],
)
def test_a_bad_network(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        spajax.Network(**{"A": A, "B": B} | changes)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"network": A}, r"Build one with spajax.Network"),
        ({"radius": -1}, "radius"),
        ({"radius": 1.5}, "radius"),
        ({"input_radius": -1}, "input_radius"),
        ({"speed": 0}, "speed is 0"),
        ({"speed": np.nan}, "speed is nan"),
        ({"speed": 1e-6}, "size limit"),
        ({"poles": [1.2]}, "unit circle"),
        ({"poles": [0.5j]}, "conjugate"),
        ({"learn_poles": True}, "learn_poles needs poles"),
        ({"mesh": jax.devices()}, "mesh is a list"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        spajax.design_local(**{"network": GRID.network(), "radius": 1} | changes)


def test_a_traced_pattern_is_refused():
    with pytest.raises(TypeError, match="the pattern of A is traced"):
        jax.jit(lambda A: spajax.Network(A, B))(A)


def test_large_neighbourhoods_are_refused_before_they_are_listed():
    """At two hops, each of these nodes reaches all the others: 10¹⁰ entries."""
    count = 100_000
    spokes = scipy.sparse.coo_array(
        (np.ones(count), (np.arange(count), np.zeros(count))), (count,) * 2
    )
    star = spajax.Network(spokes + spokes.T, scipy.sparse.eye_array(count))
    with pytest.raises(ValueError, match="node 0 has at least 100,000 nodes, past the size limit"):
        spajax.design_local(star, radius=2)
    with pytest.raises(ValueError, match="numbers on each host, past the size limit"):
        spajax.design_local(networks.line(count).network(), spajax.spiral(4000), radius=2)


def test_nodes_with_no_local_controller_are_counted_and_named():
    network = diffusion(every=1).network()
    with pytest.raises(spajax.DesignError) as caught:
        spajax.design_local(network, radius=1, input_radius=1, speed=1)
    assert caught.value.status == Status.NOT_LOCAL
    for text in ("11 of 11 nodes (0, 1, 2, 3, 4 and 6 more)", "radius", "speed", "actuator"):
        assert text in str(caught.value)


def test_too_few_poles():
    design = spajax.design_local(GRID.network(), [], radius=1, throw=False)
    assert design.status == Status.TOO_FEW_POLES and "Add poles" in design.message


@pytest.mark.parametrize(
    "leaf, value, status",
    [
        ("A_values", np.nan, Status.NOT_FINITE),
        ("B_values", np.inf, Status.NOT_FINITE),
        ("B_values", 0, Status.NOT_LOCAL),
        ("Q", -1, Status.BAD_WEIGHTS),
        ("noise", np.nan, Status.NOT_FINITE),
        ("noise", -1, Status.BAD_WEIGHTS),
    ],
)
def test_a_bad_value_that_no_constructor_saw_fails_only_the_nodes_near_it(leaf, value, status):
    network = GRID.network()
    network = eqx.tree_at(
        lambda n: getattr(n, leaf), network, replace_fn=lambda v: v.at[0].set(value)
    )
    design = spajax.design_local(network, **REACH._asdict(), throw=False)
    assert design.status == status and design.cost == np.inf
    assert set(design.node_status.tolist()) == {Status.SUCCESS, status}


def test_a_response_that_is_wrong_is_not_reported(monkeypatch, fresh_programs):
    from spajax._networks.optimum import Optimum

    right = Optimum.filter
    monkeypatch.setattr(
        Optimum, "filter", lambda o: (f := right(o))._replace(readout=1.001 * f.readout)
    )
    design = spajax.design_local(GRID.network(), radius=0, throw=False)
    assert design.status == Status.INACCURATE and design.cost == np.inf


@pytest.mark.parametrize(
    "use, message",
    [
        (lambda design: design.response(9), "node"),
        (lambda design: design.controller.node(-1), "node"),
        (lambda design: design.simulate(np.zeros(18)), "w has shape"),
        (lambda design: design.simulate(np.zeros((3, 18)), np.zeros(9)), "x0 has shape"),
        (lambda design: design.controller.step(design.controller.init(), [0]), "x has shape"),
        (lambda design: design.controller.node(0).message([], [0, 0], []), "heard has 0"),
        (spajax.plot_step, "design is a LocalDesign"),
        (spajax.plot_radius, "designs must be a list"),
        (lambda design: spajax.plot_spacetime(design.network), "design is a Network"),
    ],
)
def test_misuse_of_a_design(use, message):
    with pytest.raises((ValueError, TypeError), match=message):
        use(grid_design())
