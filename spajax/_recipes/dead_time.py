"""A single loop with dead time: G = z⁻ᵈ·G₀.

The controller predicts the state of G₀ over the delay. That leaves the delay's own poles at zero,
and the responses to the reference with the order of a loop around G₀. So the search for poles
needs no state for each sample of delay.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._linalg.tolerances import accumulated_rounding, half_precision
from .._parameterization.output_feedback import OutputFeedback
from .._poles.sections import sections_of
from .._systems.arguments import on_device
from .._systems.plant import Plant, plant_of
from .._systems.realization import Matrices, equilibrated
from .._tracing.programs import compiled

# An all-pass of this order keeps the phase of a delay for two full turns.
_ALL_PASS_ORDER = 8


class Delayed(NamedTuple):
    core: Matrices
    samples: int

    def whole(self) -> Matrices:
        """The core's states, and then the past inputs from the oldest on."""
        (A, B, C, D), d = self
        if not d:
            return self.core
        n, oldest = len(A), np.eye(1, d)
        A = np.block([[A, B @ oldest], [np.zeros((d, n)), np.eye(d, k=1)]])
        return Matrices(A, np.eye(n + d, 1, 1 - n - d), np.hstack([C, D @ oldest]), 0 * D)

    def prediction(self) -> np.ndarray:
        """Maps the states of `whole` to the core's state after the delay."""
        A, B, _, _ = self.core
        effects, power = [], np.eye(len(A))
        for _ in range(self.samples):
            effects.insert(0, power @ B)
            power = A @ power
        return np.hstack([power, *effects])

    def predicting(self, loop: OutputFeedback) -> "PredictingLoop":
        """From the same loop around the core with no delay."""
        A, n = self.core.A, len(self.core.A)
        summed = np.sum([np.linalg.matrix_power(A, k) for k in range(self.samples)], axis=0)
        carried, summed = on_device(self.prediction()[:, :n]), on_device(summed)
        return PredictingLoop(**vars(loop), carried=carried, summed=summed)


def split_delay(G: Matrices) -> Delayed:
    """Takes out the poles at zero that only delay the response, in any realization."""
    G = equilibrated(G)
    response = _impulse_response(G, 2 * len(G.A) + 2)
    # The core keeps one sample, so that it has a state.
    silent = _silent_samples(G) - 1
    if silent <= 0:
        return Delayed(G, 0)
    # After so many samples, the delay's states follow from the others.
    directions, sizes, _ = np.linalg.svd(np.linalg.matrix_power(G.A, silent))
    kept = max(int(np.sum(sizes > half_precision())), len(G.A) - silent)
    samples, basis = len(G.A) - kept, directions[:, :kept]
    core = G._replace(B=np.linalg.matrix_power(G.A, samples) @ G.B).project(basis.T, basis)
    later = response[samples:]
    error = np.abs(_impulse_response(core, len(later)) - later).max()
    fits = samples and error <= half_precision() * np.abs(later).max()
    return Delayed(core, samples) if fits else Delayed(G, 0)


def one_sample_earlier(G: Matrices) -> Matrices:
    """z·G, for a G whose last state is the previous input.

    That makes a fraction of a sample a whole one. As a state, it would have a pole at zero that a
    zero all but cancels when the fraction is small, and that no moderate observer could move.
    """
    A, B, C, _ = G
    return Matrices(A[:-1, :-1], A[:-1] @ B, C[:, :-1], C @ B)


def _impulse_response(system: Matrices, steps: int) -> np.ndarray:
    response, state = [system.D], system.B
    for _ in range(steps - 1):
        response.append(system.C @ state)
        state = system.A @ state
    return np.ravel(response)


def _silent_samples(system: Matrices) -> int:
    """How many samples of the impulse response come before the first that is more than rounding."""
    if system.D.any():
        return 0
    state = system.B
    for samples in range(1, len(system.A) + 1):
        size = np.linalg.norm(system.C) * np.linalg.norm(state)
        if abs(system.C @ state).item() > accumulated_rounding() * size:
            return samples
        state = system.A @ state
    return 0


def all_pass_delay(samples: int) -> Matrices:
    """Thiran's approximation of z⁻ᵈ, which is exact up to its order."""
    order = min(samples, _ALL_PASS_ORDER)
    lags = samples - order + np.arange(order + 1)
    coefficients = [1.0] + [
        (-1) ** k * math.comb(order, k) * np.prod(lags / (lags + k)) for k in range(1, order + 1)
    ]
    bank = compiled(_bank)(on_device(np.roots(coefficients) + 0j))
    A, B = (np.asarray(matrix, float) for matrix in bank)
    # The row that completes [A B] to an orthogonal matrix, with a DC gain of 1.
    row = np.linalg.svd(np.hstack([A, B]))[2][-1:]
    C, D = row[:, :-1], row[:, -1:]
    sign = np.sign(C @ np.linalg.solve(np.eye(order) - A, B) + D)
    return Matrices(A, B, sign * C, sign * D)


def _bank(poles: Array) -> tuple[Array, Array]:
    bank = sections_of(poles).system()
    return bank.A, bank.B


class PredictingLoop(OutputFeedback):
    """The loop around the core alone, whose gain acts on a prediction of its state.

    Its output is that of the delayed loop, early by the delay. That is exact for the reference,
    and for a disturbance once it is constant.
    """

    # What the observer's error, and a constant disturbance, add to the prediction's error.
    carried: Float[Array, "n n"]
    summed: Float[Array, "n n"]

    def nominal(self, plant: Plant | None = None) -> Plant:
        plant = self.plant if plant is None else plant
        assert self.gain is not None
        n, loop = len(plant.A), super().nominal(plant)
        late, missed = -self.gain @ self.carried, -self.gain @ self.summed @ plant.Bw
        A, C = loop.A.at[:n, n:].set(plant.B @ late), loop.C.at[:, n:].set(plant.D @ late)
        Bw, Dzw = loop.Bw + loop.B @ missed, loop.Dzw + loop.D @ missed
        return plant_of(A, loop.B, Bw, C, loop.D, Dzw)
