"""Chooses the nominal controller and the observer of a loop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from .._classical.central import h2_gain, kalman_filter
from .._classical.problem import regulate_filter
from .._classical.regulator import reaches
from .._classical.start import Approach
from .._classical.synthesis import synthesize
from .._classical.tuning import Weights
from .._linalg import lapack
from .._linalg.factors import left_inverse
from .._linalg.modes import is_clearly_stable, unstable_projector
from .._linalg.riccati import Riccati, stabilizing_solution
from .._linalg.stein import is_stable
from .._linalg.tracing import compiled, epsilon, or_one, safe_norm, when
from .._status import Status, first_failure
from .._systems.connect import inject
from .._systems.plant import Plant
from .._systems.statespace import StateSpace, static_gain
from .loop import Loop


class Lqg(NamedTuple):
    """What output feedback starts from."""

    observer: Float[Array, "n sensors"]
    # The Cholesky factor of the innovation's covariance.
    colour: Float[Array, "sensors sensors"]
    gain: Float[Array, "p n"] | None
    found: Bool[Array, ""]
    regularized_observer: Bool[Array, ""]
    regularized: Bool[Array, ""]


@compiled()
def lqg_of(plant: Plant, tol: Float[Array, ""]) -> Lqg:
    best = synthesize(plant, Weights(jnp.ones(()), None), tol, nominal=True)
    penalized, kalman = best.start.penalized(plant), best.start.filter
    assert kalman is not None
    observer, colour = kalman_filter(penalized, kalman)
    modified = kalman.penalty.any() | kalman.ridge.any()
    gain = h2_gain(penalized, best.start)
    return Lqg(observer, colour, gain, best.found, modified, best.regularized)


@compiled()
def any_observer(plant: Plant) -> Lqg:
    """Serves a given controller with no Q, where the observer only has to be stable."""
    fixed, false = jax.lax.stop_gradient(plant), jnp.array(False)
    kalman, convergence = regulate_filter(fixed, jnp.array(1), Approach(false, jnp.zeros(())))
    return Lqg(*kalman_filter(fixed, kalman), None, convergence.stabilized, false, false)


class Opened(NamedTuple):
    loop: Loop
    status: Int[Array, ""]
    # Whether the nominal gain or the observer is that of a regularized problem.
    regularized: Bool[Array, ""]


def open_loop(
    plant: Plant,
    target: StateSpace | None,
    weight: StateSpace | None,
    base: StateSpace | None,
    poles: Complex[Array, " count"],
    lqg: Lqg | None,
    *,
    known_stable: bool = False,
    on_estimate: bool = False,
) -> Opened:
    """The loop around `base`, which `on_estimate` marks as a static gain on the estimated state.

    Without `base`, state feedback poses the paper's class and output feedback starts from `lqg`.
    """
    gain = observer = unstable = None
    n, p = plant.B.shape
    solved, regularized, stabilizes = jnp.array(True), jnp.array(False), jnp.array(True)
    if lqg is None:
        whiten, colour = left_inverse(plant.Bw), plant.Bw
    else:
        observer, colour, solved = lqg.observer, lqg.colour, lqg.found
        whiten, regularized = lapack.inverse(colour), lqg.regularized_observer

    if base is not None:
        stabilizes = is_stable(plant.A + plant.B @ base.D if on_estimate else inject(plant, base).A)
        gain, base = (base.D, None) if on_estimate else (None, base)
    elif lqg is not None:
        gain, regularized = lqg.gain, lqg.regularized
    elif not known_stable:
        nothing = (jnp.zeros((n, n)), jnp.zeros((p, n)), solved)
        needed = ~is_clearly_stable(plant.A)
        unstable, K, solved = when(needed, lambda: _stabilize(plant, poles), nothing)
        base = static_gain(K, plant.dt)
    if base is None:
        base = static_gain(jnp.zeros((p, len(colour))), plant.dt)
    loop = Loop(plant, target, weight, base, gain, observer, whiten, colour, unstable)
    status = first_failure(
        (~stabilizes, Status.UNSTABLE_GAIN), (~solved, Status.NO_STABILIZING_SOLUTION)
    )
    return Opened(loop, status, regularized)


def _stabilize(plant: Plant, poles: Array) -> tuple[Array, Array, Array]:
    """The unstable projector and a stabilizing gain that vanishes on the stable modes.

    The gain leaves the paper's class unchanged. It moves the modes to about the radius of the
    poles, so that Q cancels them with little loss of digits, in any state coordinates.
    """
    A, B, (n, p) = plant.A, plant.B, plant.B.shape
    projector = unstable_projector(A)
    typical = safe_norm(poles) / max(len(poles), 1) ** 0.5
    shrink = jnp.sqrt(jnp.clip(typical, 0.5, 1 - epsilon() ** 0.35))
    scaled = (A @ projector / shrink, projector @ B / shrink)
    # Each input is priced by its first effect on z, so that its unit does not matter.
    price = or_one(jnp.sum(jnp.vstack([plant.D, plant.C @ B]) ** 2, axis=0))
    equation = Riccati(*scaled, jnp.zeros((n, n)), jnp.diag(price), jnp.zeros((n, p)))
    K = stabilizing_solution(equation)[1] @ projector
    return projector, K, is_stable(A + B @ K) & reaches(A, B, K)
