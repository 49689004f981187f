"""The frequency response of the system that the cost measures."""

from typing import TYPE_CHECKING

import numpy as np

from .._problem.norms import HinfBound
from .._systems.algebra import channels
from .._systems.realization import Matrices, matrices_of
from .._systems.spectra import Spectrum, singular_values
from .._systems.statespace import StateSpace
from .._tracing.settings import entry_point
from .canvas import FREQUENCY_LABEL, MAX_LINES, Plotted, add_legend, axes_for, plotted_angles

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@entry_point
def plot_singular_values(design: Plotted, ax: "Axes | None" = None) -> "Axes":
    """The singular values of the system that the cost measures, and any H∞ bounds.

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
    angles = plotted_angles(error)
    frequencies = angles / dt

    def gains(system: StateSpace) -> np.ndarray:
        matrices = Matrices(*map(np.nan_to_num, matrices_of(system)))
        with np.errstate(all="ignore"):
            return singular_values(np.nan_to_num(Spectrum(matrices).at(angles)))

    values = gains(error)[:, :MAX_LINES]
    ax.plot(frequencies, values[:, 0], label="largest")
    ax.plot(frequencies, values[:, 1:], color="C0", alpha=0.35)
    ax.axhline(values.max(), color="k", linestyle=":", label=f"peak {values.max():.4g}")
    for spec in design.specs:
        if isinstance(spec, HinfBound):
            chosen = map(np.array, spec._channels(design.plant)[:2])
            bounded = gains(channels(design.closed_loop, *chosen))
            (line,) = ax.plot(frequencies, bounded[:, 0], label=spec._label())
            ax.axhline(float(spec.bound), color=line.get_color(), linestyle=":")
    ax.set(xscale="log", xlabel=FREQUENCY_LABEL, title="Singular values")
    if values.max() > 0:
        ax.set_yscale("log")
        top = max(np.asarray(line.get_ydata()).max() for line in ax.lines)
        ax.set_ylim(np.clip(ax.get_ylim()[0], 1e-5 * values.max(), 0.1 * values.max()), 1.5 * top)
    add_legend(ax)
    return ax
