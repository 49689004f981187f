"""Peaks over frequency of a known, stable system, from a grid that is refined at its summits."""

from collections.abc import Callable

import numpy as np
import scipy.optimize

from .._mu.pointwise import scalings_at
from .._mu.scalings import unscaled
from .._mu.structure import Structure
from .._systems.arguments import on_device
from .._systems.spectra import Spectrum, singular_values

# The grid misses a peak by well under this share, so lower summits need no closer look.
_NEAR_TOP = 0.01
# More summits than this tie only in a response that is flat, where one is as good as another.
_MAX_SUMMITS = 3
# A summit is placed to this share of a step of the grid, which leaves an error of under 1e-9.
_PLACING = {"xatol": 1e-3}
# Coarse passes over the grid find a high value early.
_STRIDES = (256, 16, 1)
# To tell values of μ apart that are closer than this share would take a search at every angle.
_SAME = 1e-3


def peak_gain(spectrum: Spectrum, angles: np.ndarray) -> float:
    def gains(angles: np.ndarray | float) -> np.ndarray:
        return spectrum.mapped(singular_values, angles)[:, 0]

    return _climbed(lambda angle: gains(angle)[0], angles, gains(angles))


def sampled_mu(spectrum: Spectrum, angles: np.ndarray, structure: Structure) -> float:
    """Of the upper bound on μ, for a system that is too large to prove it between the angles."""
    highest, centre = 0.0, unscaled(structure)

    def bound(M: np.ndarray, enough: float) -> float:
        nonlocal centre
        centre = scalings_at(on_device(M), structure, centre, np.float64(enough))
        return float(centre.value) ** 0.5

    def records(responses: np.ndarray) -> np.ndarray:
        """Zero for each that is hardly higher than all before it, which seldom takes a search."""
        nonlocal highest
        found = np.zeros(len(responses))
        for k, M in enumerate(responses):
            if (own := bound(M, enough := highest * (1 + _SAME))) > enough:
                found[k] = highest = own
        return found

    gains = np.zeros(len(angles))
    for stride in _STRIDES:
        gains[::stride] = np.maximum(gains[::stride], spectrum.mapped(records, angles[::stride]))
    top = np.where(gains == highest, gains, 0)
    climbed = _climbed(lambda angle: bound(spectrum.at(angle)[0], 0), angles, top)
    return max(climbed, highest * (1 + _SAME))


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
