"""The `design` function."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from .._linalg.modes import is_clearly_stable
from .._linalg.tracing import compiled, is_concrete
from .._objectives.objective import Goal
from .._poles.selection import as_poles, spiral
from .._response.loop import Loop
from .._response.nominal import open_loop
from .._solvers.convex import Settings
from .._solvers.learning import Learning
from .._solvers.rounds import Effort
from .._status import DesignError, Status, first_failure
from .._systems.arguments import as_count, as_matrix, as_scalar
from .._systems.connect import as_controller, without_feedthrough
from .._systems.convert import is_system
from .._systems.plant import Plant
from .._systems.statespace import StateSpace, static_gain
from . import checks
from .automatic import Choice, choose_controller, choose_poles
from .diagnosis import explain
from .fixed import choose_horizon, design_in
from .result import Design

_MAX_AUTOMATIC_POLES = 16
_is_clearly_stable = compiled()(is_clearly_stable)


def design(
    plant: Plant,
    poles: Any = None,
    *,
    h2: Any = 1.0,
    hinf: Any = 0.0,
    target: Any = None,
    weight: Any = None,
    gain: Any = None,
    specs: Any = (),
    learn_poles: bool | Learning = False,
    optimizer: optax.GradientTransformation | None = None,
    tol: Any = 1e-4,
    max_steps: int = 20_000,
    horizon: int | None = None,
    progress: bool = False,
    throw: bool = True,
) -> Design:
    """Minimizes h2·‖E‖₂ + hinf·‖E‖∞ for E = weight·(T − target), where T maps w to z.

    Args:
        plant: With `Cy` the controller sees y, and otherwise the state.
        poles: Stable and closed under conjugation. None chooses both poles and gain.
        h2, hinf: The cost's weights.
        target: A stable system that the closed loop should match.
        weight: A stable filter on z, or a scalar one for all of z.
        gain: A stabilizing matrix (u = gain·x) or controller to build on.
        specs: Specifications such as `DCGain` and `StepBounds`.
        learn_poles: True or a `Learning` moves the poles, starting from `poles`.
        optimizer: An optax optimizer for the coefficients, in place of the default.
        tol: The relative gap between `cost` and `lower_bound` at which to stop.
        max_steps: The most evaluations of the objective in one solve.
        horizon: How many samples time-domain specifications take before bounding the rest.
        progress: Shows a progress bar, by calling back to the host.
        throw: Raises `DesignError` on failure. If False, read `status`.
    """
    plant = checks.as_plant(plant)
    checks.warn_of_float32()
    goal = checks.as_goal(h2, hinf, specs, plant)
    poles = None if poles is None else as_poles(poles, finite=False)
    if throw:
        checks.check_known_values(poles, goal)
    request = _Request(
        plant=plant,
        target=checks.as_target(target, plant),
        weight=checks.as_weight(weight, plant),
        goal=goal,
        effort=_as_effort(tol, max_steps),
        settings=Settings(_as_optimizer(optimizer), progress=bool(progress)),
        learning=_as_learning(learn_poles, poles),
        horizon=None if horizon is None else as_count(horizon, "horizon", 1),
        throw=throw,
    )
    base, on_estimate = _as_base(gain, plant)
    if poles is None:
        result = _automatic(request, base, on_estimate)
    else:
        result = request.solve(poles, base, on_estimate)
    return raise_on_failure(result) if throw else result


def raise_on_failure(result: Design) -> Design:
    if not is_concrete(result.status):
        messages = [status.message for status in Status]
        return eqx.branched_error_if(result, ~result.success, result.status, messages)
    status = Status(int(result.status))
    if status != Status.SUCCESS:
        known = jax.lax.stop_gradient(result)
        raise DesignError(known.message if is_concrete(known) else status.message, status, result)
    return result


@dataclasses.dataclass(frozen=True)
class _Request:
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


def _automatic(request: _Request, base: StateSpace | None, on_estimate: bool) -> Design:
    plant, goal = request.plant, request.goal
    request.check_size(0, goal, base)
    mixed = not checks.is_zero(goal.h2) and goal.hinf is not None
    weights = Goal(goal.h2, goal.hinf, ())
    choice = choose_controller(plant, request.target, request.weight, weights, mixed=mixed)
    modes = len(choice.candidates)
    # LQG on the observer that Q needs anyway has half the states of LQG beside it.
    shares_observer = (
        plant.Cy is not None and goal.hinf is None and choice.base.order == len(plant.A)
    )
    nominal = base if base is not None or (shares_observer and goal.specs) else choice.base

    def attempt(count: int, spread: int = 0) -> Design:
        poles = jnp.concatenate([choose_poles(choice.candidates, count), spiral(spread, 0.9)])
        return request.solve(poles, nominal, on_estimate, choice.status)

    if goal.specs:
        result = _grow(lambda spread: attempt(min(modes, spread), spread))
    elif mixed:
        result = _prune(attempt, min(modes, _MAX_AUTOMATIC_POLES), choice, request.effort.tol)
    elif base is not None:
        # The optimum's closed-loop poles are all that another gain lacks.
        result = request.solve(choice.candidates[: modes // 2], base, on_estimate, choice.status)
    else:
        result = attempt(0)
    return dataclasses.replace(result, _global_lower_bound=choice.global_lower_bound)


def _grow(attempt: Callable[[int], Design]) -> Design:
    """Adds poles while the specifications are not met. Shapes cannot change under jit."""
    result = attempt(6)
    for spread in (12, 24):
        unmet = (Status.INFEASIBLE, Status.SPECIFICATIONS_NOT_MET)
        if not is_concrete(result.status) or int(result.status) not in unmet:
            break
        result = attempt(spread)
    return result


def _prune(attempt: Callable[[int], Design], count: int, choice: Choice, tol: Array) -> Design:
    """The fewest poles, by halving, that keep the cost. Shapes cannot change under jit."""
    if not is_concrete(choice):
        return attempt(count)
    bare = attempt(0)
    if (
        not is_concrete(bare)
        or not bare.success
        or bare.cost <= choice.global_lower_bound * (1 + tol)
    ):
        return bare
    best = attempt(count)
    enough = best.cost * (1 + 2 * tol)
    if bare.cost <= enough or not best.success:
        return bare
    while (count := count // 2) > 1:
        fewer = attempt(count)
        if not (fewer.success and fewer.cost <= enough):
            break
        best = fewer
    return best


def _as_base(gain: Any, plant: Plant) -> tuple[StateSpace | None, bool]:
    """The controller to build on, and whether it acts on the observer's estimate of the state."""
    if gain is None:
        return None, False
    if is_system(gain):
        return without_feedthrough(plant, as_controller(gain, "gain", plant)), False
    n, p = plant.B.shape
    matrix = as_matrix(gain, "gain", p, n, "a row per input and a column per state")
    return static_gain(matrix, plant.dt), plant.Cy is not None


