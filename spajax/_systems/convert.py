"""Systems from python-control and scipy.signal, and sampling of continuous ones."""

import math
import sys
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm
from jaxtyping import Array, Float

from .._linalg.scaling import balancing_units
from .._linalg.tolerances import epsilon
from .._tracing.programs import compiled
from .arguments import as_matrix, as_sample_time
from .realization import Matrices, equilibrated
from .sampling import with_sample_time
from .statespace import StateSpace
from .transfer import from_factors, from_polynomials


def is_system(value: Any) -> bool:
    return hasattr(value, "dt")


def as_system(value: Any, name: str, dt: float | None = None) -> StateSpace:
    """A discrete system. With `dt`, it must have that sample time, and a matrix is a gain."""
    if not is_system(value) and dt is not None and not isinstance(value, tuple):
        return StateSpace([], [], [], as_matrix(value, name, None, None, "two axes"), dt)
    if not isinstance(value, StateSpace):
        matrices, own = _realize(value, name)
        if not own and len(matrices[0]):
            raise ValueError(
                f"{name} is not a discrete-time system. Sample it with spajax.zoh({name}, dt)."
            )
        unspecified = own is True or not own
        value = StateSpace(*matrices, dt=(dt or 1.0) if unspecified else own)
    if dt is not None and not math.isclose(value.dt, dt, rel_tol=1e-9):
        raise ValueError(
            f"{name} has sample time dt={value.dt:g}, but the plant has dt={dt:g}. "
            "Give both the same dt."
        )
    return value if dt is None else with_sample_time(value, dt)


def zoh(system: Any, dt: float) -> StateSpace:
    """Samples a continuous system with a zero-order hold. Differentiable in its matrices.

    Args:
        system: A tuple (A, B, C) or (A, B, C, D), or a python-control or scipy.signal object.
        dt: The sample time.

    Returns:
        A `StateSpace` with that sample time.

    Example:
        >>> print(f"{spajax.zoh((-1, 1, 1), 0.1).A[0, 0]:.4f}")
        0.9048
    """
    dt = as_sample_time(dt)
    if isinstance(system, tuple | list):
        if len(system) not in (3, 4):
            raise ValueError(f"system has {len(system)} matrices. Pass (A, B, C) or (A, B, C, D).")
        matrices = system
    else:
        matrices, own = _realize(system, "system")
        if own:
            raise ValueError("system is already discrete. Use it as it is, without zoh.")
    flow = StateSpace(*matrices)
    A, B = _held(flow.A, flow.B, np.float64(dt)) if flow.order else (flow.A, flow.B)
    return StateSpace(A, B, flow.C, flow.D, dt)


@compiled
def _held(A: Float[Array, "n n"], B: Float[Array, "n p"], dt: Any) -> tuple[Array, Array]:
    """The exponential is accurate only beside its largest entry, so it is taken in even units."""
    n, p = B.shape
    flow = dt * jnp.pad(jnp.hstack([A, B]), ((0, p), (0, 0)))
    units = balancing_units(flow)
    held = units.inverse().dynamics(expm(units.dynamics(flow), max_squarings=64))
    return held[:n, :n], held[:n, n:]


def _realize(system: Any, name: str) -> tuple[tuple[Any, Any, Any, Any], Any]:
    """The matrices and sample time of another library's system."""
    control, signal = sys.modules.get("control"), sys.modules.get("scipy.signal")
    if control is not None and isinstance(system, control.TransferFunction):
        return _within_range(from_polynomials(control, system, name)), system.dt
    if signal is not None and isinstance(system, signal.ZerosPolesGain):
        return from_factors(system.zeros, system.poles, system.gain, name), system.dt
    if signal is not None and isinstance(system, signal.TransferFunction):
        own = system.to_ss()
        # SciPy gives a plain gain one idle state, which sampling would make an integrator.
        n = len(system.den) - 1
        return _within_range(Matrices(own.A[:n, :n], own.B[:n], own.C[:, :n], own.D)), system.dt
    if not all(hasattr(system, field) for field in ("A", "B", "C", "D", "dt")) or (
        hasattr(system, "Bw")
    ):
        raise TypeError(
            f"{name} is a {type(system).__name__}. Pass a spajax.StateSpace, or a state-space "
            "or transfer-function object from python-control or scipy.signal."
        )
    return (system.A, system.B, system.C, np.atleast_2d(system.D)), system.dt


def _within_range(system: Matrices) -> Matrices:
    """The other library's states, which users may rely on, unless 1 is lost beside an entry."""
    largest = max(np.abs(matrix).max(initial=0) for matrix in system)
    return equilibrated(system) if 1 / epsilon() < largest < np.inf else system
