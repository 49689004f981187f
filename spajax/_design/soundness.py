"""Checks the loop that the controller's rounded matrices really close.

In exact arithmetic it is stable and has the computed norm; large gains can spoil both.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.rounding import agreement
from .._linalg.stein import decay_steps
from .._linalg.tracing import compiled, epsilon, is_concrete, safe_norm, when
from .._poles.sections import PoleSet
from .._response.loop import Coefficients, Loop
from .._systems.connect import shape_error
from .._systems.fragility import h2_under_rounding, rounding_of_zero
from .._systems.plant import Plant

_MAX_CHECKED_ORDER = 1_000


def needs_check(loop: Loop, poles: PoleSet, H: Coefficients) -> Bool[Array, ""]:
    """Rounding in the controller's update acts as a disturbance, which slow modes accumulate."""
    loop, poles, H = jax.lax.stop_gradient((loop, poles, H))
    plant = loop.plant
    if plant.Cy is not None:
        return jnp.array(True)
    gain = safe_norm(plant.B) * (safe_norm(H) + safe_norm(loop.base.D)) + safe_norm(plant.A)
    slowest = jnp.max(jnp.abs(poles.values()), initial=0)
    memory = jnp.maximum(decay_steps(loop.nominal().A) / 64, 1 / (1 - slowest))
    risk = epsilon() * (1 + gain) ** 2 * memory
    # This estimate is very pessimistic, and a large loop is slow to check.
    large = len(plant.A) + H.shape[0] * H.shape[1] > _MAX_CHECKED_ORDER
    return ~(risk < (1 if large else agreement() / 100))


def is_sound(
    needed: Array, member: tuple[Loop, PoleSet, Coefficients], claimed_h2: Array, rounding: Array
) -> Bool[Array, ""] | bool:
    if is_concrete(needed) and not needed:
        return True
    return _agrees(needed, member, claimed_h2, rounding)


@compiled()
def _agrees(
    needed: Array,
    member: tuple[Loop, PoleSet, Coefficients],
    claimed_h2: Float[Array, ""],
    rounding: Float[Array, ""],
) -> Array:
    (loop, poles, H), claimed_h2, rounding = jax.lax.stop_gradient((member, claimed_h2, rounding))

    def measure() -> Array:
        P = shape_error(loop.plant, loop.target, loop.weight)
        if P.Cy is None:
            Cy = jnp.eye(len(loop.plant.A), len(P.A))
            P = Plant(P.A, P.B, P.Bw, P.C, P.D, Dzw=P.Dzw, Cy=Cy, dt=P.dt)
        errors = jnp.abs(h2_under_rounding(P, loop.controller(poles, H)) - claimed_h2)
        # Running a controller rounds it at every step, so it must not hang on its last digit.
        allowed = jnp.array([agreement(), agreement() ** 0.5])
        return jnp.all(errors <= allowed * claimed_h2 + rounding + rounding_of_zero(P))

    if H.shape[0] * H.shape[1] > 4 * _MAX_CHECKED_ORDER:
        return ~needed
    return when(needed, measure, jnp.array(True))