def _as_effort(tol: Any, max_steps: Any) -> Effort:
    tol = as_scalar(tol, "tol")
    if is_concrete(tol) and not 0 < float(tol) < 1:
        raise ValueError(f"tol is {tol}. Pass a relative gap between 0 and 1, such as 1e-4.")
    return Effort(tol, as_count(max_steps, "max_steps", 1, 2**31 - 1))


def _as_optimizer(optimizer: Any) -> optax.GradientTransformation | None:
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer is {optimizer!r}. Pass one from optax, as in optax.adam(0.01).")
    return optimizer


def _as_learning(learn_poles: Any, poles: Array | None) -> Learning | None:
    if isinstance(learn_poles, bool | np.bool_):
        return Learning() if learn_poles else None
    if not isinstance(learn_poles, Learning):
        raise TypeError(f"learn_poles is {learn_poles!r}. Pass True, False or a spajax.Learning.")
    _as_optimizer(learn_poles.optimizer)
    if learn_poles.frozen:
        if poles is None or max(learn_poles.frozen) >= len(poles):
            raise ValueError(
                f"learn_poles freezes position {max(learn_poles.frozen)}, which poles does not "
                "have. Give positions in poles, counted from 0."
            )
        checks.check_frozen(poles, learn_poles.frozen)
    return learn_poles
