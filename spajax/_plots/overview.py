"""The poles, the solver's progress, and the page that gathers every plot."""

import math
import textwrap
from typing import TYPE_CHECKING

import numpy as np

from .._tracing.settings import entry_point
from .canvas import Plotted, add_legend, axes_for, pyplot, thin_ticks
from .frequency import has_weights, plot_sensitivity, plot_singular_values
from .mu import mu_costs, plot_mu
from .ranges import LINEAR_RANGE, extent
from .responses import draw_response

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A smaller gap is drawn as none.
_LEAST_GAP = 1e-7


@entry_point
def plot_poles(design: Plotted, ax: "Axes | None" = None) -> "Axes":
    """The plant's and the closed loop's poles, the chosen ones, and the path of learned ones.

    In continuous time the axes are logarithmic if the poles lie decades apart.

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
    if design.plant.dt:
        circle = np.exp(1j * np.linspace(0, 2 * np.pi, 361))
        ax.plot(np.real(circle), np.imag(circle), color="0.7", linewidth=1)
        ax.set(aspect="equal")
    else:
        ax.axvline(0, color="0.7", linewidth=1)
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
            # The others are open and larger, so that they show around a closed-loop pole.
            style = {} if marker == "." else {"fillstyle": "none", "markersize": 9}
            ax.plot(np.real(poles), np.imag(poles), marker, color=colour, label=label, **style)
    ax.set(xlabel="real part", ylabel="imaginary part", title="Poles")
    if not design.plant.dt:
        _scale_s_plane(ax, np.concatenate([poles for poles, *_ in groups]))
    add_legend(ax)
    return ax


def _scale_s_plane(ax: "Axes", poles: np.ndarray) -> None:
    """Logarithmic away from the origin, if fast poles would crowd the others into it."""
    slow, fast = extent(poles)
    if fast < LINEAR_RANGE * slow:
        ax.set_aspect("equal", adjustable="datalim")
        return
    linear = 10.0 ** np.floor(np.log10(slow))
    for axis, parts in (("x", np.real(poles)), ("y", np.imag(poles))):
        low, high = np.nanmin([-linear, *parts]), np.nanmax([linear, *parts])
        getattr(ax, f"set_{axis}scale")("symlog", linthresh=linear)
        ax.set(**{f"{axis}lim": (3 * low, 3 * high)})
    thin_ticks(ax.xaxis, ax.yaxis)


@entry_point
def plot_convergence(design: Plotted, ax: "Axes | None" = None) -> "Axes":
    """The cost and its lower bound over the solver's rounds, or over the steps of pole learning.

    The scale is logarithmic in the distance from the design's cost.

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
    if design._terms.are_convex:
        ax.plot(steps, bound, "_--", markersize=10, label="lower bound")
    ax.set(xlabel=label, title="Convergence")
    if not steps.any():
        ax.set_xticks([])
    if 0 < (final := float(design.cost)) < np.inf:
        _scale_around(
            ax, final, np.concatenate([cost, bound]) if design._terms.are_convex else cost
        )
    add_legend(ax)
    return ax


def _scale_around(ax: "Axes", final: float, values: np.ndarray) -> None:
    """On a linear scale, the first round would hide how the gap closes."""
    shares = values[np.isfinite(values)] / final - 1
    powers = np.log10(np.abs(shares[np.abs(shares) > _LEAST_GAP]))
    low, high = (
        (int(np.floor(powers.min())), int(np.ceil(powers.max()))) if len(powers) else (-4, -4)
    )
    unit = final * 10.0**low / 5
    ax.set_yscale(
        "function",
        functions=(lambda y: np.arcsinh((y - final) / unit), lambda y: final + unit * np.sinh(y)),
    )
    marks = [10.0**power for power in range(high, low - 1, -1 - (high - low) // 5)]
    ticks = [-mark for mark in marks] + [0] + marks[::-1]
    labels = [f"{tick:+.0e}".replace("e-0", "e-") if tick else f"{final:.5g}" for tick in ticks]
    ax.set_yticks(final * (1 + np.array(ticks)), labels)
    reach = 2 * max(np.abs(shares).max(initial=0), 10.0**low)
    ax.set(ylim=(final * (1 - reach), final * (1 + reach)), ylabel="share above or below the cost")
    ax.grid(axis="y", color="0.9")


def plot_overview(design: Plotted) -> "Figure":
    figure, axes = pyplot().subplots(2, 3, figsize=(17, 8), layout="constrained")
    draw_response(design, axes[0, 0], step=True, magnify=True)
    if has_weights(design) and not design.specs and math.isfinite(design.cost):
        plot_sensitivity(design, axes[0, 1])
    else:
        draw_response(design, axes[0, 1], step=False, magnify=True)
    has_mu = mu_costs(design) and math.isfinite(design.cost)
    plots = (plot_mu if has_mu else plot_singular_values, plot_poles, plot_convergence)
    for plot, ax in zip(plots, axes.flat[2:], strict=False):
        plot(design, ax)
    lines = str(design).split("\n")
    summary = "\n".join(textwrap.fill(line, 66, subsequent_indent=" " * 18) for line in lines)
    axes[1, 2].axis("off")
    axes[1, 2].text(0, 1, summary, family="monospace", fontsize=8.5, va="top", in_layout=False)
    return figure
