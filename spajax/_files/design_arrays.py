"""A `Design` as named arrays, and back."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._design.continuous import Continuous
from .._design.figures import Guarantee, Robustness, Shaping, Stats
from .._design.result import Design
from .._parameterization.output_feedback import OutputFeedback
from .._parameterization.state_feedback import StateFeedback
from .._parameterization.youla import Youla
from .._solvers.learning import PoleHistory
from .._status import Status
from .._systems.arguments import as_time_base
from .._systems.plant import Image, Plant
from .._systems.statespace import system_of, unchecked
from .records import (
    POLE_SET,
    SYSTEM,
    assembled,
    named,
    optional,
    pole_set_of,
    record_of,
    restored,
    saved_system,
)
from .start_arrays import arrays_of_start, lqg_of, warm_start_of
from .term_arrays import arrays_of_terms, blocks_of, described_blocks, terms_of

_PLANT = (*SYSTEM, "Bw", "Dzw", "Cy", "Dyw", "Dyu")
_RESULTS = ("cost", "h2_norm", "lower_bound", "margins", "status")
# Private fields that may be None. They are saved without their underscores.
_OPTIONAL = ("hinf_norm", "global_lower_bound", "bound_with_limits", "regularized", "prices")
_FILTERS = ("target", "weight")
_LOOP = ("gain", "observer", "whiten", "colour", "unstable")
_FACTORS, _LEVELS = ("W1", "K", "W2"), ("level", "least_level")


def arrays_of_design(design: Design) -> dict[str, Any]:
    loop = design._youla
    arrays: dict[str, Any] = {
        "dt": design._dt,
        "poles": design.poles,
        "coefficients": design._coefficients,
        "steps": design.stats.steps,
        "history": design.stats.history,
    }
    arrays |= {name: getattr(design, f"_{name}") for name in _OPTIONAL}
    if blocks := design.plant.blocks:
        arrays["plant_blocks"] = json.dumps(described_blocks(blocks))
    parts = [
        ("", design, _RESULTS),
        ("controller_", design.controller, SYSTEM),
        *_problem_parts("", design._stated),
        *(() if design._continuous is None else _problem_parts("image_", loop)),
        ("image_", loop.plant._image, ("rate", "feedthrough")),
        ("base_", loop.base, SYSTEM),
        ("loop_", loop, _LOOP),
        ("poles_", design._poles, POLE_SET),
        ("learning_", design.stats.learning, PoleHistory._fields),
        ("", design.robustness, Robustness._fields),
        ("guarantee_", design._guarantee, Guarantee._fields),
        ("", design, _LEVELS),
        *((f"shaping_{name}_", getattr(design._shaping, name, None), SYSTEM) for name in _FACTORS),
    ]
    return arrays | named(parts) | arrays_of_terms(design._terms) | arrays_of_start(design)


def _problem_parts(prefix: str, owner: Continuous | Youla) -> list[tuple[str, Any, Sequence[str]]]:
    filters = [(f"{prefix}{name}_", getattr(owner, name), SYSTEM) for name in _FILTERS]
    return [(f"{prefix}plant_", owner.plant, _PLANT), *filters]


def _problem_of(prefix: str, arrays: dict[str, Any], image: Image | None) -> dict[str, Any]:
    matrices = {name: optional(f"{prefix}plant_{name}", arrays) for name in _PLANT}
    filters = {name: saved_system(f"{prefix}{name}_", arrays) for name in _FILTERS}
    blocks = blocks_of(json.loads(str(arrays.get(f"{prefix}plant_blocks", "[]"))))
    return filters | {"plant": unchecked(Plant, **matrices, dt=1.0, blocks=blocks, _image=image)}


def design_of(arrays: dict[str, Any]) -> Design:
    design = _rebuild(arrays)
    _check_controller(design, arrays)
    return design


def _rebuild(arrays: dict[str, Any]) -> Design:
    dt = as_time_base(float(arrays["dt"]))

    def required(name: str) -> Any:
        return restored(arrays[name])

    parts, continuous = _problem_of("", arrays, None), None
    if not dt:
        image = Image(
            required("image_rate"), optional("image_feedthrough", arrays), "plant_Cy" not in arrays
        )
        parts, continuous = _problem_of("image_", arrays, image), Continuous(**parts)
    plant = parts["plant"]
    parts |= {"base": saved_system("base_", arrays)}
    parts |= {name: optional("loop_" + name, arrays) for name in _LOOP}
    Status(int(arrays["status"]))
    return Design(
        **{name: required(name) for name in _RESULTS},
        **{f"_{name}": optional(name, arrays) for name in _OPTIONAL},
        stats=Stats(
            required("steps"), required("history"), record_of(PoleHistory, "learning_", arrays)
        ),
        _youla=assembled(StateFeedback if plant.Cy is None else OutputFeedback, parts),
        _poles=pole_set_of(arrays),
        _terms=terms_of(arrays, dt),
        _dt=dt,
        _coefficients=required("coefficients"),
        robustness=record_of(Robustness, "", arrays),
        _guarantee=record_of(Guarantee, "guarantee_", arrays),
        _warm_start=warm_start_of(arrays),
        _lqg=lqg_of(arrays, plant),
        _continuous=continuous,
        _shaping=_shaping_of(arrays),
    )


def _shaping_of(arrays: dict[str, Any]) -> Shaping | None:
    if "level" not in arrays:
        return None
    factors = ([restored(arrays[f"shaping_{name}_{own}"]) for own in SYSTEM] for name in _FACTORS)
    W1, K, W2 = (system_of(*matrices) for matrices in factors)
    return Shaping(W1, K, W2, *(restored(arrays[name]) for name in _LEVELS))


def _check_controller(design: Design, arrays: dict[str, Any]) -> None:
    controller = design.controller
    for name in SYSTEM if np.isfinite(np.asarray(design.cost)) else ():
        rebuilt, saved = np.asarray(getattr(controller, name)), arrays["controller_" + name]
        allowed = max(np.finfo(rebuilt.dtype).eps, np.finfo(saved.dtype).eps) ** 0.33
        # A continuous one comes from an inverse, which fast poles make ill-conditioned.
        allowed **= 1 if design._dt else 0.5
        size = 1 + np.abs(saved).max(initial=0)
        if rebuilt.shape != saved.shape or np.abs(rebuilt - saved).max(initial=0) > allowed * size:
            raise ValueError(f"controller_{name} does not follow from the coefficients")
