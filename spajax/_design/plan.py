"""The plan: what fixes a solve's shapes, chosen before it starts.

Shapes cannot depend on values that are traced. So this is the one place where a direct call and a
transformed one may choose differently: known values give a horizon that fits, and allow shortcuts.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._linalg.modes import is_clearly_stable
from .._linalg.stein import decay_steps
from .._linalg.tolerances import epsilon
from .._parameterization.youla import Youla
from .._status import Status
from .._systems.realization import spectral_radius
from .._systems.statespace import StateSpace
from .._tracing.control import Count, Number
from .._tracing.known import at_once, is_concrete, is_inside_jit
from .._tracing.programs import compiled
from .arguments import Arguments, known_weights
from .limits import check_size, size_fault

MAX_HORIZON = 16_384
# A mode has vanished after this many time constants.
_TIME_CONSTANTS = 20
# The fewest samples where the poles are known, and where they are not.
_LEAST_KNOWN, _LEAST_TRACED = 64, 512
# From this many singular values on, each frequency is costly.
_MANY_VALUES = 16
# With specifications, automatic designs try so many poles in turn: as they come, and refitted.
_FIXED_COUNTS, _REFITTED_COUNTS = (12, 24, 48), (16, 48)
# Newton's steps take the cube of this many variables, so past it the fewest poles are refitted.
_MANY_VARIABLES = 100
# The factor by which a horizon that was too short grows.
_LONGER = 4


class Plan(NamedTuple):
    # The samples that time-domain terms take before they bound the rest.
    horizon: int = 0
    # For each attempt, whether peaks are sought on the coarse grid of `ActiveSetPeakGain`.
    coarse: tuple[bool, ...] = (False,)


def make_plan(arguments: Arguments, youla: Youla, poles: Array, may_move: bool) -> Plan:
    """Raises if the problem is too large."""
    may_move = may_move or arguments.learning is not None
    horizon, count = _horizon(arguments, youla, poles, may_move), len(poles)
    check_arguments_size(arguments, count, youla.base, horizon)
    if not _suits_coarse_grid(arguments):
        return Plan(horizon)
    if size_fault(arguments.problem, youla.base, count, horizon, coarse=False):
        return Plan(horizon, (True,))
    # Both lead to the same optimum, and a transformed call would have to compile both.
    return Plan(horizon, (True, False) if _is_direct(arguments) else (False,))


def check_arguments_size(
    arguments: Arguments, count: int, base: StateSpace | None, horizon: int = 0
) -> None:
    check_size(arguments.problem, base, count, horizon, coarse=_suits_coarse_grid(arguments))


class Size(NamedTuple):
    """Of an automatic design with specifications. A horizon of None is the default."""

    poles: int
    horizon: int | None


def first_size(arguments: Arguments, youla: Youla, room: float) -> Size:
    """With at most `room` poles."""
    return Size(int(min(_pole_counts(arguments, youla)[0], room)), arguments.horizon)


def larger_size(
    arguments: Arguments, youla: Youla, room: float, last: Size, status: Count
) -> Size | None:
    """One that may mend this status. Each is a program of its own, so only direct calls get any."""
    if not _is_direct(arguments):
        return None
    size = last
    if int(status) in (Status.INFEASIBLE, Status.SPECIFICATIONS_NOT_MET):
        more = (count for count in _pole_counts(arguments, youla) if count > last.poles)
        size = last._replace(poles=int(min(next(more, last.poles), room)))
    elif int(status) == Status.SHORT_HORIZON and arguments.horizon is None and last.horizon:
        size = last._replace(horizon=max(min(_LONGER * last.horizon, MAX_HORIZON), last.horizon))
    fault = size_fault(arguments.problem, youla.base, size.poles, size.horizon or 0, coarse=False)
    return None if size == last or fault else size


def _pole_counts(arguments: Arguments, youla: Youla) -> tuple[int, ...]:
    variables = _REFITTED_COUNTS[0] * youla.plant.B.shape[1] * len(youla.whiten)
    are_few = arguments.problem.terms.is_closed_form or variables > _MANY_VARIABLES
    return _FIXED_COUNTS if are_few else _REFITTED_COUNTS


def known_decay_steps(arguments: Arguments) -> Number | None:
    """Of a plant that is known to be stable. In the paper's class it has no modes to cancel."""
    plant = arguments.problem.plant
    if arguments.nominal.base is not None or plant.Cy is not None or not is_concrete(plant.A):
        return None
    with at_once():
        steps = decay_steps(plant.A)
    return steps if is_clearly_stable(float(steps)) else None


def shared_length(samples: float) -> int:
    """Powers of two let problems that differ only in their values share a compiled program."""
    return 2 ** math.ceil(math.log2(samples))


def _is_direct(arguments: Arguments) -> bool:
    return is_concrete(arguments) and not is_inside_jit()


def _suits_coarse_grid(arguments: Arguments) -> bool:
    """Without an H2 term the optimum is flat, and every frequency counts."""
    plant, _, _, terms = arguments.problem
    is_plain = arguments.learning is None and arguments.options.optimizer is None
    if min(plant.Dzw.shape) < _MANY_VALUES or terms.has_limits or not is_plain:
        return False
    return all(own is not None for own in known_weights(terms))


def _horizon(arguments: Arguments, youla: Youla, poles: Array, may_move: bool) -> int:
    """Enough samples for the slowest known mode to vanish, so that bounding the tail is free."""
    if (stated := arguments.stated.stated_horizon(arguments.dt)) == 0:
        return 0
    if arguments.horizon is not None:
        return max(arguments.horizon, stated)
    radii = [0.5, *(np.abs(np.nan_to_num(np.asarray(poles))) if is_concrete(poles) else ())]
    if is_concrete(youla):
        with at_once():
            radii += map(spectral_radius, _state_matrices(youla))
    slowest = min(max(radii), 1 - epsilon())
    needed = min(_TIME_CONSTANTS / -math.log(slowest) + 2 * len(poles), MAX_HORIZON)
    known = not may_move and is_concrete((youla, poles))
    return shared_length(max(needed, _LEAST_KNOWN if known else _LEAST_TRACED, stated + 1))


def horizon_for(arguments: Arguments, rate: Array) -> int:
    """For a loop that is yet to be found, whose modes may decay at about this `rate`."""
    if (stated := arguments.stated.stated_horizon(arguments.dt)) == 0:
        return 0
    if arguments.horizon is not None:
        return max(arguments.horizon, stated)
    return horizon_at(float(rate) if is_concrete(rate) else 1, max(_LEAST_TRACED, stated + 1))


def horizon_at(rate: float, least: int) -> int:
    """A search simulates at every step, so it gets less than `MAX_HORIZON`."""
    return shared_length(
        max(_TIME_CONSTANTS / max(rate, _LONGER * _TIME_CONSTANTS / MAX_HORIZON), least)
    )


@compiled
def _state_matrices(youla: Youla) -> tuple[Array, Array]:
    return youla.nominal().A, youla.innovation().A
