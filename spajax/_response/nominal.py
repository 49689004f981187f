"""Chooses the nominal controller and the observer of a loop."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from .._linalg import lapack
from .._linalg.factors import left_inverse
from .._linalg.modes import is_clearly_stable, unstable_projector
from .._linalg.riccati import Riccati, least_squares, regulator, stabilizing_solution
from .._linalg.stein import is_stable
from .._linalg.tracing import epsilon, or_one, safe_norm, when
from .._status import Status, first_failure
from .._systems.connect import inject, sensors
from .._systems.plant import Plant
from .._systems.statespace import StateSpace, static_gain
from .loop import Loop


def open_loop(
    plant: Plant,
    target: StateSpace | None,
    weight: StateSpace | None,
    base: StateSpace | None,
    poles: Complex[Array, " count"],
    *,
    known_stable: bool = False,
    on_estimate: bool = False,
) -> tuple[Loop, Int[Array, ""]]:
    """The loop around `base`, which `on_estimate` marks as a static gain on the estimated state.

    Without `base`, state feedback poses the paper's class and output feedback starts from LQG.
    """
    checks = []
    gain = observer = unstable = None
    n, p = plant.B.shape
    if plant.Cy is None:
        whiten, colour = left_inverse(plant.Bw), plant.Bw
    else:
        Cy, Dyw, _ = sensors(plant)
        kalman = regulator(least_squares(plant.A.T, Cy.T, plant.Bw.T, Dyw.T))
        observer, colour = -kalman.gain.T, lapack.cholesky(kalman.curvature).T
        whiten = lapack.inverse(colour)
        checks.append(
            (~(kalman.found & _reaches(plant.A.T, Cy.T, kalman.gain)), Status.NOT_DETECTABLE)
        )

    if base is not None:
        closed = plant.A + plant.B @ base.D if on_estimate else inject(plant, base).A
        checks.append((~is_stable(closed), Status.UNSTABLE_GAIN))
        gain, base = (base.D, None) if on_estimate else (None, base)
    elif plant.Cy is not None:
        lqr = regulator(least_squares(plant.A, plant.B, plant.C, plant.D))
        gain = lqr.gain
        checks.append((~(lqr.found & _reaches(plant.A, plant.B, gain)), Status.NOT_STABILIZABLE))
    elif not known_stable:
        nothing = (jnp.zeros((n, n)), jnp.zeros((p, n)), jnp.array(True))
        needed = ~is_clearly_stable(plant.A)
        unstable, K, found = when(needed, lambda: _stabilize(plant.A, plant.B, poles), nothing)
        base = static_gain(K, plant.dt)
        checks.append((~found, Status.NOT_STABILIZABLE))
    if base is None:
        base = static_gain(jnp.zeros((p, len(colour))), plant.dt)
    loop = Loop(plant, target, weight, base, gain, observer, whiten, colour, unstable)
    return loop, first_failure(*checks)


def _stabilize(A: Array, B: Array, poles: Array) -> tuple[Array, Array, Array]:
    """The unstable projector and a stabilizing gain that vanishes on the stable modes.

    The gain leaves the paper's class unchanged. It moves the modes to about the radius of the
    poles, so that Q cancels them with little loss of digits, in any state coordinates.
    """
    n, p = B.shape
    projector = unstable_projector(A)
    typical = safe_norm(poles) / max(len(poles), 1) ** 0.5
    shrink = jnp.sqrt(jnp.clip(typical, 0.5, 1 - epsilon() ** 0.35))
    scaled = (A @ projector / shrink, projector @ B / shrink)
    equation = Riccati(*scaled, jnp.zeros((n, n)), jnp.eye(p), jnp.zeros((n, p)))
    K = stabilizing_solution(equation)[1] @ projector
    return projector, K, is_stable(A + B @ K) & _reaches(A, B, K)


def _reaches(A: Array, B: Array, K: Float[Array, "p n"]) -> Bool[Array, ""]:
    """False if the gain is so large that it must be acting through rounding errors in B."""
    loop_gain = jax.lax.stop_gradient(jnp.sum(jnp.abs(B) * jnp.abs(K.T)))
    return epsilon() * loop_gain < 1e-3 * or_one(jnp.sum(jnp.abs(A)))
