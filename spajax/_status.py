"""How a computation ended, and what to do about it."""

import enum
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int

from ._tracing.control import select
from ._tracing.derivatives import constant
from ._tracing.known import is_concrete
from ._tracing.settings import is_float64


class Status(enum.IntEnum):
    """Compare with the integer array `status` of a result. The numbers never change."""

    SUCCESS = 0
    NOT_FINITE = 1
    UNSTABLE_POLE = 2
    MISSING_CONJUGATE = 3
    BAD_WEIGHTS = 4
    UNSTABLE_TARGET = 5
    BAD_SPECIFICATION = 6
    NOT_STABILIZABLE = 7
    NOT_DETECTABLE = 8
    UNSTABLE_GAIN = 9
    TOO_FEW_POLES = 10
    NO_STABILIZING_SOLUTION = 11
    INFEASIBLE = 12
    SPECIFICATIONS_NOT_MET = 13
    MAX_STEPS = 14
    STALLED = 15
    SHORT_HORIZON = 16
    INACCURATE = 17
    NOT_LOCAL = 18
    MISSING_POLE = 19
    NO_GUARANTEE = 20
    UNSTABLE_START = 21
    INFINITE_H2 = 22
    NOT_STABILIZED = 23

    @property
    def message(self) -> str:
        """The cause and the remedy."""
        text = _MESSAGES[self]
        return with_float64_advice(text) if self in CAUSED_BY_ROUNDING else text


CAUSED_BY_ROUNDING = (Status.NO_STABILIZING_SOLUTION, Status.STALLED, Status.INACCURATE)
FOR_FLOAT64 = 'For float64, start with jax.config.update("jax_enable_x64", True).'


def with_float64_advice(message: str) -> str:
    """For a failure that rounding may have caused. In float64 there is none to give."""
    return message if is_float64() else f"{message} This ran in float32. {FOR_FLOAT64}"


_MESSAGES = {
    Status.SUCCESS: "success",
    Status.NOT_FINITE: "an argument holds NaN or infinity. Check the code that computes it.",
    Status.UNSTABLE_POLE: (
        "poles: a pole lies on or outside the unit circle. Keep only poles with |p| < 1, or in "
        "continuous time with Re p < 0; unstable plant poles do not belong in the list."
    ),
    Status.MISSING_CONJUGATE: (
        "poles: a complex pole lacks its conjugate. Add it, since the controller must be real."
    ),
    Status.BAD_WEIGHTS: (
        "h2, hinf or costs: a factor is negative, or all are zero. Make one positive and none "
        "negative."
    ),
    Status.UNSTABLE_TARGET: (
        "target or weight is not stable, so every cost is infinite. "
        "Move its poles inside the unit circle, or in continuous time into the left half plane."
    ),
    Status.BAD_SPECIFICATION: (
        "specs: a specification holds NaN, a negative size or an unstable model. Check its values."
    ),
    Status.NOT_STABILIZABLE: (
        "plant is not stabilizable: no input reaches one of its unstable modes. "
        "Add an actuator to B, or remove the mode from A."
    ),
    Status.NOT_DETECTABLE: (
        "plant is not detectable: no measurement sees one of its unstable modes. "
        "Add a sensor to Cy, or remove the mode from A."
    ),
    Status.UNSTABLE_GAIN: (
        "gain does not stabilize the plant. The convention is u = Kx, so negate an LQR gain "
        "that was made for u = -Kx."
    ),
    Status.TOO_FEW_POLES: (
        "poles: too few to cancel the plant's unstable modes. Add poles, pass a stabilizing "
        "gain, or leave poles out for an automatic design."
    ),
    Status.NO_STABILIZING_SOLUTION: (
        "no stabilizing solution of a Riccati equation was found, though one may exist. Check "
        "that inputs and sensors reach every slow or unstable mode well."
    ),
    Status.INFEASIBLE: (
        "specs cannot be met with these poles (proven). Relax them, add poles, "
        "or set learn_poles=True."
    ),
    Status.SPECIFICATIONS_NOT_MET: (
        "no design that meets specs was found, though one may exist. Relax them, add poles, "
        "or raise max_steps or horizon. For H2 and H-infinity limits, spajax.certify may tell."
    ),
    Status.MAX_STEPS: (
        "max_steps was reached before the gap to the lower bound closed. Raise max_steps or tol."
    ),
    Status.STALLED: (
        "progress stalled before the gap to the lower bound closed. Raise tol, "
        "or give h2 and every input a small positive weight."
    ),
    Status.SHORT_HORIZON: (
        "horizon is too short: specs are met, but the bound on their tail keeps the cost above "
        "its lower bound. Raise horizon or tol."
    ),
    Status.INACCURATE: (
        "rounding spoils this controller: the loop it closes is unstable or misses the computed "
        "cost. Give every input a small weight in z, pass a stabilizing gain, or use poles nearer "
        "the plant's time scale."
    ),
    Status.NOT_LOCAL: (
        "no local controller exists: a disturbance outruns the inputs, or excites an unstable "
        "mode that they cannot move. Use a larger radius, more speed, or add an actuator nearby."
    ),
    Status.MISSING_POLE: (
        "poles lacks a mode that locality forces on a response. Add it, or leave poles out."
    ),
    Status.NO_GUARANTEE: (
        "error_A, error_B: no controller was found that is guaranteed for errors this large. "
        "Get a better model, or if you gave poles, leave them out."
    ),
    Status.UNSTABLE_START: (
        "start is too far from this plant: its nominal controller does not clearly stabilize it, "
        "or leads to none that does. Leave start out, or change the plant in smaller steps."
    ),
    Status.INFINITE_H2: (
        "an H2 term is infinite, since w reaches its part of z directly in continuous time. Use "
        "an H-infinity term there, or a weight that vanishes at high frequency."
    ),
    Status.NOT_STABILIZED: (
        "no controller of this structure was found that stabilizes every plant, though one may "
        "exist. Raise restarts, start elsewhere, or give the structure more freedom."
    ),
}


