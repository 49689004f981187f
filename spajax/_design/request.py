"""The checked arguments of a design, and the steps from them and some poles to a result."""

import dataclasses
from typing import Any

import jax
from jaxtyping import Array

from .._linalg.modes import is_clearly_stable
from .._linalg.tracing import compiled, is_concrete
from .._objectives.objective import Goal
from .._response.loop import Loop
from .._response.nominal import open_loop
from .._solvers.convex import Settings
from .._solvers.learning import Learning
from .._solvers.rounds import Effort
from .._status import DesignError, Status, first_failure
from .._systems.plant import Plant
from .._systems.statespace import StateSpace
from . import checks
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
        self, poles: Array, base: StateSpace | None, on_estimate: bool, earlier: Any = None
    ) -> Design:
        plant, goal = self.plant, self.goal
        self.check_size(len(poles), goal, base)
        # Knowing that the plant is stable spares compiling the split of its modes.
        known_stable = False
        if base is None and plant.Cy is None and is_concrete(plant.A):
            with jax.ensure_compile_time_eval():
                known_stable = bool(_is_clearly_stable(plant.A))
        loop, status = _prepare(
            plant, self.target, self.weight, base, poles, goal, earlier, known_stable, on_estimate
        )
        if self.throw and is_concrete((status, loop)) and int(status) != Status.SUCCESS:
            cause = Status(int(status))
            raise DesignError(explain(cause, loop, len(poles)), cause)
        horizon = choose_horizon(loop, poles, goal, self.learning is not None, self.horizon)
        self.check_size(len(poles), goal, base, horizon)
        settings = dataclasses.replace(self.settings, horizon=horizon)
        return design_in(loop, poles, goal, self.effort, status, settings, self.learning)


@compiled("known_stable", "on_estimate")
def _prepare(
    plant: Plant,
    target: StateSpace | None,
    weight: StateSpace | None,
    base: StateSpace | None,
    poles: Array,
    goal: Goal,
    earlier: Array | None,
    known_stable: bool,
    on_estimate: bool,
) -> tuple[Loop, Array]:
    """`earlier` is the status of an automatic choice, which a bad argument would spoil."""
    loop, opened = open_loop(
        plant, target, weight, base, poles, known_stable=known_stable, on_estimate=on_estimate
    )
    given = (base, poles) if earlier is None else (None, poles[:0])
    statuses = [checks.value_status(plant, (target, weight), *given, goal), earlier, opened]
    return loop, first_failure(*((s != Status.SUCCESS, s) for s in statuses if s is not None))
