"""Checks the loop that the controller's rounded matrices really close."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._linalg.stein import decay_steps
from .._linalg.tracing import epsilon, safe_norm, when
from .._response.family import Family
from .._response.loop import Coefficients
from .._systems.connect import close_loop, shape_error
from .._systems.norms import h2_norm

_MAX_CHECKED_ORDER = 1_000


def is_sound(family: Family, H: Coefficients, claimed_h2: Array) -> Bool[Array, ""]:
    """In exact arithmetic the loop is stable and has this norm; large gains can spoil both."""
    family, H, claimed_h2 = jax.lax.stop_gradient((family, H, claimed_h2))
    loop, plant, allowed = family.loop, family.loop.plant, epsilon() ** 0.38

    def agrees() -> Array:
        shaped = shape_error(plant, loop.target, loop.weight)
        if plant.Cy is None:
            n, extended = len(plant.A), len(shaped.A)
            shaped = type(plant)(
                shaped.A,
                shaped.B,
                shaped.Bw,
                shaped.C,
                shaped.D,
                Dzw=shaped.Dzw,
                Cy=jnp.eye(n, extended),
                dt=plant.dt,
            )
        measured = h2_norm(close_loop(shaped, loop.controller(family.poles, H)))
        return jnp.abs(measured - claimed_h2) <= allowed * claimed_h2 + family.rounding()

    if plant.Cy is not None:
        return agrees()
    # Rounding in the controller's update acts as a disturbance, which slow modes accumulate.
    gain = safe_norm(plant.B) * (safe_norm(H) + safe_norm(loop.base.D)) + safe_norm(plant.A)
    slowest = jnp.max(jnp.abs(family.poles.values()), initial=0)
    memory = jnp.maximum(decay_steps(family.basis.model.A) / 64, 1 / (1 - slowest))
    risk = epsilon() * (1 + gain) ** 2 * memory
    if len(family.start) + family.basis.size > _MAX_CHECKED_ORDER:
        return risk < 1
    return when(~(risk < allowed / 100), agrees, jnp.array(True))
