"""The PID controller, with a filter on its derivative."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._systems.arguments import as_array, as_time_base
from .._systems.statespace import StateSpace, parallel, system_of, with_sample_time
from .._tracing.control import Number
from .._tracing.known import is_concrete
from .._tracing.programs import compiled
from .._tracing.settings import with_entry_points

Gains = Float[Array, "..."]


@with_entry_points
class PID(eqx.Module):
    """kp + ki/s + kd·s/(filter_time·s + 1), for `tune`. Call it to get a `StateSpace`.

    With a positive `dt` it is sampled by Tustin's rule. Vectors give a loop for each entry.
    `tune` chooses a `filter_time` of None, and moves it with the gains.

    Example:
        >>> print(spajax.PID(2, 1, dt=0.1)().step_response(3).ravel())
        [2.05 2.15 2.25]
    """

    kp: Gains
    ki: Gains
    kd: Gains
    filter_time: Gains | None
    dt: float = eqx.field(static=True)

    def __init__(
        self, kp: Any = 0, ki: Any = 0, kd: Any = 0, filter_time: Any = None, *, dt: float
    ) -> None:
        self.kp, self.ki, self.kd = as_array(kp, "kp"), as_array(ki, "ki"), as_array(kd, "kd")
        self.filter_time = None if filter_time is None else as_array(filter_time, "filter_time")
        self.dt = as_time_base(dt)
        shapes = {own.shape for _, own in self._gains() if own is not None} - {()}
        if len(shapes) > 1 or any(len(shape) > 1 or not shape[0] for shape in shapes):
            raise ValueError(
                f"kp, ki, kd and filter_time have the shapes {sorted(shapes)}. Pass numbers, or "
                "vectors of one length with an entry for each loop."
            )
        if filter_time is not None and is_concrete(filter_time) and np.min(filter_time) <= 0:
            raise ValueError(f"filter_time is {filter_time}. Pass a positive time, or None.")

    def __call__(self) -> StateSpace:
        """It has no state for a term that is known to be zero."""
        ki, kd = (None if _is_zero(own) else own for own in (self.ki, self.kd))
        if kd is not None and self.filter_time is None and not self.dt:
            raise ValueError(
                "filter_time is None, and a continuous derivative with no filter is improper."
                " Pass a filter_time, or let spajax.tune choose one."
            )
        # Tustin's rule then gives the plain difference.
        time = np.float64(self.dt / 2) if self.filter_time is None else self.filter_time
        dt = np.float64(self.dt) if self.dt else None
        loops = max(np.size(own) for own in (self.kp, self.ki, self.kd, time))
        return with_sample_time(_realization(self.kp, ki, kd, time, dt, loops), self.dt)

    def _gains(self) -> list[tuple[str, Any]]:
        return [(name, getattr(self, name)) for name in ("kp", "ki", "kd", "filter_time")]


def _is_zero(gains: Gains) -> bool:
    return is_concrete(gains) and not np.any(np.asarray(gains))


@compiled
def _realization(
    kp: Gains, ki: Gains | None, kd: Gains | None, time: Number, dt: Number | None, loops: int
) -> StateSpace:
    """`dt` is None in continuous time. A descent may carry `time` past zero, so its size counts."""

    def term(*entries: Any) -> StateSpace:
        return system_of(*(jnp.diag(jnp.broadcast_to(own, loops) * 1.0) for own in entries))

    none, time = np.zeros((0, loops)), jnp.abs(time)
    system = system_of(np.zeros((0, 0)), none, none.T, term(kp, 0, 0, 0).A)
    if ki is not None:
        # An integrator with no gain would be a mode that no loop can make stable.
        is_idle = ki == 0
        own = (-1.0 * is_idle, 1, ki, 0) if dt is None else (~is_idle, dt, ki, ki * dt / 2)
        system = parallel(system, term(*own))
    if kd is not None:
        lag = time if dt is None else time + dt / 2
        own = (-1 / lag, 1 / lag) if dt is None else (1 - dt / lag, dt / lag)
        system = parallel(system, term(*own, -kd / lag, kd / lag))
    return system
