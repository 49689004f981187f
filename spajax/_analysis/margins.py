"""How far a loop is from instability."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

from .._design.figures import Robustness
from .._design.result import Design, as_design
from .._mu.analysis import upper_of
from .._mu.structure import Structure
from .._mu.upper import proof_work
from .._status import require_one_known, with_float64_advice
from .._systems.arguments import on_device
from .._systems.bilinear import own_image
from .._systems.blocks import Block
from .._systems.convert import is_system
from .._systems.feedback import Loop, sensed_path, sensitivities
from .._systems.plant import Plant
from .._systems.realization import Matrices, matrices_of
from .._systems.rounding import rounding_effect
from .._systems.spectra import Spectrum, exponents
from .._tracing.settings import entry_point
from .given_loop import stable_loop
from .peaks import peak_gain, sampled_mu

# Complex multiplications for one end of the loop: a minute or two, and a second or two.
MAX_WORK, QUICK_WORK = 5e10, 1e9
# A few seconds. Past it, the disk margin is taken from the grid.
_PROOF_WORK = 5e9
# Where S is this near 0 or 1, only a gain of 0 or infinity makes the loop marginal.
_NEGLIGIBLE = 1e-7
# A bound on the share by which rounding moves S. Its true effect is some ten times smaller.
_MOST_ROUNDING = 1e-2


class StabilityMargins(NamedTuple):
    """Each is None where it does not apply, or the loop has too many channels to compute it."""

    # At the plant's input, and then at what the controller measures.
    sensitivity_peak: float | None
    disk_margin: float | None
    output_sensitivity_peak: float | None
    output_disk_margin: float | None
    # For a single loop: a factor, degrees, and units of time.
    gain_margin: float | None
    phase_margin: float | None
    delay_margin: float | None

    def __str__(self) -> str:
        ends = (("input", *self[:2]), ("output", *self[2:4]))
        rows = [
            (f"at the {end}", "too large to compute" if peak is None else _in_words(peak, disk))
            for end, peak, disk in ends
        ]
        if self.gain_margin is not None:
            text = "gain {:.3g}, phase {:.3g} degrees, delay {:.3g}".format(*self[4:])
            rows.append(("single loop", text))
        return "\n".join(["Stability margins:", *(f"  {name:<16}{text}" for name, text in rows)])


def _in_words(peak: float, disk: float | None) -> str:
    return f"sensitivity peak {peak:.3g}, disk margin {disk:.3g}"


@entry_point
def stability_margins(design: Any, controller: Any = None) -> StabilityMargins:
    """How much error in gain, phase and delay the loop tolerates. Not for use under jit.

    Args:
        design: One `Design` with a working controller, or a `LocalDesign` of a small network.
            With `controller`, a `Plant` or a plain system G, in either time domain.
        controller: A system or a matrix K. For a `Plant`, u = Ky. For a plain system the feedback
            is negative, u = K(r − Gu). If that loop is unstable, a `ValueError` says so.

    Returns:
        `sensitivity_peak` and `disk_margin` at the plant's input; `output_sensitivity_peak` and
        `output_disk_margin` at the measurements; and with one input or one measurement,
        `gain_margin`, `phase_margin` and `delay_margin`, which are otherwise None.

    Example:
        >>> margins = spajax.stability_margins(spajax.evaluate(spajax.Plant(1, 1), -0.5))
        >>> print(f"{margins.sensitivity_peak:.3f} {margins.gain_margin:.3f}")
        1.333 4.000
        >>> integrator = spajax.StateSpace(0, 1, 1, dt=0)
        >>> print(f"{spajax.stability_margins(integrator, 2).delay_margin:.3f}")
        0.785
    """
    if controller is not None:
        return _margins(stable_loop(design, controller), MAX_WORK)
    if is_system(design):
        raise TypeError(
            f"design is a {type(design).__name__}. Pass what spajax.design returned, or a plant "
            "and its controller."
        )
    return margins_of(design, MAX_WORK)


def margins_of(design: Any, work: float) -> StabilityMargins:
    """An end of the loop that needs more `work` is left out."""
    loop = _loop_of(design, work)
    return StabilityMargins(*[None] * 7) if loop is None else _margins(loop, work)


def _margins(loop: Loop, work: float) -> StabilityMargins:
    figures, single = [], (None, None, None)
    closed, spectrum = sensitivities(loop.G, loop.K), None
    for S in (closed.at_input, closed.at_output):
        if _work(len(S.A), len(S.D)) > work:
            figures += [None, None]
            continue
        spectrum = Spectrum(S, spectrum, loop.dt)
        _require_measurable(S, spectrum)
        angles = spectrum.grid(_frequencies(len(S.A)))
        size = _peak_for_disks(S, spectrum, angles)
        figures += [peak_gain(spectrum, angles), 1 / size if size else math.inf]
        if len(S.D) == 1 and single[0] is None:
            single = _single_loop(spectrum, angles)
    return StabilityMargins._make([*figures, *single])


def _peak_for_disks(S: Matrices, spectrum: Spectrum, angles: np.ndarray) -> float:
    """Of μ(S − I/2), for a balanced disk: it lets the gain rise and fall by the same factor."""
    channels = len(S.D)
    centred, structure = S._replace(D=S.D - np.eye(channels) / 2), Structure((Block(),) * channels)
    if channels == 1:
        return peak_gain(Spectrum(centred, spectrum), angles)
    with jax.enable_x64(True):
        if proof_work(len(S.A), structure) > _PROOF_WORK:
            return sampled_mu(Spectrum(centred, spectrum), angles, structure)
        system = centred.system(1.0)
        return float(upper_of(system if spectrum.dt else own_image(system)[0], structure).gain)


def robustness_of(design: Design) -> Robustness:
    """For a single loop."""
    margins = stability_margins(design)
    return Robustness(*(on_device(np.float64(getattr(margins, k))) for k in Robustness._fields))


def _loop_of(design: Any, work: float) -> Loop | None:
    """None if the controller is too large to assemble."""
    if not hasattr(design, "node_costs"):
        design = as_design(design)
        plant, order = design.plant, design._order
        channels = min(plant.B.shape[1], len(plant.A if plant.Cy is None else plant.Cy))
        if _work(len(plant.A) + order, channels) > work:
            return None
        return Loop(sensed_path(plant), matrices_of(design.controller), plant.dt)
    require_one_known(design)
    if not np.isfinite(design.cost):
        raise ValueError(f"design has no working controller: {design.message}")
    network = design.network
    n, p = network.B.shape
    if _work(2 * n, min(n, p)) > work:
        return None
    plant = Plant(network.A.todense(), network.B.todense(), dt=network.dt)
    return Loop(sensed_path(plant), matrices_of(design.controller.to_statespace()), plant.dt)


def _frequencies(order: int) -> int:
    """A response turns by at most half a circle for each pole, so each step is a few degrees."""
    return 512 * (1 + math.ceil(order / 16))


def _work(order: int, channels: int) -> float:
    return _frequencies(order) * channels * (order**2 + 30 * channels**2)


def _rounding_of(S: Matrices, spectrum: Spectrum) -> float:
    """The share by which rounding may move S."""
    if not len(S.A):
        return 0.0
    if spectrum.dt:
        with jax.enable_x64(True):
            return float(rounding_effect(S.system(1.0), np.float64(1)))
    # Fast poles blur the slow ones, and they do so differently in the transposed system.
    other, frequencies = Spectrum(S.transposed(), dt=0), np.abs(spectrum.poles)
    first, second = (own.at(own.angles(frequencies)) for own in (spectrum, other))
    return np.abs(first - second.transpose(0, 2, 1)).max() / (1 + np.abs(first).max())


def _require_measurable(S: Matrices, spectrum: Spectrum) -> None:
    is_stable = (np.real(exponents(spectrum.poles, spectrum.dt)) < 0).all()
    if not is_stable or _rounding_of(S, spectrum) > _MOST_ROUNDING:
        where = "the unit circle" if spectrum.dt else "the imaginary axis, or so far apart,"
        raise ValueError(
            with_float64_advice(
                f"design has closed-loop poles so near {where} that rounding hides its "
                "margins. Design it again with a larger tol, or with a weight on the input."
            )
        )


def _single_loop(spectrum: Spectrum, angles: np.ndarray) -> tuple[float, float, float]:
    """From S = 1 / (1 + L), which is stable where L may not be."""

    def S(angles: np.ndarray | float) -> np.ndarray:
        return spectrum.at(angles)[:, 0, 0]

    def where_zero(part: Any) -> np.ndarray:
        values = part(sampled)
        changes = np.flatnonzero(values[:-1] * values[1:] < 0)
        roots = [_root(lambda angle: part(S(angle))[0], *angles[k : k + 2]) for k in changes]
        return np.concatenate([roots, angles[values == 0]])

    sampled = S(angles)
    # Wherever S is real, a gain of S / (S − 1) makes the loop marginal.
    real = np.real(S(np.concatenate([where_zero(np.imag), [0, np.pi]])))
    real = real[(real < -_NEGLIGIBLE) | (real > 1 + _NEGLIGIBLE)]
    gain = min(real / (real - 1), key=lambda factor: abs(np.log(factor)), default=np.inf)

    # |L| = 1 where Re S = ½. A lag of this many radians then takes L to −1.
    crossings = where_zero(lambda values: np.real(values) - 0.5)
    crossings = crossings[crossings > 0]
    lags = np.angle(1 - 1 / S(crossings)) % (2 * np.pi) if len(crossings) else crossings
    phase = np.degrees(np.minimum(lags, 2 * np.pi - lags)).min(initial=np.inf)
    delay = (lags / spectrum.frequencies(crossings)).min(initial=np.inf)
    if (last := sampled[-1].real) <= 0.5:
        # At the Nyquist frequency, a share τ of a sample turns L into (1 − 2τ)·L. In continuous
        # time that frequency is infinite, and any delay is too much.
        delay = min(delay, spectrum.dt * 0.5 / (1 - last))
    return float(gain), float(phase), float(delay)


def _root(function: Any, low: float, high: float) -> float:
    """Rounding can hide the change of sign of a function that is all but zero."""
    if function(low) * function(high) >= 0:
        return min(low, high, key=lambda angle: abs(function(angle)))
    return scipy.optimize.brentq(function, low, high, xtol=1e-12 * high)  # pyright: ignore
