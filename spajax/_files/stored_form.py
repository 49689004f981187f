"""The realization of a controller that is exported, chosen by the loop that it closes."""

from typing import NamedTuple, cast

import jax
import numpy as np

from .._design.arguments import known_weights
from .._design.result import Design
from .._problem.norms import Norm, norm_of
from .._systems.connect import closed_by
from .._systems.norms import h2_of, hinf_of
from .._systems.realization import Matrices, balanced, equilibrated, matrices_of
from .._systems.rounding import rounding_effect, rounding_of_zero
from .._systems.spectra import Spectrum, singular_values
from .._systems.statespace import StateSpace
from .._systems.windup import observer_gain
from .._warnings import warn

# Shares of the loop's norms. The first is as near as two computations of one loop are sure to be.
_NO_CHANGE, _HARMLESS_CHANGE = 1e-5, 1e-3
# The loops are compared at so many frequencies for each pole, where they can change fastest.
_POINTS_PER_POLE, _MOST_POINTS = 16, 512


class Stored(NamedTuple):
    """[A − I, B; C, D] in the header's precision. The state's change keeps a slow pole's digits."""

    matrix: np.ndarray
    order: int

    def controller(self) -> Matrices:
        matrix, n = self.matrix.astype(float), self.order
        return Matrices(matrix[:n, :n] + np.eye(n), matrix[:n, n:], matrix[n:, :n], matrix[n:, n:])

    def anti_windup_gain(self) -> np.ndarray:
        """With at least one row, since C has no empty arrays. Not finite if there is none."""
        if not self.order:
            return np.zeros((1, len(self.matrix)), self.matrix.dtype)
        with jax.enable_x64(True), np.errstate(over="ignore"):
            gain = np.array(observer_gain(self.controller().system(1.0)), self.matrix.dtype)
        return np.where(np.abs(gain) < np.finfo(gain.dtype).tiny, 0, gain)


def stored_form(design: Design, precision: str) -> Stored:
    """The balanced realization if its loop is the design's, and otherwise the design's own.

    Balancing suits a short word, and drops idle states. But it loses what is small beside the
    controller's peak gain, which a plant with zeros on the circle may need. Warns if the loop
    differs either way.
    """
    controller = design.controller
    with jax.enable_x64(True):
        loops = _Loops(design, matrices_of(controller))
        forms = [equilibrated(matrices_of(controller))]
        if loops.change(short := balanced(controller).matrices) <= _NO_CHANGE:
            forms.insert(0, short)
        stored = [_rounded(form, precision) for form in forms]
        stored = [own for own in stored if np.isfinite(own.matrix).all()]
        if not stored:
            raise ValueError(
                'the controller overflows a float. Use precision="double", or other units.'
            )
        best = min(stored, key=lambda own: max(loops.change(own.controller()), _HARMLESS_CHANGE))
        _warn_of_change(loops, best.controller(), precision)
    return best


def _rounded(controller: Matrices, precision: str) -> Stored:
    (A, B, C, D), dtype = controller, np.float32 if precision == "float" else np.float64
    with np.errstate(over="ignore"):
        matrix = np.block([[A - np.eye(len(A)), B], [C, D]]).astype(dtype)
    matrix[np.abs(matrix) < np.finfo(dtype).tiny] = 0
    return Stored(matrix, len(A))


class _Loops:
    """Those that the design's controller, and others in its place, close. In float64."""

    def __init__(self, design: Design, own: Matrices) -> None:
        loop = jax.tree.map(lambda a: np.asarray(a, np.result_type(a.dtype, float)), design._youla)
        self._plant, self._terms = loop.generalized_plant(), design._problem().terms
        self.own = self.closed(own)
        self._h2, self._spectrum = float(h2_of(self.own)), Spectrum(matrices_of(self.own))

    def closed(self, controller: Matrices) -> StateSpace:
        return closed_by(self._plant, controller.system(1.0))

    def uncertainty(self) -> float:
        """The `change` that float64's own rounding explains, in both loops and at any frequency."""
        return 10 * float(rounding_effect(self.own, np.float64(self._h2)))

    def cost(self, loop: StateSpace) -> float:
        if self._terms.are_separate:
            costs = cast(tuple[Norm, ...], self._terms.costs)
            return sum(float(term._factor() * norm_of(term, loop, self._plant)) for term in costs)
        weights = known_weights(self._terms)
        return float(weights.cost(h2_of(loop), None if weights.hinf is None else hinf_of(loop)))

    def change(self, controller: Matrices) -> float:
        """In the H2 norm, or in the response as a share of its peak. Infinite if it is unstable."""
        loop = self.closed(controller)
        if not np.isfinite(h2 := float(h2_of(loop))):
            return np.inf
        spectra = (self._spectrum, Spectrum(matrices_of(loop)))
        count = min(_POINTS_PER_POLE * self.own.order, _MOST_POINTS)
        angles = np.concatenate([spectrum.grid(count) for spectrum in spectra])
        own, other = (spectrum.at(angles) for spectrum in spectra)
        # A loop that should vanish is all rounding, of which no share means anything.
        least = float(rounding_of_zero(self._plant)) / _NO_CHANGE + np.finfo(float).tiny
        moved = singular_values(other - own).max() / (singular_values(own).max() + least)
        return max(moved, abs(h2 - self._h2) / (self._h2 + least))


def _warn_of_change(loops: _Loops, stored: Matrices, precision: str) -> None:
    if (change := loops.change(stored)) <= _HARMLESS_CHANGE:
        return
    if change <= loops.uncertainty():
        warn(
            "the loop depends on the controller's last digits, even in double, since its poles "
            "crowd the unit circle. Design it again with a larger tol, or a weight on the input."
        )
        return
    effect = "makes the loop unstable"
    if change < np.inf:
        costs = f"from {loops.cost(loops.own):.6g} to {loops.cost(loops.closed(stored)):.6g}"
        effect = f"changes the cost {costs}, and the loop's response by {100 * change:.2g}%"
    remedy = 'Use precision="double"' if precision == "float" else "Use fewer poles"
    warn(f"rounding to {precision} {effect}. {remedy}.")
