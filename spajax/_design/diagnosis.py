"""Turns a status into a message that names the mode, count or specification at fault."""

import numpy as np

from .._linalg.modes import classify_modes
from .._linalg.tolerances import accumulated_rounding, integrator_scatter
from .._problem.values import format_pole
from .._response.loop import Loop
from .._status import Status, with_float64_advice
from .._systems.realization import reachable_blocks
from .causes import hidden_cause

_FROM_HIDDEN_MODES = (
    Status.NOT_STABILIZABLE,
    Status.NOT_DETECTABLE,
    Status.TOO_FEW_POLES,
    Status.NO_STABILIZING_SOLUTION,
)


def explain(status: Status, loop: Loop, count: int) -> str:
    """For known values. `count` is the number of poles."""
    plant = loop.plant
    if status in _FROM_HIDDEN_MODES:
        cause, mode = hidden_cause(plant)
        if int(cause) != Status.SUCCESS:
            return _with_doubt(_hidden(Status(int(cause)), complex(mode)), complex(mode))
    if status == Status.TOO_FEW_POLES and loop.unstable is not None:
        # The controllability index of the unstable modes.
        A, B, projector = (np.asarray(m) for m in (plant.A, plant.B, loop.unstable))
        basis = np.linalg.svd(projector)[0][:, : round(np.trace(projector))]
        A, B = basis.T @ A @ basis, basis.T @ projector @ B
        needed = len(reachable_blocks(A, B, accumulated_rounding()))
        if needed > count:
            shortage = f"At least {needed} poles are needed, and there are {count}."
            return _with_doubt(f"{status.message} {shortage}", min(np.linalg.eigvals(A), key=abs))
        return Status.INACCURATE.message
    if status == Status.UNSTABLE_TARGET:
        for name, system in (("target", loop.target), ("weight", loop.weight)):
            if system is not None and system.order:
                modes, unstable = (np.asarray(part) for part in classify_modes(system.A))
                if unstable.any():
                    pole = max(modes[unstable], key=abs)
                    return _with_doubt(_unstable_filter(name, pole), pole)
    return status.message


def _with_doubt(message: str, mode: complex) -> str:
    """Rounding to float32 can take a slow, stable mode onto the circle."""
    return with_float64_advice(message) if abs(mode) < 1 + integrator_scatter() else message


def _unstable_filter(name: str, pole: complex) -> str:
    fault = "is unstable" if abs(pole) >= 1 else "cannot be told from an unstable system"
    return (
        f"{name} {fault}, with a pole at {format_pole(pole)}. Move it inside the unit circle, so "
        "that costs are finite, or for an integrator, drop it and ask for spajax.DCGain."
    )


def _hidden(cause: Status, mode: complex) -> str:
    if cause == Status.NO_STABILIZING_SOLUTION:
        return (
            f"plant has a mode at {format_pole(mode)} that no controller moves, such as a "
            "weight's. It is too near the unit circle to tell whether it is stable."
        )
    if abs(mode - 1) > integrator_scatter():
        return f"{cause.message} The mode is at {format_pole(mode)}."
    # A weight's states are never measured, and one on a disturbance is never driven.
    fault, remedy = cause.message.split(". ")
    return (
        f"{fault}. The mode is at {format_pole(mode)}. If it is a weight's integrator, move that "
        "pole just inside the circle, or drop it and ask for spajax.DCGain. "
        f"Otherwise {remedy[0].lower()}{remedy[1:]}"
    )
