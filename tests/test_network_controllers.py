import jax
import numpy as np
import pytest
from network_support import GRID, POLES, REACH, closed_loop, dense, grid_design
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import shortest_path
from support import impulse

import spajax
from experiments import networks


def shared_inputs():
    """An unstable ring with one-way chords, nodes of two sizes, and inputs that act on two."""
    rng, nodes = np.random.default_rng(3), np.array([0, 1, 2, 3, 4, 5, 6, 0, 3])
    A = np.diag(rng.uniform(0.5, 1.2, 9))
    A[:7, :7] += 0.4 * np.roll(np.eye(7), 1, axis=0)
    A[[0, 3, 7, 8, 5], [7, 8, 0, 3, 2]] = 0.3
    B = np.hstack([np.eye(9, 7), np.eye(9, 2, -1) + np.eye(9, 2, -4)])
    return networks.Model(A, B, nodes)


def assembled_run(model, design, w):
    A, B, C, _ = closed_loop(model, design)
    states = [np.zeros(len(A))]
    for disturbance in w[:-1]:
        states.append(A @ states[-1] + B @ disturbance)
    return np.array(states) @ C.T


def run_by_messages(model, design, w):
    """Each node sees its own states, and what its neighbours sent at least a delay ago."""
    (A, B), count = dense(model), model.nodes.max() + 1
    nodes = [design.controller.node(k) for k in range(count)]
    memories, sent = [node.init() for node in nodes], [[] for _ in nodes]

    def heard_by(node, now):
        return [
            None
            if now - delay >= len(sent[k])
            else sent[k][now - delay]
            if now >= delay
            else np.zeros(len(nodes[k].states))
            for k, delay in zip(node.neighbours, node.delays, strict=True)
        ]

    x, run = np.zeros(len(A)), []
    for now, disturbance in enumerate(w):
        own = [x[list(node.states)] for node in nodes]
        messages = [n.message(memories[k], own[k], heard_by(n, now)) for k, n in enumerate(nodes)]
        for log, message in zip(sent, messages, strict=True):
            log.append(message)
        u = np.zeros(B.shape[1])
        for k, node in enumerate(nodes):
            memories[k], commands = node.step(memories[k], own[k], heard_by(node, now))
            u[list(node.inputs)] += commands
        run.append(np.append(x, u))
        x = A @ x + B @ u + disturbance
    return np.array(run), nodes


def hops_of(model):
    """From each node, to each node."""
    member = np.eye(model.nodes.max() + 1)[model.nodes]
    return shortest_path(member.T @ np.abs(dense(model)[0].T) @ member, unweighted=True)


@pytest.mark.parametrize(
    "model, poles, reach",
    [
        (GRID, None, REACH._asdict()),
        (GRID, POLES, REACH._asdict()),
        (shared_inputs(), None, {"radius": 2, "input_radius": 3, "speed": 1.5}),
        pytest.param(shared_inputs(), POLES, {"radius": 1}, marks=pytest.mark.slow),
    ],
    ids=["grid", "grid with poles", "shared inputs", "no delay"],
)
def test_nodes_that_pass_messages_match_the_assembled_loop(model, poles, reach):
    design = spajax.design_local(model.network(), poles, **reach)
    w = np.random.default_rng(0).normal(size=(12, len(model.nodes)))
    run, nodes = run_by_messages(model, design, w)
    assert_allclose(run, assembled_run(model, design, w), atol=1e-10)
    for node, hops in zip(nodes, hops_of(model).T, strict=True):
        hops = hops[list(node.neighbours)]
        assert (hops <= design.input_radius).all()
        assert node.delays == tuple(np.ceil(hops / design.speed))


@pytest.mark.parametrize("poles", [None, POLES], ids=["optimum", "poles"])
def test_simulate_and_scan_match_the_assembled_loop(poles):
    design, (A, B) = grid_design(poles), dense(GRID)
    w = np.random.default_rng(0).normal(size=(30, 18))
    expected = assembled_run(GRID, design, w)
    assert_allclose(np.hstack(design.simulate(w)), expected, atol=1e-10)
    assert_allclose(np.hstack(design.simulate(w[1:], x0=w[0])), expected[1:], atol=1e-10)

    def step(now, w):
        state, u = design.controller.step(now[1], now[0])
        return (A @ now[0] + B @ u + w, state), u

    inputs = jax.lax.scan(step, (np.zeros(18), design.controller.init()), w)[1]
    assert_allclose(inputs, expected[:, 18:], atol=1e-10)


def test_a_disturbance_spreads_no_further_and_no_faster_than_allowed():
    design, hops = grid_design(), hops_of(GRID)
    taps = impulse(closed_loop(GRID, design), 21)[1:]
    for node in range(9):
        response, whole = design.response(node, 20), taps[:, :, GRID.nodes == node]
        assert_allclose(response.x, whole[:, response.states], atol=1e-12)
        assert_allclose(response.u, whole[:, 18 + response.inputs], atol=1e-12)
        away, limit = hops[node, np.append(GRID.nodes, range(9))], np.repeat(REACH[:2], [18, 9])
        forbidden = away[None, :] > np.minimum(limit[None, :], np.arange(20)[:, None])
        assert np.abs(whole[forbidden]).max() < 1e-12
