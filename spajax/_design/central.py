"""The central controller and the candidate poles of a design that is given neither.

Poles are picked from the candidates as Leja points: each is the one at which the all-pass of those
before it is largest,

    pₖ = argmax over p of Π |p − pᵢ| / |1 − p̄ᵢ·p|
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Complex, Float

from .._linalg.factors import left_inverse
from .._linalg.modes import moving_modes
from .._parameterization.state_feedback import add_disturbance_feedback
from .._poles.sections import is_real, largest_radius
from .._riccati.central import h2_gain, kalman_filter
from .._riccati.level_search import Weights
from .._riccati.lqg import Lqg
from .._riccati.synthesis import Synthesis, synthesize
from .._systems.connect import inject, sensors, shape_error
from .._systems.plant import Plant
from .._systems.statespace import StateSpace, static_gain, system_of, with_fields
from .._tracing.control import Count, Number, staged
from .._tracing.derivatives import with_derivative
from .._tracing.programs import compiled

# Added to each factor, so that a candidate can be taken again.
_REPEATABLE = 1e-3


class CentralDesign(NamedTuple):
    # For the generalized plant, which has the states of target and weight.
    synthesis: Synthesis
    # The same controller, for the plant itself.
    controller: StateSpace


@staged
def central_design(
    plant: Plant,
    target: StateSpace | None,
    weight: StateSpace | None,
    weights: Weights,
    tol: Number,
    *,
    nominal: bool = False,
) -> CentralDesign:
    """A `nominal` one needs no bound."""
    shaped = shape_error(plant, target, weight)
    best = synthesize(shaped, weights, tol, nominal=nominal)
    if plant.Cy is None and len(shaped.A) > len(plant.A):
        return CentralDesign(best, _rebuild_states(plant, shaped, best.controller.D))
    return CentralDesign(best, best.controller)


@compiled
def candidate_poles(shaped: Plant, best: Synthesis) -> Complex[Array, " modes"]:
    """The closed-loop poles of the chosen controller, and then those of the H2 optimum."""
    control, kalman = best.lqg
    gains = (control.gain, None if kalman is None else -kalman.gain.T)
    gain, observer = with_derivative(gains, _h2_gains, shaped, best.lqg)
    h2_loop = shaped.A + shaped.B @ gain
    if observer is not None:
        h2_loop = block_diag(h2_loop, shaped.A - observer @ sensors(shaped)[0])
    return jax.vmap(moving_modes)(jnp.stack([inject(shaped, best.controller).A, h2_loop])).ravel()


def _h2_gains(plant: Plant, lqg: Lqg) -> tuple[Array, Array | None]:
    penalized = lqg.penalized(plant)
    observer = None if lqg.filter is None else kalman_filter(penalized, lqg.filter)[0]
    return h2_gain(penalized, lqg), observer


@compiled
def _rebuild_states(plant: Plant, shaped: Plant, gain: Array) -> StateSpace:
    """The state feedback that applies `gain` to x and to its own copy of the other states."""
    if plant._image is not None:
        # What the controller sees is driven by (z + 1)·Dyw·w.
        plant, shaped = (with_fields(own, Bw=own.Dyw) for own in (plant, shaped))
    n = len(plant.A)
    own, from_x, from_u = shaped.A[n:, n:], shaped.A[n:, :n], shaped.B[n:]
    Q = system_of(own, shaped.Bw[n:] @ left_inverse(plant.Bw), gain[:, n:])
    partial = add_disturbance_feedback(plant, static_gain(gain[:, :n]), Q)
    A, B = partial.A + from_u @ partial.C, partial.B + from_x + from_u @ partial.D
    return system_of(A, B, partial.C, partial.D)


class _Leja(NamedTuple):
    products: Float[Array, " modes"]
    last: Complex[Array, ""]


@compiled
def leja_points(
    candidates: Complex[Array, " modes"], places: int, count: Count
) -> Complex[Array, " places"]:
    """The first `count` are closed under conjugation, and the rest are zero."""
    upper = candidates.real + 1j * jnp.where(is_real(candidates), 0, abs(candidates.imag))
    upper = upper * jnp.minimum(1, largest_radius() / jnp.maximum(jnp.abs(upper), 0.5))

    def add(state: _Leja, left: Array) -> tuple[_Leja, Array]:
        pole = upper[jnp.argmax(state.products)]
        pole = jnp.where(left > 1, pole, pole.real)
        pole = jnp.where(state.last.imag > 0, state.last.conj(), pole)
        distance = jnp.abs((upper - pole) / (1 - pole.conj() * upper))
        return _Leja(state.products * (distance + _REPEATABLE), pole), jnp.where(left > 0, pole, 0)

    start = _Leja(1 + jnp.abs(upper), jnp.zeros((), upper.dtype))
    return jax.lax.scan(add, start, count - jnp.arange(places))[1]
