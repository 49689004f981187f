"""The sensitivities of a known loop u = Ky, y = Gu, apart from w and z.

(I − KG)⁻¹ at the input        (I − GK)⁻¹ at the output
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .plant import Plant
from .realization import Matrices


class Sensitivities(NamedTuple):
    """There is no implied minus sign, so a controller of r − y has G negated."""

    # (I − KG)⁻¹, (I − GK)⁻¹, and K times the latter.
    at_input: Matrices
    at_output: Matrices
    effort: Matrices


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
    return Sensitivities(part(u, u), part(y, y), part(u, y))


def takes_error(plant: Plant) -> bool:
    """Whether the controller sees w less the output, so that w is a reference."""
    if plant.Cy is None or not np.array_equal(np.asarray(plant.Dyw), np.eye(len(plant.Cy))):
        return False
    return not np.asarray(plant.Bw)[states_behind(plant.A, plant.Cy)].any()


def states_behind(A: object, C: object) -> np.ndarray:
    """Which states have a path to these outputs."""
    links, behind = np.asarray(A) != 0, np.count_nonzero(np.asarray(C), axis=0) > 0
    while (more := links[behind].any(axis=0) & ~behind).any():
        behind |= more
    return behind
