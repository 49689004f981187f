"""The `design` function."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Array

from .._linalg.tracing import is_concrete
from .._poles.selection import as_poles
from .._solvers.convex import Settings
from .._solvers.learning import Learning
from .._solvers.rounds import Effort
from .._status import DesignError, Status
from .._systems.arguments import as_count, as_matrix, as_scalar
from .._systems.connect import as_controller, without_feedthrough
from .._systems.convert import is_system
from .._systems.plant import Plant
from .._systems.statespace import StateSpace, static_gain
from . import checks
from .automatic import design_automatically
from .request import Request
from .result import Design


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
    request = Request(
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
        result = design_automatically(request, base, on_estimate)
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
