"""Small networks, and dense checks of what their controllers really do."""

import functools

import numpy as np
import scipy.sparse

import spajax
from experiments import network_peers, networks, peers

# Most tests use this network and reach, so that they share compiled programs.
GRID, REACH = networks.swing(3), network_peers.Reach(1, 2, 1)
POLES = (0.5 + 0.3j, 0.5 - 0.3j, -0.2, 0, 0.7, 0.1)


@functools.cache
def grid_design(poles=None):
    return spajax.design_local(GRID.network(dt=0.2), poles, **REACH._asdict())


def diffusion(every, count=11, growth=1.1, coupling=0.3):
    """With an actuator on every other node, radius 2 forces the mode growth·(1 − 2·coupling)."""
    links = np.eye(count, k=1) + np.eye(count, k=-1)
    A = growth * (np.eye(count) + coupling * (links - np.diag(links.sum(axis=1))))
    return networks.Model(A, np.eye(count)[:, ::every], np.arange(count))


def dense(model):
    return [scipy.sparse.coo_array(matrix).toarray() for matrix in (model.A, model.B)]


def least_squares(model, reach, poles=None):
    """The squared cost of each node: infinite if it has no response, and NaN if SciPy fails."""

    def costs(problem):
        if poles is not None:
            return network_peers.pole_costs(problem, reach.taps(), poles)
        try:
            return network_peers.riccati_costs(problem, reach.taps())
        except np.linalg.LinAlgError:
            return np.nan

    return np.array([np.sum(costs(problem)) for problem in network_peers.columns(model, reach)])


def closed_loop(model, design):
    """From w to (x, u), through the assembled controller."""
    (A, B), (F, G, H, J) = dense(model), peers.arrays(design.controller.to_statespace())
    loop = np.block([[A + B @ J, B @ H], [G, F]])
    outputs = np.vstack([np.eye(len(A), len(loop)), np.hstack([J, H])])
    return peers.System(loop, np.eye(len(loop), len(A)), outputs, np.zeros((len(outputs), len(A))))


def achieved_squares(model, design):
    """The squared cost of each node's disturbances in that loop, which must be stable."""
    A, B, C, _ = closed_loop(model, design)
    assert np.abs(np.linalg.eigvals(A)).max() < 1
    factor = peers.observability_factor(A, model.all_weights()[:, None] ** 0.5 * C)
    return np.bincount(model.nodes, np.sum((factor @ B) ** 2, axis=0))
