"""Frequency responses: of the system that the cost measures, and of S, KS and T."""

import math
from typing import TYPE_CHECKING, cast

import numpy as np

from .._problem.norms import Norm, part_of
from .._systems.connect import control_path, disturbance_path
from .._systems.feedback import (
    reached_by_reference,
    sensed_path,
    sensitivities,
    states_behind,
    takes_error,
)
from .._systems.realization import Matrices, matrices_of
from .._systems.spectra import Spectrum, singular_values
from .._systems.statespace import StateSpace, in_samples
from .._tracing.settings import entry_point
from .canvas import FREQUENCY_LABEL, MAX_LINES, Plotted, add_legend, axes_for
from .ranges import plotted_frequencies

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The decades shown around 1. A weight's integrator or a roll-off would fill any number of them.
_DECADES = 4


@entry_point
def plot_singular_values(design: Plotted, ax: "Axes | None" = None) -> "Axes":
    """The singular values of the system that the cost measures, and any H∞ bounds.

    Each of `costs`, and each H2 or H∞ limit, gets a line for its largest.

    Args:
        design: One design.
        ax: The axes to draw on; new ones by default.

    Returns:
        The axes.

    Example:
        >>> design = spajax.design(spajax.Plant(0.5, 1), [0.1, 0.2])
        >>> spajax.plot_singular_values(design).get_title()
        'Singular values'
    """
    ax, dt = axes_for(design, ax), design.plant.dt
    error = design._error
    frequencies = plotted_frequencies(error)

    def gains(system: StateSpace) -> np.ndarray:
        spectrum = Spectrum(Matrices(*map(np.nan_to_num, matrices_of(system))), dt=dt)
        with np.errstate(all="ignore"):
            return singular_values(np.nan_to_num(spectrum.at(spectrum.angles(frequencies))))

    terms, closed = design._terms.in_samples(dt or 1.0), in_samples(design.closed_loop)
    if terms.are_separate:
        costs = cast(tuple[Norm, ...], terms.costs)
        values = np.column_stack([gains(part_of(term, closed))[:, 0] for term in costs])
        ax.plot(frequencies, values, label=[term._label() for term in terms.costs])
    else:
        values = gains(error)[:, :MAX_LINES]
        ax.plot(frequencies, values[:, 0], label="largest")
        ax.plot(frequencies, values[:, 1:], color="C0", alpha=0.35)
        ax.axhline(values.max(), color="k", linestyle=":", label=f"peak {values.max():.4g}")
    for limit in terms.norm_bounds:
        (line,) = ax.plot(frequencies, gains(part_of(limit, closed))[:, 0], label=limit._label())
        if limit._is_hinf:
            ax.axhline(float(limit.bound), color=line.get_color(), linestyle=":")
    ax.set(xscale="log", xlabel=FREQUENCY_LABEL, title="Singular values")
    if values.max() > 0:
        ax.set_yscale("log")
        tops = [top for line in ax.lines if (top := np.asarray(line.get_ydata()).max()) > 0]
        low = np.clip(ax.get_ylim()[0], 1e-5 * values.max(), 0.1 * values.max())
        ax.set_ylim(min(low, 0.1 * min(tops)) if terms.are_separate else low, 1.5 * max(tops))
    add_legend(ax)
    return ax


@entry_point
def plot_sensitivity(design: Plotted, ax: "Axes | None" = None) -> "Axes":
    """The largest singular values of S, KS and T = I − S, at the measurements.

    For a `Plant.mixed_sensitivity`, dashes show 1/W1, 1/W2 and 1/W3. Each response stays below
    its dashes times the design's `hinf_norm`.

    Args:
        design: One design with a working controller.
        ax: The axes to draw on; new ones by default.

    Returns:
        The axes.

    Example:
        >>> design = spajax.design(spajax.Plant(0.5, 1), [0.1, 0.2])
        >>> [line.get_label() for line in spajax.plot_sensitivity(design).lines]
        ['S', 'KS', 'T']
    """
    ax = axes_for(design, ax)
    if not math.isfinite(design.cost):
        raise ValueError("design has no working controller, so there is no loop to draw.")
    closed = sensitivities(sensed_path(design.plant), matrices_of(design.controller))
    S, KS = closed.at_output, closed.effort
    T = S._replace(D=S.D - np.eye(len(S.D)))
    frequencies = plotted_frequencies(design.closed_loop)
    weights = _weights(design, frequencies) if has_weights(design) else {}
    top, loop = 1.0, Spectrum(S, dt=design.plant.dt)
    for index, (name, system) in enumerate((("S", S), ("KS", KS), ("T", T)), 1):
        gains = Spectrum(system, loop).mapped(singular_values, loop.angles(frequencies))[:, 0]
        (line,) = ax.plot(frequencies, gains, label=name)
        top = max(top, gains.max())
        if name in weights:
            least = singular_values(weights[name])[:, -1]
            ceiling = 1 / np.where(least > 0, least, np.nan)
            ax.plot(frequencies, ceiling, "--", color=line.get_color(), label=f"1/W{index}")
    ax.set(xscale="log", yscale="log", xlabel=FREQUENCY_LABEL, title="Sensitivities")
    low, high = ax.get_ylim()
    ax.set_ylim(max(low, 10.0**-_DECADES), min(high, 30 * top))
    add_legend(ax)
    return ax


def has_weights(design: Plotted) -> bool:
    """Whether w starts with a reference, and z is the whole cost."""
    is_plain = design.target is None and design._youla.weight is None and design._shaping is None
    return is_plain and not design._terms.are_separate and takes_error(design.plant)


def _weights(design: Plotted, frequencies: np.ndarray) -> dict[str, np.ndarray]:
    """Read from the plant, so that a saved design has them too.

    The reference reaches only the rows W1·e. Of the others, W3·Gu are those behind G's states.
    """
    plant = design.plant
    sensed = Spectrum(sensed_path(plant), dt=plant.dt)
    angles, paths = sensed.angles(frequencies), (disturbance_path(plant), control_path(plant))
    from_w, from_u = (Spectrum(matrices_of(path), sensed).at(angles) for path in paths)
    G, process = sensed.at(angles), states_behind(plant.A, plant.Cy)
    behind = np.array([states_behind(plant.A, row[None]) for row in np.asarray(plant.C)])
    on_error = reached_by_reference(plant)
    on_output = ~on_error & (behind & process).any(axis=1)
    weights = {
        "S": from_w[:, on_error, : G.shape[1]],
        "KS": from_u[:, ~on_error & ~on_output],
        "T": from_u[:, on_output] @ np.linalg.pinv(G),
    }
    return {name: weight for name, weight in weights.items() if weight.size}
