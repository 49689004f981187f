"""Designs in .npz files. docs/files.md describes the format."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._design.result import Design, Robustness, Stats, as_design
from .._objectives.envelopes import ImpulseBounds, Overshoot, SettlingTime, StepBounds
from .._objectives.goal import Goal
from .._objectives.specification import Specification
from .._objectives.specs import (
    DCGain,
    FrequencyGain,
    HinfBound,
    IntegralAction,
    PeakToPeak,
    StepMatching,
)
from .._poles.sets import PoleSet
from .._problem.arguments import warn_of_float32
from .._response.loop import Loop
from .._solvers.learning import PoleHistory
from .._status import Status
from .._systems.arguments import as_sample_time
from .._systems.plant import Plant
from .._systems.sampling import unchecked, with_sample_time
from .._systems.statespace import system_of
from .._version import __version__
from .npz import read_npz
from .writing import replacing

FORMAT, VERSION = "spajax.design", 1
_MAX_BYTES = 8 * 2**30

_SYSTEM = ("A", "B", "C", "D")
_PLANT = (*_SYSTEM, "Bw", "Dzw", "Cy", "Dyw", "Dyu")
_RESULTS = ("cost", "h2_norm", "lower_bound", "margins", "status")
_LOOP = ("gain", "observer", "whiten", "colour", "unstable")
_POLES = ("fixed", "parameters", "radius")
_SPEC = ("frequency", "value", "lower", "upper", "bound", "weight")
_SPEC_TYPES = {
    "DCGain": DCGain,
    "FrequencyGain": FrequencyGain,
    "HinfBound": HinfBound,
    "ImpulseBounds": ImpulseBounds,
    "IntegralAction": IntegralAction,
    "Overshoot": Overshoot,
    "PeakToPeak": PeakToPeak,
    "SettlingTime": SettlingTime,
    "StepBounds": StepBounds,
    "StepMatching": StepMatching,
}


def save(design: Design, path: str | os.PathLike[str]) -> None:
    """Writes one design to `path`, as plain arrays that NumPy alone can read.

    Args:
        design: One design, which may have failed.
        path: An .npz file. One that exists is replaced only once the new one is whole.

    Example:
        >>> design = spajax.design(spajax.Plant(0.5, 1), [0.1, 0.2])
        >>> spajax.save(design, "design.npz")
        >>> np.load("design.npz")["controller_A"].shape
        (2, 2)
    """
    if isinstance(design, str | os.PathLike):
        raise TypeError("design is a path. The order is spajax.save(design, path).")
    design = as_design(design, usable=False)
    loop, goal = design._loop, design._goal
    arrays: dict[str, Any] = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "dt": design._dt,
        "poles": design.poles,
        "h2": goal.h2,
        "hinf": goal.hinf,
        "hinf_norm": design._hinf_norm,
        "global_lower_bound": design._global_lower_bound,
        "regularized": design._regularized,
        "coefficients": design._coefficients,
        "steps": design.stats.steps,
        "history": design.stats.history,
        "specs": json.dumps([_describe(spec) for spec in goal.specs]),
    }
    parts = [
        ("", design, _RESULTS),
        ("controller_", design.controller, _SYSTEM),
        ("plant_", loop.plant, _PLANT),
        ("target_", loop.target, _SYSTEM),
        ("weight_", loop.weight, _SYSTEM),
        ("base_", loop.base, _SYSTEM),
        ("loop_", loop, _LOOP),
        ("poles_", design._poles, _POLES),
        ("learning_", design.stats.learning, PoleHistory._fields),
        ("", design.robustness, Robustness._fields),
    ]
    for index, spec in enumerate(goal.specs):
        parts.append((f"spec{index}_", spec, _SPEC))
        parts.append((f"spec{index}_model_", getattr(spec, "model", None), _SYSTEM))
    for prefix, owner, names in parts:
        arrays |= {prefix + name: getattr(owner, name, None) for name in names}
    present: dict[str, Any] = {k: np.asarray(v) for k, v in arrays.items() if v is not None}
    with replacing(path) as file:
        np.savez_compressed(file, **present)


def _describe(spec: Specification) -> dict[str, Any]:
    if _SPEC_TYPES.get(type(spec).__name__) is not type(spec):
        raise TypeError(
            f"design has a {type(spec).__name__}. Only spajax's own specs can be saved."
        )
    channels = {"outputs": spec.outputs, "inputs": spec.inputs}
    return {"type": type(spec).__name__, **channels, "time": getattr(spec, "time", None)}


def load(path: str | os.PathLike[str]) -> Design:
    """Reads a design that `save` wrote, in this or any earlier release.

    Args:
        path: The file.

    Returns:
        The `Design`.

    Example:
        >>> spajax.save(spajax.design(spajax.Plant(0.5, 1), [0.1, 0.2]), "design.npz")
        >>> spajax.load("design.npz").controller.order
        2
    """
    path = Path(path)
    header = read_npz(path, 2**20, lambda name: name in ("format", "version"))
    if str(header.get("format")) != FORMAT:
        raise ValueError(f"{path} is not a spajax design. Pass a file that spajax.save wrote.")
    try:
        version = int(np.asarray(header["version"]).item())
    except (KeyError, TypeError, ValueError):
        version = 0
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this release's {VERSION}. "
            "Upgrade spajax."
        )
    arrays = read_npz(path, _MAX_BYTES)
    warn_of_float32()
    try:
        if version < 1:
            raise KeyError("version")
        design = _rebuild(arrays)
        _check_controller(design, arrays)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).split("\n")[0]
        raise ValueError(f"{path} is damaged or was edited ({cause}). Save it again.") from None
    return design


def _rebuild(arrays: dict[str, Any]) -> Design:
    dt = float(arrays["dt"])

    def required(name: str) -> Any:
        array = np.asarray(arrays[name])
        kind = {"f": float, "c": complex}.get(array.dtype.kind, array.dtype)
        return jax.device_put(array.astype(jnp.result_type(kind)))

    def optional(name: str) -> Any:
        return required(name) if name in arrays else None

    # A failed design may hold NaN, so these bypass the constructors' checks.
    def system(prefix: str) -> Any:
        if prefix + "A" not in arrays:
            return None
        return system_of(*(required(prefix + name) for name in _SYSTEM))

    def group(kind: Any, prefix: str) -> Any:
        present = prefix + kind._fields[0] in arrays
        return kind(*(required(prefix + name) for name in kind._fields)) if present else None

    def spec(index: int, entry: dict[str, Any]) -> Any:
        fields = {name: optional(f"spec{index}_{name}") for name in _SPEC}
        channels = {k: None if entry[k] is None else tuple(entry[k]) for k in ("outputs", "inputs")}
        others = {
            "model": with_sample_time(system(f"spec{index}_model_"), dt),
            "time": entry["time"],
        }
        return _assemble(_SPEC_TYPES[entry["type"]], fields | channels | others)

    plant = unchecked(Plant, **{name: optional("plant_" + name) for name in _PLANT}, dt=1.0)
    filters = (system("target_"), system("weight_"), system("base_"))
    entries = json.loads(str(arrays["specs"]))
    Status(int(arrays["status"]))
    return Design(
        **{name: required(name) for name in _RESULTS},
        stats=Stats(required("steps"), required("history"), group(PoleHistory, "learning_")),
        _loop=Loop(plant, *filters, *(optional("loop_" + name) for name in _LOOP)),
        _poles=PoleSet(*(required("poles_" + name) for name in _POLES)),
        _goal=Goal(required("h2"), optional("hinf"), tuple(spec(*e) for e in enumerate(entries))),
        _dt=as_sample_time(dt),
        _coefficients=required("coefficients"),
        _hinf_norm=optional("hinf_norm"),
        _global_lower_bound=optional("global_lower_bound"),
        robustness=group(Robustness, ""),
        _regularized=optional("regularized"),
    )


def _assemble(kind: type, values: dict[str, Any]) -> Any:
    return unchecked(kind, **{field.name: values[field.name] for field in dataclasses.fields(kind)})


def _check_controller(design: Design, arrays: dict[str, Any]) -> None:
    controller = design.controller
    for name in _SYSTEM if np.isfinite(design.cost) else ():
        rebuilt, saved = np.asarray(getattr(controller, name)), arrays["controller_" + name]
        allowed = max(np.finfo(rebuilt.dtype).eps, np.finfo(saved.dtype).eps) ** 0.33
        size = 1 + np.abs(saved).max(initial=0)
        if rebuilt.shape != saved.shape or np.abs(rebuilt - saved).max(initial=0) > allowed * size:
            raise ValueError(f"controller_{name} does not follow from the coefficients")
