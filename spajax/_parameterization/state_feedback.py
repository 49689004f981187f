"""The Youla parameterization for state feedback, which is system level synthesis (SLS).

The innovation is the disturbance itself, e = x⁺ − Ax − Bu = Bw w. With the responses Φx and Φu of
SLS and a nominal gain K, the parameter is Q = Φu − KΦx.

In the class of Fisher, Hug and Dörfler, Φu has only the chosen poles. If the plant is unstable, K
then serves only the arithmetic, and Q must cancel the modes that it has moved.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Complex, Float

from .._linalg.factors import left_inverse
from .._linalg.modes import independent_rows, is_clearly_stable, unstable_projector
from .._linalg.riccati import Riccati, stabilizing_solution
from .._linalg.safe import or_one, safe_norm
from .._linalg.scaling import balancing_units
from .._linalg.stein import decay_steps
from .._linalg.tolerances import agreement, rounding
from .._poles.sections import Sections
from .._riccati.regulator import is_above_rounding
from .._status import Status, first_failure
from .._systems.connect import control_path, inject, sensors, with_feedthrough
from .._systems.plant import Plant
from .._systems.statespace import StateSpace, pad, static_gain, system_of, with_fields
from .._tracing.control import Count, Flag, Number, when
from .._tracing.derivatives import constant
from .._tracing.programs import compiled
from .youla import Coefficients, NominalLoop, Youla, combined

# A gain loses few digits if it is up to this many times faster than the design, or this many times
# slower than the poles. Both were measured on chains of up to six integrators.
_FASTER, _SLOWER = 3, 300


class StateFeedback(Youla):
    whiten: Float[Array, "white n"]
    colour: Float[Array, "n white"]
    # The projector on the plant's modes that Q must cancel, if there may be any.
    unstable: Float[Array, "n n"] | None

    def nominal(self, plant: Plant | None = None) -> Plant:
        return inject(self.plant if plant is None else plant, self.base)

    def innovation(self, plant: Plant | None = None) -> StateSpace:
        return static_gain(_innovation(self.plant if plant is None else plant))

    def controller(self, sections: Sections, H: Coefficients) -> StateSpace:
        controller = self.base
        if sections.count:
            Q = combined(sections.system(), H)
            controller = add_disturbance_feedback(self.plant, self.base, Q)
        return with_feedthrough(self.plant, controller)

    def controller_order(self, poles: int) -> int:
        return self.base.order + poles * self.plant.B.shape[-1]

    def h2_model(self) -> tuple[StateSpace, Array]:
        error, n = self.h2_error(), len(self.plant.A)
        return control_path(error), jnp.vstack([jnp.eye(n), error.Bw[n:] @ self.whiten])

    def modes_to_cancel(self, order: int) -> Array | None:
        if self.unstable is None:
            return None
        return pad(independent_rows(self.unstable), 0, order - len(self.plant.A))

    def for_cost(self) -> Self:
        """In the paper's class any gain serves that vanishes on the stable modes."""
        if self.unstable is None:
            return self
        gain = constant(self.base.D)
        moving = gain + gain @ (self.unstable - constant(self.unstable))
        return with_fields(self, base=static_gain(moving))


def add_disturbance_feedback(plant: Plant, base: StateSpace, Q: StateSpace) -> StateSpace:
    """The state feedback u = base(x) + Q(x⁺ − Ax − Bu), for a strictly proper Q.

    Its state is Q's less Q.B·x, which can be updated without x⁺.
    """
    C, D, through_input = jnp.hstack([base.C, Q.C]), base.D + Q.C @ Q.B, Q.B @ plant.B
    A = block_diag(base.A, Q.A) - jnp.pad(through_input, ((base.order, 0), (0, 0))) @ C
    B = jnp.vstack([base.B, Q.A @ Q.B - Q.B @ plant.A - through_input @ D])
    return system_of(A, B, C, D)


def state_feedback(
    plant: Plant, target: StateSpace | None, weight: StateSpace | None, base: StateSpace | None
) -> StateFeedback:
    """With no `base`, K₀ is zero."""
    base = static_gain(np.zeros(plant.B.shape[::-1])) if base is None else base
    colour = _innovation(plant)
    return StateFeedback(plant, target, weight, base, left_inverse(colour), colour, None)


def _innovation(plant: Plant) -> Float[Array, "n q"]:
    """On an image, x⁺ − Ax − Bu is (z + 1)·Dyw·w. The functions of Q have that factor."""
    return plant.Bw if plant._image is None else _in_continuous_time(plant)


@compiled
def _in_continuous_time(plant: Plant) -> Array:
    return 2**0.5 * sensors(plant)[1]


