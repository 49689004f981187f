"""Localized designs in SciPy and CVXPY, built with none of spajax's numerics.

They serve as peers in the benchmark and as oracles in the tests. Costs here are squared.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.sparse

from .networks import Model
from .peers import all_pass

# The networks that these solve are well scaled, so one cutoff decides every rank.
_CUTOFF = 1e-9


class Reach(NamedTuple):
    radius: int
    input_radius: int
    speed: float = math.inf

    def taps(self) -> int:
        return math.ceil(max(self.radius, self.input_radius) / self.speed)


class Columns(NamedTuple):
    """The problem of one node. Its variables are the states within reach, and then the inputs."""

    states: np.ndarray
    inputs: np.ndarray
    own: np.ndarray
    # The first rows give those states, and the rest all others that the variables enter.
    update: np.ndarray
    weights: np.ndarray
    # The first tap at which each variable may respond, counted from 0.
    delays: np.ndarray


def columns(model: Model, reach: Reach) -> Iterator[Columns]:
    """For each node, by a breadth-first search."""
    nodes, weights, n = model.nodes, model.all_weights(), len(model.nodes)
    both = scipy.sparse.csc_array(scipy.sparse.hstack(list(map(scipy.sparse.coo_array, model[:2]))))
    rows_of, values_of = (np.split(part, both.indptr[1:-1]) for part in (both.indices, both.data))
    holds, enters = ([set() for _ in range(nodes.max() + 1)] for _ in range(2))
    for variable, rows in enumerate(rows_of):
        for holder in nodes[rows] if variable >= n else [nodes[variable]]:
            holds[holder].add(variable)
        if variable < n:
            enters[nodes[variable]].update(nodes[rows].tolist())

    for node in np.unique(nodes):
        hops, seen, ring = {}, {node}, {node}
        for hop in range(max(reach[:2]) + 1):
            for variable in (variable for near in ring for variable in holds[near]):
                if hop <= (reach.radius if variable < n else reach.input_radius):
                    hops.setdefault(variable, hop)
            ring = set().union(*(enters[near] for near in ring)) - seen
            seen |= ring
        variables = np.array(sorted(hops))
        states, inputs = variables[variables < n], variables[variables >= n] - n
        places = {state: place for place, state in enumerate(states)}
        entered = [[places.setdefault(row, len(places)) for row in rows_of[v]] for v in variables]
        update = np.zeros((len(places), len(variables)))
        for column, (variable, rows) in enumerate(zip(variables, entered, strict=True)):
            update[rows, column] = values_of[variable]
        delays = np.ceil(np.array([hops[variable] for variable in variables]) / reach.speed)
        own = np.flatnonzero(nodes[states] == node)
        yield Columns(states, inputs, own, update, weights[variables], delays)


class _Stage(NamedTuple):
    """The feasible states are basis·ξ, and the variables forced·ξ + free·v."""

    basis: np.ndarray
    forced: np.ndarray
    free: np.ndarray


def _stage(problem: Columns, later: np.ndarray, tap: float) -> _Stage:
    n, allowed = len(problem.states), np.eye(len(problem.weights))[:, problem.delays <= tap]
    leaks = problem.update @ allowed
    leaks[:n] -= later @ (later.T @ leaks[:n])
    _, values, Vt = np.linalg.svd(leaks)
    solutions = allowed @ Vt[np.sum(values > _CUTOFF) :].T
    U, values, Vt = np.linalg.svd(solutions[:n])
    rank = np.sum(values > _CUTOFF)
    return _Stage(U[:, :rank], solutions @ Vt[:rank].T / values[:rank], solutions @ Vt[rank:].T)


def riccati_costs(problem: Columns, taps: int) -> np.ndarray:
    """The optimum for each of the node's states; infinite if no response stays local."""
    n, inside = len(problem.states), problem.update[: len(problem.states)]
    basis, W = np.eye(n), np.diag(problem.weights)
    while (stage := _stage(problem, basis, math.inf)).basis.shape != basis.shape:
        basis = stage.basis
    basis, F, G = stage
    A, B, X = basis.T @ inside @ F, basis.T @ inside @ G, F.T @ W @ F
    if B.size:
        X = scipy.linalg.solve_discrete_are(A, B, (X + X.T) / 2, G.T @ W @ G, s=F.T @ W @ G)
    elif A.size:
        X = scipy.linalg.solve_discrete_lyapunov(A.T, X)
    if X.size and (np.abs(X).max() > 1 / _CUTOFF or np.linalg.eigvalsh(X)[0] < 0):
        raise np.linalg.LinAlgError("a mode is unstable, and no free input moves it")
    for tap in reversed(range(taps)):
        H = W + inside.T @ basis @ X @ basis.T @ inside
        basis, F, G = _stage(problem, basis, tap)
        best = F - G @ np.linalg.solve(G.T @ H @ G, G.T @ H @ F)
        X = best.T @ H @ best
    start = basis[problem.own]
    return np.where(np.sum(start**2, axis=1) > 1 - _CUTOFF, np.diag(start @ X @ start.T), np.inf)


