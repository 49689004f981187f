"""The first half of the traced core: from a problem to the loop that its Q acts in."""

from typing import Any

import numpy as np

from .._linalg.stein import decay_steps
from .._problem.problem import Problem
from .._problem.values import value_status
from .._response.nominal import (
    Nominal,
    Opened,
    around_base,
    around_observer,
    paper_class,
    uncontrolled,
)
from .._response.observers import any_observer, kalman_observer
from .._status import Status, first_failure
from .._tracing.control import Flag, Number, staged
from .causes import with_cause
from .choice import Choice


@staged
def open_problem(
    problem: Problem, choice: Choice | None, stable_for: Number | None, *, bare: bool
) -> Opened:
    """With the status of the arguments and of the loop.

    `choice` is an automatic design, which serves as the nominal controller unless the problem has
    one. `stable_for` is the plant's `decay_steps`, if they are known to be few. A `bare` loop will
    get no poles.
    """
    chosen = choice is not None and all(part is None for part in problem.nominal)
    nominal = Nominal(choice.base) if chosen and choice is not None else problem.nominal
    opened = _open(problem, nominal, choice, stable_for, bare)
    # A bad argument spoils what was chosen from it, so it comes first.
    given = value_status(problem)
    checks: list[tuple[Flag, Any]] = [(given != Status.SUCCESS, given)]
    regularized = opened.regularized
    if choice is not None:
        failed = ~choice.synthesis.found
        if chosen:
            failed |= opened.status == Status.UNSTABLE_GAIN
            regularized |= choice.synthesis.regularized
        checks.append((failed, Status.NO_STABILIZING_SOLUTION))
    status = with_cause(first_failure(*checks, (True, opened.status)), opened.memory, problem.plant)
    return opened._replace(status=status, regularized=regularized)


def _open(
    problem: Problem, nominal: Nominal, choice: Choice | None, stable_for: Number | None, bare: bool
) -> Opened:
    plant, target, weight = problem[:3]
    loop, known = uncontrolled(plant, target, weight), None if choice is None else choice.synthesis
    if plant.Cy is not None:
        if bare and nominal.base is not None:
            return around_observer(loop, nominal, any_observer(plant, known))
        known = known if target is None and weight is None else None
        cautious = np.False_ if choice is None else choice.cautious
        observer = kalman_observer(plant, problem.effort.tol, known, cautious=cautious)
        return around_observer(loop, nominal, observer)
    if nominal.base is not None:
        return around_base(loop, nominal.base)
    assert problem.poles is not None
    if stable_for is not None:
        return paper_class(loop, problem.poles, stable_for, known_stable=True)
    return paper_class(loop, problem.poles, decay_steps(plant.A), known_stable=False)
