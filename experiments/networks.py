"""The networks that the experiments share. No two of their nodes are alike."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import laplacian, minimum_spanning_tree

import spajax


class Model(NamedTuple):
    """A network in SciPy's arrays. Weights are one unless they are given."""

    A: Any
    B: Any
    nodes: np.ndarray
    weights: np.ndarray | None = None

    def network(self, **options: Any) -> spajax.Network:
        Q, R = np.split(self.all_weights(), [len(self.nodes)])
        return spajax.Network(self.A, self.B, Q, R, nodes=self.nodes, **options)

    def all_weights(self) -> np.ndarray:
        """Of the states, and then of the inputs."""
        return np.ones(sum(self.B.shape)) if self.weights is None else self.weights


def swing(side: int) -> Model:
    """Generators on a square, each with a phase and a frequency, joined by a random tree."""
    rng, count, dt = np.random.default_rng(0), side**2, 0.2
    buses = np.arange(count).repeat(2)
    ends = buses + np.tile([1, side], count)
    inside = (ends < count) & ((ends == buses + side) | (ends % side > 0))
    strengths = rng.uniform(0.5, 1, inside.sum())
    grid = scipy.sparse.coo_array((strengths, (buses[inside], ends[inside])), (count, count))
    lines = laplacian(minimum_spanning_tree(grid), symmetrized=True).tocoo()
    inverse_inertia, damping = rng.uniform(0, 2, count), rng.uniform(1, 1.5, count)

    phase, frequency = np.arange(2 * count).reshape(count, 2).T
    rates = np.concatenate(
        [np.ones(count), -inverse_inertia * damping, -inverse_inertia[lines.row] * lines.data]
    )
    rows = np.concatenate([phase, frequency, frequency[lines.row]])
    columns = np.concatenate([frequency, frequency, phase[lines.col]])
    identity = scipy.sparse.eye_array(2 * count, format="csc")
    A = identity + dt * scipy.sparse.csc_array((rates, (rows, columns)))
    return Model(A, identity[:, frequency], buses)


def line(count: int) -> Model:
    """An unstable chain with random couplings, and an actuator of random strength on each node."""
    rng = np.random.default_rng(0)
    left, right = rng.uniform(0.2, 0.5, (2, count - 1))
    A = scipy.sparse.diags_array([left, rng.uniform(0.3, 0.9, count), right], offsets=[-1, 0, 1])
    return Model(A, scipy.sparse.diags_array(rng.uniform(0.5, 1.5, count)), np.arange(count))


def tangle(seed: int, parts: int, *, actuated: float = 0.8) -> Model:
    """Disconnected directed graphs, whose nodes have up to three states and may be unstable.

    A share `actuated` of the nodes has an input, and some inputs act on a second node too.
    """
    rng = np.random.default_rng(seed)
    blocks, nodes = [], []
    for _ in range(parts):
        sizes = rng.integers(1, 4, rng.integers(3, 8))
        A = scipy.linalg.block_diag(*(rng.normal(size=(k, k)) * 0.6 / k**0.5 for k in sizes))
        # Links and inputs enter a node at its first state.
        gates = np.cumsum(sizes) - sizes
        linked = rng.random((len(gates), len(A))) < 1.2 / len(A)
        A[gates] += linked * rng.uniform(0.2, 0.6, linked.shape) * rng.choice([-1, 1], linked.shape)
        B = np.eye(len(A))[:, gates[rng.random(len(gates)) < actuated]]
        B[rng.choice(gates, B.shape[1]), np.arange(B.shape[1])] += rng.random(B.shape[1]) < 0.2
        blocks.append((A, B * rng.uniform(0.5, 1.5, B.shape)))
        nodes += (len(set(nodes)) + np.arange(len(sizes)).repeat(sizes)).tolist()
    A, B = (scipy.linalg.block_diag(*matrices) for matrices in zip(*blocks, strict=True))
    order, weights = rng.permutation(len(A)), rng.uniform(0.3, 3, sum(B.shape))
    A, B = scipy.sparse.csc_array(A[order][:, order]), scipy.sparse.csc_array(B[order])
    return Model(A, B, np.array(nodes)[order], weights)
