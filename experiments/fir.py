"""The paper's baseline (section III-B): system level synthesis with finite impulse responses.

An uncontrollable mode cannot vanish in finite time, so a slack V = A·Φx[T] + B·Φu[T] is allowed.
A search over γ ≥ ‖V‖₂ minimizes the bound cost / (1 − γ).
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize_scalar

import spajax

from . import peers


class Fir(NamedTuple):
    # What the optimizer takes the loop's impulse response to be, and what it really is.
    nominal: np.ndarray
    real: np.ndarray
    slack: float
    nominal_cost: float
    real_cost: float


def least_slack(plant: spajax.Plant, taps: int) -> float:
    """The least ‖V‖₂: the part of the free response that no input can reach."""
    A, B = peers.arrays(plant, "A B")
    reached = np.hstack([np.linalg.matrix_power(A, k) @ B for k in range(min(taps, len(A)))])
    free = np.linalg.matrix_power(A, taps)
    return float(np.linalg.norm(free - reached @ np.linalg.pinv(reached, rcond=1e-12) @ free, 2))


def impulse_response(system: Any, steps: int) -> np.ndarray:
    A, x, C, D = peers.arrays(system)
    samples = [D]
    for _ in range(steps - 1):
        samples.append(C @ x)
        x = A @ x
    return np.array(samples)


def design(plant: spajax.Plant, taps: int, target: Any = None, steps: int = 20_000) -> Fir | None:
    """None if no slack below 1 exists. Costs are summed over `steps` samples."""
    floor = least_slack(plant, taps)
    if floor >= 1:
        return None
    A, B, Bw, C, D = peers.arrays(plant, "A B Bw C D")
    n, p = B.shape
    wanted = (
        np.zeros((steps, len(C), Bw.shape[1]))
        if target is None
        else impulse_response(target, steps)
    )

    # Row k of each variable holds the matrix of tap k + 1.
    X, U = cp.Variable((taps + 1, n * n)), cp.Variable((taps, p * n))
    gamma = cp.Parameter(nonneg=True)
    outputs = X[:-1] @ np.kron(C, Bw.T).T + U @ np.kron(D, Bw.T).T
    constraints = [
        X[0] == np.eye(n).ravel(),
        X[1:] == X[:-1] @ np.kron(A, np.eye(n)).T + U @ np.kron(B, np.eye(n)).T,
        cp.sigma_max(cp.reshape(X[-1], (n, n), order="C")) <= gamma,
    ]
    mismatch = cp.sum_squares(outputs - wanted[1 : taps + 1].reshape(taps, -1))
    problem = cp.Problem(cp.Minimize(mismatch + 1e-12 * cp.sum_squares(U)), constraints)

    def nominal_cost(share: float) -> float:
        gamma.value = floor + (1 - floor) * share
        problem.solve("CLARABEL", canon_backend="SCIPY")
        return float(np.sqrt(np.asarray(mismatch.value) + np.sum(wanted[taps + 1 :] ** 2)))

    search = {"bounds": (0, 1), "options": {"xatol": 1e-3}}
    best = minimize_scalar(lambda share: nominal_cost(share) / (1 - share), **search)
    cost = nominal_cost(best.x)
    phi_x, phi_u = np.reshape(X.value, (-1, n, n)), np.reshape(U.value, (-1, p, n))
    nominal = np.zeros_like(wanted)
    nominal[1 : taps + 1] = (C @ phi_x[:-1] + D @ phi_u) @ Bw
    real = _closed_loop(plant, phi_x[:-1], phi_u, steps)
    slack = float(np.linalg.norm(phi_x[-1], 2))
    return Fir(nominal, real, slack, cost, float(np.linalg.norm(real - wanted)))


def _closed_loop(
    plant: spajax.Plant, phi_x: np.ndarray, phi_u: np.ndarray, steps: int
) -> np.ndarray:
    """Simulates the plant under the usual controller, which estimates past disturbances."""
    A, B, x, C, D = peers.arrays(plant, "A B Bw C D")
    predict, act = np.hstack(list(phi_x))[:, len(A) :], np.hstack(list(phi_u))
    estimates = np.zeros((act.shape[1], x.shape[1]))
    samples = [np.zeros((len(C), x.shape[1]))]
    for _ in range(steps - 1):
        earlier = estimates[: -len(A)]
        estimates = np.vstack([x - predict @ earlier, earlier])
        u = act @ estimates
        samples.append(C @ x + D @ u)
        x = A @ x + B @ u
    return np.array(samples)
