"""A design in words: its message, and the rows that printing it shows."""

import math
from typing import TYPE_CHECKING

import numpy as np

from .._solvers.verdicts import feasibility
from .._status import Status
from .diagnosis import explain

if TYPE_CHECKING:
    from .result import Design

_MAX_REPORTED_HINF_ORDER = 200
_REGULARIZED = "the optimum puts a pole on the unit circle; a little cost keeps it inside"
_UNSTABLE_CONTROLLER = (
    "the controller or gain does not stabilize the plant. The convention is u = Ky, so negate "
    "one that was made for negative feedback."
)


def message_of(design: "Design") -> str:
    status, loop, guarantee = Status(int(design.status)), design._loop, design._guarantee
    message = explain(status, loop, design._poles.count)
    is_given = not loop.has_functions(design._poles.sections())
    if status == Status.UNSTABLE_GAIN and is_given:
        return _UNSTABLE_CONTROLLER
    if status in (Status.INFEASIBLE, Status.SPECIFICATIONS_NOT_MET):
        if is_given:
            return f"the controller misses {misses(design)}. Relax specs, or design for them."
        message += f" The closest design misses {misses(design)}."
    if status == Status.NO_GUARANTEE and guarantee is not None:
        gain = float(guarantee.loop_gain)
        message += f" Both errors must shrink below about {1 / gain:.3g} times their size."
    if status in (Status.MAX_STEPS, Status.STALLED, Status.SHORT_HORIZON):
        gap = 1 - float(design.lower_bound) / (float(design.cost) or np.inf)
        if guarantee is not None:
            _, reached, bound = np.asarray(design.stats.history)[-1]
            gap = 1 - bound / reached
        message += f" The gap is {gap:.1e} after {design.stats.steps} steps."
    return message


def misses(design: "Design") -> str:
    margins = np.asarray(design.margins)
    noise = min(feasibility(), -margins.min() / 2)
    return "; ".join(
        f"specs[{index}] {spec._label()} by {-margin:.3g}"
        for index, (spec, margin) in enumerate(zip(design.specs, margins, strict=True))
        if margin < -noise
    )


def rows_of(design: "Design") -> list[tuple[str, str]]:
    """For a design with a working controller."""
    goal, cost = design._goal, float(design.cost)
    weights = (("H2", float(goal.h2)), ("Hinf", float(goal.hinf or 0)))
    terms = " + ".join(f"{weight:g} {name}" for name, weight in weights if weight)
    gap = 1 - float(design.lower_bound) / cost if cost else 0
    rows = [("cost", f"{cost:.8g}  ({terms})")]
    if design._guarantee is not None:
        worst, _, error_A, error_B = design._guarantee
        errors = f"for errors up to {error_A:g} in A and {error_B:g} in B"
        rows.append(("guarantee", f"{worst:.8g}  ({errors})"))
    elif np.isfinite(design.lower_bound):
        rows.append(("lower bound", f"{design.lower_bound:.8g}  (gap {gap:.1e}, for these poles)"))
    if design._global_lower_bound is not None:
        rows.append(("global bound", _global_bound(design)))
    if design._regularized:
        rows.append(("regularized", _REGULARIZED))
    rows.append(("H2 norm", f"{design.h2_norm:.8g}"))
    if (peak := cheap_hinf_norm(design)) is not None:
        rows.append(("Hinf norm", f"{peak:.8g}"))
    radii = np.abs(np.asarray(design.poles))
    rows.append(("poles", f"{len(radii)}, radius {radii.max():.6g}" if len(radii) else "none"))
    rows.append(("controller", f"order {design._order}, dt {design._dt:g}"))
    if design.robustness is not None:
        peak, gain, phase = design.robustness
        rows.append(("sensitivity", f"peak {peak:.3g}"))
        rows.append(("margins", f"gain {gain:.3g}, phase {phase:.3g} degrees"))
    pairs = zip(design.specs, np.asarray(design.margins), strict=True)
    return rows + [("spec", f"{spec._label()}, margin {margin + 0:.3g}") for spec, margin in pairs]


def _global_bound(design: "Design") -> str:
    bound, cost = float(design.global_lower_bound), float(design.cost)
    # Rounded up, so that the claim holds as printed.
    percent = math.ceil(1e4 * (1 - bound / cost)) / 100 if cost else 0
    notes = f"no controller gains more than {percent:.2f}%"
    if design.specs:
        notes += ", even without specs"
    if design._is_mixed and design._is_too_large_to_certify:
        notes += "; past the size limit of certify"
    return f"{bound:.8g}  ({notes})"


def cheap_hinf_norm(design: "Design") -> float | None:
    """For reports, which should not take longer than the design."""
    order = len(design.plant.A) + design._poles.count * design.plant.B.shape[1]
    cheap = design._hinf_norm is not None or order <= _MAX_REPORTED_HINF_ORDER
    return float(design.hinf_norm) if cheap else None
