"""What the command prints with --json."""

import json
import math
from typing import Any

import numpy as np

from .._analysis.margins import StabilityMargins
from .._design.result import Design
from .._design.summary import cheap_cautions, cheap_hinf_norm
from .._networks.result import LocalDesign
from .._systems.realization import matrices_of
from .._tuning.pid import PID


def as_json(result: Design | LocalDesign, margins: StabilityMargins | None, structure: Any) -> str:
    own = _of_design(result) if isinstance(result, Design) else _of_local_design(result)
    if margins is not None:
        own["stability_margins"] = {k: _figure(v) for k, v in margins._asdict().items()}
    if isinstance(structure, PID):
        own["pid"] = {name: np.ravel(values).tolist() for name, values in structure._gains()}
    return json.dumps({"status": result.message, "cost": float(result.cost)} | own)


def _of_design(result: Design) -> dict[str, Any]:
    controller, is_bounded = result.controller, result._has_global_bound
    return {
        "lower_bound": float(result.lower_bound),
        "global_lower_bound": float(result.global_lower_bound) if is_bounded else None,
        "h2_norm": _figure(float(result.h2_norm)),
        "regularized": bool(result._regularized),
        "hinf_norm": cheap_hinf_norm(result),
        "warnings": cheap_cautions(result),
        "poles": _pairs(result.poles),
        "controller": {k: v.tolist() for k, v in matrices_of(controller)._asdict().items()}
        | {"dt": controller.dt, "order": controller.order},
    }


def _of_local_design(result: LocalDesign) -> dict[str, Any]:
    return {
        "radius": result.radius,
        "input_radius": result.input_radius,
        "speed": result.speed if math.isfinite(result.speed) else None,
        "poles": None if result.poles is None else _pairs(result.poles),
        "node_costs": result.node_costs.tolist(),
    }


def _figure(value: float | None) -> float | str | None:
    """JSON has no infinity, and null is a figure that does not apply."""
    return "inf" if value == math.inf else value


def _pairs(poles: Any) -> list[list[float]]:
    poles = np.asarray(poles)
    return np.column_stack([np.real(poles), np.imag(poles)]).tolist()
