"""Names a mode as the cause of a failure only if a test of the plant itself finds it."""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Int

from .._linalg.modes import hidden_mode
from .._linalg.tolerances import least_share
from .._status import Status, first_failure
from .._systems.plant import Plant
from .._tracing.control import Count, Number, select, staged, when
from .._tracing.programs import compiled

# What a mode that no input reaches, or no sensor sees, can make a design end in.
_SYMPTOMS = (Status.NO_STABILIZING_SOLUTION, Status.UNSTABLE_GAIN)


@staged
def with_cause(status: Count, decay: Number, plant: Plant) -> Count:
    """`decay` is the nominal loop's `decay_steps`.

    Rounding can leave a hidden mode of the circle just inside it, where it seems stable.
    """
    slow = (status == Status.SUCCESS) & (decay * least_share() > 1)
    suspect = slow | (status == _SYMPTOMS[0]) | (status == _SYMPTOMS[1])
    cause = when(suspect, lambda: hidden_cause(plant)[0], first_failure())
    return select(cause == Status.SUCCESS, status, cause)


@compiled
def hidden_cause(plant: Plant) -> tuple[Int[Array, ""], Complex[Array, ""]]:
    """NOT_STABILIZABLE or NOT_DETECTABLE with the mode at fault, or else SUCCESS.

    NO_STABILIZING_SOLUTION is for a hidden mode that may be stable.
    """
    tests = [(hidden_mode(plant.A, plant.B), Status.NOT_STABILIZABLE)]
    if plant.Cy is not None:
        tests.append((hidden_mode(plant.A.T, plant.Cy.T), Status.NOT_DETECTABLE))
    checks = [(test.is_unstable, cause) for test, cause in tests]
    checks += [(test.found, Status.NO_STABILIZING_SOLUTION) for test, _ in tests]
    modes = [test.mode for test, _ in tests]
    return first_failure(*checks), jnp.select([failed for failed, _ in checks], 2 * modes)
