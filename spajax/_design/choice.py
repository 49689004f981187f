"""The nominal controller and poles of a design that is given neither."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Complex, Float

from .._classical.central import h2_gain, kalman_filter
from .._classical.problem import Regulated
from .._classical.synthesis import Synthesis, synthesize
from .._classical.tuning import Weights
from .._linalg.factors import left_inverse
from .._linalg.modes import moving_modes
from .._poles.sections import is_real, largest_radius
from .._response.loop import add_disturbance_feedback
from .._systems.connect import inject, sensors, shape_error
from .._systems.plant import Plant
from .._systems.statespace import StateSpace, static_gain, system_of
from .._tracing.control import Count, Flag, Number, staged
from .._tracing.derivatives import with_derivative
from .._tracing.programs import compiled

# A candidate that was taken keeps this much of its claim, so that it can be taken again.
_REPEATABLE = 1e-3


class Choice(NamedTuple):
    """The best central controller."""

    # For the plant whose output is the weighted error, with the states of target and weight.
    synthesis: Synthesis
    # The same, as a controller of the plant itself. None builds on the plant's LQG instead.
    base: StateSpace | None
    # Whether an observer keeps all the regularization of `synthesis`.
    cautious: Flag = np.False_


@staged
def choose_controller(
    plant: Plant,
    target: StateSpace | None,
    weight: StateSpace | None,
    weights: Weights,
    tol: Number,
) -> Choice:
    shaped = shape_error(plant, target, weight)
    best = synthesize(shaped, weights, tol)
    if plant.Cy is None and len(shaped.A) > len(plant.A):
        return Choice(best, _rebuild_states(plant, shaped, best.controller.D))
    return Choice(best, best.controller)


@compiled
def candidate_poles(shaped: Plant, best: Synthesis) -> Complex[Array, " modes"]:
    """The closed-loop poles of the chosen controller, and then those of the H2 optimum."""
    control, kalman = best.start
    gains = (control.gain, None if kalman is None else -kalman.gain.T)
    gain, observer = with_derivative(gains, _h2_gains, shaped, best.start)
    gentle = shaped.A + shaped.B @ gain
    if observer is not None:
        gentle = block_diag(gentle, shaped.A - observer @ sensors(shaped)[0])
    return jax.vmap(moving_modes)(jnp.stack([inject(shaped, best.controller).A, gentle])).ravel()


def _h2_gains(plant: Plant, start: Regulated) -> tuple[Array, Array | None]:
    penalized = start.penalized(plant)
    observer = None if start.filter is None else kalman_filter(penalized, start.filter)[0]
    return h2_gain(penalized, start), observer


@compiled
def _rebuild_states(plant: Plant, shaped: Plant, gain: Array) -> StateSpace:
    """The state feedback that applies `gain` to x and to its own copy of the other states."""
    n = len(plant.A)
    own, from_x, from_u = shaped.A[n:, n:], shaped.A[n:, :n], shaped.B[n:]
    Q = system_of(own, shaped.Bw[n:] @ left_inverse(plant.Bw), gain[:, n:])
    partial = add_disturbance_feedback(plant, static_gain(gain[:, :n]), Q)
    A, B = partial.A + from_u @ partial.C, partial.B + from_x + from_u @ partial.D
    return system_of(A, B, partial.C, partial.D)


class _Cover(NamedTuple):
    uncovered: Float[Array, " modes"]
    last: Complex[Array, ""]


@compiled
def choose_poles(
    candidates: Complex[Array, " modes"], places: int, count: Count
) -> Complex[Array, " places"]:
    """Leja points: each is the candidate that the poles so far cover worst.

    The first `count` are closed under conjugation, and the rest are zero.
    """
    upper = jnp.where(
        is_real(candidates), candidates.real, candidates.real + 1j * abs(candidates.imag)
    )
    upper = upper * jnp.minimum(1, largest_radius() / jnp.maximum(jnp.abs(upper), 0.5))

    def add(state: _Cover, left: Array) -> tuple[_Cover, Array]:
        pole = upper[jnp.argmax(state.uncovered)]
        pole = jnp.where(
            state.last.imag > 0, state.last.conj(), jnp.where(left > 1, pole, pole.real)
        )
        distance = jnp.abs((upper - pole) / (1 - pole.conj() * upper))
        return _Cover(state.uncovered * (distance + _REPEATABLE), pole), jnp.where(
            left > 0, pole, 0
        )

    start = _Cover(1 + jnp.abs(upper), jnp.zeros((), upper.dtype))
    return jax.lax.scan(add, start, count - jnp.arange(places))[1]
