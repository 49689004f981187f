"""The frequencies and the times at which a plot shows a system. They follow from its modes."""

from typing import NamedTuple

import numpy as np

from .._parameterization.affine import Channels
from .._systems.arguments import as_count, as_sample_time
from .._systems.realization import spectral_radius
from .._systems.statespace import StateSpace, as_sampled
from .canvas import Plotted

# The largest ratio of two sizes that a linear axis still shows.
LINEAR_RANGE = 30
_POINTS, _MAX_SAMPLES = 400, 20_000
_TIME_CONSTANTS = 5
# A continuous mode below this share of the fastest is an integrator that rounding has moved.
_AT_ORIGIN = 1e-13
# A response has settled within this share of its range.
_SETTLED = 0.02
# A channel this far below the largest does not prolong the plot.
_FAINT = 1e-3


def extent(modes: np.ndarray) -> tuple[float, float]:
    """The least and the greatest size of continuous modes, apart from integrators."""
    sizes = np.abs(np.nan_to_num(modes))
    sizes = sizes[sizes > _AT_ORIGIN * sizes.max(initial=0)]
    return (sizes.min(), sizes.max()) if len(sizes) else (1.0, 1.0)


def plotted_frequencies(system: StateSpace, points: int = _POINTS) -> np.ndarray:
    """From below its slowest mode to π/dt, or to past its fastest, with its resonances."""
    modes = _modes(system)
    if system.dt:
        low, high, resonances = min(0.1 / _slowest(system), 0.01), np.pi, np.angle(modes)
    else:
        slow, fast = extent(modes)
        low, high, resonances = slow / 10, 30 * fast, np.imag(modes)
    frequencies = np.union1d(np.geomspace(low, high, points), resonances[resonances > low])
    return frequencies / (system.dt or 1.0)


class TimeGrid(NamedTuple):
    """`steps` samples at each of the `spacings`, which shrink so as to resolve fast modes."""

    steps: int
    spacings: tuple[float, ...]

    @property
    def times(self) -> np.ndarray:
        return self._merged([dt * np.arange(self.steps) for dt in self.spacings])

    def response(self, system: StateSpace, step: bool) -> np.ndarray:
        respond = system.step_response if step else system.impulse_response
        return self._merged([np.asarray(respond(self.steps, dt=dt)) for dt in self.spacings])

    def _merged(self, parts: list[np.ndarray]) -> np.ndarray:
        """Each part takes over where the next finer one ends."""
        merged = [parts[-1]]
        for k in reversed(range(len(parts) - 1)):
            first = round(self.steps * self.spacings[k + 1] / self.spacings[k])
            merged.append(parts[k][first + 1 :])
        return np.concatenate(merged)


def plotted_times(
    design: Plotted, closed: StateSpace, chosen: Channels, steps: int | None, dt: float | None
) -> TimeGrid:
    """By default, until the `chosen` channels of the design's `closed` loop have settled."""
    steps = None if steps is None else as_count(steps, "steps", 2)
    if closed.dt:
        stated = design._terms.stated_horizon(closed.dt)
        enough = max(_TIME_CONSTANTS * _slowest(closed, design.target), 1.5 * stated)
        return TimeGrid(steps or _clipped(enough, 20), (as_sampled(closed, dt).dt,))
    dt = None if dt is None else as_sample_time(dt)
    if steps and dt:
        return TimeGrid(steps, (dt,))
    systems = [own for own in (closed, design.target) if own is not None]
    modes = np.concatenate([_modes(own) for own in systems])
    longest = _resolving(modes, _TIME_CONSTANTS / extent(np.real(modes))[0])
    duration = max(_settling_time(own, chosen, longest) for own in systems)
    if dt:
        return TimeGrid(_clipped(duration / dt, 2), (dt,))
    return TimeGrid(steps, (duration / (steps - 1),)) if steps else _resolving(modes, duration)


def _resolving(modes: np.ndarray, duration: float) -> TimeGrid:
    """With a dozen samples in each cycle of a mode, for as long as that lasts."""
    lasting = _TIME_CONSTANTS / np.maximum(-np.real(modes), _TIME_CONSTANTS / duration)
    cycles = (np.imag(modes) * lasting).max(initial=0) / (2 * np.pi)
    # A mode may end just after a finer part does, where the samples are ten times sparser.
    steps = _clipped(10 * 12 * cycles, _POINTS)
    decades = np.log10(max(duration * extent(modes)[1], 1))
    return TimeGrid(steps, tuple(duration / steps / 10.0**k for k in range(1 + int(decades))))


def _settling_time(system: StateSpace, chosen: Channels, grid: TimeGrid) -> float:
    """Of the step response, in which a hidden slow mode and a brief spike both count for little."""
    values = grid.response(system, step=True)[(slice(None), *np.ix_(*chosen[:2]))]
    errors = np.abs(values - values[-1])
    ranges = errors.max(axis=0)
    is_moving = (errors > _SETTLED * np.maximum(ranges, _FAINT * ranges.max())).any(axis=(1, 2))
    times = grid.times
    return min(1.5 * times[is_moving].max(initial=0), times[-1]) or times[-1]


def _clipped(samples: float, least: int) -> int:
    return int(np.clip(samples, least, _MAX_SAMPLES))


def _modes(system: StateSpace) -> np.ndarray:
    return np.linalg.eigvals(np.nan_to_num(system.A))


def _slowest(*systems: StateSpace | None) -> float:
    """The longest time constant, in samples."""
    radius = max((spectral_radius(own.A) for own in systems if own is not None), default=0)
    return -1 / np.log(np.clip(radius, 0.1, 1 - 1e-9))
