"""The checked arguments of a design, and the steps from them and some poles to a result."""

import dataclasses

import jax
from jaxtyping import Array

from .._linalg.modes import is_clearly_stable
from .._linalg.tracing import compiled, is_concrete
from .._objectives.objective import Goal
from .._response.nominal import Lqg, Opened, any_observer, lqg_of, open_loop
from .._solvers.choice import Choice
from .._solvers.convex import Settings
from .._solvers.learning import Learning
from .._solvers.rounds import Effort
from .._status import DesignError, Status, first_failure
from .._systems.plant import Plant
from .._systems.statespace import StateSpace
from . import checks
from .causes import is_suspect, with_cause
from .diagnosis import explain
from .fixed import choose_horizon, design_in
from .result import Design

_is_clearly_stable = compiled()(is_clearly_stable)


@dataclasses.dataclass(frozen=True)
class Request:
    plant: Plant
    target: StateSpace | None
    weight: StateSpace | None
    goal: Goal
    effort: Effort
    settings: Settings
    learning: Learning | None
    horizon: int | None
    throw: bool

    def check_size(self, count: int, goal: Goal, base: StateSpace | None, horizon: int = 0) -> None:
        extra = sum(part.order for part in (self.target, self.weight, base) if part is not None)
        checks.check_size(self.plant, extra, count, goal, horizon)

    def solve(
        self,
        poles: Array,
        base: StateSpace | None,
        on_estimate: bool,
        choice: Choice | None = None,
        *,
        chosen: bool = False,
    ) -> Design:
        """`choice` is where the poles come from, and with `chosen`, `base` too."""
        plant, goal = self.plant, self.goal
        self.check_size(len(poles), goal, base)
        # Knowing that the plant is stable spares compiling the split of its modes.
        known_stable = False
        if base is None and plant.Cy is None and is_concrete(plant.A):
            with jax.ensure_compile_time_eval():
                known_stable = bool(_is_clearly_stable(plant.A))
        lqg = None
        if plant.Cy is not None:
            bare = base is not None and not on_estimate and not len(poles)
            lqg = any_observer(plant) if bare else lqg_of(plant, self.effort.tol)
        (loop, status, regularized), suspect = _prepare(
            plant,
            self.target,
            self.weight,
            base,
            poles,
            lqg,
            goal,
            choice,
            chosen=chosen,
            known_stable=known_stable,
            on_estimate=on_estimate,
        )
        status = with_cause(status, suspect, plant)
        if self.throw and is_concrete((status, loop)) and int(status) != Status.SUCCESS:
            cause = Status(int(status))
            raise DesignError(explain(cause, loop, len(poles)), cause)
        horizon = choose_horizon(loop, poles, goal, self.learning is not None, self.horizon)
        self.check_size(len(poles), goal, base, horizon)
        settings = dataclasses.replace(self.settings, horizon=horizon)
        result = design_in(loop, poles, goal, self.effort, status, settings, self.learning)
        return dataclasses.replace(result, _regularized=regularized)


@compiled("chosen", "known_stable", "on_estimate")
def _prepare(
    plant: Plant,
    target: StateSpace | None,
    weight: StateSpace | None,
    base: StateSpace | None,
    poles: Array,
    lqg: Lqg | None,
    goal: Goal,
    choice: Choice | None,
    *,
    chosen: bool,
    known_stable: bool,
    on_estimate: bool,
) -> tuple[Opened, Array]:
    """The loop with the status of its arguments, and whether a hidden mode may be at work."""
    loop, opened, regularized = open_loop(
        plant, target, weight, base, poles, lqg, known_stable=known_stable, on_estimate=on_estimate
    )
    # A bad argument spoils what was chosen from it, so only what the user gave is checked.
    given = (None if chosen else base, poles if choice is None else poles[:0])
    statuses = [checks.value_status(plant, (target, weight), *given, goal), opened]
    if choice is not None:
        statuses.insert(1, choice.status)
        if chosen:
            regularized |= choice.regularized
            unstable = opened == Status.UNSTABLE_GAIN
            statuses.insert(2, first_failure((unstable, Status.NO_STABILIZING_SOLUTION)))
    status = first_failure(*((own != Status.SUCCESS, own) for own in statuses))
    return Opened(loop, status, regularized), is_suspect(status, loop)
