"""Impulse and step responses."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._problem.time_specs import ImpulseBounds
from .._systems.statespace import StateSpace, with_sample_time
from .._tracing.settings import entry_point
from .canvas import MAX_LINES, Plotted, add_legend, axes_for, thin_ticks
from .ranges import LINEAR_RANGE, plotted_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# On a linear axis, what happens in this first share of the time is one vertical line.
_SPIKE_WIDTH = 0.01
# A response has begun once it has covered this share of its way.
_FIRST_MOVE = 0.05
# A channel this far below the largest is rounding, and is not magnified.
_NOISE = 1e-9


@entry_point
def plot_impulse(
    design: Plotted,
    ax: "Axes | None" = None,
    *,
    outputs: Any = None,
    inputs: Any = None,
    steps: int | None = None,
    dt: float | None = None,
) -> "Axes":
    """Impulse responses, with the target dashed and what the specifications forbid shaded.

    Of the chosen channels, it draws six: those with specifications, and then the largest. In
    continuous time it leaves out the impulse that a feedthrough passes on.

    Args:
        design: One design.
        ax: The axes to draw on; new ones by default.
        outputs, inputs: The channels, as an index or a list; all by default.
        steps: The number of samples; by default enough for the response to settle.
        dt: For a continuous design, the time between them; by default it follows the modes.

    Returns:
        The axes.

    Example:
        >>> design = spajax.design(spajax.Plant(0.5, 1), [0.1, 0.2])
        >>> spajax.plot_impulse(design).get_title()
        'Impulse response'
    """
    return draw_response(design, axes_for(design, ax), outputs, inputs, steps, dt, step=False)


@entry_point
def plot_step(
    design: Plotted,
    ax: "Axes | None" = None,
    *,
    outputs: Any = None,
    inputs: Any = None,
    steps: int | None = None,
    dt: float | None = None,
) -> "Axes":
    """Step responses, drawn as `plot_impulse` draws impulse responses.

    Args:
        design: One design.
        ax: The axes to draw on; new ones by default.
        outputs, inputs: The channels, as an index or a list; all by default.
        steps: The number of samples; by default enough for the response to settle.
        dt: For a continuous design, the time between them; by default it follows the modes.

    Returns:
        The axes.

    Example:
        >>> design = spajax.design(spajax.Plant(0.5, 1), [0.1, 0.2])
        >>> spajax.plot_step(design).get_title()
        'Step response'
    """
    return draw_response(design, axes_for(design, ax), outputs, inputs, steps, dt, step=True)


def draw_response(
    design: Plotted,
    ax: "Axes",
    outputs: Any = None,
    inputs: Any = None,
    steps: int | None = None,
    dt: float | None = None,
    *,
    step: bool,
    magnify: bool = False,
) -> "Axes":
    """With `magnify`, a small channel is drawn times a power of ten, which its label gives."""
    plant, closed = design.plant, design.closed_loop
    chosen = ImpulseBounds(0, outputs=outputs, inputs=inputs)._channels(plant)
    grid = plotted_times(design, closed, chosen, steps, dt)
    times = grid.times

    def respond(system: StateSpace) -> np.ndarray:
        return grid.response(with_sample_time(system, plant.dt), step)

    values = respond(closed)
    goals = np.full_like(values, np.nan) if design.target is None else respond(design.target)
    bounds = np.stack([np.full_like(values, -np.inf), np.full_like(values, np.inf)])
    for spec in design._terms.costs + design.specs:
        block = (slice(None), *np.ix_(*spec._channels(plant)[:2]))
        drawn = spec._in_samples(plant.dt or 1.0)._drawn(plant, len(times), step)
        for bound, side, tighter in zip(bounds, drawn[:2], (np.maximum, np.minimum), strict=True):
            bound[block] = bound[block] if side is None else tighter(bound[block], side)
        if drawn.model is not None:
            goals[block] = respond(drawn.model)

    sizes, limits = np.abs(values).max(axis=0), np.isfinite(bounds).sum(axis=(0, 1))
    pairs = [(i, j) for i in chosen.outputs for j in chosen.inputs]
    pairs = sorted(sorted(pairs, key=lambda pair: (limits[pair] == 0, -sizes[pair]))[:MAX_LINES])
    sizes = np.fmax(sizes, np.abs(np.nan_to_num(goals)).max(axis=0))
    factors = _magnifications(sizes, max(sizes[pair] for pair in pairs)) if magnify else sizes**0
    values, goals, bounds = factors * values, factors * goals, factors * bounds
    colours = []
    for i, j in pairs:
        scale = "" if factors[i, j] == 1 else f" ×{factors[i, j]:g}"
        (line,) = ax.plot(times, values[:, i, j], label=f"w{j} → z{i}{scale}")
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
    shown = np.column_stack([values[:, i, j] for i, j in pairs])
    if any(_has_spike(response, times) for response in shown.T):
        ax.set(xlim=(0, times[-1]), xlabel="time, on a logarithmic scale")
        if plant.dt:
            ax.set_xscale("asinh", linear_width=plant.dt, subs=(1,))
        else:
            _scale_to_fast_modes(ax, times, shown)
    add_legend(ax)
    return ax


def _scale_to_fast_modes(ax: "Axes", times: np.ndarray, responses: np.ndarray) -> None:
    """Logarithmic from when the responses first move, and in height too if a spike is tall."""
    moved = np.abs(responses - responses[0]).max(axis=1)
    start = times[np.argmax(moved > _FIRST_MOVE * moved.max())]
    ax.set_xscale("symlog", linthresh=10.0 ** np.floor(np.log10(start)), linscale=0.5)
    thin_ticks(ax.xaxis)
    later = np.abs(responses[times > _SPIKE_WIDTH * times[-1]]).max()
    if 0 < LINEAR_RANGE * later < np.abs(responses).max():
        linear = 10.0 ** np.ceil(np.log10(later))
        ax.set_yscale("symlog", linthresh=linear)
        ax.set_ylim(2 * min(responses.min(), -later), 2 * max(responses.max(), later))
        thin_ticks(ax.yaxis)


def _magnifications(sizes: np.ndarray, largest: float) -> np.ndarray:
    """Powers of ten that bring each flattened channel to about the size of the largest."""
    flattened = (sizes > _NOISE * largest) & (sizes < largest / 10)
    ratios = np.divide(largest, sizes, out=np.ones_like(sizes), where=flattened)
    return 10.0 ** np.floor(np.log10(2 * ratios))


def _has_spike(response: np.ndarray, times: np.ndarray) -> bool:
    """Whether it crosses half of its range in the first few samples of many."""
    early = np.trim_zeros(response[times + times[1] <= _SPIKE_WIDTH * (times[-1] + times[1])], "f")
    return len(early) > 1 and np.ptp(early) > np.ptp(response) / 2