def around_controller(youla: StateFeedback) -> NominalLoop:
    steps = decay_steps(_nominal_dynamics(youla))
    status = first_failure((steps == np.inf, Status.UNSTABLE_GAIN))
    return NominalLoop(youla, status, np.False_, steps)


@compiled
def _nominal_dynamics(youla: StateFeedback) -> Array:
    return youla.nominal().A


def with_cancellation(
    youla: StateFeedback, poles: Complex[Array, " count"], will_move: bool
) -> NominalLoop:
    """The paper's class, for a plant that may be unstable, and poles that `will_move` or not."""

    def stabilize() -> tuple[Array, Array, Flag, Number]:
        unstable, K, closed, is_real = _stabilize(youla.plant, poles, will_move)
        return unstable, K, is_real, decay_steps(closed)

    steps = decay_steps(youla.plant.A)
    stable: Any = (np.zeros(youla.plant.A.shape), youla.base.D, np.True_, steps)
    unstable, K, is_real, steps = when(~is_clearly_stable(steps), stabilize, stable, usual=True)
    status = first_failure((~is_real | (steps == np.inf), Status.NO_STABILIZING_SOLUTION))
    youla = with_fields(youla, base=static_gain(K), unstable=unstable)
    return NominalLoop(youla, status, np.False_, steps)


@compiled
def _stabilize(plant: Plant, poles: Array, will_move: bool) -> tuple[Array, Array, Array, Array]:
    """The unstable projector, a gain that vanishes on the rest, A + BK, and `is_above_rounding`.

    The gain moves the modes to about the radius of the poles, so that Q cancels them with little
    loss of digits, in any state coordinates. On a finely sampled plant a good design is far slower
    than the poles that learning starts from, so there the gain keeps to its pace. For given poles
    it must stay as it is, since the θ of a saved response depends on it.
    """
    A, B, (n, p) = plant.A, plant.B, plant.B.shape
    projector = unstable_projector(A)
    # Each input is weighted by its first effect on z, so that its unit does not matter.
    R = or_one(jnp.sum(jnp.vstack([plant.D, plant.C @ B]) ** 2, axis=0))
    radius = jnp.maximum(safe_norm(poles) / max(len(poles), 1) ** 0.5, 0.5)
    if will_move:
        pace = _FASTER * _optimal_rate(plant, projector, R)
        radius = 1 - jnp.clip(pace, (1 - radius) / _SLOWER, 1 - radius)
    shrink = jnp.sqrt(jnp.minimum(radius, 1 - 3 * agreement()))
    scaled = (A @ projector / shrink, projector @ B / shrink)
    equation = Riccati(*scaled, jnp.zeros((n, n)), jnp.diag(R), jnp.zeros((n, p)))
    # From the plant, since the rounding in the projector would pass for links between states.
    units = balancing_units(A - jnp.eye(n), B / jnp.sqrt(R)[None, :], plant.C)
    K = equation.gain(stabilizing_solution(equation, units)) @ projector
    return projector, K, A + B @ K, is_above_rounding(A, B, K)


def _optimal_rate(
    plant: Plant, projector: Float[Array, "n n"], R: Float[Array, " p"]
) -> Float[Array, ""]:
    """About how far from z = 1 the H2 optimum puts the unstable modes; 1 if z sees none of them.

    For k integrators in a row, the product of those distances is ‖C(A − I)ᵏ⁻¹B/√R‖.
    """
    n, p = plant.B.shape
    rates, orders = projector @ plant.A - projector, jnp.arange(1, -(-n // p) + 1)

    def step(reach: Array, k: Array) -> tuple[Array, Array]:
        # The inputs share the modes between them.
        has_more = k * p < jnp.trace(projector) - 0.5
        return jnp.where(has_more, rates @ reach, 0), safe_norm(plant.C @ reach)

    terms = jax.lax.scan(step, projector @ plant.B / jnp.sqrt(R)[None, :], orders)[1]
    # The row ends early if z does not see its last integrators.
    last = jnp.argmax(orders * (terms > rounding() * jnp.max(terms)))
    return or_one(terms[last]) ** (1 / orders[last])


def count_unstable(youla: Youla) -> Count:
    """How many modes Q must cancel."""
    projector = unstable_part(youla)
    return np.int_(0) if projector is None else _rank(projector)


def unstable_part(youla: Youla) -> Float[Array, "n n"] | None:
    return youla.unstable if isinstance(youla, StateFeedback) else None


@compiled
def _rank(projector: Array) -> Array:
    return jnp.round(jnp.trace(projector)).astype(int)
