"""Lowers a controller's order, and measures the loop again."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._design.diagnosis import misses
from .._design.result import Design, as_design
from .._status import DesignError, Status
from .._systems.arguments import as_count, as_scalar
from .._systems.realization import Balanced, Matrices, balanced, matrices_of
from .._systems.statespace import StateSpace, with_sample_time
from .._tracing.known import is_concrete
from .._tracing.settings import entry_point
from .evaluation import remeasure
from .guarantee import with_guarantee
from .margins import robustness_of
from .shaping import whole_controller, with_level


@entry_point
def reduce_controller(design: Design, order: int | None = None, *, max_loss: Any = None) -> Design:
    """The design with its controller cut down by balanced truncation. Not for use under jit.

    Unstable modes of the controller are kept, and so is its DC gain if the design has equalities.
    The result is measured afresh: it is stable, meets the specifications, and costs at most
    1 + `max_loss` times as much, or `DesignError` is raised. Without `order`, it has the lowest
    order that does so, or is `design` itself if none does, and `max_loss` defaults to 0.01. For a
    robust design, that limits the growth of its guarantee. A loop-shaping design keeps its
    weights, and there it limits the growth of the level.

    Args:
        design: One design with a working controller.
        order: The most states that the controller may keep.
        max_loss: The share by which the cost may grow.

    Returns:
        A `Design` with the smaller controller.

    Example:
        >>> design = spajax.design(spajax.Plant(0.5, 1), [0.1, 0.2])
        >>> spajax.reduce_controller(design).controller.order
        0
    """
    design = as_design(design)
    default = 0.01 if order is None else np.inf
    loss = default if max_loss is None else as_scalar(max_loss, "max_loss")
    if not is_concrete(loss) or loss < 0:
        raise ValueError(f"max_loss is {max_loss}. Pass a fraction of the cost, such as 0.01.")
    ceiling = _price(design) * (1 + float(loss) + 1e-9)
    reducible, in_weights = _reducible(design)
    realization = balanced(reducible)
    full, idle = len(realization.matrices.A), 0 if design._rate is None else -float(design._rate)

    def acceptable(candidate: Design) -> bool:
        return bool(candidate.success) and _price(candidate) <= ceiling

    def measure(order: int, padded: int) -> Design:
        shorter = (method(realization, order) for method in _methods(design))
        results = [_with_controller(design, _padded(own, padded, idle)) for own in shorter]
        return min(results, key=lambda own: (not acceptable(own), _price(own)))

    def finished(reduced: Design) -> Design:
        robustness = None if design.robustness is None else robustness_of(reduced)
        bounds = {
            name: getattr(design, name) for name in ("_global_lower_bound", "_bound_with_limits")
        }
        return dataclasses.replace(reduced, robustness=robustness, **bounds)

    if order is None:
        # Padding with idle states lets every order share one compiled program.
        fitting = (k for k in range(realization.unstable, full + 1) if acceptable(measure(k, full)))
        reduced = next(filter(acceptable, (measure(k, k) for k in fitting)), None)
        return design if reduced is None else finished(reduced)
    if as_count(order, "order") < (least := realization.unstable + in_weights):
        kinds = "in its weights or not clearly stable" if in_weights else "not clearly stable"
        raise ValueError(
            f"order is {order}, but the controller has {least} modes that are {kinds}, which must "
            "stay. Raise order."
        )
    kept = min(order - in_weights, full)
    reduced = measure(kept, kept)
    if acceptable(reduced):
        return finished(reduced)
    if order >= design._order and design.success:
        return design
    stabilizes = math.isfinite(reduced.cost)
    if not stabilizes:
        cause = "does not stabilize the plant"
    elif int(reduced.status) == Status.NO_GUARANTEE:
        cause = "has no guarantee"
    elif not reduced.success:
        cause = f"misses {misses(reduced.specs, reduced.margins)}"
    else:
        cause = f"costs {_price(reduced) / _price(design) - 1:.2%} more, which is past max_loss"
    status = Status.SPECIFICATIONS_NOT_MET if stabilizes else Status.UNSTABLE_GAIN
    message = f"order {order} is too low: that controller {cause}. Raise order, or leave it out."
    raise DesignError(message, status, reduced)


def _reducible(design: Design) -> tuple[StateSpace, int]:
    """The controller less its loop-shaping weights, and how many states those have."""
    if (shaping := design._shaping) is None:
        return design.controller, 0
    return with_sample_time(shaping.K, design._dt), shaping.W1.order + shaping.W2.order


def _methods(design: Design) -> list[Callable[[Balanced, int], Matrices]]:
    """A continuous controller's fast modes are best residualized, but an H2 term may forbid the
    feedthrough that this adds."""
    keeps_dc = bool(design._context().constraints)
    if design._dt:
        return [Balanced.residualized if keeps_dc else Balanced.truncated]
    return [Balanced.truncated_at_dc if keeps_dc else Balanced.truncated, Balanced.residualized]


def _padded(controller: Matrices, order: int, pole: float) -> Matrices:
    A, B, C, D = controller
    extra, none = (0, order - len(A)), (0, 0)
    idle = pole * np.diag(np.arange(order) >= len(A))
    return Matrices(np.pad(A, extra) + idle, np.pad(B, (extra, none)), np.pad(C, (none, extra)), D)


def _with_controller(design: Design, controller: Matrices) -> Design:
    if design._shaping is not None:
        shaping = design._shaping._replace(K=controller.system(1.0))
        return with_level(remeasure(design, matrices_of(whole_controller(shaping))), shaping)
    result, known = remeasure(design, controller), design._guarantee
    return result if known is None else with_guarantee(result, known.error_A, known.error_B)


def _price(design: Design) -> float:
    figures = (design.guarantee, design.level, design.cost)
    return float(next(own for own in figures if own is not None))
