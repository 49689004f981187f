"""Costs and limits on separate channels, by the LMI with one Lyapunov function for all of them.

The method is that of Scherer, Gahinet and Chilali (1997) and Masubuchi, Ohara and Suda (1998),
in discrete time. It uses none of spajax's numerics.
"""

import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.linalg

import spajax

from . import peers
from .peers import System, arrays

# The LMI aims this far inside each limit, to absorb the solver's tolerance.
MARGIN = 1e-5
# Splitting these small LMIs makes Clarabel fail more often. A stalled answer is worth measuring.
OPTIONS = {"chordal_decomposition_enable": False, "accept_unknown": True}


class Channel(NamedTuple):
    """The "h2" or "hinf" norm of a part of the loop, with a cost's factor or a limit's bound."""

    norm: str
    number: float
    outputs: list[int]
    inputs: list[int]


class MixedProblem(NamedTuple):
    plant: spajax.Plant
    costs: list[Channel]
    limits: list[Channel]


def norms(plant: spajax.Plant, controller: Any, channels: list[Channel]) -> list[float]:
    """Each channel's norm in the loop that the controller closes, or infinity if it is unstable."""
    A, B, C, D = peers.closed(plant, controller)
    weights = {"h2": (1, 0), "hinf": (0, 1)}
    return [
        peers.cost(System(A, B[:, inputs], C[outputs], D[np.ix_(outputs, inputs)]), *weights[norm])
        for norm, _, outputs, inputs in channels
    ]


def attained(problem: MixedProblem, controller: Any) -> float:
    """The measured cost, or infinity if a limit is exceeded by more than 1e-6 of it."""
    plant, costs, limits = problem
    values = norms(plant, controller, limits + costs)
    bounds = np.array([limit.number for limit in limits])
    if not np.isfinite(values).all() or np.any(values[: len(limits)] > bounds * (1 + 1e-6)):
        return np.inf
    return float(np.dot([term.number for term in costs], values[len(limits) :]))


def static(gain: np.ndarray) -> System:
    return System(np.zeros((0, 0)), np.zeros((0, gain.shape[1])), np.zeros((len(gain), 0)), gain)


def riccati_gain(A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray) -> np.ndarray:
    """The gain u = Kx that minimizes the energy of Cx + Du."""
    X = scipy.linalg.solve_discrete_are(A, B, C.T @ C, D.T @ D, s=C.T @ D)
    return -np.linalg.solve(D.T @ D + B.T @ X @ B, B.T @ X @ A + D.T @ C)


