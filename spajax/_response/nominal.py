"""Opens a loop around a nominal controller."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._classical.regulator import reaches
from .._linalg import lapack
from .._linalg.factors import left_inverse
from .._linalg.modes import is_clearly_stable, unstable_projector
from .._linalg.riccati import Riccati, stabilizing_solution
from .._linalg.safe import or_one, safe_norm
from .._linalg.scaling import balancing_units
from .._linalg.stein import decay_steps
from .._linalg.tolerances import agreement
from .._status import Status, first_failure
from .._systems.connect import inject
from .._systems.plant import Plant
from .._systems.sampling import with_fields
from .._systems.statespace import StateSpace, static_gain
from .._tracing.control import Count, Flag, Number, numbers, staged, when, zeros
from .._tracing.programs import compiled
from .loop import Loop
from .observers import Observer


class Opened(NamedTuple):
    loop: Loop
    status: Count
    # Whether the nominal gain or the observer is that of a regularized problem.
    regularized: Flag
    # The `decay_steps` of the loop with no Q.
    memory: Number


class Nominal(NamedTuple):
    """What a loop is built on. With neither, output feedback starts from the H2 gain."""

    # On the measurements.
    base: StateSpace | None = None
    # On the observer's estimate.
    gain: Float[Array, "p n"] | None = None


@staged
def around_observer(open_plant: Loop, nominal: Nominal, observer: Observer) -> Opened:
    base, gain = nominal
    given = base is not None or gain is not None
    loop = with_fields(
        open_plant,
        base=open_plant.base if base is None else base,
        gain=gain if given else observer.regulator,
        observer=observer.gain,
        whiten=lapack.inverse(observer.colour)
        if observer.regulator is not None
        else observer.colour,
        colour=observer.colour,
    )
    controlling, observing = decay_steps(_controlled(loop)), decay_steps(_observed(loop))
    status = first_failure(
        (given & (controlling == np.inf), Status.UNSTABLE_GAIN),
        (~observer.found | (observing == np.inf), Status.NO_STABILIZING_SOLUTION),
    )
    regularized = observer.regularized if given else observer.regularized_regulator
    return Opened(loop, status, regularized, numbers().maximum(controlling, observing))


@staged
def around_base(open_plant: Loop, base: StateSpace) -> Opened:
    loop = with_fields(seeing_states(open_plant), base=base)
    memory = decay_steps(_controlled(loop))
    return Opened(loop, first_failure((memory == np.inf, Status.UNSTABLE_GAIN)), np.False_, memory)


@staged
def paper_class(
    open_plant: Loop, poles: Complex[Array, " count"], memory: Number, *, known_stable: bool
) -> Opened:
    """State feedback in which Q cancels the unstable modes. `memory` is the plant's."""
    loop = seeing_states(open_plant)
    if known_stable:
        return Opened(loop, first_failure(), np.False_, memory)

    def stabilize() -> tuple[Array, Array, Flag, Number]:
        unstable, K, closed, reached = _stabilize(loop.plant, poles)
        return unstable, K, reached, decay_steps(closed)

    nothing: Any = (np.zeros(loop.plant.A.shape), loop.base.D, np.True_, memory)
    unstable, K, reached, memory = when(~is_clearly_stable(memory), stabilize, nothing, usual=True)
    status = first_failure((~reached | (memory == np.inf), Status.NO_STABILIZING_SOLUTION))
    loop = with_fields(loop, base=static_gain(K), unstable=unstable)
    return Opened(loop, status, np.False_, memory)


def uncontrolled(plant: Plant, target: StateSpace | None, weight: StateSpace | None) -> Loop:
    """A loop that is yet to get its controller and its innovation."""
    measured = len(plant.A if plant.Cy is None else plant.Cy)
    base = static_gain(np.zeros((plant.B.shape[1], measured)))
    return Loop(plant, target, weight, base, None, None, zeros((0, 0)), zeros((0, 0)), None)


def seeing_states(loop: Loop) -> Loop:
    return with_fields(loop, whiten=left_inverse(loop.plant.Bw), colour=loop.plant.Bw)


@compiled
def _controlled(loop: Loop) -> Array:
    plant = loop.plant
    return inject(plant, loop.base).A if loop.gain is None else plant.A + plant.B @ loop.gain


@compiled
def _observed(loop: Loop) -> Array:
    return loop.innovation().A


@compiled
def _stabilize(plant: Plant, poles: Array) -> tuple[Array, Array, Array, Array]:
    """The unstable projector, a gain that vanishes on the rest, its loop, and if it `reaches`.

    The gain leaves the paper's class unchanged. It moves the modes to about the radius of the
    poles, so that Q cancels them with little loss of digits, in any state coordinates.
    """
    A, B, (n, p) = plant.A, plant.B, plant.B.shape
    projector = unstable_projector(A)
    typical = safe_norm(poles) / max(len(poles), 1) ** 0.5
    shrink = jnp.sqrt(jnp.clip(typical, 0.5, 1 - 3 * agreement()))
    scaled = (A @ projector / shrink, projector @ B / shrink)
    # Each input is priced by its first effect on z, so that its unit does not matter.
    price = or_one(jnp.sum(jnp.vstack([plant.D, plant.C @ B]) ** 2, axis=0))
    equation = Riccati(*scaled, jnp.zeros((n, n)), jnp.diag(price), jnp.zeros((n, p)))
    # From the plant, since the rounding in the projector would pass for links between states.
    units = balancing_units(A - jnp.eye(n), B / jnp.sqrt(price)[None, :], plant.C)
    K = stabilizing_solution(equation, units).gain @ projector
    return projector, K, A + B @ K, reaches(A, B, K)
