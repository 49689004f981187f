"""The nominal controller and poles of a design that is given neither."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from .._linalg import lapack
from .._linalg.factors import left_inverse
from .._linalg.tracing import compiled, select
from .._objectives.objective import Goal
from .._poles.sections import is_real, largest_radius
from .._response.loop import add_disturbance_feedback
from .._status import Status, first_failure
from .._systems.connect import disturbance_path, inject, shape_error
from .._systems.norms import h2_norm, hinf_norm
from .._systems.plant import Plant
from .._systems.statespace import StateSpace, static_gain
from .central import CentralFamily, central_family, least_h2

_GOLDEN_STEPS = 18


class Choice(NamedTuple):
    base: StateSpace
    # The closed-loop poles of `base` and of the H2 optimum.
    candidates: Complex[Array, " modes"]
    global_lower_bound: Float[Array, ""]
    status: Int[Array, ""]


@compiled("mixed")
def choose_controller(
    plant: Plant, target: StateSpace | None, weight: StateSpace | None, goal: Goal, *, mixed: bool
) -> Choice:
    """The best central controller. `mixed` is False where a weight is known to be zero."""
    shaped = shape_error(plant, target, weight)
    family, status = central_family(shaped)
    chosen = gentle = family.at(jnp.zeros(()))
    bound, found = goal.h2 * least_h2(gentle), gentle.valid
    if goal.hinf is not None:
        tightness, least_hinf = family.tightest(least_h2(gentle))
        bound, found = bound + goal.hinf * least_hinf, tightness > 0
        if mixed:
            tightness *= _best_share(*jax.lax.stop_gradient((family, tightness, goal)))
        chosen = family.at(tightness)
    loops = [inject(shaped, central.controller).A for central in (chosen, gentle)]
    candidates = jax.vmap(lapack.eigvals)(jnp.stack(loops)).ravel()
    base = chosen.controller
    if plant.Cy is None and len(shaped.A) > len(plant.A):
        base = _rebuild_states(plant, shaped, base.D)
    status = first_failure((status != 0, status), (~found, Status.NO_STABILIZING_SOLUTION))
    return Choice(base, candidates, jax.lax.stop_gradient(bound), status)


def _best_share(family: CentralFamily, tightest: Array, goal: Goal) -> Array:
    """Golden-section search for the share of the greatest tightness with the least mixed cost."""

    def share(position: Array) -> Array:
        return 1 - jnp.exp(-position)

    def narrow(_: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        near, far, best, least = state
        trial = best + 0.381966 * (far - best)
        central = family.at(tightest * share(trial))
        closed = disturbance_path(inject(family.plant, central.controller))
        cost = goal.h2 * h2_norm(closed) + (
            0 if goal.hinf is None else goal.hinf * hinf_norm(closed)
        )
        return select(
            central.valid & (cost < least), (best, far, trial, cost), (trial, near, best, least)
        )

    zero = jnp.zeros(())
    _, _, best, _ = jax.lax.fori_loop(
        0, _GOLDEN_STEPS, narrow, (zero, zero + 12, zero, zero + jnp.inf)
    )
    return jnp.where(goal.h2 == 0, 1, jnp.where(goal.hinf == 0, 0, share(best)))


def _rebuild_states(plant: Plant, shaped: Plant, gain: Array) -> StateSpace:
    """The state feedback that applies `gain` to x and to its own copy of the other states."""
    n = len(plant.A)
    own, from_x, from_u = shaped.A[n:, n:], shaped.A[n:, :n], shaped.B[n:]
    Q = StateSpace(own, shaped.Bw[n:] @ left_inverse(plant.Bw), gain[:, n:], None, plant.dt)
    partial = add_disturbance_feedback(plant, static_gain(gain[:, :n], plant.dt), Q)
    A, B = partial.A + from_u @ partial.C, partial.B + from_x + from_u @ partial.D
    return StateSpace(A, B, partial.C, partial.D, plant.dt)


@compiled("count")
def choose_poles(candidates: Complex[Array, " modes"], count: int) -> Complex[Array, " count"]:
    """Leja points: each is the candidate that the poles so far cover worst."""
    upper = jnp.where(
        is_real(candidates), candidates.real, candidates.real + 1j * abs(candidates.imag)
    )
    upper = upper * jnp.minimum(1, largest_radius() / jnp.maximum(jnp.abs(upper), 0.5))

    def add(state: tuple[Array, Array], left: Array) -> tuple[tuple[Array, Array], Array]:
        uncovered, last = state
        pole = upper[jnp.argmax(uncovered)]
        pole = jnp.where(last.imag > 0, last.conj(), jnp.where(left > 1, pole, pole.real))
        distance = jnp.abs((upper - pole) / (1 - pole.conj() * upper))
        return (uncovered * (distance + 1e-3), pole), pole

    start = (1 + jnp.abs(upper), jnp.zeros((), upper.dtype))
    return jax.lax.scan(add, start, jnp.arange(count, 0, -1))[1]
