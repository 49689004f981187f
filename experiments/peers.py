"""The same problems for SciPy and CVXPY, built with none of spajax's numerics.

They serve as peers in the benchmark and as oracles in the tests.
"""

from typing import Any, NamedTuple

import control
import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.sparse

import spajax


class System(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray


def arrays(owner: Any, names: str = "A B C D") -> list[np.ndarray]:
    return [np.asarray(getattr(owner, name), dtype=float) for name in names.split()]


def minus(system: System, target: Any) -> System:
    if target is None:
        return system
    A, B, C, D = arrays(target)
    joined = scipy.linalg.block_diag(system.A, A)
    return System(joined, np.vstack([system.B, B]), np.hstack([system.C, -C]), system.D - D)


def whole(plant: spajax.Plant) -> control.StateSpace:
    """From (w, u) to (z, y)."""
    A, B, Bw, C, D, Dzw = arrays(plant, "A B Bw C D Dzw")
    sensors = [np.eye(len(A)), 0 * Bw, 0 * B]
    Cy, Dyw, Dyu = sensors if plant.Cy is None else arrays(plant, "Cy Dyw Dyu")
    direct = np.block([[Dzw, D], [Dyw, Dyu]])
    return control.ss(A, np.hstack([Bw, B]), np.vstack([C, Cy]), direct, plant.dt)


def closed(plant: spajax.Plant, controller: Any, target: Any = None) -> System:
    """The loop that a controller's matrices really close, less the target."""
    K = control.ss(*arrays(controller), plant.dt)
    loop = whole(plant).lft(K, *K.D.shape)
    return minus(System(*arrays(loop)), target)


def observability_factor(A: np.ndarray, C: np.ndarray) -> np.ndarray:
    for _ in range(40):
        C, A = np.linalg.qr(np.vstack([C, C @ A]), mode="r"), A @ A
        if np.abs(A).max() < 1e-18:
            break
    return C


def cost(system: System, h2: float = 1, hinf: float = 0) -> float:
    if np.abs(np.linalg.eigvals(system.A)).max() >= 1:
        return np.inf
    energy = np.linalg.norm(
        np.vstack([observability_factor(system.A, system.C) @ system.B, system.D])
    )
    peak = control.linfnorm(control.ss(*system, 1), tol=1e-11)[0] if hinf else 0
    return float(h2 * energy + hinf * peak)


def riccati(plant: spajax.Plant, target: Any = None) -> System:
    """The H2-optimal error system over all state feedbacks that know the target's state."""
    A, B, Bw, C, D, Dzw = arrays(plant, "A B Bw C D Dzw")
    A, Bw, C, Dzw = minus(System(A, Bw, C, Dzw), target)
    B = np.pad(B, ((0, len(A) - len(B)), (0, 0)))
    X = scipy.linalg.solve_discrete_are(A, B, C.T @ C, D.T @ D, s=C.T @ D)
    K = -np.linalg.solve(D.T @ D + B.T @ X @ B, B.T @ X @ A + D.T @ C)
    return System(A + B @ K, Bw, C + D @ K, Dzw)


def all_pass(poles: Any) -> System:
    """An orthogonal realization, whose states are an orthonormal basis of the poles' span."""
    F, g, h, d = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1))
    for pole in (pole for pole in np.asarray(poles, dtype=complex) if pole.imag >= 0):
        rotation = [[pole.real, pole.imag], [-pole.imag, pole.real]]
        a = np.array(rotation if pole.imag else [[pole.real]])
        b = np.eye(len(a), 1)
        root = np.linalg.cholesky(scipy.linalg.solve_discrete_lyapunov(a, b @ b.T))
        a, b = np.linalg.solve(root, a @ root), np.linalg.solve(root, b)
        last = scipy.linalg.null_space(np.hstack([a, b])).T
        F = np.block([[F, np.zeros((len(F), len(a)))], [b @ h, a]])
        g, h, d = (
            np.vstack([g, b @ d]),
            np.hstack([last[:, -1:] @ h, last[:, :-1]]),
            last[:, -1:] @ d,
        )
    return System(F, g, h, d)


