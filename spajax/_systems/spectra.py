"""A known system's response at thousands of frequencies, by Laub's method. On the host.

With the Schur form A = Z·T·Zᴴ, each (zI − A)⁻¹B = Z·(zI − T)⁻¹·ZᴴB takes only a triangular solve.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from .._tracing.programs import compiled
from .arguments import on_device
from .norms import frequency_grid
from .realization import Matrices, equilibrating_scale

# The most numbers in one pass over frequencies.
_PIECE = 2**22


class Spectrum:
    def __init__(self, system: Matrices, like: "Spectrum | None" = None) -> None:
        """`like` is that of a system with the same A, whose Schur form then serves again."""
        self._scale = equilibrating_scale(system) if like is None else like._scale
        self._system = system.project(np.diag(1 / self._scale), np.diag(self._scale))
        if like is None:
            self._T, self._Z = scipy.linalg.rsf2csf(*scipy.linalg.schur(self._system.A)[:2])
        else:
            self._T, self._Z = like._T, like._Z

    @property
    def poles(self) -> np.ndarray:
        return np.diag(self._T)

    def grid(self, count: int) -> np.ndarray:
        """Angles from 0 to π, which are dense where a stable system can change fast."""
        angles = compiled(frequency_grid)(on_device(self.poles), count)
        return np.unique(np.minimum(np.asarray(angles, float), np.pi))

    def at(self, angles: np.ndarray | float) -> np.ndarray:
        """The response at z = exp(i·angles), with shape (angles, outputs, inputs)."""
        return self.mapped(lambda responses: responses, angles)

    def mapped(
        self, measure: Callable[[np.ndarray], np.ndarray], angles: np.ndarray | float
    ) -> np.ndarray:
        """`measure` of those responses, without holding them all at once."""
        points = np.exp(1j * np.atleast_1d(angles))
        pieces = 1 + len(points) * (self._system.B.size + self._system.D.size) // _PIECE
        parts = np.array_split(points, min(pieces, len(points)))
        return np.concatenate([measure(self._respond(part)) for part in parts])

    def _respond(self, points: np.ndarray) -> np.ndarray:
        """Schur's form mixes large and small entries, whose digits one refinement wins back."""
        A, B, C, D = self._system
        B, shifts = B[:, None, :], points[None, :, None]
        states = self._solve(points, B)
        states += self._solve(points, B - shifts * states + np.tensordot(A, states, 1))
        return np.moveaxis(np.tensordot(C, states, 1), 1, 0) + D

    def _solve(self, points: np.ndarray, right: np.ndarray) -> np.ndarray:
        """(zI − A)⁻¹·`right`, with shape (states, points, inputs)."""
        T, right = self._T, np.tensordot(self._Z.conj().T, right, 1)
        states = np.zeros((len(T), len(points), right.shape[-1]), complex)
        for k in reversed(range(len(T))):
            driven = right[k] + np.tensordot(T[k, k + 1 :], states[k + 1 :], 1)
            states[k] = driven / (points - T[k, k])[:, None]
        return np.tensordot(self._Z, states, 1)


def singular_values(responses: np.ndarray) -> np.ndarray:
    """For each frequency, from the largest down."""
    return np.linalg.svd(responses, compute_uv=False)