def _gramian(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    factor = peers.observability_factor(A.T, B.T)
    return factor.T @ factor


class _Scaled(NamedTuple):
    """A plant in balanced coordinates, whose input is u / u_unit and whose sensor is y / y_unit."""

    A: np.ndarray
    B: np.ndarray
    Bw: np.ndarray
    C: np.ndarray
    D: np.ndarray
    Dzw: np.ndarray
    Cy: np.ndarray
    Dyw: np.ndarray
    u_unit: np.ndarray
    y_unit: np.ndarray
    sensed: bool
    # How far the state moves in a step, which is small under fine sampling.
    step: float


def _scaled(problem: MixedProblem) -> tuple[_Scaled, np.ndarray]:
    """The plant and each channel's (input, output) scales, balanced in the loop of an LQR gain."""
    plant, channels = problem.plant, problem.costs + problem.limits
    A, B, Bw, C, D, Dzw = arrays(plant, "A B Bw C D Dzw")
    (n, p), CD = B.shape, np.hstack([C, D])
    weighted = np.vstack(
        [term.number * CD[term.outputs] for term in problem.costs]
        + [CD[limit.outputs] / limit.number for limit in problem.limits]
    )
    weighted = np.vstack([weighted / np.linalg.norm(weighted), 1e-4 * np.eye(n + p)])
    K = riccati_gain(A, B, weighted[:, :n], weighted[:, n:])
    reached = [_gramian(A + B @ K, Bw[:, own.inputs]) for own in channels]
    if not any(own.any() for own in reached):
        # Sensor noise alone reaches the state through the input.
        reached = [_gramian(A + B @ K, B)] * len(channels)
    seen = [_gramian((A + B @ K).T, (C + D @ K)[own.outputs].T) for own in channels]

    def root(gramians: list[np.ndarray]) -> np.ndarray:
        total = sum(own / np.trace(own) for own in gramians if np.trace(own) > 0)
        return np.linalg.cholesky(total + 1e-6 * np.eye(n))

    R, L = root(reached), root(seen)
    _, values, Vt = np.linalg.svd(L.T @ R)
    T = R @ Vt.T / np.sqrt(values)
    back = np.linalg.inv(T)
    sizes = [
        (np.trace(back @ P @ back.T), np.trace(T.T @ Q @ T))
        for P, Q in zip(reached, seen, strict=True)
    ]
    scales = np.where(np.array(sizes) > 0, sizes, 1) ** -0.5

    A, B, sensed = back @ A @ T, back @ B, plant.Cy is not None
    step = float(np.clip(np.linalg.norm(A - np.eye(n), 2), 1e-4, 1))
    Cy, Dyw = arrays(plant, "Cy Dyw") if sensed else (np.eye(n), np.zeros_like(Bw))
    u_unit = np.diag(step**0.5 / np.linalg.norm(B, axis=0))
    # In state feedback the sensor is the balanced state.
    y_unit = np.diag(np.linalg.norm(Cy @ T, axis=1) / step**0.5) if sensed else T
    Cy, Dyw = np.linalg.solve(y_unit, Cy @ T), np.linalg.solve(y_unit, Dyw)
    matrices = A, B @ u_unit, back @ Bw, C @ T, D @ u_unit, Dzw, Cy, Dyw
    return _Scaled(*matrices, u_unit, y_unit, sensed, step), scales


def _linearized(plant: _Scaled) -> tuple[list[Any], list[cp.Variable]]:
    """The Lyapunov matrix and the loop's (A, B, C, D), affine in the variables that follow them."""
    A, B, Bw, C, D, Dzw, Cy, Dyw = plant[:8]
    (n, p), sensors = B.shape, len(Cy)
    X, Ch = cp.Variable((n, n), symmetric=True), cp.Variable((p, n))
    if not plant.sensed:
        return [X, A @ X + B @ Ch, Bw, C @ X + D @ Ch, Dzw], [X, Ch]
    Y, Bh = cp.Variable((n, n), symmetric=True), cp.Variable((n, sensors))
    Ah, Dh = np.eye(n) + plant.step * cp.Variable((n, n)), cp.Variable((p, sensors))
    loop = [
        cp.bmat([[X, np.eye(n)], [np.eye(n), Y]]),
        cp.bmat([[A @ X + B @ Ch, A + B @ Dh @ Cy], [Ah, Y @ A + Bh @ Cy]]),
        cp.vstack([Bw + B @ Dh @ Dyw, Y @ Bw + Bh @ Dyw]),
        cp.hstack([C @ X + D @ Ch, C + D @ Dh @ Cy]),
        Dzw + D @ Dh @ Dyw,
    ]
    return loop, [X, Y, Ah, Bh, Ch, Dh]


def _controller(plant: _Scaled, values: list[np.ndarray]) -> System:
    """Undoes the change of variables and the scaling."""
    A, B, Cy, to_y = plant.A, plant.B, plant.Cy, np.linalg.inv(plant.y_unit)
    if not plant.sensed:
        X, Ch = values
        return static(plant.u_unit @ Ch @ np.linalg.inv(X) @ to_y)
    X, Y, Ah, Bh, Ch, Dh = values
    U, singular, Vt = np.linalg.svd(np.eye(len(A)) - Y @ X)
    left, right = (U / np.sqrt(singular)).T, Vt.T / np.sqrt(singular)
    Bk, Ck = Bh - Y @ B @ Dh, Ch - Dh @ Cy @ X
    Ak = Ah - Bk @ Cy @ X - Y @ B @ Ck - Y @ (A + B @ Dh @ Cy) @ X
    return System(
        left @ Ak @ right, left @ Bk @ to_y, plant.u_unit @ Ck @ right, plant.u_unit @ Dh @ to_y
    )


def _inequalities(norm: str, loop: list[Any], a: Any, b: Any, step: float) -> list[Any]:
    """LMIs under which the norm is at most √(ab) ≤ (a + b)/2. With a = b they are the textbook's.

    They are written in A − P, by a congruence that keeps them well scaled under fine sampling.
    """
    P, A, B, C, D = loop
    (m, q), n, root = D.shape, P.shape[0], step**0.5
    change, zero = (A - P) / root, np.zeros((n, q))
    rows = [
        [-(change + change.T) / root, change, B / root, -C.T / root],
        [change.T, P, zero, C.T],
        [B.T / root, zero.T, a * np.eye(q), D.T],
        [-C / root, C, D, b * np.eye(m)],
    ]
    if norm == "hinf":
        return [cp.bmat(rows) >> 0]
    W = cp.Variable((m, m), symmetric=True)
    output = [[P, zero, C.T], [zero.T, a * np.eye(q), D.T], [C, D, W]]
    return [cp.bmat([row[:3] for row in rows[:3]]) >> 0, cp.bmat(output) >> 0, cp.trace(W) <= b]


def _solve(
    problem: MixedProblem, plant: _Scaled, scales: np.ndarray, relaxed: bool
) -> tuple[float, System, np.ndarray] | None:
    """The optimal value, its controller and the scales that make every a and b equal to 1.

    It minimizes the bound on the cost, or if `relaxed` the largest ratio of a bound to its limit.
    """
    (P, A, B, C, D), variables = _linearized(plant)
    channels, count = problem.costs + problem.limits, len(problem.costs)
    sides, constraints = cp.Variable((len(channels), 2)), []
    for k in range(count if relaxed else 0, len(channels)):
        (norm, _, outputs, inputs), (w, z) = channels[k], scales[k]
        part = [P, A, w * B[:, inputs], z * C[outputs], w * z * D[outputs][:, inputs]]
        constraints += _inequalities(norm, part, sides[k, 0], sides[k, 1], plant.step)
    numbers, units = np.array([own.number for own in channels]), scales.prod(axis=1)
    bounds, factors = cp.sum(sides, axis=1) / 2, (numbers / units)[:count]
    ratio = cp.Variable() if relaxed else 1
    if problem.limits:
        constraints.append(bounds[count:] <= ratio * (1 - MARGIN) * (numbers * units)[count:])
    if relaxed:
        constraints.append(sides[:count] == 1)
    objective = ratio if relaxed else factors / factors.sum() @ bounds[:count]
    program = cp.Problem(cp.Minimize(objective), constraints)
    try:
        with warnings.catch_warnings():
            # An inaccurate answer is judged by measuring its loop.
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            program.solve(solver=cp.CLARABEL, **OPTIONS)
    except cp.SolverError:
        return None
    if program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        return None
    value = program.value * (1 if relaxed else factors.sum())
    controller = _controller(plant, [own.value for own in variables])
    if not all(np.isfinite(matrix).all() for matrix in controller):
        return None
    return value, controller, scales / np.sqrt(np.clip(sides.value, 1e-4, 1e4))


def common_lyapunov(problem: MixedProblem, rounds: int = 10) -> System | None:
    """A static gain u = Kx or a full-order controller u = Ky, or None if the LMI yields neither.

    Scaling a channel's input up and its output down keeps its norm, but changes how well it can
    share a Lyapunov function. So the LMI is solved up to `rounds` times, each with the scales that
    balance the last solution, until it gains less than 1%. While it is infeasible, a round scales
    for the limits alone. Of the controllers found, the one that measures best is returned.
    """
    plant, scales = _scaled(problem)
    best, lowest, last = None, np.inf, {False: np.inf, True: np.inf}
    for _ in range(rounds):
        solved = _solve(problem, plant, scales, relaxed=False)
        relaxed = solved is None
        if relaxed and problem.limits:
            solved = _solve(problem, plant, scales, relaxed=True)
        if solved is None:
            break
        value, controller, scales = solved
        # The LMI's bounds are conservative, so even a relaxed answer may meet the limits.
        if (cost := attained(problem, controller)) < lowest:
            best, lowest = controller, cost
        if value > 0.99 * last[relaxed] and (relaxed or best is not None):
            break
        last[relaxed] = value
    return best
