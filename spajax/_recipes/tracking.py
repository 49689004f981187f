"""One call for a single loop that follows steps."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._analysis.margins import robustness_of
from .._design.result import Design
from .._linalg.modes import classify_modes
from .._linalg.tolerances import accumulated_rounding, half_precision
from .._objectives.envelopes import Overshoot, SettlingTime, StepBounds
from .._objectives.specs import DCGain, IntegralAction
from .._problem.arguments import warn_of_float32
from .._problem.values import format_pole
from .._status import DesignError, Status, raise_on_failure
from .._systems.arguments import as_count, as_scalar, on_device
from .._systems.convert import as_system
from .._systems.realization import Matrices, equilibrated, matrices_of, reachable_blocks, zeros_of
from .._systems.statespace import StateSpace
from .._tracing.known import is_concrete
from .placement import place_poles

_MAX_STATES = 20


def design_tracking(
    G: Any,
    *,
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
        G: A discrete system with one input and one output.
        step: The size of the step, which matters for `max_input`.
        max_input: The limit on |u| during that step.
        overshoot: The limit on overshoot, as a fraction of the step.
        settling_time, band: From that time on, y stays within `band` times the step of r.
        integral_action: The controller has an integrator even if G has one.
        max_order: The limit on the controller's order, at least that of G.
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
    G = as_system(G, "G")
    if not is_concrete((G, step, max_input, overshoot, settling_time, band)):
        raise TypeError("design_tracking needs known values. Under jit, use design with specs.")
    warn_of_float32()
    model = _minimal(G)
    n, usual = len(model.A), len(model.A) + 4 + 2 * bool(integral_action)
    max_order = (
        usual if max_order is None else as_count(max_order, "max_order", n, 10 * _MAX_STATES)
    )
    specs = _specifications(step, max_input, overshoot, settling_time, band, integral_action)
    result = place_poles(model, G.dt, specs, settling_time, min(usual, max_order), patience=1)
    if int(result.status) != Status.SUCCESS:
        # Slower poles and more of them make a less tidy design, so they are the second choice.
        result = place_poles(
            model, G.dt, specs, settling_time, min(3 * usual, max_order), patience=4
        )
    if np.isfinite(result.cost):
        result = dataclasses.replace(result, robustness=robustness_of(result.closed_loop))
    if int(result.status) in (Status.INFEASIBLE, Status.SPECIFICATIONS_NOT_MET):
        # The proof covers the last poles tried, not all poles.
        result = dataclasses.replace(
            result, status=on_device(np.int32(Status.SPECIFICATIONS_NOT_MET))
        )
        if throw:
            raise DesignError(
                "no controller that meets the limits was found, though one may exist. The closest "
                f"misses {result._misses()}, per unit of step. Relax max_input (StepBounds), "
                "overshoot or settling_time, or raise max_order.",
                Status.SPECIFICATIONS_NOT_MET,
                result,
            )
    return raise_on_failure(result) if throw else result


def _specifications(
    step: Any, max_input: Any, overshoot: Any, settling_time: Any, band: Any, integral: bool
) -> tuple[Any, ...]:
    if float(as_scalar(step, "step")) == 0:
        raise ValueError("step is 0. Pass the size of the step that the loop must follow.")
    for name, value in (("max_input", max_input), ("settling_time", settling_time), ("band", band)):
        if value is not None and float(as_scalar(value, name)) <= 0:
            raise ValueError(f"{name} is {value}. Pass a positive number.")
    specs: list[Any] = [DCGain(1, outputs=0)]
    if integral:
        specs.append(IntegralAction(output=0))
    if max_input is not None:
        specs.append(StepBounds(-max_input / abs(step), max_input / abs(step), outputs=1))
    if overshoot is not None:
        if float(as_scalar(overshoot, "overshoot")) < 0:
            raise ValueError(
                f"overshoot is {overshoot}. Pass a fraction of the step, such as 0.05."
            )
        specs.append(Overshoot(overshoot, outputs=0))
    if settling_time is not None:
        specs.append(SettlingTime(settling_time, band=band, outputs=0))
    return tuple(specs)


def _minimal(G: StateSpace) -> Matrices:
    """G without its hidden modes, which must be stable."""
    if G.D.shape != (1, 1):
        raise ValueError(
            f"G has shape {G.D.shape} (outputs, inputs), but design_tracking is for a single loop. "
            "Use design with specs."
        )
    if not 0 < G.order <= _MAX_STATES:
        raise ValueError(
            f"G has {G.order} states, and design_tracking takes 1 to {_MAX_STATES}. "
            "Use design with specs."
        )
    model = equilibrated(matrices_of(G))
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