class DesignError(ValueError):
    """A design failed. `design` holds what was reached, or None if nothing was computed."""

    def __init__(self, message: str, status: Status | None = None, design: Any = None) -> None:
        super().__init__(message)
        self.status = status
        self.design = design


def first_failure(*checks: tuple[Any, Any]) -> Int[Array, "..."]:
    """The status of the first (failed, status) pair that failed."""
    status: Any = np.int32(Status.SUCCESS)
    for failed, cause in reversed(checks):
        status = select(failed, np.int32(cause) if isinstance(cause, Status) else cause, status)
    return status


class _Result(Protocol):
    @property
    def status(self) -> Array: ...
    @property
    def message(self) -> str: ...


Result = TypeVar("Result", bound=_Result)


def raise_on_failure(result: Result, failed: Array | None = None) -> Result:
    """A traced result has `failed` unless it is a success, or this says otherwise."""
    if not is_concrete(result.status):
        messages = [status.message for status in Status]
        failed = result.status != Status.SUCCESS if failed is None else failed
        return eqx.branched_error_if(result, failed, result.status, messages)
    status = Status(int(result.status))
    if status != Status.SUCCESS:
        known = constant(result)
        raise DesignError(known.message if is_concrete(known) else status.message, status, result)
    return result


def summary_of(result: Any, rows: Callable[[], list[tuple[str, str]]]) -> str:
    """What printing a result shows. Only a single, known one is asked for its `rows`."""
    kind, cost = type(result).__name__, result.cost
    if not is_concrete(result) or not isinstance(cost, jax.Array | np.ndarray):
        return f"{kind}(<traced>)"
    if cost.ndim:
        return f"{kind}(batch {cost.shape}, {result.success.sum()} of {cost.size} succeeded)"
    lines = (f"  {name:<16}{text}" for name, text in rows())
    return "\n".join([f"{kind}: {result.message}", *lines])


def require_single(batch: tuple[int, ...], name: str) -> None:
    if batch:
        raise ValueError(
            f"{name} needs one design, and this is a batch. "
            "Take a member with jax.tree.map(lambda leaf: leaf[i], designs)."
        )


def require_one_known(design: Any) -> None:
    """For what works on the host: files and exports."""
    require_single(design.cost.shape, "this")
    if not is_concrete(design):
        raise TypeError("design is traced. Call this outside jit, vmap and grad.")
