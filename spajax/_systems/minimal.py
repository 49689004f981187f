"""A minimal realization of a transfer matrix, by partial fractions. On the host.

Around each distinct pole p, G(s) = Σ Mₖ/(s − p)ᵏ⁺¹ plus a part that is regular there. The Mₖ are
integrals of G on a circle around p. The rank of their Hankel matrix is the number of states that p
needs, and its factors are a realization of that sum, by the method of Ho and Kalman.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph

from .polynomials import COEFFICIENT_ERROR, MISMATCH, TransferMatrix, channel_sizes
from .realization import Matrices

# Poles of different entries are one if they agree to this share of their frequency.
_SAME_POLE = 1e-6
# A Hankel singular value below this share of G on the circle is what a conversion from state space
# to polynomials leaves of a zero.
_NEGLIGIBLE = 1e-9
# The nearest other pole is two radii away, so with this many points its trace is below rounding.
_POINTS = 64


class _Circle(NamedTuple):
    centre: complex
    radius: float
    # The most times that one entry has the pole.
    multiplicity: int


def minimal_realization(G: TransferMatrix) -> Matrices | None:
    """None if the result misses G, as where rounding blurs distinct poles into one."""
    G = _with_exact_poles_at_zero(G)
    parts = [_principal_part(G, circle) for circle in _circles(G) if circle.centre.imag >= 0]
    A, B, C = zip(*parts, strict=True)
    A, D = np.asarray(scipy.linalg.block_diag(*A)), G.at_infinity()
    system = Matrices(A, np.vstack(B), np.hstack(C), D)
    return system if _matches(system, G) else None


def _with_exact_poles_at_zero(G: TransferMatrix) -> TransferMatrix:
    """A conversion from state space leaves rounding in place of a denominator's last zeros."""
    fastest = np.abs(G.poles()).max()

    def cleaned(denominator: np.ndarray) -> np.ndarray:
        for kept in range(1, len(denominator)):
            powers = np.arange(1, len(denominator) - kept + 1)
            noise = COEFFICIENT_ERROR * abs(denominator[kept - 1]) * fastest**powers
            if (np.abs(denominator[kept:]) <= noise).all():
                return np.pad(denominator[:kept], (0, len(powers)))
        return denominator

    entries = [[(top, cleaned(bottom)) for top, bottom in row] for row in G.entries]
    return G._replace(entries=entries)


def _circles(G: TransferMatrix) -> list[_Circle]:
    """One around each distinct pole. Zero frequency stays outside, unless it is that pole."""
    denominators = G.denominators()
    roots = [np.roots(denominator) for denominator in denominators]
    owners = np.repeat(np.arange(len(roots)), [len(own) for own in roots])
    points = np.concatenate([*roots, [G.zero_frequency]]).astype(complex)
    steps = points[None, :] - points[:, None]
    same = np.abs(steps) <= _SAME_POLE * np.abs(points - G.zero_frequency)
    # Rounding splits a multiple root into several, between which the polynomial is still zero.
    between = points[:, None] + np.multiply.outer([0.3183, 0.7071], steps)
    for denominator in denominators:
        noise = COEFFICIENT_ERROR * np.polyval(np.abs(denominator), np.abs(between))
        same |= (np.abs(np.polyval(denominator, between)) <= noise).all(axis=0)
    labels = scipy.sparse.csgraph.connected_components(same, directed=False)[1]

    circles = []
    for label in np.unique(labels[:-1]):
        inside = labels[:-1] == label
        members = points[:-1][inside]
        is_real = np.imag(members).min() <= 0 <= np.imag(members).max()
        centre = complex(np.real(members).mean() if is_real else members.mean())
        others = np.abs(points[labels != label] - centre)
        radius = others.min() / 2 if others.size else 1.0
        circles.append(_Circle(centre, radius, int(np.bincount(owners[inside]).max())))
    return circles


def _principal_part(G: TransferMatrix, circle: _Circle) -> tuple[np.ndarray, ...]:
    """Real A, B and C for the pole in this circle, and for its conjugate."""
    centre, radius, count = circle
    turns = np.exp(2j * np.pi * np.arange(_POINTS + 2 * count) / (_POINTS + 2 * count))
    values, errors = G.at(centre + radius * turns)
    rows, columns = channel_sizes(np.abs(values).max(axis=0))
    markov = np.tensordot(turns ** np.arange(1, 2 * count + 1)[:, None], values, 1) / len(turns)
    markov = (markov if centre.imag else markov.real) / (rows * columns)
    hankel, shifted = (
        np.block([[markov[i + j + shift] for j in range(count)] for i in range(count)])
        for shift in (0, 1)
    )
    U, sizes, Vh = np.linalg.svd(hankel, full_matrices=False)
    kept = sizes > max(_NEGLIGIBLE, (errors / (rows * columns)).max())
    U, root, Vh = U[:, kept], np.sqrt(sizes[kept]), Vh[kept]
    A = centre * np.eye(len(root)) + radius * (U / root).conj().T @ shifted @ (Vh.conj().T / root)
    B, C = radius * root[:, None] * Vh[:, : columns.size] * columns, rows * U[: rows.size] * root
    if not centre.imag:
        return A.real, B, C
    A = np.block([[A.real, -A.imag], [A.imag, A.real]])
    return A, np.vstack([B.real, B.imag]), 2 * np.hstack([np.real(C), -np.imag(C)])


def _matches(system: Matrices, G: TransferMatrix) -> bool:
    """At each pole's frequency, beside the terms that make up the response there."""
    A, B, C, D = system
    points = G.probes()
    for point, value, error in zip(points, *G.at(points), strict=True):
        states = np.linalg.solve(point * np.eye(len(A)) - A, B)
        rows, columns = channel_sizes(np.abs(C) @ np.abs(states) + np.abs(D))
        if (np.abs(C @ states + D - value) > error + MISMATCH * rows * columns).any():
            return False
    return True
