"""Controllers from SLICOT and SciPy, and a measure of any loop that shares nothing with spajax.

What such a controller attains is a witness: no lower bound may exceed it.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
import slycot

import spajax

from .peers import System, arrays, minus

# Nearer the circle, rounding decides on which side a pole is found.
_LEAST_MARGIN = 1e-13
_ANGLES = np.concatenate(
    [
        [0],
        np.geomspace(1e-13, 0.1, 700),
        np.linspace(0.1, 3.1, 300),
        np.pi - np.geomspace(0.04, 1e-7, 60),
    ]
)


def closed(plant: spajax.Plant, controller: Any, target: Any = None) -> System:
    """Unlike python-control, this accepts any units, and it returns the loop in balanced ones."""
    A, B, Bw, C, D, Dzw = arrays(plant, "A B Bw C D Dzw")
    Cy, Dyw, Dyu = (
        [np.eye(len(A)), 0 * Bw, 0 * B] if plant.Cy is None else arrays(plant, "Cy Dyw Dyu")
    )
    Ak, Bk, Ck, Dk = arrays(controller)
    n, k, q = len(A), len(Ak), Bw.shape[1]
    # Each signal as a function of the plant's state, the controller's, and w.
    sensed = np.hstack([Cy, np.zeros((len(Cy), k)), Dyw])
    u = np.linalg.solve(np.eye(len(Dk)) - Dk @ Dyu, Dk @ sensed + np.pad(Ck, ((0, 0), (n, q))))
    x = np.hstack([A, np.zeros((n, k)), Bw]) + B @ u
    own = np.pad(Ak, ((0, 0), (n, q))) + Bk @ (sensed + Dyu @ u)
    z = np.hstack([C, np.zeros((len(C), k)), Dzw]) + D @ u
    update = np.vstack([x, own])
    return minus(System(update[:, :-q], update[:, -q:], z[:, :-q], z[:, -q:]), target)


def margin(system: System) -> float:
    """The least distance of a pole from the circle; negative if one is outside."""
    return float(1 - np.abs(np.linalg.eigvals(system.A - np.eye(len(system.A))) + 1).max())


def h2_norm(system: System) -> float:
    A, C = system.A.astype(np.longdouble), system.C
    for _ in range(60):
        C, A = np.linalg.qr(np.vstack([C, C @ A.astype(float)]), mode="r"), A @ A
        if not 1e-30 < np.abs(A).max() < 1e30:
            break
    return float(np.linalg.norm(np.vstack([C @ system.B, system.D])))


def hinf_norm(system: System) -> float:
    """On a grid that is fine beside every pole, with a local search around its highest points."""
    A, B, C, D = system
    identity = np.eye(len(A))

    def gains(angles: Any) -> np.ndarray:
        shifted = np.expm1(1j * np.atleast_1d(angles))[:, None, None] * identity - (A - identity)
        return np.linalg.norm(C @ np.linalg.solve(shifted, B[None] + 0j) + D, 2, axis=(1, 2))

    poles = np.linalg.eigvals(A)
    widths = np.outer(1 - np.abs(poles), [-9, -3, -1, -0.3, 0, 0.3, 1, 3, 9])
    beside = np.abs(np.angle(poles[:, None] * np.exp(1j * widths)))
    angles = np.unique(np.concatenate([_ANGLES, [np.pi], beside.ravel()]))
    # A pair of poles gives each angle twice, which would leave a peak no bracket.
    angles = angles[np.append(True, np.diff(angles) > 1e-12 * angles[1:])]
    return highest(gains, angles, 4 + len(A) // 2)


def highest(gains: Callable[[Any], np.ndarray], grid: np.ndarray, count: int) -> float:
    """After a local search around so many of the grid's peaks."""
    sampled = gains(grid)
    sides = np.stack([sampled[:-2], sampled[2:]])
    # A flat stretch is full of peaks that are only rounding.
    rises = (sampled[1:-1] >= sides.max(axis=0)) & (sampled[1:-1] > sides.min(axis=0) * (1 + 1e-9))
    peaks = 1 + np.flatnonzero(rises)
    best = sampled.max()
    for k in peaks[np.argsort(-sampled[peaks])][:count]:
        low, high = grid[k - 1], grid[k + 1]
        found = scipy.optimize.minimize_scalar(
            lambda t, low=low, high=high: -gains(low + t * (high - low))[0], bounds=(0, 1)
        )
        best = max(best, -found.fun)
    return float(best)


