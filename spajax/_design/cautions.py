"""Two faults of an optimal controller that neither its cost nor its margins show. On the host.

Both come from inverting the plant where the cost sees no harm in it. A pole of the controller on a
lightly damped zero makes the input ring. A zero on a slow pole leaves that mode to any disturbance
at the plant's input.
"""

import numpy as np

from .._systems.feedback import Sensitivities, sensed_path, sensitivities, takes_error
from .._systems.plant import Plant
from .._systems.realization import Matrices
from .._systems.spectra import Spectrum, exponents, singular_values

# Closed-loop states. The checks take about a tenth of a second at this size, and grow as its cube.
MAX_ORDER = 300
# With less damping, a mode changes sign 20 times before it falls to 5%. So does z = −0.86.
_LIGHT_DAMPING = 0.05
# A mode within this share of its frequency from one of the plant's is that one, barely moved.
_SAME_MODE = 0.1
# Of the input's own size. A smaller oscillation is a ripple on the response.
_RINGING_SHARE = 0.25
# A mode is slow if it decays this many times more slowly than the loop's bandwidth.
_SLOW = 10
# Inside the bandwidth GS is about 1/K. Phase lead lifts K by up to 10 on its way to the crossover,
# so a factor well past that means zeros on the plant's poles.
_LOAD_RISE = 30
_POINTS_PER_DECADE = 10


def cautions_of(plant: Plant, controller: Matrices) -> list[str]:
    """For a stable loop."""
    loop = sensitivities(sensed_path(plant), controller)
    inputs = Spectrum(_input_response(plant, loop.effort), dt=plant.dt)
    closed = exponents(inputs.poles, plant.dt)
    closed = closed[(np.real(closed) < 0) & (np.imag(closed) >= 0)]
    if not len(closed):
        return []
    own = exponents(np.linalg.eigvals(np.asarray(plant.A, float)), plant.dt)
    own = np.real(own) + 1j * np.abs(np.imag(own))
    # How far each closed-loop mode lies from the plant's nearest.
    moved = np.abs(closed[:, None] - own[None, :]).min(axis=1, initial=np.inf)
    found = [_ringing(inputs, closed[moved > _SAME_MODE * np.abs(closed)])]
    if takes_error(plant):
        found.append(_cancellation(loop, inputs, closed, moved))
    return [text for text in found if text]


def _input_response(plant: Plant, effort: Matrices) -> Matrices:
    """From w to u, given the response to a disturbance of the measurements."""
    Bw = np.asarray(plant.Bw, float)
    Dyw = np.zeros_like(Bw) if plant.Dyw is None else np.asarray(plant.Dyw, float)
    B = effort.B @ Dyw + np.pad(Bw, ((0, len(effort.A) - len(Bw)), (0, 0)))
    return effort._replace(B=B, D=effort.D @ Dyw)


def _ringing(inputs: Spectrum, modes: np.ndarray) -> str | None:
    """`modes` are those that the controller brought into the loop."""
    modes = modes[-np.real(modes) < _LIGHT_DAMPING * np.abs(modes)]
    if not len(modes):
        return None

    def gains(frequencies: np.ndarray) -> np.ndarray:
        """For each input apart, since they may be in different units."""
        return inputs.mapped(lambda own: np.linalg.norm(own, axis=2), inputs.angles(frequencies))

    frequencies, dampings = np.imag(modes), -np.real(modes) / np.abs(modes)
    # After a step, a mode's amplitude is 2ζ times its resonant peak.
    amplitudes = 2 * dampings[:, None] * gains(frequencies)
    sizes = np.maximum(gains(np.zeros(1)), gains(frequencies / 2))
    modes = modes[(amplitudes > _RINGING_SHARE * sizes).any(axis=1)]
    if not len(modes):
        return None
    mode = modes[np.argmin(-np.real(modes) / np.abs(modes))]
    how = f"at {mode.imag:.3g} radians per unit of time"
    if np.isclose(mode.imag * inputs.dt, np.pi, rtol=_SAME_MODE):
        how = "from sample to sample"
    return (
        f"the input rings {how}, with a time constant of {-1 / mode.real:.3g}. "
        "Weigh the input more: W2 in Plant.mixed_sensitivity, or u in z"
    )


def _cancellation(
    loop: Sensitivities, like: Spectrum, modes: np.ndarray, moved: np.ndarray
) -> str | None:
    # At the end with more channels, S is 1 in the directions that the loop does not act on.
    S = min(loop.at_input, loop.at_output, key=lambda own: len(own.D))
    low = np.abs(modes).min() / _SLOW
    high = np.pi / like.dt if like.dt else _SLOW * np.abs(modes).max()
    count = 2 + int(_POINTS_PER_DECADE * abs(np.log10(high / low)))
    frequencies = np.geomspace(min(low, high), high, count)

    def gains(system: Matrices, frequencies: np.ndarray) -> np.ndarray:
        return Spectrum(system, like).mapped(singular_values, like.angles(frequencies))[:, 0]

    errors = gains(S, frequencies)
    past_least = np.arange(count) >= np.argmin(errors)
    bandwidth = frequencies[np.argmax(past_least & (errors > 0.5**0.5))]
    is_slow = np.maximum(-np.real(modes), moved) < bandwidth / _SLOW
    modes = modes[is_slow & (np.imag(modes) < bandwidth)]
    if not len(modes):
        return None
    usual, steady, *loads = gains(loop.load, np.array([bandwidth, 0, *np.abs(modes)]))
    if (peak := max(steady, *loads)) <= _LOAD_RISE * usual:
        return None
    return (
        "the controller cancels a slow mode of the plant, so a unit disturbance at the plant's "
        f"input leaves an error of up to {peak:.3g}. Put that disturbance in w: Wd in "
        "Plant.mixed_sensitivity"
    )
