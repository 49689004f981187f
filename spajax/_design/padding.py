"""Designs with more places for poles than they use.

Under jit, vmap and grad a shape cannot depend on a value. So an automatic design has places for the
most poles that it may choose, and `PoleSet.used` says how many count. In output feedback it also
has places for both its nominal controllers: the central one if it uses no poles, and otherwise LQG.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._parameterization.output_feedback import OutputFeedback
from .._parameterization.youla import Coefficients, Youla, controller_of
from .._poles.sets import PoleSet
from .._systems.arguments import on_device, on_host
from .._systems.statespace import StateSpace, static_gain, system_of, with_fields
from .._tracing.control import Count, zeros_like
from .._tracing.programs import compiled


def in_common_form(bare: Youla, other: Youla) -> tuple[Youla, Youla]:
    """Each with a zero in place of the nominal controller that only the other has."""
    if not (isinstance(bare, OutputFeedback) and isinstance(other, OutputFeedback)):
        return bare, other
    if bare.gain is not None or other.gain is None:
        return bare, other
    gain, base = zeros_like((other.gain, bare.base))
    return with_fields(bare, gain=gain), with_fields(other, base=with_fields(base, D=other.base.D))


def _has_both(youla: Youla) -> bool:
    return isinstance(youla, OutputFeedback) and youla.gain is not None and youla.base.order > 0


def padded(poles: PoleSet, places: int) -> PoleSet:
    """For an even number of poles that are all fixed or all free."""
    return poles if places == poles.count else _padded(poles, places)


@compiled
def _padded(poles: PoleSet, places: int) -> PoleSet:
    def extended(own: Array) -> Array:
        return jnp.pad(own, (0, places - own.size)) if own.size else own

    used = jnp.array(poles.count)
    return PoleSet(extended(poles.fixed), extended(poles.parameters), poles.radius, used)


def unpadded(
    youla: Youla, poles: PoleSet, H: Coefficients, used: int
) -> tuple[Youla, PoleSet, Coefficients]:
    if _has_both(youla):
        unused = {"base": static_gain(youla.base.D)} if used else {"gain": None}
        youla = with_fields(youla, **jax.tree.map(on_device, unused))
    fixed, parameters = leading(poles.fixed, used), leading(poles.parameters, used)
    return youla, PoleSet(fixed, parameters, poles.radius), leading(H, youla.function_count(used))


def leading(array: Array, count: int, axis: int = 0) -> Array:
    first = (slice(None),) * axis + (slice(count),)
    return on_device(on_host(array)[first])


def padded_controller(youla: Youla, poles: PoleSet, H: Coefficients) -> StateSpace:
    """Both nominal controllers share their states, so that `max_order` holds for the padding."""
    controller = controller_of(youla, poles.sections(), H)
    if not _has_both(youla):
        return controller
    return _without_idle_states(controller, len(youla.plant.A), youla.base.order, poles.used)


@compiled
def _without_idle_states(controller: StateSpace, n: int, k: int, used: Count) -> StateSpace:
    """It has n states of the observer, k of the central controller, and then those of Q."""
    places = np.arange(max(k, controller.order - k))
    kept = jnp.where(used == 0, n + places, np.where(places < n, places, k + places))
    is_live = places < jnp.where(used == 0, k, controller.order - k)
    pick = jnp.where(is_live[:, None], kept[:, None] == np.arange(controller.order)[None, :], 0.0)
    A, B, C, D = controller.A, controller.B, controller.C, controller.D
    return system_of(pick @ A @ pick.T, pick @ B, C @ pick.T, D)
