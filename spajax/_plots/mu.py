"""The structured singular value against frequency."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from .._mu.analysis import as_uncertain, mu
from .._mu.cost import MuCost
from .._mu.pointwise import bounds_at
from .._systems.arguments import on_device
from .._systems.bilinear import own_image
from .._systems.statespace import StateSpace, in_samples
from .._tracing.settings import entry_point
from .canvas import FREQUENCY_LABEL, Plotted, add_legend, given_or_new
from .ranges import plotted_frequencies

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each frequency takes two searches, so there are fewer than in the other plots.
_POINTS = 120


@entry_point
def plot_mu(design: Any, ax: "Axes | None" = None, *, blocks: Any = None) -> "Axes":
    """Both bounds on μ at each frequency, and the upper one that is proven for all.

    Args:
        design: One design with a working controller, or a stable system from w to z.
        ax: The axes to draw on; new ones by default.
        blocks: As for `mu`. By default those of the design's first `MuCost`, or of its plant.

    Returns:
        The axes.

    Example:
        >>> system = spajax.StateSpace(0.5, [[1, 0]], [[0], [4]], [[0, 0.5], [0, 0]])
        >>> spajax.plot_mu(system, blocks=[spajax.Block()]).get_title()
        'Structured singular value'
    """
    system, blocks = (
        _subject(design, blocks) if hasattr(design, "lower_bound") else (design, blocks)
    )
    system, structure = as_uncertain(system, () if blocks is None else blocks)
    peak, ax = mu(system, structure.blocks), given_or_new(ax)
    if not math.isfinite(peak.lower):
        raise ValueError("design is unstable, so its mu is infinite. Stabilize the loop first.")
    frequencies = plotted_frequencies(system, _POINTS)
    frequencies = np.union1d(frequencies, np.clip(peak.frequency, *frequencies[[0, -1]]))
    if system.dt:
        image, angles = in_samples(system), frequencies * system.dt
    else:
        image, rate = own_image(in_samples(system))
        angles = 2 * np.arctan(frequencies / float(rate))
    upper, lower = bounds_at(image, structure, on_device(angles))
    ax.plot(frequencies, upper, label="upper bound")
    ax.plot(frequencies, lower, "--", label="lower bound")
    ax.axhline(float(peak.upper), color="k", linestyle=":", label=f"proven peak {peak.upper:.4g}")
    ax.set(xscale="log", xlabel=FREQUENCY_LABEL, title="Structured singular value")
    ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
    add_legend(ax)
    return ax


def mu_costs(design: Plotted) -> list[MuCost]:
    return [term for term in design._terms.costs if isinstance(term, MuCost)]


def _subject(design: Plotted, blocks: Any) -> tuple[StateSpace, Any]:
    design._require_single("a plot")
    if not math.isfinite(design.cost):
        raise ValueError("design has no working controller, so there is no loop to draw.")
    if blocks is None and (terms := mu_costs(design)):
        return terms[0]._part(design.closed_loop), terms[0].blocks
    return design.closed_loop, design.plant.blocks if blocks is None else blocks
