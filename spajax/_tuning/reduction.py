"""Lowers a controller's order: by balanced truncation, and then by tuning what is left."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._analysis.margins import robustness_of
from .._design.diagnosis import misses
from .._design.result import Design, as_design
from .._status import DesignError, Status
from .._systems.arguments import as_count, as_scalar
from .._tracing.known import is_concrete
from .._tracing.settings import entry_point
from .reducible import Reducible, Trial, price

# A scan of the orders may take this much work: their number times the cube of the loop's order.
_SCAN_WORK = 1e7
# The most states that are tuned in a search for the lowest order.
_MOST_POLISHED = 12
# Two realizations of one controller may differ in cost by this share, through rounding.
_SAME_COST = 1e-9


@entry_point
def reduce_controller(
    design: Design, order: int | None = None, *, max_loss: Any = None, polish: bool = True
) -> Design:
    """The design with a controller of lower order. Not for use under jit.

    It is the better of two balanced truncations, of which one is weighted by the closed loop.
    Unstable modes of the controller are kept, and so is its DC gain if the design has equalities.
    The result is measured afresh: it is stable, meets the specifications, and costs at most
    1 + `max_loss` times as much, or `DesignError` is raised. Without `order`, it has the lowest
    order that was found to do so, or is `design` itself, and `max_loss` defaults to 0.01. For a
    robust design, that limits the growth of its guarantee. A loop-shaping design keeps its
    weights, and there it limits the growth of the level.

    Args:
        design: One design with a working controller.
        order: The most states that the controller may keep.
        max_loss: The share by which the cost may grow.
        polish: Improves a truncation with `tune`, which first compiles for some seconds. It is left
            out for a robust design, a `MuCost` and a loop of over 60 states.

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
    own = Reducible(design, price(design) * (1 + float(loss) + _SAME_COST))
    if order is None:
        reduced = _of_lowest_order(own, polish)
        return design if reduced is None else _finished(reduced, design)
    if as_count(order, "order") < (least := own.unstable + own.in_weights):
        kinds = "in its weights or not clearly stable" if own.in_weights else "not clearly stable"
        raise ValueError(
            f"order is {order}, but the controller has {least} modes that are {kinds}, which must "
            "stay. Raise order."
        )
    kept = min(order - own.in_weights, own.order)
    trial = own.truncated(kept, kept)
    if polish and kept < own.order and own.can_polish(kept):
        trial = own.polished(trial, kept)
    if own.accepts(trial):
        return _finished(trial.design, design)
    if order >= design._order and design.success:
        return design
    raise _too_low(order, trial.design, design)


def _of_lowest_order(own: Reducible, polish: bool) -> Design | None:
    """Padding with idle states lets every order share one compiled program."""
    orders = [k for k in range(own.unstable, own.order + 1) if own.may_stabilize(k)]
    scans = max(int(_SCAN_WORK / (own.plant_order + own.order) ** 3), len(orders).bit_length())
    attempt = functools.partial(own.truncated, padded=own.order, any_will_do=True)
    found = [_lowest(own, attempt, orders, min(scans, len(orders)))]
    most = min((found[0].order if found[0] else own.order) - 1, _MOST_POLISHED)
    if polish and most >= own.unstable and own.can_polish(most):

        def polished(order: int) -> Trial:
            return own.polished(own.truncated(order, own.order), most)

        found.insert(0, _lowest(own, polished, range(own.unstable, most + 1), 1))
    unpadded = (own.measured(trial.controller, trial.order) for trial in found if trial)
    return next((trial.design for trial in unpadded if own.accepts(trial)), None)


def _lowest(
    own: Reducible, attempt: Callable[[int], Trial], orders: Sequence[int], scans: int
) -> Trial | None:
    """A higher order may fail where a lower one works. So it tries `scans` of them from the lowest
    up, in growing steps, and bisects only below the first that works."""
    low = 0
    for place in np.geomspace(max(len(orders), 1), 1, scans)[::-1]:
        if (high := max(round(place) - 1, low)) >= len(orders):
            break
        if own.accepts(best := attempt(orders[high])):
            while low < high:
                middle = (low + high) // 2
                if own.accepts(trial := attempt(orders[middle])):
                    best, high = trial, middle
                else:
                    low = middle + 1
            return best
        low = high + 1
    return None


def _finished(reduced: Design, design: Design) -> Design:
    robustness = None if design.robustness is None else robustness_of(reduced)
    bounds = {name: getattr(design, name) for name in ("_global_lower_bound", "_bound_with_limits")}
    return dataclasses.replace(reduced, robustness=robustness, **bounds)


def _too_low(order: int, reduced: Design, design: Design) -> DesignError:
    stabilizes = math.isfinite(reduced.cost)
    if not stabilizes:
        cause = "does not stabilize the plant"
    elif int(reduced.status) == Status.NO_GUARANTEE:
        cause = "has no guarantee"
    elif not reduced.success:
        cause = f"misses {misses(reduced.specs, reduced.margins)}"
    else:
        cause = f"costs {price(reduced) / price(design) - 1:.2%} more, which is past max_loss"
    status = Status.SPECIFICATIONS_NOT_MET if stabilizes else Status.UNSTABLE_GAIN
    message = f"order {order} is too low: that controller {cause}. Raise order, or leave it out."
    return DesignError(message, status, reduced)
