"""Peaks over frequency of a known, stable system: of its gain, and of its scaled gain.

    μ(M)  ≤  the least over diagonal D of σmax(D·M·D⁻¹)

μ is the gain that counts when each channel has an error of its own. The bound equals it for up to
three channels.
"""

from collections.abc import Callable

import numpy as np
import scipy.optimize

from .._systems.spectra import Spectrum, singular_values

# The grid misses a peak by well under this share, so lower summits need no closer look.
_NEAR_TOP = 0.01
# More summits than this tie only in a response that is flat, where one is as good as another.
_MAX_SUMMITS = 3
# Past so many searches for a scaling, the bounds that the other frequencies have must do.
_MAX_SCALINGS = 20
# A summit is placed to this share of a step of the grid, which leaves an error of under 1e-9.
_PLACING = {"xatol": 1e-3}
# Balancing only starts the search, so it need not converge.
_SWEEPS = 30
# A triangular matrix has no best scaling. Ratios of e⁴⁰ leave only rounding of its other entries.
_LARGEST_EXPONENT = 20.0
# The largest singular value has kinks, so the search follows ever sharper p-norms of all of them.
_POWERS = (1e2, 1e4, 1e6)
# For each. Any scaling gives a valid bound, and later steps move only its fourth digit.
_OPTIONS = {"maxfun": 40, "ftol": 1e-9}


def peak_gain(spectrum: Spectrum, angles: np.ndarray) -> float:
    def gains(angles: np.ndarray | float) -> np.ndarray:
        return spectrum.mapped(singular_values, angles)[:, 0]

    return _climbed(lambda angle: gains(angle)[0], angles, gains(angles))


def structured_peak(spectrum: Spectrum, angles: np.ndarray) -> float:
    """Of the gain under the best diagonal scaling at each frequency."""

    def gains(angles: np.ndarray | float, exponents: np.ndarray) -> np.ndarray:
        return spectrum.mapped(lambda own: singular_values(scaled(own, exponents))[:, 0], angles)

    def best_at(angle: float) -> np.ndarray:
        return best_exponents(spectrum.at(angle)[0])

    # Each scaling bounds every frequency, so only those that may still be the peak are searched.
    bounds, searched = spectrum.mapped(balanced_gains, angles), np.zeros(len(angles), bool)
    while not searched[top := np.argmax(bounds)] and searched.sum() < _MAX_SCALINGS:
        exponents = best_at(angles[top])
        reached = max(gains(angles[top], exponents)[0], bounds[searched].max(initial=0))
        rivals = bounds >= min(reached * (1 - _NEAR_TOP), bounds[top])
        bounds[rivals] = np.minimum(bounds[rivals], gains(angles[rivals], exponents))
        searched[top] = True
    return _climbed(lambda angle: gains(angle, best_at(angle))[0], angles, bounds)


def _climbed(gain: Callable[[float], float], angles: np.ndarray, gains: np.ndarray) -> float:
    """The highest of `gains`, or of what lies between them."""
    around, best = np.pad(gains, 1), gains.max()
    is_summit = (gains >= around[:-2]) & (gains >= around[2:]) & (gains >= best * (1 - _NEAR_TOP))
    summits = np.flatnonzero(is_summit)
    for k in summits[np.argsort(-gains[summits])][:_MAX_SUMMITS]:
        low, high = angles[max(k - 1, 0)], angles[min(k + 1, len(angles) - 1)]
        found = scipy.optimize.minimize_scalar(
            lambda share, low=low, high=high: -gain(low + share * (high - low)),
            bounds=(0, 1),
            options=_PLACING,
        )
        best = max(best, -found.fun)  # pyright: ignore[reportAttributeAccessIssue]
    return float(best)


def scaled(matrices: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    return matrices * np.exp(exponents[..., :, None] - exponents[..., None, :])


def balancing_exponents(matrices: np.ndarray) -> np.ndarray:
    """Osborne's, for each matrix. They minimize the Frobenius norm, and so come close."""
    k = matrices.shape[-1]
    squares = np.abs(matrices) ** 2 * (1 - np.eye(k))
    exponents, tiny = np.zeros((len(matrices), k)), np.finfo(float).tiny
    for _ in range(_SWEEPS):
        now = scaled(squares, 2 * exponents)
        step = (np.log(now.sum(axis=1) + tiny) - np.log(now.sum(axis=2) + tiny)) / 8
        exponents = np.clip(exponents + step, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
    return exponents


def balanced_gains(matrices: np.ndarray) -> np.ndarray:
    return singular_values(scaled(matrices, balancing_exponents(matrices)))[:, 0]


def best_exponents(matrix: np.ndarray) -> np.ndarray:
    def log_norm(exponents: np.ndarray, power: float) -> tuple[float, np.ndarray]:
        U, values, Vh = np.linalg.svd(scaled(matrix, exponents))
        shares = (values / values[0]) ** power
        slope = (np.abs(U) ** 2 - np.abs(Vh.T) ** 2) @ shares / shares.sum()
        return np.log(values[0]) + np.log(shares.sum()) / power, slope

    exponents = balancing_exponents(matrix[None])[0]
    bounds = [(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)] * len(matrix)
    for power in _POWERS if matrix.any() else ():
        exponents = scipy.optimize.minimize(
            log_norm, exponents, (power,), "L-BFGS-B", jac=True, bounds=bounds, options=_OPTIONS
        ).x
    return exponents
