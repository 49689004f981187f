"""Names a mode as the cause of a failure only if a test of the plant itself finds it."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Int

from .._linalg.modes import hidden_mode
from .._linalg.stein import decay_steps
from .._linalg.tracing import compiled, epsilon, is_concrete, when
from .._response.loop import Loop
from .._status import Status, first_failure
from .._systems.plant import Plant

# What a mode that no input reaches, or no sensor sees, can make a design end in.
_SYMPTOMS = (Status.NO_STABILIZING_SOLUTION, Status.UNSTABLE_GAIN)


def is_suspect(status: Int[Array, ""], loop: Loop) -> Bool[Array, ""]:
    """Rounding can also leave a hidden mode of the circle just inside it, where it seems stable."""
    slow = jnp.array(False)
    for A in (loop.nominal().A, loop.innovation().A):
        slow |= decay_steps(A) > epsilon() ** -0.75
    return jnp.isin(status, jnp.array(_SYMPTOMS)) | ((status == Status.SUCCESS) & slow)


def with_cause(status: Int[Array, ""], suspect: Bool[Array, ""], plant: Plant) -> Int[Array, ""]:
    if is_concrete(suspect) and not suspect:
        return status
    return _with_cause(status, suspect, plant)


@compiled()
def _with_cause(status: Array, suspect: Array, plant: Plant) -> Array:
    cause = when(suspect, lambda: hidden_cause(plant)[0], first_failure())
    return jnp.where(cause == Status.SUCCESS, status, cause)


@compiled()
def hidden_cause(plant: Plant) -> tuple[Int[Array, ""], Complex[Array, ""]]:
    """NOT_STABILIZABLE or NOT_DETECTABLE with the mode at fault, or else SUCCESS."""
    unreached, mode = hidden_mode(plant.A, plant.B)
    checks = [(unreached, Status.NOT_STABILIZABLE)]
    if plant.Cy is not None:
        unseen, other = hidden_mode(plant.A.T, plant.Cy.T)
        checks.append((unseen, Status.NOT_DETECTABLE))
        mode = jnp.where(unreached, mode, other)
    return first_failure(*checks), mode
