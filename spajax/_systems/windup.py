"""Anti-windup in observer form (Åström and Wittenmark), for an input that saturates.

    u = Cx + Dy        x⁺ = Ax + By + L·(applied − u)

L is the Kalman gain that estimates the controller's state from its output, as if y were white. So
A − LC is stable, and the state is bounded whenever y and the applied input are. With as many inputs
as outputs and stable zeros, L is about B·D⁻¹: Hanus's conditioning, which for a PI controller is
back-calculation at the integral time.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg.riccati import Riccati, checked_solution
from .._linalg.safe import all_finite, or_one
from .._linalg.stein import is_stable
from .._tracing.failures import guarded
from .._tracing.known import is_concrete
from .._tracing.programs import compiled
from .._tracing.settings import entry_point, with_entry_points
from .convert import as_system
from .statespace import StateSpace, in_samples

State = Float[Array, " n"]
Output = Float[Array, " outputs"]

# The share of noise that is added on the state and on the output. It keeps the observer's poles off
# any zeros on the circle, which Tustin's rule makes.
_NOISE = 1e-3


@with_entry_points
class AntiWindup(eqx.Module):
    """A sampled controller that is told what was really applied. See `with_anti_windup`."""

    controller: StateSpace
    gain: Float[Array, "n outputs"]

    def init(self) -> State:
        return jnp.zeros(self.controller.order, self.gain.dtype)

    def step(self, state: State, signal: Float[Array, " inputs"]) -> tuple[State, Output]:
        """That of the `controller`."""
        return self.controller.step(state, signal)

    def applied(self, state: State, output: Output, applied: Output) -> State:
        """Corrects the `state` that a step gave, if its `output` was not what was `applied`."""
        return state + self.gain @ (applied - output)


@entry_point
def with_anti_windup(controller: Any) -> AntiWindup:
    """The same controller, with a state that stays bounded while its output saturates.

    That does not make the loop stable: an unstable plant can still outrun a limited input.

    Args:
        controller: A sampled system, or what has one as its `controller`, such as a `Design`.

    Returns:
        A module with `init()`, `step(state, y)` and `applied(state, output, applied)`, and the
        `gain` on the difference between those two. Under jit that is NaN if none was found.

    Example:
        >>> pi = spajax.with_anti_windup(spajax.PID(1, 1, dt=0.1)())
        >>> state, error = pi.init(), np.array([5.0])
        >>> for _ in range(100):
        ...     state, u = pi.step(state, error)
        ...     state = pi.applied(state, u, u.clip(-1, 1))
        >>> print(f"{state[0]:.1f}")
        1.0
    """
    controller = as_system(getattr(controller, "controller", controller), "controller")
    if not controller.dt:
        raise ValueError(
            "controller is continuous, and anti-windup runs in samples. Pass spajax.sample(design, "
            "dt), or spajax.tustin(controller, dt)."
        )
    if controller.D.ndim > 2:
        raise ValueError("controller is a batch. Map over it with jax.vmap.")
    gain = guarded(observer_gain, all_finite, in_samples(controller))
    if is_concrete(gain) and not np.isfinite(np.asarray(gain)).all():
        raise ValueError(
            "no gain was found that keeps the state of controller bounded. If it has an unstable "
            "mode that its output does not show, remove that."
        )
    return AntiWindup(controller, gain)


@compiled
def observer_gain(controller: StateSpace) -> Float[Array, "n outputs"]:
    """NaN unless it makes A − LC stable."""
    A, B, C, D = controller.A, controller.B, controller.C, controller.D
    if not controller.order:
        return C.T
    sizes = or_one(jnp.sum(D**2 + (C @ B) ** 2 + (C @ A @ B) ** 2, axis=1))
    R = D @ D.T + _NOISE * jnp.diag(sizes)
    equation = Riccati(A.T, C.T, (1 + _NOISE) * B @ B.T, R, B @ D.T)
    X, found = checked_solution(equation)
    gain = -equation.gain(X).T
    return jnp.where(found & is_stable(A - gain @ C), gain, jnp.nan)
