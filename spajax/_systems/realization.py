"""Other realizations of a known system: scaled, Arnoldi and balanced. On the host, in float64.

In a balanced realization both Gramians are the diagonal matrix of the Hankel singular values. It is
found by the square-root method, from the SVD of the product of the Gramians' factors.
"""

from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Array

from .._linalg.factors import gramian_factor
from .arguments import on_device
from .bilinear import from_image, own_image
from .statespace import StateSpace, in_samples

_ROUNDING = float(np.finfo(float).eps)


class Matrices(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray

    def project(self, left: np.ndarray, right: np.ndarray) -> "Matrices":
        return Matrices(left @ self.A @ right, left @ self.B, self.C @ right, self.D)

    def transposed(self) -> "Matrices":
        return Matrices(self.A.T, self.C.T, self.B.T, self.D.T)

    def system(self, dt: float) -> StateSpace:
        return StateSpace(self.A, self.B, self.C, self.D, dt)


def matrices_of(system: StateSpace) -> Matrices:
    return Matrices(*(np.array(m, dtype=float) for m in (system.A, system.B, system.C, system.D)))


def reachable_blocks(A: np.ndarray, B: np.ndarray, tolerance: float) -> list[np.ndarray]:
    """Orthonormal bases of what each further step lets B reach: the block Arnoldi process."""
    blocks, block = [np.zeros((len(A), 0))], B
    while (reached := np.hstack(blocks)).shape[1] < len(A):
        size = np.linalg.norm(block)
        for _ in range(2):
            block = block - reached @ (reached.T @ block)
        U, values, _ = np.linalg.svd(block, full_matrices=False)
        if not (fresh := U[:, values > tolerance * size]).size:
            break
        blocks.append(fresh)
        block = A @ fresh
    return blocks[1:]


def equilibrated(system: Matrices) -> Matrices:
    scale = equilibrating_scale(system)
    return system.project(np.diag(1 / scale), np.diag(scale))


def equilibrating_scale(system: Matrices) -> np.ndarray:
    """State units that bring the rows and columns of [[A, B], [C, 0]] to like sizes."""
    n = len(system.A)
    sizes = np.abs(system.A - np.diag(np.diag(system.A)))
    border = np.append(np.linalg.norm(system.B, axis=1), np.zeros(1))[:, None]
    sizes = np.hstack([np.vstack([sizes, np.linalg.norm(system.C, axis=0)]), border])
    _, (scale, _) = scipy.linalg.matrix_balance(sizes, permute=False, separate=True)
    return scale[:n] / scale[n]


class Balanced(NamedTuple):
    """The first `unstable` states are decoupled from the rest, which are in order of importance."""

    matrices: Matrices
    unstable: int
    # The z or s of a constant signal.
    dc: float = 1.0

    def truncated(self, order: int) -> Matrices:
        """The dropped states stay at zero, which keeps the feedthrough."""
        kept = np.eye(len(self.matrices.A))[:order]
        return self.matrices.project(kept, kept.T)

    def residualized(self, order: int) -> Matrices:
        """The dropped states settle at once, which keeps the DC gain."""
        A, B, C, D = self.matrices
        k = min(order, len(A))
        dropped = self.dc * np.eye(len(A) - k) - A[k:, k:]
        settled = np.linalg.solve(dropped, np.hstack([A[k:, :k], B[k:]]))
        whole = np.block([[A[:k, :k], B[:k]], [C[:, :k], D]])
        whole = whole + np.vstack([A[:k, k:], C[:, k:]]) @ settled
        return Matrices(whole[:k, :k], whole[:k, k:], whole[k:, :k], whole[k:, k:])

    def truncated_at_dc(self, order: int) -> Matrices:
        """Keeps both, by the least change to the C of the stable states that does."""
        short, k = self.truncated(order), self.unstable

        def settled(own: Matrices) -> np.ndarray:
            return np.linalg.solve(self.dc * np.eye(len(own.A) - k) - own.A[k:, k:], own.B[k:])

        missing = self.matrices.C[:, k:] @ settled(self.matrices) - short.C[:, k:] @ settled(short)
        return short._replace(
            C=short.C + np.pad(missing @ np.linalg.pinv(settled(short)), ((0, 0), (k, 0)))
        )


def balanced(system: StateSpace) -> Balanced:
    """Balances the stable part, less any states that only rounding reaches or sees."""
    if system.order == 0:
        return Balanced(matrices_of(system), 0)
    if not system.dt:
        # The bilinear map keeps both Gramians.
        image, rate = own_image(in_samples(system))
        own = balanced(image)
        flow = from_image(own.matrices.system(1.0), rate, system.D)
        return Balanced(matrices_of(flow), own.unstable, 0.0)
    whole = equilibrated(matrices_of(system))
    # The margin takes in an integrator that rounding has moved inside the circle.
    margin = 1 - 8 * float(np.finfo(system.A.dtype).eps) ** 0.5
    T, Z, k = scipy.linalg.schur(whole.A, sort=lambda x, y: np.hypot(x, y) >= margin)  # pyright: ignore
    right = np.eye(len(T))
    if 0 < k < len(T):
        right[:k, k:] = scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:])
    left, right = (2 * np.eye(len(T)) - right) @ Z.T, Z @ right
    unstable, stable = whole.project(left[:k], right[:, :k]), whole.project(left[k:], right[:, k:])
    if k < len(T):
        seen, reached = _gramian_factor(stable), _gramian_factor(stable.transposed())
        U, hankel, Vt = np.linalg.svd(seen @ reached.T, full_matrices=False)
        kept = hankel > 16 * _ROUNDING * np.linalg.norm(seen) * np.linalg.norm(reached)
        root = np.sqrt(hankel[kept])
        stable = stable.project((U[:, kept] / root).T @ seen, reached.T @ (Vt[kept].T / root))
    A = np.asarray(scipy.linalg.block_diag(unstable.A, stable.A))
    B, C = np.vstack([unstable.B, stable.B]), np.hstack([unstable.C, stable.C])
    return Balanced(Matrices(A, B, C, whole.D), k)


def _gramian_factor(system: Matrices) -> np.ndarray:
    with jax.enable_x64(True):
        return np.asarray(gramian_factor(on_device(system.A), on_device(system.C)))


def spectral_radius(A: Array | np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(np.nan_to_num(A))).max(initial=0))


def zeros_of(model: Matrices) -> np.ndarray:
    """The finite zeros of a system with one input and one output."""
    pencil = np.block([[model.A, model.B], [model.C, model.D]])
    states = np.diag([1.0] * len(model.A) + [0.0])
    top, bottom = np.asarray(scipy.linalg.eigvals(pencil, states, homogeneous_eigvals=True))
    return top[np.abs(bottom) > 1e-12] / bottom[np.abs(bottom) > 1e-12]
