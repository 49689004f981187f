"""Checks of a design's arguments: shapes and sizes at once, values when they are known."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._classical.tuning import Weights
from .._linalg.stein import is_stable
from .._linalg.tracing import epsilon, is_concrete
from .._objectives.objective import Goal
from .._objectives.specs import FrequencyGain, Specification
from .._poles.sections import pair_up
from .._status import DesignError, Status, first_failure
from .._systems.arguments import as_scalar
from .._systems.connect import repeat
from .._systems.convert import as_system, is_system
from .._systems.norms import MAX_HINF_ORDER, all_finite
from .._systems.plant import Plant
from .._systems.statespace import StateSpace

MAX_SIGNALS = 2_000
MAX_ORDER = 20_000
MAX_ENTRIES = 400_000_000
MAX_CONSTRAINED_VARIABLES = 2_000

_warned = False


def warn_of_float32() -> None:
    global _warned
    if epsilon() > 1e-10 and not _warned:
        _warned = True
        warnings.warn(
            "spajax is computing in float32, which limits its accuracy. For float64, start with "
            'jax.config.update("jax_enable_x64", True).',
            stacklevel=3,
        )


def as_plant(plant: Any) -> Plant:
    if not isinstance(plant, Plant):
        remedy = "Plant.from_system(system, nmeas, ncon)" if is_system(plant) else "Plant(A, B)"
        raise TypeError(f"plant is a {type(plant).__name__}. Build one with spajax.{remedy}.")
    if plant.A.ndim > 2:
        raise ValueError("plant is a batch. Design each member with jax.vmap.")
    if is_concrete(plant) and plant.A.dtype != jnp.result_type(float):
        raise ValueError("plant was built before jax_enable_x64 changed. Set that first.")
    return plant


def as_goal(h2: Any, hinf: Any, specs: Any, plant: Plant) -> Goal:
    specs = tuple(specs) if isinstance(specs, list | tuple) else (specs,)
    for spec in specs:
        if not isinstance(spec, Specification):
            raise TypeError(
                f"specs holds a {type(spec).__name__}. Pass specifications such as spajax.DCGain."
            )
        spec._check(plant)
    h2, hinf = as_scalar(h2, "h2", finite=False), as_scalar(hinf, "hinf", finite=False)
    return Goal(h2, None if is_zero(hinf) else hinf, specs)


def is_zero(weight: Array | None) -> bool:
    """Whether a weight is known to be zero."""
    return weight is None or (is_concrete(weight) and float(weight) == 0)


def weights_of(goal: Goal) -> Weights:
    return Weights(None if goal.hinf is not None and is_zero(goal.h2) else goal.h2, goal.hinf)


def as_target(target: Any, plant: Plant) -> StateSpace | None:
    if target is None:
        return None
    target = as_system(target, "target", plant.dt)
    if target.D.shape != plant.Dzw.shape:
        raise ValueError(
            f"target has shape {target.D.shape} (outputs, inputs), but the closed loop from w to z "
            f"has shape {plant.Dzw.shape}. Pad it with zero rows for outputs that should be small."
        )
    return target


def as_weight(weight: Any, plant: Plant) -> StateSpace | None:
    if weight is None:
        return None
    weight, m = as_system(weight, "weight", plant.dt), len(plant.C)
    if weight.D.shape == (1, 1):
        return repeat(weight, m)
    if weight.D.shape[1] != m:
        raise ValueError(
            f"weight has {weight.D.shape[1]} inputs. It needs one for each of the {m} entries "
            "of z, or a single input and output to weigh them all."
        )
    return weight


def check_size(plant: Plant, extra_states: int, count: int, goal: Goal, horizon: int) -> None:
    """Refuses a problem that would not fit in a few gigabytes, before anything is allocated."""
    (n, p), (m, q) = plant.B.shape, plant.Dzw.shape
    innovations = n if plant.Cy is None else len(plant.Cy)
    states, order = n + extra_states + (0 if plant.Cy is None else 2 * n), p * count
    sizes = [
        ("plant has", max(states, p, m, q), "states, inputs or outputs", MAX_SIGNALS),
        ("poles make a controller of", order, "states", MAX_ORDER),
        (
            "plant and poles need",
            count * (states + 2 * p + m) * (states + 2 * p),
            "numbers",
            MAX_ENTRIES,
        ),
    ]
    if goal.hinf is not None or goal.specs:
        sizes.append(("with hinf or specs, the loop has", states + order, "states", MAX_HINF_ORDER))
        samples = 12 * (count + 20) * (m * (p + q + order // 3) + q * innovations)
        sizes.append(("with hinf or specs, frequencies need", samples, "numbers", MAX_ENTRIES // 4))
    limits = [spec for spec in goal.specs if not isinstance(spec, FrequencyGain)]
    if limits:
        variables = (order + p) * (q if plant.Cy is None else innovations)
        traces = sum(len(c.outputs) * len(c.inputs) for c in (s._channels(plant) for s in limits))
        sizes.append(("with specs, there are", variables, "variables", MAX_CONSTRAINED_VARIABLES))
        sizes.append(
            (
                "specs and horizon need",
                traces * horizon * (variables + 1),
                "numbers",
                MAX_ENTRIES // 4,
            )
        )
    for subject, size, unit, limit in sizes:
        if size > limit:
            raise ValueError(
                f"{subject} {size:,} {unit}, past the size limit of {limit:,}. "
                "Use fewer poles or channels, or reduce the plant."
            )


def check_known_values(poles: Array | None, goal: Goal) -> None:
    """Raises at once, and with the value, for what `value_status` would report later."""
    weights = {"h2": goal.h2, "hinf": 0.0 if goal.hinf is None else goal.hinf}
    known = {name: float(weight) for name, weight in weights.items() if is_concrete(weight)}
    for name, weight in known.items():
        if not np.isfinite(weight):
            raise DesignError(f"{name} is {weight}. Pass a finite weight.", Status.NOT_FINITE)
        if weight < 0:
            message = f"{name} is negative ({weight:g}). Pass a weight of zero or more."
            raise DesignError(message, Status.BAD_WEIGHTS)
    if known == {"h2": 0, "hinf": 0}:
        message = "h2 and hinf are both zero, so nothing keeps the design small. Make one positive."
        raise DesignError(message, Status.BAD_WEIGHTS)
    if poles is None or not is_concrete(poles):
        return
    values = np.asarray(poles)
    if not np.isfinite(values).all():
        raise DesignError("poles holds NaN or infinity. Pass finite poles.", Status.NOT_FINITE)
    if (np.abs(values) >= 1).any():
        _refuse(Status.UNSTABLE_POLE, values[np.argmax(np.abs(values))])
    if (lonely := _without_conjugates(values)).size:
        _refuse(Status.MISSING_CONJUGATE, lonely[0])


def check_frozen(poles: Array, frozen: tuple[int, ...]) -> None:
    if is_concrete(poles) and (lonely := _without_conjugates(np.asarray(poles)[list(frozen)])).size:
        raise ValueError(
            f"learn_poles freezes {format_pole(lonely[0])} without its conjugate. Freeze both."
        )


def _without_conjugates(poles: np.ndarray) -> np.ndarray:
    copies, mirrors = (
        np.sum(np.abs(poles[:, None] - other[None, :]) <= _conjugate_tolerance(), axis=1)
        for other in (poles, poles.conj())
    )
    return poles[copies > mirrors]


def _refuse(status: Status, pole: complex) -> None:
    raise DesignError(f"{status.message} The pole is {format_pole(pole)}.", status)


def format_pole(pole: complex) -> str:
    return f"{pole.real:.8g}" if abs(pole.imag) < 1e-7 else f"{complex(pole):.6g}"


def _conjugate_tolerance() -> float:
    return epsilon() ** 0.7


def value_status(
    plant: Plant, filters: tuple[StateSpace | None, ...], others: Any, poles: Array, goal: Goal
) -> Int[Array, ""]:
    """`filters` are the target and the weight; `others` need only be finite."""
    plant, filters, others, poles, goal = jax.lax.stop_gradient(
        (plant, filters, others, poles, goal)
    )
    hinf = 0 if goal.hinf is None else goal.hinf
    # Conjugate-closed poles are the roots of real polynomials, pair by pair.
    first, second = jnp.append(pair_up(poles), jnp.zeros(len(poles) % 2)).reshape(-1, 2).T
    imaginary = jnp.maximum(jnp.abs((first + second).imag), jnp.abs((first * second).imag))
    return first_failure(
        (~all_finite((plant, filters, others, poles, goal.h2, hinf)), Status.NOT_FINITE),
        (jnp.any(jnp.abs(poles) >= 1), Status.UNSTABLE_POLE),
        (jnp.any(imaginary > 2 * _conjugate_tolerance()), Status.MISSING_CONJUGATE),
        ((goal.h2 < 0) | (hinf < 0) | (goal.h2 + hinf == 0), Status.BAD_WEIGHTS),
        *((~is_stable(f.A), Status.UNSTABLE_TARGET) for f in filters if f is not None),
        *((~spec._valid(), Status.BAD_SPECIFICATION) for spec in goal.specs),
    )
