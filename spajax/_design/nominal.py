"""The nominal controller K₀ of a problem, and the Youla parameterization around it.

| Given | State feedback | Output feedback |
| a controller or gain | that | that, beside the Kalman filter |
| only poles | the paper's class | LQG |
| a start | its own, or the paper's class if it has that | its own, or LQG from its gains |
| neither | the best central controller | the same, or LQG |
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from .._parameterization.output_feedback import (
    output_feedback,
    with_any_observer,
    with_kalman_filter,
)
from .._parameterization.state_feedback import around_controller, state_feedback, with_cancellation
from .._parameterization.youla import NominalLoop
from .._problem.problem import Problem
from .._riccati.level_search import Weights
from .._riccati.lqg import Lqg, lqg_from
from .._riccati.synthesis import Synthesis, synthesize
from .._status import DesignError, Status, first_failure
from .._systems.statespace import StateSpace, with_fields
from .._tracing.control import Flag, Number, staged
from .._tracing.derivatives import constant
from .._tracing.known import is_concrete
from .arguments import Arguments, NominalController
from .central import CentralDesign
from .diagnosis import cause_of, is_barely_stable, with_cause
from .values import value_status


class _Lent(NamedTuple):
    """By a start: whether the nominal controller is, and the gains from which LQG is found."""

    base: bool = False
    lqg: Lqg | None = None


def nominal_loop(
    arguments: Arguments,
    central: CentralDesign | None = None,
    *,
    on_lqg: bool = False,
    bare: bool = False,
    decay: Number | None = None,
) -> NominalLoop:
    """`central` is K₀ unless one was given, or `on_lqg` asks for LQG in output feedback.

    A `bare` loop will get no poles. `decay` is the plant's `known_decay_steps`.
    """
    problem, nominal = arguments.problem, arguments.nominal
    chosen = central is not None and all(part is None for part in nominal)
    if central is not None and chosen and not (on_lqg and problem.plant.Cy is not None):
        nominal = NominalController(central.controller)
    known, tol = central and central.synthesis, arguments.options.tol
    lent = _Lent()
    if central is None and (start := arguments.start) is not None:
        lent = _Lent(start.base is not None and all(part is None for part in nominal), start.lqg)
        nominal = NominalController(start.base) if lent.base else nominal
    flags = (bare, chosen, arguments.learning is not None)
    return _checked_loop(problem, nominal, arguments.poles, known, tol, decay, *flags, lent)


def raise_if_failed(arguments: Arguments, nominal: NominalLoop) -> NominalLoop:
    """Spares the solve, where the failure is known and is to be raised."""
    if arguments.throw and is_concrete(nominal) and int(nominal.status) != Status.SUCCESS:
        cause, poles = Status(int(nominal.status)), arguments.poles
        raise DesignError(cause_of(cause, nominal.youla, 0 if poles is None else len(poles)), cause)
    return nominal


@staged
def _checked_loop(
    problem: Problem,
    nominal: NominalController,
    poles: Array | None,
    known: Synthesis | None,
    tol: Number,
    decay: Number | None,
    bare: bool,
    chosen: bool,
    learns: bool,
    lent: _Lent,
) -> NominalLoop:
    if problem.plant.Cy is None:
        loop = _for_state_feedback(problem, nominal.base, poles, decay, learns)
    else:
        loop = _for_output_feedback(problem, nominal, known, lent.lqg, tol, bare)
    # A bad argument spoils what was chosen from it, so it comes first.
    given = value_status(problem, None if chosen or lent.base else nominal, poles)
    checks: list[tuple[Flag, Any]] = [(given != Status.SUCCESS, given)]
    if known is not None:
        failed = ~known.found | (chosen & (loop.status == Status.UNSTABLE_GAIN))
        checks.append((failed, Status.NO_STABILIZING_SOLUTION))
        loop = loop._replace(regularized=loop.regularized | (chosen & known.regularized))
    if lent.base or lent.lqg is not None:
        # The cause is not sought, since the same call without the start will name it.
        is_own_gain = (not lent.base) & (loop.status == Status.UNSTABLE_GAIN)
        doubtful = (loop.status != Status.SUCCESS) | is_barely_stable(loop.decay_steps)
        checks += [(is_own_gain, loop.status), (doubtful, Status.UNSTABLE_START)]
        return loop._replace(status=first_failure(*checks))
    status = first_failure(*checks, (True, loop.status))
    return loop._replace(status=with_cause(status, loop.decay_steps, problem.plant))


def _for_state_feedback(
    problem: Problem,
    base: StateSpace | None,
    poles: Array | None,
    decay: Number | None,
    learns: bool,
) -> NominalLoop:
    youla = state_feedback(*problem[:3], base)
    if base is not None:
        return around_controller(youla)
    if decay is not None:
        return NominalLoop(youla, first_failure(), np.False_, decay)
    assert poles is not None
    return with_cancellation(youla, poles, learns)


def _for_output_feedback(
    problem: Problem,
    nominal: NominalController,
    known: Synthesis | None,
    earlier: Lqg | None,
    tol: Number,
    bare: bool,
) -> NominalLoop:
    youla = with_fields(output_feedback(*problem[:3], nominal.base), gain=nominal.gain)
    if bare and nominal.base is not None:
        return with_any_observer(youla, known)
    is_given = any(part is not None for part in nominal)
    if earlier is not None:
        return with_kalman_filter(
            youla, *lqg_from(constant(problem.plant), earlier), given=is_given
        )
    if known is None or problem.target is not None or problem.weight is not None:
        known = synthesize(problem.plant, Weights(np.float64(1), None), tol, nominal=True)
    return with_kalman_filter(youla, known.lqg, known.found, given=is_given)
