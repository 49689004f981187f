"""The poles, the solver's progress, and the page that gathers every plot."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from .canvas import Plotted, axes_for, pyplot
from .responses import plot_impulse, plot_singular_values, plot_step

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_poles(design: Plotted, ax: "Axes | None" = None) -> "Axes":
    """The plant's and the closed loop's poles, the chosen ones, and the path of learned ones.

    Args:
        design: One design.
        ax: The axes to draw on; new ones by default.

    Returns:
        The axes.

    Example:
        >>> design = spajax.design(spajax.Plant(0.5, 1), [0.1, 0.2])
        >>> spajax.plot_poles(design).get_title()
        'Poles'
    """
    ax = axes_for(design, ax)
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 361))
    ax.plot(np.real(circle), np.imag(circle), color="0.7", linewidth=1)
    groups = [
        (np.linalg.eigvals(design.plant.A), "x", "C3", "plant"),
        (np.linalg.eigvals(np.nan_to_num(design.closed_loop.A)), ".", "k", "closed loop"),
        (np.asarray(design.poles), "o", "C0", "chosen"),
    ]
    if design.stats.learning is not None:
        path = np.asarray(design.stats.learning.poles)
        ax.plot(np.real(path), np.imag(path), color="C0", alpha=0.4, linewidth=1)
        groups.append((path[0], "s", "0.5", "start"))
    for poles, marker, colour, label in groups:
        if len(poles):
            fill = "full" if marker == "." else "none"
            ax.plot(
                np.real(poles), np.imag(poles), marker, color=colour, fillstyle=fill, label=label
            )
    ax.set(aspect="equal", xlabel="real part", ylabel="imaginary part", title="Poles")
    ax.legend(fontsize="small", loc="upper left")
    return ax


def plot_convergence(design: Plotted, ax: "Axes | None" = None) -> "Axes":
    """The cost and its lower bound over the solver's rounds, or over the steps of pole learning.

    Args:
        design: One design.
        ax: The axes to draw on; new ones by default.

    Returns:
        The axes.

    Example:
        >>> design = spajax.design(spajax.Plant(0.5, 1), [0.1, 0.2])
        >>> spajax.plot_convergence(design).get_title()
        'Convergence'
    """
    ax = axes_for(design, ax)
    if design.stats.learning is None:
        steps, cost, bound = np.unique(np.asarray(design.stats.history), axis=0).T
        label = "evaluations" if steps.any() else "solved in closed form"
    else:
        cost = np.asarray(design.stats.learning.cost)
        cost = cost[: np.flatnonzero(np.append(True, cost[1:] != cost[:-1]))[-1] + 1]
        steps, bound = np.arange(len(cost)), np.full(len(cost), float(design.lower_bound))
        label = "steps of pole learning"
    ax.plot(steps, cost, "o-", markersize=4, label="cost")
    ax.plot(steps, bound, "_--", markersize=10, label="lower bound")
    ax.set(xlabel=label, title="Convergence")
    if not steps.any():
        ax.set_xticks([])
    ax.legend(fontsize="small")
    return ax


def plot_overview(design: Plotted) -> "Figure":
    figure, axes = pyplot().subplots(2, 3, figsize=(15, 8), layout="constrained")
    plots = (plot_step, plot_impulse, plot_singular_values, plot_poles, plot_convergence)
    for plot, ax in zip(plots, axes.flat, strict=False):
        plot(design, ax)
    summary = "\n".join(
        textwrap.fill(" ".join(line.split()), 62, subsequent_indent="  ")
        for line in str(design).split("\n")
    )
    axes[1, 2].axis("off")
    axes[1, 2].text(0, 1, summary, family="monospace", fontsize=8.5, va="top", in_layout=False)
    return figure