def response_class(
    plant: spajax.Plant, poles: Any, target: Any = None
) -> tuple[System, np.ndarray]:
    """For a stable plant: the error system at Φu = 0, and the columns along which its B is free."""
    A, B, Bw, C, D, Dzw = arrays(plant, "A B Bw C D Dzw")
    F, g, _, _ = all_pass(poles)
    Aq, Cq = np.kron(F.T, np.eye(B.shape[1])), np.kron(g.T, np.eye(B.shape[1]))
    joined = np.block([[A, B @ Cq], [np.zeros((len(Aq), len(A))), Aq]])
    free = System(joined, np.pad(Bw, ((0, len(Aq)), (0, 0))), np.hstack([C, D @ Cq]), Dzw)
    error = minus(free, target)
    return error, np.eye(len(error.A), len(Aq), -len(A))


def bounded_real(A: Any, B: Any, C: Any, D: Any, gamma: Any) -> Any:
    """‖(A, B, C, D)‖∞ ≤ γ, as an LMI that is affine in B."""
    Q = cp.Variable(A.shape, symmetric=True)
    m, q = D.shape
    rows = [
        [Q - A @ Q @ A.T, -A @ Q @ C.T, B],
        [-C @ Q @ A.T, gamma * np.eye(m) - C @ Q @ C.T, D],
        [B.T, D.T, gamma * np.eye(q)],
    ]
    return cp.bmat(rows) >> 0


class Program(NamedTuple):
    problem: cp.Problem
    coefficients: cp.Expression
    error: System
    free: np.ndarray

    def system(self) -> System:
        """The error system of the solver's answer, whatever the solver claims of it."""
        return self.error._replace(B=self.error.B + self.free @ self.coefficients.value)


def mixed_program(
    plant: spajax.Plant, poles: Any, h2: float, hinf: float, target: Any = None
) -> Program:
    """The LMI, in the coordinates in which the observability Gramian is the identity.

    Dropping the unobservable states there also makes it as small as it can be. Bw has full
    column rank.
    """
    error, free = response_class(plant, poles, target)
    _, values, Vt = np.linalg.svd(observability_factor(error.A, error.C), full_matrices=False)
    kept = values > 1e-9 * values[0]
    forward, back = values[kept, None] * Vt[kept], Vt[kept].T / values[kept]
    basis, triangle = np.linalg.qr(forward @ free)
    theta = cp.Variable((free.shape[1], error.B.shape[1]))
    B, gamma = forward @ error.B + basis @ theta, cp.Variable()
    objective = h2 * cp.norm(cp.vstack([B, error.D]), "fro") + hinf * gamma
    lmi = bounded_real(forward @ error.A @ back, B, error.C @ back, error.D, gamma)
    problem = cp.Problem(cp.Minimize(objective), [lmi])
    return Program(problem, np.linalg.inv(triangle) @ theta, error, free)


def h2_program(plant: spajax.Plant, poles: Any) -> Program:
    """The sparse QP in the coefficients of Φx and Φu, under the SLS constraint."""
    A, B, Bw, C, D = arrays(plant, "A B Bw C D")
    tail = observability_factor(A, C)
    A, B, C, D = (scipy.sparse.csr_array(matrix) for matrix in (A, B, C, D))
    groups = [[p, p.conjugate()] if p.imag else [p] for p in np.asarray(poles) if p.imag >= 0]
    x, constraints, energy, coefficients = Bw, [], 0, []
    for group in groups:
        F, g, h, d = all_pass(group)
        G = [cp.Variable(Bw.shape) for _ in group]
        H = [cp.Variable((B.shape[1], Bw.shape[1])) for _ in group]
        ahead, later = [A @ Gk + B @ Hk for Gk, Hk in zip(G, H, strict=True)], cp.Variable(Bw.shape)
        for i, Gi in enumerate(G):
            constraints.append(Gi == sum(F[i, j] * Y for j, Y in enumerate(ahead)) + g[i, 0] * x)
            energy += cp.sum_squares(C @ Gi + D @ H[i])
        constraints.append(later == sum(h[0, j] * Y for j, Y in enumerate(ahead)) + d[0, 0] * x)
        x, coefficients = later, coefficients + H
    problem = cp.Problem(cp.Minimize(energy + cp.sum_squares(tail @ x)), constraints)
    return Program(problem, cp.vstack(coefficients), *response_class(plant, poles))