def cost(system: System, h2: float, hinf: float) -> float:
    if not np.isfinite(system.A).all() or margin(system) < _LEAST_MARGIN:
        return np.inf
    return (h2 and h2 * h2_norm(system)) + (hinf and hinf * hinf_norm(system))


def regularized(plant: spajax.Plant, amount: float) -> System:
    """From (w, u) to (z, y), with a little weight and noise on every input and sensor."""
    A, B, Bw, C, D, Dzw, Cy, Dyw = arrays(plant, "A B Bw C D Dzw Cy Dyw")
    p, r = B.shape[1], len(Cy)
    C, D = np.vstack([C, amount * Cy, 0 * B.T]), np.vstack([D, 0 * Cy @ B, amount * np.eye(p)])
    Bw = np.hstack([Bw, amount * B, 0 * Cy.T])
    Dyw = np.hstack([Dyw, 0 * Cy @ B, amount * np.eye(r)])
    direct = np.block([[np.pad(Dzw, (0, p + r)), D], [Dyw, np.zeros((r, p))]])
    return System(A, np.hstack([Bw, B]), np.vstack([C, Cy]), direct)


def _bilinear(system: System, *, forward: bool) -> System:
    """To continuous time with s = (z − 1)/(z + 1), or back. The H∞ norm stays."""
    A, B, C, D = system
    sign, identity = 1 if forward else -1, np.eye(len(A))
    inverse = np.linalg.inv(identity + sign * A)
    root = np.sqrt(2)
    return System(
        inverse @ (A - sign * identity),
        root * inverse @ B,
        root * C @ inverse,
        D - sign * C @ inverse @ B,
    )


def _slicot(whole: System, r: int, p: int, level: float) -> Iterator[System]:
    sizes = (len(whole.A), whole.B.shape[1], len(whole.C), p, r)
    with contextlib.suppress(slycot.exceptions.SlycotError, np.linalg.LinAlgError):
        yield System(*slycot.sb10dd(*sizes, level, *whole)[1:5])
    with contextlib.suppress(slycot.exceptions.SlycotError, np.linalg.LinAlgError):
        image = _bilinear(whole, forward=True)
        yield _bilinear(System(*slycot.sb10ad(*sizes, level, *image, job=4)[1:5]), forward=False)


def _lqg(whole: System, r: int, p: int) -> Iterator[System]:
    """The controller may use the current measurement."""
    A, B, Bw, C, Cy = whole.A, whole.B[:, -p:], whole.B[:, :-p], whole.C[:-r], whole.C[-r:]
    D, Dzw, Dyw = whole.D[:-r, -p:], whole.D[:-r, :-p], whole.D[-r:, :-p]
    with contextlib.suppress(ValueError, np.linalg.LinAlgError):
        X = scipy.linalg.solve_discrete_are(A, B, C.T @ C, D.T @ D, s=C.T @ D)
        Y = scipy.linalg.solve_discrete_are(A.T, Cy.T, Bw @ Bw.T, Dyw @ Dyw.T, s=Bw @ Dyw.T)
        R, inverse = D.T @ D + B.T @ X @ B, np.linalg.inv(Dyw @ Dyw.T + Cy @ Y @ Cy.T)
        K, F = (-np.linalg.solve(R, B.T @ X @ a + D.T @ c) for a, c in ((A, C), (Bw, Dzw)))
        L, direct = ((a @ Y @ Cy.T + b @ Dyw.T) @ inverse for a, b in ((A, Bw), (K, F)))
        gain = K - direct @ Cy
        yield System(A + B @ gain - L @ Cy, L + B @ direct, gain, direct)


def attained(plant: spajax.Plant, h2: float, hinf: float, near: float) -> float:
    """The least cost among output feedbacks for slightly regularized plants; infinite if none.

    SLICOT is asked for H∞ levels on both sides of `near`.
    """
    (r, p), costs = plant.Dyu.shape, [np.inf]
    proper = spajax.Plant(*arrays(plant, "A B Bw C D"), Dzw=plant.Dzw, Cy=plant.Cy, Dyw=plant.Dyw)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for amount in (0, 1e-5, 1e-3):
            whole = regularized(plant, amount)
            controllers = list(_lqg(whole, r, p))
            for share in (0.5, 0.9, 0.99, 0.999, 1.001, 1.01, 1.2) if hinf else ():
                controllers += _slicot(whole, r, p, share * near)
            costs += [cost(closed(proper, controller), h2, hinf) for controller in controllers]
    return min(costs)
