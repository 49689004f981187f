"""Peaks over frequency of a known, stable system."""

from collections.abc import Callable

import numpy as np
import scipy.optimize

from .._systems.spectra import Spectrum, singular_values
from .structured import balanced_gains, best_exponents, scaled

# The grid misses a peak by well under this share, so lower summits need no closer look.
_NEAR_TOP = 0.01
# More summits than this tie only in a response that is flat, where one is as good as another.
_MAX_SUMMITS = 3
# Past so many searches for a scaling, the bounds that the other frequencies have must do.
_MAX_SCALINGS = 20
# A summit is placed to this share of a step of the grid, which leaves an error of under 1e-9.
_OPTIONS = {"xatol": 1e-3}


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
            options=_OPTIONS,
        )
        best = max(best, -found.fun)  # pyright: ignore[reportAttributeAccessIssue]
    return float(best)
