"""Systems from python-control and scipy.signal, and sampling of continuous ones."""

import math
import sys
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm

from .arguments import as_matrix, as_sample_time
from .statespace import StateSpace, static_gain


def is_system(value: Any) -> bool:
    return hasattr(value, "dt")


def as_system(value: Any, name: str, dt: float | None = None) -> StateSpace:
    """A discrete system. With `dt`, it must have that sample time, and a matrix is a gain."""
    if not is_system(value) and dt is not None and not isinstance(value, tuple):
        return static_gain(as_matrix(value, name, None, None, "two axes"), dt)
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
    return value if dt in (None, value.dt) else StateSpace(value.A, value.B, value.C, value.D, dt)


def zoh(system: Any, dt: float) -> StateSpace:
    """Samples a continuous system with a zero-order hold. Differentiable in its matrices.

    `system` is a tuple (A, B, C) or (A, B, C, D), or a python-control or scipy.signal object.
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
    n, inputs = flow.B.shape
    held = expm(dt * jnp.pad(jnp.hstack([flow.A, flow.B]), ((0, inputs), (0, 0))), max_squarings=64)
    return StateSpace(held[:n, :n], held[:n, n:], flow.C, flow.D, dt)


def _realize(system: Any, name: str) -> tuple[tuple[Any, Any, Any, Any], Any]:
    """The matrices and sample time of another library's system."""
    control = sys.modules.get("control")
    if control is not None and isinstance(system, control.TransferFunction):
        system = _realize_entries(control, system, name)
    elif hasattr(system, "to_ss") and not hasattr(system, "A"):
        system = system.to_ss()
    if not all(hasattr(system, field) for field in ("A", "B", "C", "D", "dt")) or (
        hasattr(system, "Bw")
    ):
        raise TypeError(
            f"{name} is a {type(system).__name__}. Pass a spajax.StateSpace, or a state-space "
            "or transfer-function object from python-control or scipy.signal."
        )
    return (system.A, system.B, system.C, np.atleast_2d(system.D)), system.dt


def _realize_entries(control: Any, system: Any, name: str) -> Any:
    try:
        return control.ss(system)
    except control.ControlMIMONotImplemented:
        raise ValueError(
            f"{name} is a MIMO transfer function, which python-control converts only with "
            "Slycot. Run pip install slycot, or pass a state-space system."
        ) from None
    except ValueError as error:
        raise ValueError(f"{name} has no state-space form ({error}). Make it proper.") from None
