"""One call for a single loop that follows steps."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from .._analysis.margins import robustness_of
from .._design.arguments import warn_of_float32
from .._design.diagnosis import misses
from .._design.result import Design
from .._design.values import format_pole
from .._linalg.modes import classify_modes
from .._linalg.tolerances import accumulated_rounding, half_precision
from .._status import DesignError, Status, raise_on_failure
from .._systems.arguments import as_count, on_device
from .._systems.convert import without_delay
from .._systems.delays import as_delays, with_delays
from .._systems.loop_arguments import as_process
from .._systems.realization import Matrices, equilibrated, matrices_of, reachable_blocks, zeros_of
from .._systems.statespace import StateSpace
from .._tracing.known import is_concrete
from .._tracing.settings import entry_point
from .dead_time import Delayed, one_sample_earlier, split_delay
from .placement import place_poles
from .step_limits import Limits, as_limits

_MAX_STATES, _MAX_DELAY = 20, 200
# A larger G is refused without a look for its dead time.
_MAX_SPLIT_STATES = 1_000


@entry_point
def design_tracking(
    G: Any,
    *,
    delay: float = 0,
    dt: float | None = None,
    step: float = 1.0,
    max_input: float | None = None,
    overshoot: float | None = None,
    settling_time: float | None = None,
    band: float = 0.02,
    integral_action: bool = False,
    max_order: int | None = None,
    throw: bool = True,
) -> Design:
    """A controller from r − y to u with which y follows a step in r with no lasting error.

    Of those that meet the limits, it seeks a low sensitivity peak and no slow pole. The closed
    loop maps r to (y, u). This searches on the host, so it is not for use under jit.

    Args:
        G: A system with one input and one output. A discrete one may hold dead time.
        delay: Further dead time, in samples. For a fraction of one, a discrete G is taken as the
            hold of a continuous system.
        dt: The sample time with which to hold a continuous G.
        step: The size of the step, which matters for `max_input`.
        max_input: The limit on |u| during that step.
        overshoot: The limit on overshoot, as a fraction of the step.
        settling_time, band: From that time on, y stays within `band` times the step of r.
        integral_action: The controller has an integrator even if G has one.
        max_order: The limit on the controller's order, at least that of G with its dead time.
        throw: Raises `DesignError` on failure. If False, read `status`.

    Returns:
        A `Design`, whose `robustness` holds the sensitivity peak and the margins.

    Example:
        >>> motor = spajax.zoh(([[0, 1], [0, -2]], [0, 3], [1, 0]), 0.1)
        >>> limits = {"max_input": 8, "overshoot": 0.1, "settling_time": 2.5}
        >>> design = spajax.design_tracking(motor, step=2, max_order=4, **limits)
        >>> print(design.robustness.sensitivity_peak < 1.2)
        True
    """
    G, factored = without_delay(G)
    given = as_process(G, dt)
    if not given.dt:
        raise ValueError(
            "G is continuous, but design_tracking limits samples in time. Sample it first, with "
            "spajax.zoh(G, dt), or pass dt."
        )
    G = given.in_loop()
    if not is_concrete((G, step, max_input, overshoot, settling_time, band)):
        raise TypeError("design_tracking needs known values. Under jit, use design with specs.")
    warn_of_float32()
    delay = as_delays(delay, 1, _MAX_DELAY).item()
    process = _as_delayed(G, factored + delay, given.flow)
    limits = as_limits(step, max_input, overshoot, settling_time, band, integral_action)
    # A G that is small even with its delays as states gets its closest design, as any other does.
    if throw and (delay or len(process.core.A) + process.samples > _MAX_STATES):
        _check_settling_time(limits, (process.samples + delay - math.ceil(delay)) * G.dt)
    if max_order is not None:
        least = len(process.core.A) + process.samples
        as_count(max_order, "max_order", least, 10 * _MAX_STATES + process.samples)
    result = _search(process, G.dt, limits, max_order)
    if math.isfinite(result.cost):
        result = dataclasses.replace(result, robustness=robustness_of(result))
    if int(result.status) in (Status.INFEASIBLE, Status.SPECIFICATIONS_NOT_MET):
        # The proof covers the last poles tried, not all poles.
        result = dataclasses.replace(
            result, status=on_device(np.int32(Status.SPECIFICATIONS_NOT_MET))
        )
        if throw:
            raise DesignError(
                "no controller that meets the limits was found, though one may exist. The closest "
                f"misses {misses(result.specs, result.margins)}, per unit of step. Relax "
                "max_input (StepBounds), overshoot or settling_time, or raise max_order.",
                Status.SPECIFICATIONS_NOT_MET,
                result,
            )
    return raise_on_failure(result) if throw else result


def _search(process: Delayed, dt: float, limits: Limits, max_order: int | None) -> Design:
    """The first design that succeeds, or else the last."""
    views = [process]
    if process.samples and len(process.core.A) + process.samples <= _MAX_STATES:
        # The poles of a short delay can move too, which gains a few percent in a harder search.
        views.append(Delayed(_minimal(process.whole()), 0))

    def attempt(view: Delayed, growth: int, patience: int) -> Design:
        usual = len(view.core.A) + 4 + 2 * limits.integral_action
        most = usual if max_order is None else max_order - view.samples
        return place_poles(view, dt, limits, min(growth * usual, most), patience=patience)

    # Slower poles and more of them make a less tidy design, so they are the second choice.
    *earlier, last = [(view, 1, 1) for view in views] + [(view, 3, 4) for view in views[::-1]]
    results = (attempt(*settings) for settings in earlier)
    return next((own for own in results if own.success), None) or attempt(*last)


def _check_settling_time(limits: Limits, dead_time: float) -> None:
    if limits.settling_time is not None and limits.settling_time <= dead_time and limits.band < 1:
        raise DesignError(
            f"settling_time is {limits.settling_time:g}, but the output cannot move until the "
            f"dead time of {dead_time:g} is over. Count it from the step, with the dead time.",
            Status.INFEASIBLE,
        )


def _as_delayed(G: StateSpace, delay: float, flow: StateSpace | None = None) -> Delayed:
    """G after so many samples, with all the dead time apart from the rest.

    `flow` is the continuous system of which G is the hold, if that was given.
    """
    if G.D.shape != (1, 1):
        raise ValueError(
            f"G has shape {G.D.shape} (outputs, inputs), but design_tracking is for a single loop. "
            "Use design with specs."
        )
    core, samples = matrices_of(G), math.ceil(delay)
    fraction = delay % 1 if G.order else 0
    if samples and core.D.any() and not fraction:
        # One sample of it gives a plain gain a state.
        core, samples = Delayed(core, 1).whole(), samples - 1
    if flow is None and 0 < G.order <= _MAX_SPLIT_STATES:
        core, inside = split_delay(core)
        samples += inside
    if not 0 < len(core.A) <= _MAX_STATES or samples > _MAX_DELAY:
        raise ValueError(
            f"G has {len(core.A)} states and {samples} samples of dead time, and design_tracking "
            f"takes 1 to {_MAX_STATES} and up to {_MAX_DELAY}. Pass any dead time that was missed "
            "as delay, use a longer dt, or use design with specs."
        )
    if fraction:
        late = with_delays(core.system(G.dt), np.array([fraction]), flow)
        core = one_sample_earlier(matrices_of(late))
    return Delayed(_minimal(core), samples)


def _minimal(G: Matrices) -> Matrices:
    """G without its hidden modes, which must be stable."""
    model = equilibrated(G)
    for status in (Status.NOT_STABILIZABLE, Status.NOT_DETECTABLE):
        blocks = reachable_blocks(model.A, model.B, accumulated_rounding())
        if not blocks:
            raise ValueError("G has no dynamics from its input to its output. Check B and C.")
        kept = np.hstack(blocks)
        rest = np.linalg.svd(kept)[0][:, kept.shape[1] :]
        if rest.size:
            modes, unstable = jax.device_get(classify_modes(on_device(rest.T @ model.A @ rest)))
            if unstable.any():
                mode = format_pole(modes[unstable][0])
                raise DesignError(f"G: {status.message} The mode is at {mode}.", status)
        model = (model.project(kept.T, kept) if rest.size else model).transposed()
    if np.any(np.abs(zeros_of(model) - 1) < half_precision()):
        raise DesignError(
            "G has a zero at z = 1, so no input holds its output at a step. Track another output.",
            Status.INFEASIBLE,
        )
    return model
