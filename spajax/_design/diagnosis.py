"""Turns a status into a message that names the mode, count or specification at fault."""

import numpy as np

from .._linalg.modes import classify_modes
from .._linalg.tolerances import accumulated_rounding, integrator_scatter
from .._problem.values import format_pole
from .._response.loop import Loop
from .._status import Status
from .._systems.realization import reachable_blocks
from .causes import hidden_cause


def explain(status: Status, loop: Loop, count: int) -> str:
    """For known values. `count` is the number of poles."""
    plant = loop.plant
    if status in (Status.NOT_STABILIZABLE, Status.NOT_DETECTABLE, Status.TOO_FEW_POLES):
        cause, mode = hidden_cause(plant)
        if int(cause) != Status.SUCCESS:
            return _hidden(Status(int(cause)), complex(mode))
    if status == Status.TOO_FEW_POLES and loop.unstable is not None:
        # The controllability index of the unstable modes.
        A, B, projector = (np.asarray(m) for m in (plant.A, plant.B, loop.unstable))
        basis = np.linalg.svd(projector)[0][:, : round(np.trace(projector))]
        A, B = basis.T @ A @ basis, basis.T @ projector @ B
        needed = len(reachable_blocks(A, B, accumulated_rounding()))
        if needed > count:
            return f"{status.message} At least {needed} poles are needed, and there are {count}."
        return Status.INACCURATE.message
    if status == Status.UNSTABLE_TARGET:
        for name, system in (("target", loop.target), ("weight", loop.weight)):
            if system is not None and system.order:
                modes, unstable = (np.asarray(part) for part in classify_modes(system.A))
                if unstable.any():
                    return (
                        f"{name} is unstable, with a pole at {format_pole(modes[unstable][0])}, "
                        "so every cost is infinite. Move it inside the unit circle, or for an "
                        "integrator, drop it and ask for spajax.DCGain."
                    )
    return status.message


def _hidden(cause: Status, mode: complex) -> str:
    if abs(mode - 1) > integrator_scatter():
        return f"{cause.message} The mode is at {format_pole(mode)}."
    # A weight's states are never measured, and one on a disturbance is never driven.
    fault, remedy = cause.message.split(". ")
    return (
        f"{fault}. The mode is at {format_pole(mode)}. If it is a weight's integrator, move that "
        "pole just inside the circle, or drop it and ask for spajax.DCGain. "
        f"Otherwise {remedy[0].lower()}{remedy[1:]}"
    )
