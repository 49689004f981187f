"""A `Design` as named arrays, and back."""

import dataclasses
import json
from typing import Any

import numpy as np

from .._design.result import Design, Guarantee, Robustness, Stats
from .._parameterization.output_feedback import OutputFeedback
from .._parameterization.state_feedback import StateFeedback
from .._problem.error_norms import norm_costs
from .._problem.frequency_specs import DCGain, FrequencyGain, IntegralAction
from .._problem.norms import HinfBound
from .._problem.problem import Terms
from .._problem.term import Term
from .._problem.time_specs import (
    ImpulseBounds,
    Overshoot,
    PeakToPeak,
    SettlingTime,
    StepBounds,
    StepMatching,
)
from .._solvers.learning import PoleHistory
from .._status import Status
from .._systems.arguments import as_sample_time
from .._systems.plant import Plant
from .._systems.statespace import system_of, unchecked, with_sample_time
from .records import POLE_SET, named, pole_set_of, record_of, restored
from .start_arrays import arrays_of_start, lqg_of, warm_start_of

_SYSTEM = ("A", "B", "C", "D")
_PLANT = (*_SYSTEM, "Bw", "Dzw", "Cy", "Dyw", "Dyu")
_RESULTS = ("cost", "h2_norm", "lower_bound", "margins", "status")
_LOOP = ("gain", "observer", "whiten", "colour", "unstable")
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


def arrays_of_design(design: Design) -> dict[str, Any]:
    loop, (h2, hinf) = design._youla, design._terms.weights()
    arrays: dict[str, Any] = {
        "dt": design._dt,
        "poles": design.poles,
        "h2": h2,
        "hinf": hinf,
        "hinf_norm": design._hinf_norm,
        "global_lower_bound": design._global_lower_bound,
        "regularized": design._regularized,
        "coefficients": design._coefficients,
        "steps": design.stats.steps,
        "history": design.stats.history,
        "specs": json.dumps([_describe(spec) for spec in design.specs]),
    }
    parts = [
        ("", design, _RESULTS),
        ("controller_", design.controller, _SYSTEM),
        ("plant_", loop.plant, _PLANT),
        ("target_", loop.target, _SYSTEM),
        ("weight_", loop.weight, _SYSTEM),
        ("base_", loop.base, _SYSTEM),
        ("loop_", loop, _LOOP),
        ("poles_", design._poles, POLE_SET),
        ("learning_", design.stats.learning, PoleHistory._fields),
        ("", design.robustness, Robustness._fields),
        ("guarantee_", design._guarantee, Guarantee._fields),
    ]
    for index, spec in enumerate(design.specs):
        parts.append((f"spec{index}_", spec, _SPEC))
        parts.append((f"spec{index}_model_", getattr(spec, "model", None), _SYSTEM))
    return arrays | named(parts) | arrays_of_start(design)


def _describe(spec: Term) -> dict[str, Any]:
    if _SPEC_TYPES.get(type(spec).__name__) is not type(spec):
        raise TypeError(
            f"design has a {type(spec).__name__}. Only spajax's own specs can be saved."
        )
    channels = {"outputs": spec.outputs, "inputs": spec.inputs}
    return {"type": type(spec).__name__, **channels, "time": getattr(spec, "time", None)}


def design_of(arrays: dict[str, Any]) -> Design:
    design = _rebuild(arrays)
    _check_controller(design, arrays)
    return design


def _rebuild(arrays: dict[str, Any]) -> Design:
    dt = float(arrays["dt"])

    def required(name: str) -> Any:
        return restored(arrays[name])

    def optional(name: str) -> Any:
        return required(name) if name in arrays else None

    # A failed design may hold NaN, so these bypass the constructors' checks.
    def system(prefix: str) -> Any:
        if prefix + "A" not in arrays:
            return None
        return system_of(*(required(prefix + name) for name in _SYSTEM))

    def spec(index: int, entry: dict[str, Any]) -> Any:
        fields = {name: optional(f"spec{index}_{name}") for name in _SPEC}
        channels = {k: None if entry[k] is None else tuple(entry[k]) for k in ("outputs", "inputs")}
        others = {
            "model": with_sample_time(system(f"spec{index}_model_"), dt),
            "target": None,
            "time": entry["time"],
            "_adopts_dt": False,
        }
        return _assemble(_SPEC_TYPES[entry["type"]], fields | channels | others)

    plant = unchecked(Plant, **{name: optional("plant_" + name) for name in _PLANT}, dt=1.0)
    parts = {name: system(name + "_") for name in ("target", "weight", "base")}
    parts |= {"plant": plant} | {name: optional("loop_" + name) for name in _LOOP}
    specs = tuple(spec(*entry) for entry in enumerate(json.loads(str(arrays["specs"]))))
    Status(int(arrays["status"]))
    return Design(
        **{name: required(name) for name in _RESULTS},
        stats=Stats(
            required("steps"), required("history"), record_of(PoleHistory, "learning_", arrays)
        ),
        _youla=_assemble(StateFeedback if plant.Cy is None else OutputFeedback, parts),
        _poles=pole_set_of(arrays),
        _terms=Terms(norm_costs(required("h2"), optional("hinf")), specs),
        _dt=as_sample_time(dt),
        _coefficients=required("coefficients"),
        _hinf_norm=optional("hinf_norm"),
        _global_lower_bound=optional("global_lower_bound"),
        robustness=record_of(Robustness, "", arrays),
        _regularized=optional("regularized"),
        _guarantee=record_of(Guarantee, "guarantee_", arrays),
        _warm_start=warm_start_of(arrays),
        _lqg=lqg_of(arrays, plant),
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
