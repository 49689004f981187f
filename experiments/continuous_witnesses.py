"""SLICOT's continuous controllers, and measures of continuous loops in extended precision."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
import slycot

import spajax

from . import witnesses
from .families import changed
from .peers import System, arrays
from .witnesses import closed, highest, regularized

_REFINEMENTS = 2
# A feedthrough below this is the rounding of closing the loop. More makes the H2 norm infinite.
_ROUNDED_ZERO = 1e-12
_LITTLE = 1e-6
# Of the fastest pole. Nearer the axis, rounding decides the H2 norm, and hides a peak.
_LEAST_MARGIN = 1e3 * np.finfo(float).eps


def margin(system: System) -> float:
    """The least distance of a pole from the imaginary axis; negative if one is past it."""
    return float(-np.linalg.eigvals(system.A).real.max())


def _is_clearly_stable(system: System) -> bool:
    if not np.isfinite(system.A).all():
        return False
    return margin(system) > _LEAST_MARGIN * np.abs(np.linalg.eigvals(system.A)).max()


def _balanced(system: System) -> System:
    A, (scale, _) = scipy.linalg.matrix_balance(system.A, permute=False, separate=True)
    return System(A, system.B / scale[:, None], system.C * scale, system.D)


def _solved(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """In extended precision. Fast poles make a loop stiff, so the solution is refined."""
    inverse = np.linalg.inv(matrix).astype(np.result_type(matrix, np.longdouble))
    solution = inverse @ right
    for _ in range(_REFINEMENTS):
        solution += inverse @ (right - matrix @ solution)
    return solution


def h2_norm(system: System) -> float:
    """By Smith's iteration on a factor of the Gramian.

    The Gramian itself squares a loop's large gains, and their rounding can make its trace negative.
    """
    A, B, C, D = _balanced(system)
    speeds, identity = np.abs(np.linalg.eigvals(A)), np.eye(len(A))
    shift = np.sqrt(speeds.min() * speeds.max())
    inverse = _solved(shift * identity - A, identity)
    step, drive = 2 * shift * inverse - identity, np.sqrt(2 * shift) * inverse @ B
    norm = witnesses.h2_norm(System(step, drive, C, 0 * D))
    return np.inf if np.abs(D).max() > _ROUNDED_ZERO * (1 + norm) else norm


def hinf_norm(system: System) -> float:
    """On a grid that is fine beside every pole, with a local search around its highest points."""
    A, B, C, D = _balanced(system)

    def gains(frequencies: Any) -> np.ndarray:
        shifted = 1j * np.atleast_1d(frequencies)[:, None, None] * np.eye(len(A)) - A
        return np.linalg.norm((C @ _solved(shifted, B) + D).astype(complex), 2, axis=(1, 2))

    poles = np.linalg.eigvals(A)
    beside = poles.imag[poles.imag > 0, None] + np.outer(
        poles.real[poles.imag > 0], [-3, -1, 0, 1, 3]
    )
    wide = np.geomspace(np.abs(poles).min() / 1e3, np.abs(poles).max() * 1e4, 500)
    grid = np.unique(np.concatenate([[0], wide, np.abs(beside).ravel()]))
    return highest(gains, grid, 4 + len(A) // 2)


def cost(system: System, h2: float, hinf: float) -> float:
    if not np.isfinite(system.A).all() or margin(system) <= 0:
        return np.inf
    return (h2 and h2 * h2_norm(system)) + (hinf and hinf * hinf_norm(system))


def _in_even_units(whole: System) -> System:
    """SLICOT's tests of rank depend on the units of the states."""
    A, B, C, D = whole
    sizes = np.block(
        [[np.abs(A), np.abs(B).max(axis=1, keepdims=True)], [np.abs(C).max(axis=0), 0]]
    )
    scale = scipy.linalg.matrix_balance(sizes, permute=False, separate=True)[1][0]
    scale = scale[:-1] / scale[-1]
    return System(A * scale / scale[:, None], B / scale[:, None], C * scale, D)


def _with_every_state_weighted(whole: System) -> System:
    """SLICOT refuses a Riccati solution that is singular."""
    (A, B, C, D), little = _in_even_units(whole), _LITTLE * np.eye(len(whole.A))
    return System(A, np.hstack([little, B]), np.vstack([little, C]), np.pad(D, (len(A), 0)))


def _controllers(whole: System, r: int, p: int, levels: list[float]) -> Iterator[System]:
    sizes = (len(whole.A), whole.B.shape[1], len(whole.C), p, r)
    with contextlib.suppress(slycot.exceptions.SlycotError):
        yield System(*slycot.sb10hd(*sizes, *whole)[:4])
    for level in levels:
        with contextlib.suppress(slycot.exceptions.SlycotError):
            yield System(*slycot.sb10ad(*sizes, level, *whole, job=4)[1:5])


def attained(plant: spajax.Plant, h2: float, hinf: float, near: float) -> float:
    """The least cost among controllers for slightly regularized plants; infinite if none.

    SLICOT is asked for H∞ levels on both sides of `near`. For state feedback it sees every state.
    """
    plant = changed(plant, Cy=np.eye(len(plant.A)) if plant.Cy is None else plant.Cy, Dyu=None)
    levels = [share * near for share in (0.5, 0.9, 0.99, 0.999, 1.001, 1.01, 1.2) if hinf]
    r, p = arrays(plant, "Dyu")[0].shape
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        wholes = [regularized(plant, amount) for amount in (0, 1e-5, 1e-4, 1e-3, 1e-2)]
        wholes += [_with_every_state_weighted(whole) for whole in wholes]
        controllers = [own for whole in wholes for own in _controllers(whole, r, p, levels)]
        loops = [closed(plant, controller) for controller in controllers]
        costs = [cost(loop, h2, hinf) for loop in loops if _is_clearly_stable(loop)]
    return min((own for own in costs if not np.isnan(own)), default=np.inf)
