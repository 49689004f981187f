"""The sensitivities of a known loop u = Ky, y = Gu, apart from w and z.

(I − KG)⁻¹ at the input        (I − GK)⁻¹ at the output
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .plant import Plant
from .realization import Matrices


class Loop(NamedTuple):
    G: Matrices
    K: Matrices
    dt: float


class Sensitivities(NamedTuple):
    """There is no implied minus sign, so a controller of r − y has G negated."""

    # (I − KG)⁻¹, (I − GK)⁻¹, K times the latter, and G times the former.
    at_input: Matrices
    at_output: Matrices
    effort: Matrices
    load: Matrices


def sensed_path(plant: Plant) -> Matrices:
    """G, from u to what the controller sees."""
    A, B = np.asarray(plant.A, float), np.asarray(plant.B, float)
    if plant.Cy is None:
        return Matrices(A, B, np.eye(len(A)), np.zeros_like(B))
    return Matrices(A, B, np.asarray(plant.Cy, float), np.asarray(plant.Dyu, float))


def sensitivities(G: Matrices, K: Matrices) -> Sensitivities:
    m, p = G.D.shape
    # Both open, from the signals (u, y) that they take to those that they give.
    A, B = (np.asarray(scipy.linalg.block_diag(*pair)) for pair in ((G.A, K.A), (G.B, K.B)))
    C = np.block([[np.zeros((p, len(G.A))), K.C], [G.C, np.zeros((m, len(K.A)))]])
    D = np.block([[np.zeros((p, p)), K.D], [G.D, np.zeros((m, m))]])
    direct = np.linalg.inv(np.eye(p + m) - D)
    A, B, C = A + B @ direct @ C, B @ direct, direct @ C

    def part(outputs: slice, inputs: slice) -> Matrices:
        return Matrices(A, B[:, inputs], C[outputs], direct[outputs, inputs])

    u, y = slice(p), slice(p, None)
    return Sensitivities(part(u, u), part(y, y), part(u, y), part(y, u))


def takes_error(plant: Plant) -> bool:
    """Whether w starts with a reference, and the controller sees that less the output."""
    if plant.Cy is None:
        return False
    m, q = len(plant.Cy), plant.Bw.shape[1]
    if not np.array_equal(np.asarray(plant.Dyw)[:, :m], np.eye(m)):
        return False
    if np.asarray(plant.Bw)[states_behind(plant.A, plant.Cy), :m].any():
        return False
    # Beside other disturbances, one that reaches z only through the controller is a sensor's noise.
    return q == m or bool(reached_by_reference(plant).any())


def reached_by_reference(plant: Plant) -> np.ndarray:
    """The rows of z to which the first entries of w, one for each sensor, have a path."""
    assert plant.Cy is not None
    Bw, Dzw = (np.asarray(matrix)[:, : len(plant.Cy)] for matrix in (plant.Bw, plant.Dzw))
    driven = states_behind(np.asarray(plant.A).T, Bw.T)
    return np.count_nonzero(np.hstack([np.asarray(plant.C)[:, driven], Dzw]), axis=1) > 0


def states_behind(A: object, C: object) -> np.ndarray:
    """Which states have a path to these outputs."""
    links, behind = np.asarray(A) != 0, np.count_nonzero(np.asarray(C), axis=0) > 0
    while (more := links[behind].any(axis=0) & ~behind).any():
        behind |= more
    return behind
