"""Turns a status into a message that names the mode, count or specification at fault."""

import numpy as np
from jaxtyping import Array

from .._linalg.modes import classify_modes
from .._linalg.tracing import epsilon
from .._response.loop import Loop
from .._status import Status
from .._systems.realization import reachable_blocks
from .checks import format_pole

_HIDDEN_MODE_SYMPTOMS = (
    Status.NOT_STABILIZABLE,
    Status.NOT_DETECTABLE,
    Status.UNSTABLE_GAIN,
    Status.TOO_FEW_POLES,
    Status.NO_STABILIZING_SOLUTION,
)


def explain(status: Status, loop: Loop, count: int) -> str:
    """For known values. `count` is the number of poles."""
    plant = loop.plant
    if status in _HIDDEN_MODE_SYMPTOMS:
        for cause, A, B in (
            (Status.NOT_STABILIZABLE, plant.A, plant.B),
            (Status.NOT_DETECTABLE, plant.A.T, None if plant.Cy is None else plant.Cy.T),
        ):
            if B is None:
                continue
            mode, reach = _least_reached(A, B)
            if reach < epsilon() ** 0.7 or (status == cause and reach < np.inf):
                within = "" if reach < epsilon() ** 0.7 else ", as far as this precision can tell"
                return f"{cause.message} The mode is at {format_pole(mode)}{within}."
    if status == Status.TOO_FEW_POLES and loop.unstable is not None:
        # The controllability index of the unstable modes.
        A, B, projector = (np.asarray(m) for m in (plant.A, plant.B, loop.unstable))
        basis = np.linalg.svd(projector)[0][:, : round(np.trace(projector))]
        A, B = basis.T @ A @ basis, basis.T @ projector @ B
        needed = len(reachable_blocks(A, B, epsilon() ** 0.7))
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
                        "so every cost is infinite. Move it inside the unit circle."
                    )
    return status.message


def _least_reached(A: Array, B: Array) -> tuple[complex, float]:
    """The unstable mode that comes closest to failing the Hautus test, and how close."""
    modes, unstable = (np.asarray(part) for part in classify_modes(A))
    a, b = np.asarray(A), np.asarray(B)
    b = b / np.maximum(np.linalg.norm(b, axis=0), np.finfo(b.dtype).tiny)
    worst = (0j, np.inf)
    for mode in modes[unstable & (np.imag(modes) >= 0)][:64]:
        shifted = (a - mode * np.eye(len(a))) / np.linalg.norm(a)
        reach = np.linalg.svd(np.hstack([shifted, b]), compute_uv=False)[-1]
        worst = min(worst, (mode, float(reach)), key=lambda pair: pair[1])
    return worst