def pole_costs(problem: Columns, taps: int, poles: Any) -> np.ndarray:
    """The same with `taps` poles at zero and then `poles`, by one dense least-norm problem."""
    (rows, variables), n = problem.update.shape, len(problem.states)
    tail = all_pass(poles)
    # Orthonormal functions: one for each tap, and then the poles'.
    F = scipy.linalg.block_diag(np.eye(taps, k=-1), tail.A)
    first = np.eye(len(F), 1) if taps else tail.B
    if taps:
        F[taps:, taps - 1] = tail.B[:, 0]
    states = np.eye(rows, variables) * (np.arange(variables) < n)
    dynamics = np.kron(F.T, states) - np.kron(np.eye(len(F)), problem.update)
    allowed = problem.delays[None, :] <= np.arange(len(F))[:, None]
    M = np.vstack([np.kron(first.T, states), dynamics]) / np.tile(problem.weights**0.5, len(F))
    M, right = M[:, allowed.ravel()], np.eye(len(M))[:, problem.own]
    least = np.linalg.lstsq(M, right, rcond=1e-13)[0]
    return np.where(np.abs(M @ least - right).max(axis=0) < _CUTOFF, np.sum(least**2, 0), np.inf)


def fir_by_column(model: Model, reach: Reach, taps: int, solver: str) -> Iterator[cp.Problem]:
    """One solved problem for each column, in only the variables within its reach."""
    for local in columns(model, reach):
        n, forbidden = len(local.states), local.delays[:, None] > np.arange(taps)[None, :]
        states = np.eye(len(local.update), n)
        for own in local.own:
            response = cp.Variable(forbidden.shape)
            constraints = [
                response[:n, 0] == np.eye(n)[own],
                local.update @ response == states @ response[:n] @ np.eye(taps, k=-1),
                response[forbidden] == 0,
            ]
            cost = cp.sum_squares(np.diag(local.weights**0.5) @ response)
            yield _solved(cost, constraints, solver)


def fir_whole(model: Model, reach: Reach, taps: int, solver: str) -> Iterator[cp.Problem]:
    """One solved problem, with a matrix for each tap and the masks as constraints."""
    both, n = scipy.sparse.hstack([model.A, model.B]), len(model.nodes)
    delays = np.full((both.shape[1], n), np.inf)
    for local in columns(model, reach):
        places = np.ix_(np.append(local.states, n + local.inputs), local.states[local.own])
        delays[places] = local.delays[:, None]
    responses = [cp.Variable(delays.shape) for _ in range(taps)]
    following = [response[:n] for response in responses[1:]] + [0]
    constraints = [responses[0][:n] == np.eye(n)]
    for tap, response in enumerate(responses):
        constraints += [both @ response == following[tap], response[delays > tap] == 0]
    roots = scipy.sparse.diags_array(model.all_weights() ** 0.5)
    yield _solved(sum(cp.sum_squares(roots @ R) for R in responses), constraints, solver)


def _solved(cost: Any, constraints: list[Any], solver: str) -> cp.Problem:
    problem = cp.Problem(cp.Minimize(cost), constraints)
    problem.solve(solver)
    return problem
