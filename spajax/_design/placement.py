"""The search of `design_tracking` over all the closed-loop poles of a single loop."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg.tracing import compiled
from .._objectives.objective import Goal, Stage
from .._poles.sections import PoleSet, parameters_of, poles_from
from .._response.loop import Loop
from .._solvers.convex import Settings, Solution
from .._solvers.rounds import Comparison, Effort
from .._status import Status, first_failure
from .._systems.arguments import as_scalar
from .._systems.plant import Plant
from .._systems.realization import Matrices, reachable_blocks, zeros_of
from .._systems.statespace import static_gain
from . import checks
from .fixed import MAX_HORIZON, design_with, solve_in
from .result import Design

_EVALUATIONS, _MAX_ATTEMPTS = 80, 10


class _Placement(NamedTuple):
    """Ackermann's formula, in the Hessenberg coordinates where it needs no inverse."""

    hessenberg: Float[Array, "n n"]
    coordinates: Float[Array, "n n"]
    last_row: Float[Array, " n"]

    def gain(self, poles: Array) -> Float[Array, "1 n"]:
        def multiply(row: Array, pole: Array) -> tuple[Array, None]:
            return row @ self.hessenberg - pole * row, None

        return -(jax.lax.scan(multiply, self.last_row + 0j, poles)[0].real @ self.coordinates.T)[
            None
        ]


def _placement(model: Matrices) -> _Placement:
    Q = np.hstack(reachable_blocks(model.A, model.B, 0))
    H = np.triu(Q.T @ model.A @ Q, -1)
    last_row = np.eye(len(H))[-1] / (np.prod(np.diag(H, -1)) * (Q.T @ model.B)[0, 0])
    return _Placement(*(jnp.asarray(part) for part in (H, Q, last_row)))


@compiled()
def _place(
    loop: Loop, placements: tuple[_Placement, _Placement], parameters: Any, radius: Array
) -> tuple[Loop, PoleSet, Array]:
    """The parameters are those of the gain's, the observer's and Q's poles, in turn."""
    n = len(loop.plant.A)
    groups = jnp.split(parameters, [n, 2 * n])
    poles = [poles_from(group, radius) for group in groups]
    gain, observer = placements[0].gain(poles[0]), placements[1].gain(poles[1]).T
    slowest = jnp.max(jnp.abs(jnp.concatenate(poles)))
    placed = dataclasses.replace(loop, gain=gain, observer=observer)
    return placed, PoleSet(poles[2], jnp.zeros(0), radius), slowest


@compiled("n")
def _parameters(poles: Array, radius: Array, n: int) -> Array:
    return jnp.concatenate([parameters_of(group, radius) for group in jnp.split(poles, [n, 2 * n])])


