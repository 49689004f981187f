"""A known system's response at thousands of frequencies, by Laub's method. On the host.

With the Schur form A = Z·T·Zᴴ, each (zI − A)⁻¹B = Z·(zI − T)⁻¹·ZᴴB takes only a triangular solve.

A continuous system answers for its bilinear image, so that angles from 0 to π span all frequencies
in both time domains. The image's matrices are never formed, since they would lose digits.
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
# A continuous response can still turn this far beyond its poles, where it has zeros.
_REACH = 1e4


class Spectrum:
    def __init__(self, system: Matrices, like: "Spectrum | None" = None, dt: float = 1.0) -> None:
        """`like` is that of a system with the same A, whose Schur form and `dt` serve again."""
        self.dt = dt if like is None else like.dt
        self._scale = equilibrating_scale(system) if like is None else like._scale
        self._system = system.project(np.diag(1 / self._scale), np.diag(self._scale))
        if like is None:
            self._T, self._Z = scipy.linalg.rsf2csf(*scipy.linalg.schur(self._system.A)[:2])
        else:
            self._T, self._Z = like._T, like._Z
        # The image's, which leaves the slowest and the fastest pole equally far from ±1.
        sizes = np.abs(self.poles[self.poles != 0])
        self.rate = float(np.sqrt(sizes.min() * sizes.max())) if len(sizes) else 1.0

    @property
    def poles(self) -> np.ndarray:
        return np.diag(self._T)

    def frequencies(self, angles: np.ndarray) -> np.ndarray:
        """In radians per unit of time."""
        return angles / self.dt if self.dt else self.rate * np.tan(angles / 2)

    def angles(self, frequencies: np.ndarray) -> np.ndarray:
        return frequencies * self.dt if self.dt else 2 * np.arctan(frequencies / self.rate)

    def grid(self, count: int) -> np.ndarray:
        """Angles from 0 to π, which are dense where a stable system can change fast."""
        poles = self.poles if self.dt else (self.rate + self.poles) / (self.rate - self.poles)
        angles = np.asarray(compiled(frequency_grid)(on_device(poles), count), float)
        if not self.dt and len(sizes := np.abs(self.poles)):
            decades = np.geomspace(sizes.min() / _REACH, sizes.max() * _REACH, count // 4)
            angles = np.append(angles, self.angles(decades))
        return np.unique(np.minimum(angles, np.pi))

    def at(self, angles: np.ndarray | float) -> np.ndarray:
        """The response at z = exp(i·angles), with shape (angles, outputs, inputs)."""
        return self.mapped(lambda responses: responses, angles)

    def mapped(
        self, measure: Callable[[np.ndarray], np.ndarray], angles: np.ndarray | float
    ) -> np.ndarray:
        """`measure` of those responses, without holding them all at once."""
        angles = np.atleast_1d(angles)
        points = np.exp(1j * angles) if self.dt else 1j * self.frequencies(angles)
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


def exponents(poles: np.ndarray, dt: float) -> np.ndarray:
    """The s of each mode exp(st), in either time domain. A pole at z = 0 has none."""
    return np.log(poles[poles != 0].astype(complex)) / dt if dt else poles


def singular_values(responses: np.ndarray) -> np.ndarray:
    """For each frequency, from the largest down."""
    return np.linalg.svd(responses, compute_uv=False)
