"""Plots of a design. Each takes optional axes and returns them; matplotlib loads on first use."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from .._objectives.specs import HinfBound, ImpulseBounds, StepMatching
from .._response.response import error_of
from .._systems.arguments import as_count
from .._systems.statespace import StateSpace

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .result import Design

_MAX_LINES = 6


def _pyplot() -> Any:
    import matplotlib.pyplot

    return matplotlib.pyplot


def _axes(design: "Design", ax: "Axes | None") -> "Axes":
    design._require_single("a plot")
    return _pyplot().subplots(layout="constrained")[1] if ax is None else ax


def _slowest(*systems: StateSpace | None) -> float:
    """The longest time constant, in samples."""
    matrices = [
        np.nan_to_num(system.A) for system in systems if system is not None and system.order
    ]
    radius = max((np.abs(np.linalg.eigvals(A)).max() for A in matrices), default=0)
    return -1 / np.log(np.clip(radius, 0.1, 1 - 1e-9))


def plot_impulse(
    design: "Design",
    ax: "Axes | None" = None,
    *,
    outputs: Any = None,
    inputs: Any = None,
    steps: int | None = None,
) -> "Axes":
    """Impulse responses, with the target dashed and what the specifications forbid shaded.

    Of the chosen channels, it draws six: those with specifications, and then the largest.
    """
    return _plot_response(design, _axes(design, ax), outputs, inputs, steps, step=False)


def plot_step(
    design: "Design",
    ax: "Axes | None" = None,
    *,
    outputs: Any = None,
    inputs: Any = None,
    steps: int | None = None,
) -> "Axes":
    """Step responses, drawn as `plot_impulse` draws impulse responses."""
    return _plot_response(design, _axes(design, ax), outputs, inputs, steps, step=True)


def _plot_response(
    design: "Design", ax: "Axes", outputs: Any, inputs: Any, steps: int | None, *, step: bool
) -> "Axes":
    plant, closed = design.plant, design.closed_loop
    chosen = ImpulseBounds(0, outputs=outputs, inputs=inputs)._channels(plant)
    if steps is None:
        stated = max((spec._horizon(plant.dt) for spec in design.specs), default=0)
        steps = int(np.clip(max(5 * _slowest(closed, design.target), 1.5 * stated), 20, 20_000))
    times = plant.dt * np.arange(as_count(steps, "steps", 2))

    def respond(system: StateSpace) -> np.ndarray:
        return np.asarray(system.step_response(steps) if step else system.impulse_response(steps))

    values = respond(closed)
    goals = np.full_like(values, np.nan) if design.target is None else respond(design.target).copy()
    bounds = np.stack([np.full_like(values, -np.inf), np.full_like(values, np.inf)])
    for spec in design.specs:
        block = (slice(None), *np.ix_(*spec._channels(plant)[:2]))
        if isinstance(spec, ImpulseBounds) and spec._is_step() == step:
            sides = zip(bounds, spec._envelope(plant, steps), (np.maximum, np.minimum), strict=True)
            for bound, side, tighter in sides:
                bound[block] = bound[block] if side is None else tighter(bound[block], side)
        elif isinstance(spec, StepMatching):
            goals[block] = respond(spec.model)

    sizes, limits = np.abs(values).max(axis=0), np.isfinite(bounds).sum(axis=(0, 1))
    pairs = [(i, j) for i in chosen.outputs for j in chosen.inputs]
    pairs = sorted(sorted(pairs, key=lambda pair: (limits[pair] == 0, -sizes[pair]))[:_MAX_LINES])
    colours = []
    for i, j in pairs:
        (line,) = ax.plot(times, values[:, i, j], label=f"w{j} → z{i}")
        colours.append(line.get_color())
        if np.nan_to_num(goals[:, i, j]).any():
            ax.plot(times, goals[:, i, j], "--", color=colours[-1], linewidth=1)
        ax.plot(times, bounds[:, :, i, j].T, ":", color=colours[-1], drawstyle="steps-post")
    edges = ax.get_ylim()
    for (i, j), colour in zip(pairs, colours, strict=True):
        for bound, edge in zip(bounds[:, :, i, j], edges, strict=True):
            if np.isfinite(bound).any():
                shade = {"color": colour, "alpha": 0.1, "linewidth": 0, "step": "post"}
                ax.fill_between(times, np.clip(bound, *edges), edge, **shade)
    if any(np.nan_to_num(goals[:, i, j]).any() for i, j in pairs):
        ax.plot([], [], "k--", linewidth=1, label="target")
    ax.set(ylim=edges, xlabel="time", title="Step response" if step else "Impulse response")
    ax.legend(fontsize="small")
    return ax


def plot_singular_values(design: "Design", ax: "Axes | None" = None) -> "Axes":
    """The singular values of the system that the cost measures, and any H∞ bounds."""
    ax, dt = _axes(design, ax), design.plant.dt
    error = error_of(*design._member())
    angles = np.geomspace(min(0.1 / _slowest(error), 0.01), np.pi, 400)
    resonances = np.angle(np.linalg.eigvals(np.nan_to_num(error.A)))
    frequencies = np.union1d(angles, resonances[resonances > angles[0]]) / dt

    def gains(
        system: StateSpace, rows: Any = slice(None), columns: Any = slice(None)
    ) -> np.ndarray:
        response = np.asarray(system.frequency_response(frequencies))[:, rows][:, :, columns]
        return np.linalg.svd(np.nan_to_num(response), compute_uv=False)

    values = gains(error)[:, :_MAX_LINES]
    ax.plot(frequencies, values[:, 0], label="largest")
    ax.plot(frequencies, values[:, 1:], color="C0", alpha=0.35)
    ax.axhline(values.max(), color="k", linestyle=":", label=f"peak {values.max():.4g}")
    for spec in design.specs:
        if isinstance(spec, HinfBound):
            bounded = gains(design.closed_loop, *map(list, spec._channels(design.plant)[:2]))
            (line,) = ax.plot(frequencies, bounded[:, 0], label=spec._label())
            ax.axhline(float(spec.bound), color=line.get_color(), linestyle=":")
    ax.set(xscale="log", xlabel="frequency (radians per unit of time)", title="Singular values")
    if values.max() > 0:
        ax.set_yscale("log")
        top = max(np.asarray(line.get_ydata()).max() for line in ax.lines)
        ax.set_ylim(max(ax.get_ylim()[0], 1e-5 * values.max()), 1.5 * top)
    ax.legend(fontsize="small")
    return ax


def plot_poles(design: "Design", ax: "Axes | None" = None) -> "Axes":
    """The plant's and the closed loop's poles, the chosen ones, and the path of learned ones."""
    ax = _axes(design, ax)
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


def plot_convergence(design: "Design", ax: "Axes | None" = None) -> "Axes":
    """The cost and its lower bound over the solver's rounds, or over the steps of pole learning."""
    ax = _axes(design, ax)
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


def plot_overview(design: "Design") -> "Figure":
    figure, axes = _pyplot().subplots(2, 3, figsize=(15, 8), layout="constrained")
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
