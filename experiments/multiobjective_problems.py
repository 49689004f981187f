"""Problems with costs and limits on separate channels: published plants and seeded families."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

import spajax

from .families import _log_uniform
from .multiobjective_peer import Channel, MixedProblem, norms, riccati_gain, static
from .peers import System, arrays


def _held(A: Any, B: Any, Bw: Any, dt: float) -> list[np.ndarray]:
    """A, B and Bw under a zero-order hold."""
    flow, (n, p) = np.hstack([A, B, Bw]), np.shape(B)
    held = scipy.linalg.expm(dt * np.pad(flow, ((0, flow.shape[1] - n), (0, 0))))
    return np.hsplit(held[:n], [n, n + p])


def suspension() -> spajax.Plant:
    """A quarter car, with noisy sensors of the suspension's travel and the body's velocity.

    w = (road's vertical velocity, load on the body, two noises).
    z = (body's acceleration, travel, tyre's deflection, actuator's force in kN).
    """
    body, wheel, spring, damper, tyre = 300, 60, 16e3, 1e3, 190e3
    # x = (travel, body's velocity, tyre's deflection, wheel's velocity); the last column is u.
    strut, ground = np.array([-spring, -damper, 0, damper, 1e3]), np.array([0, 0, -tyre, 0, 0])
    flow = np.array([[0, 1, 0, -1, 0], strut / body, [0, 0, 0, 1, 0], (ground - strut) / wheel])
    Bw, z = np.zeros((4, 4)), np.vstack([strut / body, np.eye(5)[::2]])
    Bw[2, 0], Bw[1, 1] = -1, 1
    held = _held(flow[:, :4], flow[:, 4:], Bw, 0.01)
    noise = np.diag([0.002, 0.02]) @ np.eye(2, 4, 2)
    return spajax.Plant(*held, z[:, :4], z[:, 4:], Cy=np.eye(2, 4), Dyw=noise, dt=0.01)


def _scherer() -> spajax.Plant:
    """Example 7 of Scherer, Gahinet and Chilali (1997), sampled. z = (x, u)."""
    held = _held([[0, 10, 2], [-1, 1, 0], [0, 2, -5]], np.eye(3, 1, -1), [[1], [0], [1]], 0.05)
    return spajax.Plant(*held, Cy=np.eye(1, 3, 1), Dyw=[[2]], dt=0.05)


def _satellite() -> spajax.Plant:
    """Example 1.5 of DAREX (Abels and Benner). z = (Q^½ x, u), and w acts on every state."""
    A = scipy.linalg.block_diag(
        [[0.998, 0.067], [-0.067, 0.998]], [[0.998, 0.153], [-0.153, 0.998]]
    )
    B = [[0.0033, 0.02], [0.1, -0.0007], [0.04, 0.0073], [-0.0028, 0.1]]
    Q = [[1.87, 0, 0, -0.244], [0, 0.744, 0.205, 0], [0, 0.205, 0.589, 0], [-0.244, 0, 0, 1.048]]
    C = np.pad(scipy.linalg.cholesky(Q), ((0, 2), (0, 0)))
    return spajax.Plant(A, B, np.eye(4), C, np.eye(6, 2, -4))


def _two_masses() -> spajax.Plant:
    """u pushes one mass and w the other. z = (the latter's position, u, the spring's stretch)."""
    coupling = np.array([[-1, 1], [1, -1]])
    A = np.block([[np.zeros((2, 2)), np.eye(2)], [coupling, 0.02 * coupling]])
    held = _held(A, np.eye(4, 1, -2), np.eye(4, 1, -3), 0.2)
    return spajax.Plant(
        *held, [[0, 1, 0, 0], [0, 0, 0, 0], [1, -1, 0, 0]], np.eye(3, 1, -1), dt=0.2
    )


def published() -> dict[str, MixedProblem]:
    car, masses, road_and_noise = suspension(), _two_masses(), [0, 2, 3]
    return {
        "Scherer's example": MixedProblem(
            _scherer(), [Channel("h2", 1, [1, 2, 3], [0])], [Channel("hinf", 12, [0, 3], [0])]
        ),
        "suspension, for comfort": MixedProblem(
            car,
            [Channel("h2", 1, [0], road_and_noise)],
            [
                Channel("hinf", 0.04, [1], [1]),
                Channel("hinf", 0.06, [2], [0]),
                Channel("h2", 1, [3], road_and_noise),
            ],
        ),
        "suspension, as a sum": MixedProblem(
            car,
            [
                Channel("h2", 1, [0, 3], road_and_noise),
                Channel("hinf", 50, [1], [1]),
                Channel("hinf", 20, [2], [0]),
            ],
            [],
        ),
        "satellite": MixedProblem(
            _satellite(),
            [
                Channel("h2", 1, [0, 1, 2, 3, 4, 5], [0, 1]),
                Channel("hinf", 1, [0, 1, 2, 3], [2]),
                Channel("hinf", 2, [4, 5], [3]),
            ],
            [],
        ),
        **{
            f"two masses, limit {bound}": MixedProblem(
                masses, [Channel("h2", 1, [0, 1], [0])], [Channel("hinf", bound, [2], [0])]
            )
            for bound in (1.1, 1.05)
        },
    }


def lqg(plant: spajax.Plant, z_weights: Any = 1, w_weights: Any = 1) -> System:
    """The H2-optimal controller, with feedthrough, for weighted entries of z and w. Dzw is zero."""
    A, B, Bw, C, D = arrays(plant, "A B Bw C D")
    rows = np.reshape(z_weights, (-1, 1))
    K = riccati_gain(A, B, rows * C, rows * D)
    if plant.Cy is None:
        return static(K)
    Cy, Dyw = arrays(plant, "Cy Dyw")
    Bw, Dyw = Bw * w_weights, Dyw * w_weights
    Y = scipy.linalg.solve_discrete_are(A.T, Cy.T, Bw @ Bw.T, Dyw @ Dyw.T, s=Bw @ Dyw.T)
    innovation = np.linalg.inv(Cy @ Y @ Cy.T + Dyw @ Dyw.T)
    L = (A @ Y @ Cy.T + Bw @ Dyw.T) @ innovation
    # The measurement tells of the present w as well as of the state.
    X = scipy.linalg.solve_discrete_lyapunov((A + B @ K).T, (C + D @ K).T @ (rows**2 * (C + D @ K)))
    Kw = -np.linalg.solve(D.T @ (rows**2 * D) + B.T @ X @ B, B.T @ X @ Bw)
    Dk = (K @ Y @ Cy.T + Kw @ Dyw.T) @ innovation
    return System(A + B @ (K - Dk @ Cy) - L @ Cy, L + B @ Dk, K - Dk @ Cy, Dk)


def witnessed(
    rng: np.random.Generator, plant: spajax.Plant, cost: Channel, limits: list[Channel]
) -> tuple[MixedProblem, System]:
    """The problem with bounds that a Riccati design meets, and that design.

    The witness is the best of several that favour the limited channels. The bounds lie 3% to 80%
    of the way, in logarithm, from its norms to those of a design for the cost alone, and at least
    0.1% above its own.
    """
    m, q = plant.Dzw.shape

    def design(z_weights: np.ndarray, w_weights: np.ndarray) -> tuple[System, np.ndarray]:
        controller = lqg(plant, z_weights, w_weights)
        return controller, np.array(norms(plant, controller, limits))

    rows, columns = np.isin(range(m), cost.outputs), np.isin(range(q), cost.inputs)
    _, free = design(rows + 1e-4, columns + 1e-4)
    unit = 1 / np.linalg.norm(np.hstack(arrays(plant, "C D")), axis=1)
    limited = np.isin(range(q), limits[0].inputs)
    candidates = []
    for _ in range(24):
        z_weights = unit.copy()
        for limit in limits:
            z_weights[limit.outputs] *= _log_uniform(rng, 0.3, 100)
        candidates.append(design(z_weights, np.where(limited, _log_uniform(rng, 0.3, 30), 1)))
    witness, met = min(candidates, key=lambda own: (own[1] / free).max())
    bounds = met * np.maximum((free / met) ** _log_uniform(rng, 0.03, 0.8), 1.001)
    limits = [own._replace(number=float(bound)) for own, bound in zip(limits, bounds, strict=True)]
    return MixedProblem(plant, [cost], limits), witness


def _dynamics(rng: np.random.Generator) -> np.ndarray:
    A = rng.normal(size=(4, 4))
    return A * rng.uniform(0.5, 1.3) / np.abs(np.linalg.eigvals(A)).max()


def _sensed(rng: np.random.Generator) -> spajax.Plant:
    """w = (two disturbances, a noise) and z = (an output, u, another output)."""
    A, B, Cy = _dynamics(rng), rng.normal(size=(4, 1)), rng.normal(size=(1, 4))
    Bw, C = rng.normal(size=(4, 3)) * [1, 1, 0], rng.normal(size=(3, 4)) * [[1], [0], [1]]
    effort, noise = _log_uniform(rng, 0.1, 2, 2)
    return spajax.Plant(A, B, Bw, C, [[0], [effort], [0]], Cy=Cy, Dyw=[[0, 0, noise]])


def state_feedback(seed: int) -> tuple[MixedProblem, System]:
    """Two inputs and two disturbances; z = (two outputs, u, two more outputs)."""
    rng = np.random.default_rng([1, seed])
    A, B, Bw = _dynamics(rng), rng.normal(size=(4, 2)), rng.normal(size=(4, 2))
    C, D = rng.normal(size=(6, 4)), np.eye(6, 2, -2) * _log_uniform(rng, 0.1, 2, 2)
    C[2:4] = 0
    cost, limit = Channel("h2", 1, [0, 1, 2, 3], [0, 1]), Channel("hinf", np.inf, [4, 5], [1])
    return witnessed(rng, spajax.Plant(A, B, Bw, C, D), cost, [limit])


def output_feedback(seed: int) -> tuple[MixedProblem, System]:
    rng = np.random.default_rng([2, seed])
    cost, limit = Channel("h2", 1, [0, 1], [0, 2]), Channel("hinf", np.inf, [2], [1])
    return witnessed(rng, _sensed(rng), cost, [limit])


def weighted_sum(seed: int) -> MixedProblem:
    rng = np.random.default_rng([3, seed])
    plant, (first, second) = _sensed(rng), _log_uniform(rng, 0.3, 3, 2).tolist()
    peaks = [Channel("hinf", first, [2], [1]), Channel("hinf", second, [1], [2])]
    return MixedProblem(plant, [Channel("h2", 1, [0, 1], [0, 2]), *peaks], [])


def finely_sampled(seed: int) -> tuple[MixedProblem, System]:
    """Two lightly damped modes, each sampled 20 to 200 times a period, with a limit on u.

    w and z are laid out as in `output_feedback`. Their scales and the factor span two decades.
    """
    rng = np.random.default_rng([4, seed])
    angles, dampings = 2 * np.pi / _log_uniform(rng, 20, 200, 2), _log_uniform(rng, 0.005, 0.05, 2)
    dt = 0.05
    modes = [
        angle / dt * np.array([[0, 1], [-1, -2 * damping]])
        for angle, damping in zip(angles, dampings, strict=True)
    ]
    forces = rng.normal(size=(4, 4)) * [[0], [1], [0], [1]]
    held = _held(scipy.linalg.block_diag(*modes), forces[:, :1], forces[:, 1:] * [1, 1, 0], dt)
    rows, Cy = _log_uniform(rng, 0.1, 10, (3, 1)), rng.normal(size=(1, 4))
    C, D = rows * rng.normal(size=(3, 4)) * [[1], [0], [1]], rows * np.eye(3, 1, -1)
    plant = spajax.Plant(*held, C, D, Cy=Cy, Dyw=[[0, 0, _log_uniform(rng, 0.03, 1)]], dt=dt)
    cost = Channel("h2", float(_log_uniform(rng, 0.1, 10)), [0], [0, 2])
    limits = [Channel("hinf", np.inf, [2], [1]), Channel("h2", np.inf, [1], [0, 2])]
    return witnessed(rng, plant, cost, limits)


FAMILIES: dict[str, Callable[[int], MixedProblem]] = {
    "state feedback": lambda seed: state_feedback(seed)[0],
    "output feedback": lambda seed: output_feedback(seed)[0],
    "weighted sum": weighted_sum,
    "finely sampled": lambda seed: finely_sampled(seed)[0],
}


def terms_of(problem: MixedProblem) -> dict[str, Any]:
    """The arguments of `spajax.design`."""

    def terms(channels: list[Channel], kinds: dict[str, Any]) -> list[Any]:
        return [kinds[c.norm](c.number, outputs=c.outputs, inputs=c.inputs) for c in channels]

    return {
        "costs": terms(problem.costs, {"h2": spajax.H2Cost, "hinf": spajax.HinfCost}),
        "specs": terms(problem.limits, {"h2": spajax.H2Bound, "hinf": spajax.HinfBound}),
    }
