"""Systems from python-control and scipy.signal."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._linalg.tolerances import epsilon
from .arguments import as_matrix
from .realization import Matrices, equilibrated
from .statespace import StateSpace, with_sample_time
from .transfer import from_factors, from_polynomials

# Sample times agree if one could be the other rounded to float32.
_SAME_TIME = 1.2e-7


def is_system(value: Any) -> bool:
    return hasattr(value, "dt")


def as_system(value: Any, name: str, dt: float | None = None) -> StateSpace:
    """With `dt`, it must have that sample time, or be continuous for 0, and a matrix is a gain."""
    if not is_system(value) and dt is not None and not isinstance(value, tuple):
        return StateSpace([], [], [], as_matrix(value, name, None, None, "two axes"), dt)
    if not isinstance(value, StateSpace):
        matrices, own = _realize(value, name)
        if own is True:
            own = dt or 1.0
        elif not own and not len(matrices[0]):
            own = 1.0 if dt is None else dt
        elif lacks_sample_time(value):
            if dt is None:
                raise ValueError(
                    f"{name} has dt=None, which leaves its time base open. Set its dt to the "
                    "sample time, or to 0 if it is continuous."
                )
            own = dt
        value = StateSpace(*matrices, dt=own or 0)
    if dt is not None and not math.isclose(value.dt, dt, rel_tol=_SAME_TIME):
        raise ValueError(_other_time_base(name, value.dt, dt))
    return value if dt is None else with_sample_time(value, dt)


def _other_time_base(name: str, own: float, dt: float) -> str:
    if not own:
        return (
            f"{name} is continuous, but the plant is sampled with dt={dt:g}. Sample it too, with "
            "spajax.zoh or spajax.tustin, or if it is discrete, set its dt."
        )
    if not dt:
        return (
            f"{name} is sampled with dt={own:g}, but the plant is continuous. Pass a continuous "
            "one, with dt=0, or sample the plant."
        )
    return f"{name} has sample time dt={own:g}, but the plant has dt={dt:g}. Give both the same dt."


def lacks_sample_time(system: Any) -> bool:
    """python-control's dt=None leaves the time base open. For SciPy it means continuous."""
    control, dt = sys.modules.get("control"), getattr(system, "dt", 0)
    return dt is True or (dt is None and control is not None and isinstance(system, control.LTI))


def as_continuous(system: Any, name: str) -> StateSpace:
    """The matrices of a continuous system. The result's `dt` means nothing."""
    if isinstance(system, StateSpace) and not system.dt:
        return with_sample_time(system, 1.0)
    if isinstance(system, tuple | list):
        if len(system) not in (3, 4):
            raise ValueError(f"{name} has {len(system)} matrices. Pass (A, B, C) or (A, B, C, D).")
        if _looks_factored(system):
            raise ValueError(
                f"{name} could be (A, B, C) or SciPy's (zeros, poles, gain). For the first, give A "
                f"two axes. For the second, pass scipy.signal.ZerosPolesGain(*{name})."
            )
        return StateSpace(*system)
    matrices, own = _realize(system, name)
    if own:
        raise ValueError(f"{name} is already discrete. Use it as it is, without sampling.")
    return StateSpace(*matrices)


def _looks_factored(parts: Sequence[Any]) -> bool:
    """A flat list, another or a number, and a number."""

    def axes(part: Any) -> int:
        if isinstance(part, tuple | list):
            return 1 + max(map(axes, part), default=0)
        return np.ndim(part)

    return len(parts) == 3 and tuple(map(axes, parts)) in ((1, 1, 0), (1, 0, 0))


def without_delay(system: Any) -> tuple[Any, int]:
    """A discrete transfer function times zᵈ, and d. Anything else is returned with 0.

    Its poles at zero are exact here, and would not be in a realization.
    """
    control, signal = sys.modules.get("control"), sys.modules.get("scipy.signal")
    if control is not None and isinstance(system, control.TransferFunction) and system.issiso():
        top, bottom, kind = system.num[0][0], system.den[0][0], control.tf
    elif signal is not None and isinstance(system, signal.TransferFunction):
        top, bottom, kind = np.atleast_2d(system.num).T, system.den, signal.dlti
    else:
        return system, 0
    at_zero = len(bottom) - len(np.trim_zeros(bottom, "b"))
    samples = min(at_zero, len(bottom) - len(top) - 1)
    if samples <= 0 or not (system.dt or lacks_sample_time(system)):
        return system, 0
    return kind(top.T, bottom[:-samples], dt=system.dt), samples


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
