"""Impulse, step and frequency responses."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from .._objectives.envelopes import ImpulseBounds
from .._objectives.specs import HinfBound, StepMatching
from .._systems.arguments import as_count
from .._systems.statespace import StateSpace
from .canvas import MAX_LINES, Plotted, axes_for, slowest

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_impulse(
    design: Plotted,
    ax: "Axes | None" = None,
    *,
    outputs: Any = None,
    inputs: Any = None,
    steps: int | None = None,
) -> "Axes":
    """Impulse responses, with the target dashed and what the specifications forbid shaded.

    Of the chosen channels, it draws six: those with specifications, and then the largest.

    Args:
        design: One design.
        ax: The axes to draw on; new ones by default.
        outputs, inputs: The channels, as an index or a list; all by default.
        steps: The number of samples; by default enough for the response to settle.

    Returns:
        The axes.

    Example:
        >>> design = spajax.design(spajax.Plant(0.5, 1), [0.1, 0.2])
        >>> spajax.plot_impulse(design).get_title()
        'Impulse response'
    """
    return _plot_response(design, axes_for(design, ax), outputs, inputs, steps, step=False)


def plot_step(
    design: Plotted,
    ax: "Axes | None" = None,
    *,
    outputs: Any = None,
    inputs: Any = None,
    steps: int | None = None,
) -> "Axes":
    """Step responses, drawn as `plot_impulse` draws impulse responses.

    Args:
        design: One design.
        ax: The axes to draw on; new ones by default.
        outputs, inputs: The channels, as an index or a list; all by default.
        steps: The number of samples; by default enough for the response to settle.

    Returns:
        The axes.

    Example:
        >>> design = spajax.design(spajax.Plant(0.5, 1), [0.1, 0.2])
        >>> spajax.plot_step(design).get_title()
        'Step response'
    """
    return _plot_response(design, axes_for(design, ax), outputs, inputs, steps, step=True)


def _plot_response(
    design: Plotted, ax: "Axes", outputs: Any, inputs: Any, steps: int | None, *, step: bool
) -> "Axes":
    plant, closed = design.plant, design.closed_loop
    chosen = ImpulseBounds(0, outputs=outputs, inputs=inputs)._channels(plant)
    if steps is None:
        stated = max((spec._horizon(plant.dt) for spec in design.specs), default=0)
        steps = int(np.clip(max(5 * slowest(closed, design.target), 1.5 * stated), 20, 20_000))
    times = plant.dt * np.arange(as_count(steps, "steps", 2))

    def respond(system: StateSpace) -> np.ndarray:
        return np.asarray(system.step_response(steps) if step else system.impulse_response(steps))

    values = respond(closed)
    goals = np.full_like(values, np.nan) if design.target is None else respond(design.target).copy()
    bounds = np.stack([np.full_like(values, -np.inf), np.full_like(values, np.inf)])
    for spec in design.specs:
        block = (slice(None), *np.ix_(*spec._channels(plant)[:2]))
        if isinstance(spec, ImpulseBounds) and spec._is_step() == step:
            envelope = cast(ImpulseBounds, spec._in_samples(plant.dt))._envelope
            sides = zip(bounds, envelope(plant, steps), (np.maximum, np.minimum), strict=True)
            for bound, side, tighter in sides:
                bound[block] = bound[block] if side is None else tighter(bound[block], side)
        elif isinstance(spec, StepMatching):
            goals[block] = respond(spec.model)

    sizes, limits = np.abs(values).max(axis=0), np.isfinite(bounds).sum(axis=(0, 1))
    pairs = [(i, j) for i in chosen.outputs for j in chosen.inputs]
    pairs = sorted(sorted(pairs, key=lambda pair: (limits[pair] == 0, -sizes[pair]))[:MAX_LINES])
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
    angles = np.geomspace(min(0.1 / slowest(error), 0.01), np.pi, 400)
    resonances = np.angle(np.linalg.eigvals(np.nan_to_num(error.A)))
    frequencies = np.union1d(angles, resonances[resonances > angles[0]]) / dt

    def gains(
        system: StateSpace, rows: Any = slice(None), columns: Any = slice(None)
    ) -> np.ndarray:
        response = np.asarray(system.frequency_response(frequencies))[:, rows][:, :, columns]
        return np.linalg.svd(np.nan_to_num(response), compute_uv=False)

    values = gains(error)[:, :MAX_LINES]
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
