"""The nominal controller and poles of a design that is given neither."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Complex, Float, Int

from .._classical.synthesis import synthesize
from .._classical.tuning import Weights
from .._linalg import lapack
from .._linalg.factors import left_inverse
from .._linalg.tracing import compiled
from .._poles.sections import is_real, largest_radius
from .._response.loop import add_disturbance_feedback
from .._status import Status, first_failure
from .._systems.connect import inject, sensors, shape_error
from .._systems.plant import Plant
from .._systems.statespace import StateSpace, static_gain


class Choice(NamedTuple):
    base: StateSpace
    # The closed-loop poles of `base` and of the H2 optimum.
    candidates: Complex[Array, " modes"]
    global_lower_bound: Float[Array, ""]
    status: Int[Array, ""]
    regularized: Bool[Array, ""]


@compiled()
def choose_controller(
    plant: Plant,
    target: StateSpace | None,
    weight: StateSpace | None,
    weights: Weights,
    tol: Float[Array, ""],
) -> Choice:
    """The best central controller."""
    shaped = shape_error(plant, target, weight)
    best = synthesize(shaped, weights, tol)
    base, (control, kalman) = best.controller, best.start
    gentle = shaped.A + shaped.B @ control.gain
    if kalman is not None:
        gentle = block_diag(gentle, shaped.A + kalman.gain.T @ sensors(shaped)[0])
    candidates = jax.vmap(lapack.eigvals)(jnp.stack([inject(shaped, base).A, gentle])).ravel()
    if plant.Cy is None and len(shaped.A) > len(plant.A):
        base = _rebuild_states(plant, shaped, base.D)
    status = first_failure((~best.found, Status.NO_STABILIZING_SOLUTION))
    return Choice(base, candidates, best.lower_bound, status, best.regularized)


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
