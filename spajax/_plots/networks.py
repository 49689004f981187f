"""How a disturbance spreads through a network, and what locality costs."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._tracing.settings import entry_point
from .canvas import PlottedNetwork, given_or_new, pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The decades of magnitude that the colours span.
_DECADES = 4
_MAX_NAMED_ROWS = 40


@entry_point
def plot_spacetime(
    design: PlottedNetwork, ax: "Axes | None" = None, *, node: int | None = None, steps: int = 30
) -> "Axes":
    """The size of each state and input within reach of a disturbance, sample by sample.

    Rows are ordered by their hops from the node, and a blank is an exact zero.

    Args:
        design: One `LocalDesign`.
        ax: The axes to draw on; new ones by default.
        node: Where a unit disturbance enters each state; by default the dearest node.
        steps: The number of samples.

    Returns:
        The axes.

    Example:
        >>> network = spajax.Network(np.eye(6) + 0.3 * np.eye(6, k=-1), np.eye(6))
        >>> spajax.plot_spacetime(spajax.design_local(network, radius=1), node=2).get_title()
        'A disturbance at node 2'
    """
    from matplotlib.colors import LogNorm

    costs = np.asarray(_checked(design, "design").node_costs)
    node = int(np.argmax(np.where(np.isfinite(costs), costs, -1))) if node is None else node
    response, near = design.response(node, steps), design._layout.neighbourhoods
    if not np.isfinite(costs[node]):
        raise ValueError(f"node {node} failed, and has no response. Choose one that did not.")
    sizes = np.sqrt(np.sum(np.concatenate([response.x, response.u], axis=1) ** 2, axis=2)).T
    ax, largest = given_or_new(ax), sizes.max()
    colours = pyplot().get_cmap("viridis_r").with_extremes(under="0.9")
    image = ax.imshow(
        np.ma.masked_equal(sizes, 0),
        cmap=colours,
        norm=LogNorm(largest / 10**_DECADES, largest),
        aspect="auto",
        interpolation="nearest",
    )
    ax.figure.colorbar(image, ax=ax, extend="min", label="magnitude")
    names = [f"x{k}" for k in response.states] + [f"u{k}" for k in response.inputs]
    rings = [f"states, {_hops(hop)}" for hop in near.states.of(node)[1]]
    rings += [f"inputs, {_hops(hop)}" for hop in near.inputs.of(node)[1]]
    _label_rows(ax, names, rings)
    ax.set(xlabel="samples after it arrives", title=f"A disturbance at node {node}")
    return ax


def _hops(count: int) -> str:
    return _count(count, "hop") if count else "own"


def _count(count: int, noun: str) -> str:
    return f"{count} {noun}" + ("" if count == 1 else "s")


def _label_rows(ax: "Axes", names: list[str], rings: list[str]) -> None:
    titles, firsts, counts = np.unique(rings, return_index=True, return_counts=True)
    for first in firsts[firsts > 0]:
        ax.axhline(first - 0.5, color="0.3", linewidth=0.6)
    if len(names) > _MAX_NAMED_ROWS:
        ax.set_yticks(firsts + (counts - 1) / 2, titles, fontsize="small")
        return
    for title, first in zip(titles, firsts, strict=True):
        names[first] = f"{title}:  {names[first]}"
    ax.set_yticks(range(len(names)), names, fontsize="small")


@entry_point
def plot_radius(
    designs: Sequence[PlottedNetwork], ax: "Axes | None" = None, *, optimum: float | None = None
) -> "Axes":
    """Cost against radius, with a line for each speed and number of poles.

    A design that failed is a cross at the top.

    Args:
        designs: Each a `LocalDesign`.
        ax: The axes to draw on; new ones by default.
        optimum: The cost with no locality, to draw as a floor.

    Returns:
        The axes.

    Example:
        >>> network = spajax.Network(np.eye(6) + 0.3 * np.eye(6, k=-1), np.eye(6))
        >>> designs = [spajax.design_local(network, radius=radius) for radius in (0, 1)]
        >>> spajax.plot_radius(designs).get_xlabel()
        'radius'
    """
    if not isinstance(designs, Sequence) or not designs:
        raise TypeError("designs must be a list with a design_local result for each radius.")
    lines: dict[str, list[tuple[int, float]]] = {}
    for design in designs:
        poles = _checked(design, "an entry of designs").poles
        label = "no delay" if math.isinf(design.speed) else f"speed {design.speed:g}"
        label += "" if poles is None else f", {_count(len(poles), 'pole')}"
        lines.setdefault(label, []).append((design.radius, float(design.cost)))
    ax = given_or_new(ax)
    for index, (label, points) in enumerate(lines.items()):
        radii, costs = np.array(sorted(points)).T
        (line,) = ax.plot(radii, costs, "o-", label=label)
        failed = radii[~np.isfinite(costs)]
        height = np.full(len(failed), 0.97 - 0.04 * index)
        ax.plot(failed, height, "x", color=line.get_color(), transform=ax.get_xaxis_transform())
    if not all(math.isfinite(design.cost) for design in designs):
        ax.plot([], [], "kx", label="failed")
        # So that no cross is read as a cost.
        ax.margins(y=0.1 + 0.08 * len(lines))
    if optimum is not None:
        ax.axhline(optimum, color="k", linestyle=":", label="central optimum")
    ax.set_xticks(sorted({design.radius for design in designs}))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="radius", ylabel="H2 cost", title="The cost of locality")
    ax.legend(fontsize="small")
    return ax


def _checked(design: Any, name: str) -> PlottedNetwork:
    if not hasattr(design, "node_costs"):
        raise TypeError(f"{name} is a {type(design).__name__}. Pass what design_local returned.")
    design._require_single("a plot")
    return design
