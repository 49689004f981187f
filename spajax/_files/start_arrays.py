"""What a later design resumes from, as named arrays. Files from before `start` have none."""

from typing import Any

from .._design.result import Design
from .._riccati.lqg import Lqg, no_lqg
from .._riccati.regulator import Regulator
from .._solvers.options import Continuation
from .._solvers.warm_start import WarmStart
from .._systems.plant import Plant
from .records import named, optional, record_of

_ARRAYS = ("is_usable", "variables", "gap", "figures", "inverse_hessian")
_SIDES = ("lqg_control_", "lqg_filter_")


def arrays_of_start(design: Design) -> dict[str, Any]:
    arrays, start = {}, design._warm_start
    if start is not None:
        parts = [("solver_", start, _ARRAYS), ("solver_", start.continuation, Continuation._fields)]
        arrays = named(parts) | {"solver_functions": len(start.angles)}
        arrays |= {f"solver_angles{k}": own for k, own in enumerate(start.angles)}
    sides = zip(_SIDES, design._lqg or (), strict=False)
    return arrays | named((prefix, side, Regulator._fields) for prefix, side in sides)


def warm_start_of(arrays: dict[str, Any]) -> WarmStart | None:
    if (continuation := record_of(Continuation, "solver_", arrays)) is None:
        return None
    count = int(arrays["solver_functions"])
    if arrays["solver_variables"].ndim != 2 or not 0 < count < arrays["solver_figures"].size:
        raise ValueError("the solver_ arrays do not fit each other")
    angles = tuple(optional(f"solver_angles{k}", arrays) for k in range(count))
    fields = {name: optional(f"solver_{name}", arrays) for name in _ARRAYS}
    return WarmStart(continuation=continuation, angles=angles, **fields)


def lqg_of(arrays: dict[str, Any], plant: Plant) -> Lqg | None:
    sides = [record_of(Regulator, prefix, arrays) for prefix in _SIDES]
    if sides == [None, None]:
        return None
    for prefix, side, blank in zip(_SIDES, sides, no_lqg(plant), strict=True):
        if side is None or blank is None or [a.shape for a in side] != [a.shape for a in blank]:
            raise ValueError(f"the {prefix} arrays do not fit the plant")
    return Lqg(*sides)
