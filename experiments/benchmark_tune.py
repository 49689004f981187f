"""`tune` beside SciPy's optimizers on SLICOT's norm, and its growth with plants and variables."""

import functools
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
import slycot

import spajax

from .command import record, run
from .peers import System, arrays
from .structured import closed, cost, process, stabilizable
from .tables import publish, seconds, table

PEAK = {"h2": 0, "hinf": 1}
# As many as `tune` takes: zero, and six at random.
_STARTS = 7
# Above the logarithm of any norm, so that an unstable loop is worse than every stable one.
_UNSTABLE = 100.0


class Problem(NamedTuple):
    plants: Sequence[spajax.Plant]
    structure: Any
    # For SciPy: the controller for a vector of this length.
    controller: Callable[[np.ndarray], System]
    variables: int


def _of_order(order: int, inputs: int, sensors: int, x: np.ndarray) -> System:
    whole = x.reshape(order + inputs, order + sensors)
    (A, B), (C, D) = (np.hsplit(rows, [order]) for rows in np.vsplit(whole, [order]))
    return System(A - np.eye(order), B, C, D)


def _pid(x: np.ndarray) -> System:
    kp, ki, kd, rate = *x[:3], 10 * np.exp(np.clip(x[3], -20, 20))
    A, B = np.diag([0, -rate]), np.c_[[1, rate]]
    return System(A, B, np.array([[ki, -kd * rate]]), np.array([[kp + kd * rate]]))


def random_problem(states: int, inputs: int, sensors: int, order: int = 0) -> Problem:
    controller = functools.partial(_of_order, order, inputs, sensors)
    plant, variables = (
        stabilizable(0, states, inputs, sensors),
        (order + inputs) * (order + sensors),
    )
    return Problem([plant], order, controller, variables)


def pid_problem(count: int) -> Problem:
    shares = np.random.default_rng(0).uniform(size=(count, 2))
    plants = [process(0.7 + 0.8 * gain, 1 + 3 * lag) for gain, lag in shares]
    return Problem(plants, spajax.PID(dt=0), _pid, 4)


PROBLEMS = {
    "Static 2 × 2, 4 states": functools.partial(random_problem, 4, 2, 2),
    "Static 2 × 2, 8 states": functools.partial(random_problem, 8, 2, 2),
    "Static 2 × 2, 12 states": functools.partial(random_problem, 12, 2, 2),
    "Static 3 × 4, 12 states": functools.partial(random_problem, 12, 3, 4),
    "Order 2, 12 states": functools.partial(random_problem, 12, 2, 2, 2),
    "Order 4, 12 states": functools.partial(random_problem, 12, 2, 2, 4),
    "PID, 1 plant": functools.partial(pid_problem, 1),
    "PID, 4 plants": functools.partial(pid_problem, 4),
    "PID, 16 plants": functools.partial(pid_problem, 16),
    "PID, 64 plants": functools.partial(pid_problem, 64),
}


def _log_norm(matrices: Sequence[np.ndarray], K: System) -> float:
    """These plants have no Dyu."""
    A, B, Bw, C, D, Dzw, Cy, Dyw = matrices
    A = np.block([[A + B @ K.D @ Cy, B @ K.C], [K.B @ Cy, K.A]])
    if not np.isfinite(A).all():
        return np.inf
    if (abscissa := np.real(np.linalg.eigvals(A)).max()) >= 0:
        return _UNSTABLE + abscissa
    B, C = np.vstack([Bw + B @ K.D @ Dyw, K.B @ Dyw]), np.hstack([C + D @ K.D @ Cy, D @ K.C])
    sizes, D = (len(A), B.shape[1], len(C)), Dzw + D @ K.D @ Dyw
    try:
        return np.log(slycot.ab13dd("C", "I", "S", "D", *sizes, A, np.eye(len(A)), B, C, D)[0])
    except ArithmeticError:
        return _UNSTABLE


def _measured(problem: Problem, controller: Any) -> float:
    return max(cost(closed(plant, controller)) for plant in problem.plants)


def theirs(problem: Problem, method: str) -> dict[str, float]:
    matrices = [arrays(plant, "A B Bw C D Dzw Cy Dyw") for plant in problem.plants]

    def worst(x: np.ndarray) -> float:
        return max(_log_norm(own, problem.controller(x)) for own in matrices)

    starts = np.random.default_rng(0).normal(size=(_STARTS, problem.variables))
    starts[0], start = 0, time.perf_counter()
    found = [scipy.optimize.minimize(worst, x, method=method) for x in starts]
    best, elapsed = min(found, key=lambda own: own.fun).x, time.perf_counter() - start
    return {"cost": _measured(problem, problem.controller(best)), "time": elapsed}


def ours(problem: Problem) -> dict[str, float]:
    figures = {}
    for call in ("first", "warm"):
        start = time.perf_counter()
        tuned = spajax.tune(problem.plants, problem.structure, **PEAK)
        figures |= {call: time.perf_counter() - start, "steps": int(tuned.steps)}
        figures["cost"] = _measured(problem, tuned.controller)
    return figures


def main(folder: Path, small: bool = False) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", True)
    figures, rows, methods = {}, [], ("Nelder-Mead", "BFGS")
    for name in list(PROBLEMS)[: 1 if small else None]:
        problem = PROBLEMS[name]()
        own, peers = ours(problem), {method: theirs(problem, method) for method in methods}
        figures[name] = {"spajax": own} | peers
        cells = (f"{peer['cost']:.5g}, {seconds(peer['time'])}" for peer in peers.values())
        times = (seconds(own["first"]), seconds(own["warm"]))
        rows.append([name, problem.variables, f"{own['cost']:.5g}", own["steps"], *times, *cells])
        print(rows[-1], flush=True)
    if not small:
        header = ["Problem", "Variables", "Cost", "Evaluations", "First", "Warm", *methods]
        publish("performance.md", {"tune": table(header, rows)})
    return record(figures, folder / "tune.json")


if __name__ == "__main__":
    run(main, __doc__)
