"""State-space forms of transfer functions, which hold at any frequency scale. On the host."""

import warnings
from typing import Any

import numpy as np

from .minimal import minimal_realization
from .polynomials import MISMATCH, TransferMatrix, channel_sizes
from .realization import Matrices, equilibrated

_ROUNDING = float(np.finfo(float).eps)
# Roots that a root finder returned are conjugate to about this share of their size.
_CONJUGATE = 1e-9


def from_factors(zeros: Any, poles: Any, gain: Any, name: str) -> Matrices:
    """A cascade of sections of one or two poles. Polynomials would not hold clustered roots."""
    zeros, poles = (np.ravel(np.asarray(roots, dtype=complex)) for roots in (zeros, poles))
    if not np.isfinite(np.concatenate([zeros, poles, np.ravel(gain)])).all():
        raise ValueError(f"{name} holds NaN or infinity. Its zeros, poles and gain must be finite.")
    if len(zeros) > len(poles):
        raise ValueError(f"{name} has more zeros than poles, so no state-space form. Add poles.")
    if np.size(gain) != 1 or np.imag(gain) != 0:
        raise ValueError(f"{name} has the gain {gain}. Pass one real number.")
    pairs, reals = _conjugate_pairs(poles, name)
    groups = pairs + [reals[k : k + 2] for k in range(0, len(reals), 2)]

    # Each zero joins the nearest poles that have room for it, the complex ones first.
    shares: list[list[complex]] = [[] for _ in groups]
    pairs, reals = _conjugate_pairs(zeros, name)
    for roots in pairs + [[zero] for zero in reals]:
        free = [k for k, group in enumerate(groups) if len(shares[k]) + len(roots) <= len(group)]
        shares[min(free, key=lambda k, zero=roots[0]: abs(groups[k][0] - zero))] += roots

    A, B, C, D = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.real(gain) * np.eye(1)
    for a, b, c, d in map(_section, shares, groups):
        A = np.block([[A, np.zeros((len(A), len(a)))], [b @ C, a]])
        B, C, D = np.vstack([B, b @ D]), np.hstack([d @ C, c]), d @ D
    return equilibrated(Matrices(A, B, C, D))


def _conjugate_pairs(roots: np.ndarray, name: str) -> tuple[list[list[complex]], list[complex]]:
    """The complex roots in pairs, and the real ones."""
    real = np.abs(np.imag(roots)) <= 8 * _ROUNDING * np.abs(roots)
    upper, lower = (list(roots[~real & (sign * np.imag(roots) > 0)]) for sign in (1, -1))
    mirrors = [root.conjugate() for root in lower]
    for root in upper:
        nearest = min(mirrors, key=lambda other, root=root: abs(other - root), default=np.inf)
        if abs(nearest - root) <= _CONJUGATE * abs(root):
            mirrors.remove(nearest)
    if mirrors or len(upper) != len(lower):
        raise ValueError(f"{name} has a complex zero or pole without its conjugate. Add that.")
    return [[root, root.conjugate()] for root in upper], sorted(np.real(roots[real]))


def _section(zeros: list[complex], poles: list[complex]) -> Matrices:
    """The poles stand in A as they are, and C is made of differences of roots."""
    first, last, swing = poles[0].real, poles[-1].real, poles[0].imag
    offsets, direct = first - np.array(zeros, dtype=complex), float(len(zeros) == len(poles))
    value, D = np.prod(offsets).real, np.array([[direct]])
    if len(poles) == 1:
        return Matrices(np.array([[first]]), np.ones((1, 1)), np.array([[value]]), D)
    slope = offsets.sum().real - (first - last) if direct else len(zeros)
    A, C = np.array([[last, -(swing**2)], [1, first]]), [[slope, value - direct * swing**2]]
    return Matrices(A, np.eye(2, 1), np.array(C), D)


def from_polynomials(control: Any, system: Any, name: str) -> Matrices:
    """python-control's realization, unless that gives a pole which entries share too many states.

    The surplus would be hidden from the inputs or the outputs, and no controller could move it.
    """
    entries = [
        [(np.asarray(num, float), np.asarray(den, float)) for num, den in zip(*row, strict=True)]
        for row in zip(system.num, system.den, strict=True)
    ]
    if not all(np.isfinite(part).all() for row in entries for entry in row for part in entry):
        raise ValueError(f"{name} holds NaN or infinity. Its coefficients must be finite.")
    G = TransferMatrix(entries, float(bool(system.dt)))
    given = _checked_realization(control, G, name)
    is_matrix = len(entries) * len(entries[0]) > 1
    minimal = minimal_realization(G) if is_matrix and G.poles().size else None
    if minimal is not None and (given is None or len(minimal.A) < len(given.A)):
        return minimal
    if given is None:
        raise ValueError(
            f"{name} has coefficients so far apart in size that its state-space form does not "
            "match it. Pass a state-space system, or scipy.signal's ZerosPolesGain."
        )
    return given


def _checked_realization(control: Any, G: TransferMatrix, name: str) -> Matrices | None:
    """python-control drops small coefficients, so a second try is in units that make them large."""
    points = G.probes()
    values, errors = G.at(points)
    sizes = np.abs(values).max(axis=0)
    rows, columns = channel_sizes(sizes)
    allowed = errors + MISMATCH * (sizes + MISMATCH * rows * columns)
    pace = 1.0 if G.zero_frequency else float(np.exp(np.log(G.frequencies()).mean()))

    for scales in ((1.0, rows**0, columns**0), (pace, rows, columns)):
        realization = _realized(control, G.entries, *scales, name)
        A, B, C, D = equilibrated(realization)
        own = [C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D for point in points]
        if (np.abs(np.stack(own) - values) <= allowed).all():
            return realization
    return None


def _realized(
    control: Any, entries: list[Any], pace: float, rows: np.ndarray, columns: np.ndarray, name: str
) -> Matrices:
    """Through the system with s/`pace` for s, and its outputs and inputs divided as given."""

    def scaled(part: np.ndarray, order: int) -> np.ndarray:
        return part * pace ** (np.arange(len(part))[::-1] - order + 1.0)

    gains = rows * columns
    num = [
        [scaled(num, len(den)) / gains[i, j] for j, (num, den) in enumerate(row)]
        for i, row in enumerate(entries)
    ]
    den = [[scaled(den, len(den)) for _, den in row] for row in entries]
    try:
        with warnings.catch_warnings():
            # SciPy warns of what the caller checks.
            warnings.simplefilter("ignore")
            own = control.ss(control.tf(num, den))
    except control.ControlMIMONotImplemented:
        raise ValueError(
            f"{name} is a MIMO transfer function, which python-control converts only with "
            "Slycot. Run pip install slycot, or pass a state-space system."
        ) from None
    except ValueError as error:
        raise ValueError(f"{name} has no state-space form ({error}). Make it proper.") from None
    return Matrices(pace * own.A, pace * own.B * columns, rows * own.C, gains * own.D)
