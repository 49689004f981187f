"""A design in words: its message, and the rows that printing it shows."""

import math
from typing import TYPE_CHECKING, cast

import numpy as np

from .._mu.analysis import mu
from .._mu.cost import MuCost
from .._problem.norms import Norm, NormBound
from .._problem.term import Term
from .._status import Status
from .._systems.realization import matrices_of
from . import cautions
from .diagnosis import explain

if TYPE_CHECKING:
    from .result import Design

_MAX_REPORTED_HINF_ORDER = 200
_REGULARIZED = "the optimum puts a pole on the unit circle; a little cost keeps it inside"
_NOT_CONVEX = "none: mu is not convex, so another controller may cost less"
_NO_POLES = "the cost itself, since it has no poles"
_CONTINUOUS_REGULARIZED = (
    "the optimum needs a pole at infinity or on the imaginary axis; a little cost avoids that"
)


def message_of(design: "Design") -> str:
    status, guarantee = Status(int(design.status)), design._guarantee
    message = explain(status, design._youla, design._poles.count, design.specs, design.margins)
    if status == Status.INFEASIBLE and _has_no_controller(design):
        limits = ", ".join(limit._label() for limit in design._terms.norm_bounds)
        message = f"no controller meets {limits} (proven). Relax the bounds, or change the plant."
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


def rows_of(design: "Design") -> list[tuple[str, str]]:
    """For a design with a working controller."""
    cost, is_separate = float(design.cost), design._terms.are_separate
    gap = 1 - float(design.lower_bound) / cost if cost else 0
    rows = [("cost", f"{cost:.8g}  ({_formula(design)})")]
    if design._guarantee is not None:
        worst, _, error_A, error_B = design._guarantee
        errors = f"for errors up to {error_A:g} in A and {error_B:g} in B"
        rows.append(("guarantee", f"{worst:.8g}  ({errors})"))
    elif design._shaping is not None:
        level, least = design.level, design.least_level
        rows.append(("level", f"{level:.6g}  (of the shaped loop; the least is {least:.6g})"))
    elif not design._terms.are_convex:
        rows.append(("lower bound", _NOT_CONVEX))
    elif math.isfinite(design.lower_bound):
        note = f"gap {gap:.1e}, for these poles" if gap or design._poles.count else _NO_POLES
        rows.append(("lower bound", f"{design.lower_bound:.8g}  ({note})"))
    if design._has_global_bound:
        rows.append(("global bound", _global_bound(design)))
    if design._regularized:
        rows.append(("regularized", _REGULARIZED if design._dt else _CONTINUOUS_REGULARIZED))
    if is_separate:
        pairs = zip(design._terms.costs, np.asarray(design.norms), strict=True)
        for term, norm in pairs:
            if isinstance(term, MuCost):
                rows += _of_mu(term, float(norm), design)
            else:
                rows.append(("term", f"{term._label()}, norm {norm:.6g}"))
    else:
        rows.append(("H2 norm", f"{design.h2_norm:.8g}"))
        if (peak := cheap_hinf_norm(design)) is not None:
            rows.append(("Hinf norm", f"{peak:.8g}"))
    rows.append(("poles", _of_poles(np.asarray(design.poles), design._dt)))
    time_base = f"dt {design._dt:g}" if design._dt else "continuous"
    rows.append(("controller", f"order {design._order}, {time_base}"))
    if design.robustness is not None:
        peak, gain, phase = design.robustness
        rows.append(("sensitivity", f"peak {peak:.3g}"))
        rows.append(("margins", f"gain {gain:.3g}, phase {phase:.3g} degrees"))
    specs = zip(design.specs, np.asarray(design.margins), np.asarray(design.prices), strict=True)
    rows += [("spec", _of_spec(*own)) for own in specs]
    return rows + [("warning", text) for text in cheap_cautions(design)]


def _of_mu(term: MuCost, upper: float, design: "Design") -> list[tuple[str, str]]:
    rows = [("term", f"{term._label()}, mu at most {upper:.6g} (proven at every frequency)")]
    if len(design.plant.A) + design._order > _MAX_REPORTED_HINF_ORDER:
        return rows
    lower = mu(term._part(design.closed_loop), term.blocks).lower
    return [
        *rows,
        ("", f"and at least {lower:.6g} for this controller (a perturbation attains it)"),
    ]


def _of_poles(poles: np.ndarray, dt: float) -> str:
    if not len(poles):
        return "none"
    sizes = np.abs(poles)
    extent = (
        f"radius {sizes.max():.6g}" if dt else f"of size {sizes.min():.3g} to {sizes.max():.3g}"
    )
    return f"{len(poles)}, {extent}"


def _formula(design: "Design") -> str:
    terms = [(float(term._factor()), _symbol(cast(Norm, term))) for term in design._terms.costs]
    shown = [own for own in terms if own[0] or design._terms.are_separate]
    return " + ".join(f"{factor:g} {symbol}" for factor, symbol in shown)


def _symbol(term: Norm) -> str:
    return "mu" if isinstance(term, MuCost) else "Hinf" if term._is_hinf else "H2"


def _of_spec(spec: Term, margin: float, price: float) -> str:
    norm = f", norm {spec.bound - margin:.6g}" if isinstance(spec, NormBound) else ""
    text = f"{spec._label()}{norm}, margin {margin + 0:.3g}"
    return text if math.isnan(price) else f"{text}, price {price:.3g}"


def _has_no_controller(design: "Design") -> bool:
    return design._bound_with_limits is not None and math.isinf(design._bound_with_limits)


def _global_bound(design: "Design") -> str:
    bound, cost = float(design.global_lower_bound), float(design.cost)
    if _has_no_controller(design):
        return "inf  (no controller meets the limits)"
    has_limits = design._bound_with_limits is not None and bool(design._bound_with_limits > 0)
    # Rounded up, so that the claim holds as printed.
    percent = math.ceil(1e4 * (1 - bound / cost)) / 100 if cost else 0
    notes = f"no controller gains more than {percent:.2f}%"
    if bound > cost:
        notes = "the least that meeting the limits can cost"
    if has_limits and len(design._terms.norm_bounds) < len(design.specs):
        pairs = enumerate(design.specs)
        others = (
            f"specs[{k}] {own._label()}" for k, own in pairs if not isinstance(own, NormBound)
        )
        notes += f", even without {', '.join(others)}"
    elif design.specs and not has_limits:
        notes += ", even without specs"
    if design._is_mixed and design._is_too_large_to_certify:
        notes += "; past the size limit of certify"
    return f"{bound:.8g}  ({notes})"


def cheap_cautions(design: "Design") -> list[str]:
    """Nothing for a large loop, whose report should not take longer than the design."""
    if len(design.plant.A) + design._order > cautions.MAX_ORDER:
        return []
    return cautions.cautions_of(design.plant, matrices_of(design.controller))


def cheap_hinf_norm(design: "Design") -> float | None:
    """For reports, which should not take longer than the design."""
    order = len(design.plant.A) + design._poles.count * design.plant.B.shape[1]
    cheap = design._hinf_norm is not None or order <= _MAX_REPORTED_HINF_ORDER
    return float(design.hinf_norm) if cheap else None
