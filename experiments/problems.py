"""The plants that the experiments share."""

import numpy as np
import scipy.linalg

import spajax
from examples.converter import converter

__all__ = ["chain", "converter", "oscillators", "satellite"]


def chain(n: int) -> spajax.Plant:
    """Diffusion along a line of n nodes, with an actuator on every other one."""
    neighbours = np.eye(n, k=1) + np.eye(n, k=-1)
    laplacian = np.diag(neighbours.sum(axis=1)) - neighbours
    return spajax.Plant(0.95 * (np.eye(n) - 0.2 * laplacian), np.eye(n)[:, ::2])


def oscillators() -> spajax.Plant:
    """Two light resonances under a cheap input, whose optimal poles are far from their own."""
    A = np.zeros((4, 4))
    for k, angle in ((0, 0.6), (2, 1.7)):
        cos, sin = np.cos(angle), np.sin(angle)
        A[k : k + 2, k : k + 2] = 0.97 * np.array([[cos, sin], [-sin, cos]])
    return spajax.Plant(A, [0, 1, 0, 0.5])


def satellite(*, sensed: bool = False) -> spajax.Plant:
    """A body and a flexible appendage, each with a torque; `sensed` measures their noisy angles."""
    flow = [[0, 1, 0, 0], [-1, -0.02, 1, 0.02], [0, 0, 0, 1], [2, 0.04, -2, -0.04]]
    held = scipy.linalg.expm(0.1 * np.pad(np.hstack([flow, np.eye(4)[:, 1::2]]), ((0, 2), (0, 0))))
    sensors = {"Cy": np.eye(4)[::2], "Dyw": 0.1 * np.eye(2, 6, 4)} if sensed else {}
    return spajax.Plant(
        held[:4, :4], held[:4, 4:], np.eye(4, 6 if sensed else 4), dt=0.1, **sensors
    )