class PlacementSearch:
    """Moves every closed-loop pole, and solves the convex problem for each placement."""

    def __init__(
        self, model: Matrices, dt: float, specs: tuple[Any, ...], settling: Any, patience: int
    ) -> None:
        A, B, C, D = model
        self.modes = np.linalg.eigvals(A)
        # The longest time constant allowed, in samples. A slow zero needs a pole beside it.
        slowest = 300 if settling is None else max(settling / dt / 1.5, 1)
        zeros = [abs(zero) for zero in zeros_of(model) if zero.real > 0 and abs(zero) < 1]
        self.slowest = max(
            patience * slowest, min(-1.2 / math.log(max(zeros, default=0.1)), MAX_HORIZON / 12)
        )
        self.radius = jnp.asarray(math.exp(-1 / self.slowest))
        self.haste = 0.1 if settling is None else 0.02
        stated = max(spec._horizon(dt) for spec in specs)
        horizon = max(min(12 * self.slowest, MAX_HORIZON), stated + 1, 256)
        self.settings = Settings(horizon=2 ** math.ceil(math.log2(horizon)))

        # The cost is the peak of the sensitivity, with a light charge on the input's bandwidth.
        z = np.exp(1j * min(3 / slowest, 1)) * (1 + 0.5 / slowest)
        size = abs((C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D).item())
        weight = static_gain(jnp.asarray(np.diag([1, 0.02 * size])), dt)
        outputs = {"C": np.vstack([C, 0 * C]), "D": np.vstack([D, [[1]]])}
        plant = Plant(A, B, 0 * B, **outputs, Cy=-C, Dyw=1, Dyu=-D, dt=dt)
        one, target = jnp.ones((1, 1)), static_gain(jnp.eye(2, 1), dt)
        self.loop = Loop(
            plant, target, weight, static_gain(0 * one, dt), None, None, one, one, None
        )
        self.goal = Goal(jnp.asarray(0.05), jnp.asarray(1.0), specs)
        self.no_failure = first_failure()
        self.placements = _placement(model), _placement(model.transposed())

    def run(self, order: int) -> Design:
        from scipy.optimize import minimize

        checks.check_size(
            self.loop.plant, 0, order - len(self.modes), self.goal, self.settings.horizon
        )
        best, penalty, polished = None, 30.0, False
        for attempt in range(_MAX_ATTEMPTS):
            merit = functools.partial(self.merit, penalty=penalty)
            best = min(self.starts(order), key=merit) if best is None else best
            # A last pass polishes what already meets the specifications.
            polished = self.meets(best, penalty)
            simplex = best + 0.3 * (-1) ** attempt * np.eye(len(best) + 1, len(best))
            options = {"maxfev": _EVALUATIONS, "initial_simplex": simplex, "adaptive": True}
            found = minimize(merit, best, method="Nelder-Mead", options=options).x
            met = self.meets(found, penalty)
            stuck = not met and merit(found) > merit(best) - 0.01
            if met or not polished:
                best = found
            if polished or (stuck and attempt >= 2):
                break
            penalty = min(2 * penalty, 1000.0)
        loop, poles, _ = _place(self.loop, self.placements, best, self.radius)
        return design_with(
            loop, poles, self.goal, _effort(0.0, 0.0), self.no_failure, self.settings
        )

    def starts(self, order: int) -> list[np.ndarray]:
        """One repeated pole or pair at each speed, and the same around the plant's stable modes."""
        n, starts = len(self.modes), []
        for time_constant in np.geomspace(0.4, 0.9 * self.slowest, 10):
            for swing in (0, 0.8):
                pole = np.exp((-1 + 1j * swing) / time_constant)
                groups = [
                    [*[pole, pole.conjugate()] * (size // 2), *[abs(pole)] * (size % 2)]
                    for size in (n, n, order - n)
                ]
                starts.append(np.concatenate(groups))
                if (fast := np.abs(self.modes) < abs(pole)).any():
                    kept = np.where(fast, self.modes, abs(pole))
                    starts.append(np.concatenate([kept, kept, groups[2]]))
        return [np.asarray(_parameters(poles + 0j, self.radius, n)) for poles in starts]

    def solve(self, parameters: np.ndarray, penalty: float) -> tuple[Solution, float]:
        """The convex problem's solution, and the radius of the slowest pole."""
        loop, poles, slowest = _place(self.loop, self.placements, parameters, self.radius)
        effort = _effort(0.3 / penalty, penalty)
        best, _, _ = solve_in(loop, poles, self.goal, effort, self.no_failure, self.settings)
        return best, float(slowest)

    def meets(self, parameters: np.ndarray, penalty: float) -> bool:
        # A comparison leaves the gap open, which is no failure here.
        status = int(self.solve(parameters, penalty)[0].status)
        return status in (Status.SUCCESS, Status.SHORT_HORIZON)

    def merit(self, parameters: np.ndarray, penalty: float) -> float:
        best, slowest = self.solve(parameters, penalty)
        merit = float(best.merit) - self.haste * math.log(1 - slowest)
        return merit if math.isfinite(merit) else 1e6


def _effort(smoothing: float, penalty: float) -> Effort:
    """The search and the last solve, which has no penalty set, share a compiled program."""
    stage = Stage(as_scalar(smoothing, "smoothing"), as_scalar(penalty, "penalty"))
    comparison = Comparison(stage, as_scalar(penalty > 0, "scale"))
    return Effort(as_scalar(1e-3, "tol"), 1_000 if penalty else 20_000, comparison)
