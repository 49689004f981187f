"""Plants with structured uncertainty, and SLICOT's bound on μ as an oracle.

The column is that of Skogestad and Postlethwaite's Multivariable Feedback Control, and HiMAT is the
aircraft of Safonov, Laub and Hartmann with the weights that are usual for μ.
"""

from collections.abc import Sequence
from typing import Any

import control
import numpy as np
import slycot

import spajax

from .peers import arrays

s = control.tf("s")


def column() -> spajax.Plant:
    G = spajax.StateSpace(-np.eye(2) / 75, np.eye(2) / 75, [[87.8, -86.4], [108.2, -109.6]], dt=0)
    error = (s + 0.2) / (0.5 * s + 1)
    return spajax.Plant.mixed_sensitivity(G, (s / 2 + 0.05) / (s + 1e-5), input_error=[error] * 2)


def himat() -> spajax.Plant:
    A = [
        [-0.0226, -36.6, -18.9, -32.1],
        [0, -1.9, 0.983, 0],
        [0.0123, -11.7, -2.63, 0],
        np.eye(4)[2],
    ]
    B, C = [[0, 0], [-0.414, 0], [-77.8, 22.4], [0, 0]], 57.3 * np.eye(4)[[1, 3]]
    error = 50 * (s + 100) / (s + 1e4)
    return spajax.Plant.mixed_sensitivity((A, B, C), (s + 3) / (2 * s + 0.06), input_error=error)


def spring(stiffness: Any) -> spajax.Plant:
    G = ([[0, 1], [-stiffness, -0.6]], [[0], [1]], [[1, 0]])
    return spajax.Plant.mixed_sensitivity(G, (-0.005, 1, 0.4975, 0.5), 0.2)


def uncertain_spring() -> spajax.Plant:
    return spajax.Plant.from_parameters(spring, {"stiffness": (0.3, 1.7)})


def responses(system: Any, frequencies: Any) -> np.ndarray:
    A, B, C, D = arrays(system)
    points = 1j * np.atleast_1d(frequencies)
    points = np.exp(system.dt * points) if system.dt else points
    return C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None] + 0j) + D


def grid_for(system: Any, count: int) -> np.ndarray:
    """It covers every mode, and has each mode's own frequency."""
    modes = np.linalg.eigvals(arrays(system)[0])
    if system.dt:
        angles = [[0], np.geomspace(1e-5, np.pi, count), np.abs(np.angle(modes))]
        return np.concatenate(angles) / system.dt
    wide = np.geomspace(np.abs(modes).min() / 1e2, np.abs(modes).max() * 1e3, count)
    return np.concatenate([[0], wide, np.abs(modes.imag)])


def slicot_mu(matrices: np.ndarray, blocks: Sequence[spajax.Block]) -> np.ndarray:
    """For square blocks that do not repeat. Zeros make that of performance square too."""
    side = max(matrices.shape[1:])
    square = np.pad(matrices, [(0, 0), *((0, side - own) for own in matrices.shape[1:])])
    pairs = [(own.size[0], 1 if own.real else 2) for own in blocks]
    left = side - sum(size for size, _ in pairs)
    sizes, kinds = np.array(pairs + [(left, 2)] * (left > 0)).T
    return np.array([slycot.ab13md(M, sizes, kinds)[0] for M in square])


def slicot_peak(loop: Any, blocks: Sequence[spajax.Block], count: int = 400) -> float:
    modes = np.linalg.eigvals(arrays(loop)[0])
    if (np.abs(modes) >= 1 if loop.dt else modes.real >= 0).any():
        return np.inf
    return float(slicot_mu(responses(loop, grid_for(loop, count)), blocks).max())
