"""Peaks over frequency of a known, stable system, from a grid that is refined at its summits."""

from collections.abc import Callable

import numpy as np
import scipy.optimize

from .._mu.pointwise import upper_at
from .._mu.structure import Structure
from .._systems.spectra import Spectrum, singular_values

# The grid misses a peak by well under this share, so lower summits need no closer look.
_NEAR_TOP = 0.01
# More summits than this tie only in a response that is flat, where one is as good as another.
_MAX_SUMMITS = 3
# A summit is placed to this share of a step of the grid, which leaves an error of under 1e-9.
_PLACING = {"xatol": 1e-3}
_FIRST_STRIDE = 32


def peak_gain(spectrum: Spectrum, angles: np.ndarray) -> float:
    def gains(angles: np.ndarray | float) -> np.ndarray:
        return spectrum.mapped(singular_values, angles)[:, 0]

    return _climbed(lambda angle: gains(angle)[0], angles, gains(angles))


def sampled_mu(spectrum: Spectrum, angles: np.ndarray, structure: Structure) -> float:
    """Of the upper bound on μ, for a system that is too large to prove it between the angles."""
    highest = 0.0

    def bounds(responses: np.ndarray) -> np.ndarray:
        nonlocal highest
        found = np.zeros(len(responses))
        for k, M in enumerate(responses):
            found[k] = upper_at(M, structure, np.float64(highest * (1 - 2 * _NEAR_TOP)))
            highest = max(highest, found[k])
        return found

    # Once a high value is known, the search at most other frequencies ends early.
    spectrum.mapped(bounds, angles[::_FIRST_STRIDE])
    gains = spectrum.mapped(bounds, angles)
    return _climbed(lambda angle: spectrum.mapped(bounds, angle)[0], angles, gains)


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
