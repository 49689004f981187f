"""The cause of a failure, and a message that names the mode, count or specification at fault.

A mode is named only if Hautus's test of the plant itself finds it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Int

from .._linalg.modes import classify_modes, hidden_mode
from .._linalg.tolerances import accumulated_rounding, integrator_scatter, least_share, rounding
from .._parameterization.state_feedback import unstable_part
from .._parameterization.youla import Youla
from .._problem.term import Term
from .._solvers.termination import feasibility
from .._status import Status, first_failure, with_float64_advice
from .._systems.plant import Plant
from .._systems.realization import reachable_blocks
from .._tracing.control import Count, Flag, Number, select, staged, when
from .._tracing.programs import compiled
from .values import format_pole

# What a mode that no input reaches, or no sensor sees, can make a design end in.
_SYMPTOMS = (Status.NO_STABILIZING_SOLUTION, Status.UNSTABLE_GAIN)
_FROM_HIDDEN_MODES = (
    Status.NOT_STABILIZABLE,
    Status.NOT_DETECTABLE,
    Status.TOO_FEW_POLES,
    Status.NO_STABILIZING_SOLUTION,
)
_UNSTABLE_CONTROLLER = (
    "the controller or gain does not stabilize the plant. The convention is u = Ky, so negate "
    "one that was made for negative feedback."
)


def is_barely_stable(decay: Number) -> Flag:
    """From `decay_steps`. Rounding can leave a hidden mode of the circle that far inside it."""
    return decay * least_share() > 1


@staged
def with_cause(status: Count, decay: Number, plant: Plant) -> Count:
    """`decay` is the nominal loop's `decay_steps`."""
    slow = (status == Status.SUCCESS) & is_barely_stable(decay)
    suspect = slow | (status == _SYMPTOMS[0]) | (status == _SYMPTOMS[1])
    cause = when(suspect, lambda: hidden_cause(plant)[0], first_failure())
    return select(cause == Status.SUCCESS, status, cause)


@compiled
def hidden_cause(plant: Plant) -> tuple[Int[Array, ""], Complex[Array, ""]]:
    """NOT_STABILIZABLE or NOT_DETECTABLE with the mode at fault, or else SUCCESS.

    NO_STABILIZING_SOLUTION is for a hidden mode that may be stable.
    """
    tests = [(hidden_mode(plant.A, plant.B), Status.NOT_STABILIZABLE)]
    if plant.Cy is not None:
        tests.append((hidden_mode(plant.A.T, plant.Cy.T), Status.NOT_DETECTABLE))
    checks = [(test.is_unstable, cause) for test, cause in tests]
    checks += [(test.found, Status.NO_STABILIZING_SOLUTION) for test, _ in tests]
    modes = [test.mode for test, _ in tests]
    return first_failure(*checks), jnp.select([failed for failed, _ in checks], 2 * modes)


def explain(status: Status, youla: Youla, count: int, specs: Sequence[Term], margins: Array) -> str:
    """For the known values of a solution with `count` poles."""
    is_given = not youla.function_count(count)
    if status == Status.UNSTABLE_GAIN and is_given:
        return _UNSTABLE_CONTROLLER
    if status not in (Status.INFEASIBLE, Status.SPECIFICATIONS_NOT_MET):
        return cause_of(status, youla, count)
    if is_given:
        return f"the controller misses {misses(specs, margins)}. Relax specs, or design for them."
    return f"{status.message} The closest design misses {misses(specs, margins)}."


def misses(specs: Sequence[Term], margins: Array) -> str:
    known = np.asarray(margins)
    noise = min(feasibility(), -known.min() / 2)
    return "; ".join(
        f"specs[{index}] {spec._label()} by {-margin:.3g}"
        for index, (spec, margin) in enumerate(zip(specs, known, strict=True))
        if margin < -noise
    )


def cause_of(status: Status, youla: Youla, count: int) -> str:
    plant = youla.plant
    if status in _FROM_HIDDEN_MODES:
        cause, mode = hidden_cause(plant)
        if int(cause) != Status.SUCCESS:
            return _with_doubt(_hidden(Status(int(cause)), complex(mode), plant), complex(mode))
    if status == Status.TOO_FEW_POLES and (unstable := unstable_part(youla)) is not None:
        # The controllability index of the unstable modes.
        A, B, projector = (np.asarray(m) for m in (plant.A, plant.B, unstable))
        basis = np.linalg.svd(projector)[0][:, : round(float(np.trace(projector)))]
        A, B = basis.T @ A @ basis, basis.T @ projector @ B
        needed = len(reachable_blocks(A, B, accumulated_rounding()))
        if needed > count:
            shortage = f"At least {needed} poles are needed, and there are {count}."
            return _with_doubt(f"{status.message} {shortage}", min(np.linalg.eigvals(A), key=abs))
        return Status.INACCURATE.message
    if status == Status.UNSTABLE_TARGET:
        for name, system in (("target", youla.target), ("weight", youla.weight)):
            if system is not None and system.order:
                modes, unstable = (np.asarray(part) for part in classify_modes(system.A))
                if unstable.any():
                    pole = max(modes[unstable], key=abs)
                    return _with_doubt(_unstable_filter(name, pole, plant), pole)
    return status.message


def _with_doubt(message: str, mode: complex) -> str:
    """Rounding to float32 can take a slow, stable mode onto the circle."""
    return with_float64_advice(message) if abs(mode) < 1 + integrator_scatter() else message


class _Place(NamedTuple):
    """A mode and the stable region, in the words of the plant's time domain."""

    mode: str
    boundary: str = "the unit circle"
    inside: str = "inside the unit circle"


def _place_of(mode: complex, plant: Plant) -> _Place:
    if plant._image is None:
        return _Place(format_pole(mode))
    own = float(plant._image.rate) * (mode - 1) / (mode + 1) * (abs(mode - 1) > rounding())
    return _Place(format_pole(own + 0), "the imaginary axis", "into the left half plane")


def _unstable_filter(name: str, pole: complex, plant: Plant) -> str:
    place = _place_of(pole, plant)
    fault = "is unstable" if abs(pole) >= 1 else "cannot be told from an unstable system"
    return (
        f"{name} {fault}, with a pole at {place.mode}. Move it {place.inside}, so "
        "that costs are finite, or for an integrator, drop it and ask for spajax.DCGain."
    )


def _hidden(cause: Status, mode: complex, plant: Plant) -> str:
    place = _place_of(mode, plant)
    if cause == Status.NO_STABILIZING_SOLUTION:
        return (
            f"plant has a mode at {place.mode} that no controller moves, such as a "
            f"weight's. It is too near {place.boundary} to tell whether it is stable."
        )
    if abs(mode - 1) > integrator_scatter():
        return f"{cause.message} The mode is at {place.mode}."
    # A weight's states are never measured, and one on a disturbance is never driven.
    fault, remedy = cause.message.split(". ")
    return (
        f"{fault}. The mode is at {place.mode}. If it is a weight's integrator, move that "
        f"pole just {place.inside}, or drop it and ask for spajax.DCGain. "
        f"Otherwise {remedy[0].lower()}{remedy[1:]}"
    )
