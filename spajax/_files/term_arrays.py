"""A design's costs and specifications as named arrays, and back."""

import dataclasses
import json
from typing import Any

from .._mu.cost import MuCost
from .._problem.error_norms import norm_costs
from .._problem.frequency_specs import DCGain, FrequencyGain, IntegralAction
from .._problem.norms import H2Bound, H2Cost, HinfBound, HinfCost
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
from .._systems.blocks import Block, as_blocks
from .._systems.statespace import StateSpace, with_sample_time
from .records import SYSTEM, assembled, named, optional, restored, saved_system

_NUMBERS = ("frequency", "value", "lower", "upper", "bound", "factor", "weight")
# `weight` is a number in `StepMatching`, and a system in a norm.
_SYSTEMS = ("model", "target", "weight")
_TYPES = {
    "DCGain": DCGain,
    "FrequencyGain": FrequencyGain,
    "H2Bound": H2Bound,
    "H2Cost": H2Cost,
    "HinfBound": HinfBound,
    "HinfCost": HinfCost,
    "ImpulseBounds": ImpulseBounds,
    "IntegralAction": IntegralAction,
    "MuCost": MuCost,
    "Overshoot": Overshoot,
    "PeakToPeak": PeakToPeak,
    "SettlingTime": SettlingTime,
    "StepBounds": StepBounds,
    "StepMatching": StepMatching,
}


def version_for(terms: Terms) -> int:
    """The oldest that holds them."""
    is_new = any(isinstance(own, H2Bound) or own._filters() for own in terms.specs)
    if not terms.are_convex:
        return 5
    return 3 if terms.are_separate or is_new else 1


def arrays_of_terms(terms: Terms) -> dict[str, Any]:
    costs = _arrays_of("cost", terms.costs) if terms.are_separate else terms.weights()._asdict()
    return costs | _arrays_of("spec", terms.specs)


def _arrays_of(kind: str, terms: tuple[Term, ...]) -> dict[str, Any]:
    arrays: dict[str, Any] = {f"{kind}s": json.dumps([_described(term) for term in terms])}
    for index, term in enumerate(terms):
        for name, value in vars(term).items():
            if isinstance(value, StateSpace):
                arrays |= named([(f"{kind}{index}_{name}_", value, SYSTEM)])
            elif name in _NUMBERS:
                arrays[f"{kind}{index}_{name}"] = value
    return arrays


def _described(term: Term) -> dict[str, Any]:
    if _TYPES.get(type(term).__name__) is not type(term):
        raise TypeError(
            f"design has a {type(term).__name__}. Only spajax's own specs can be saved."
        )
    channels = {"outputs": term.outputs, "inputs": term.inputs}
    entry = {"type": type(term).__name__, **channels, "time": getattr(term, "time", None)}
    return entry | {"blocks": described_blocks(term.blocks)} if isinstance(term, MuCost) else entry


def described_blocks(blocks: tuple[Block, ...]) -> list[dict[str, Any]]:
    return [dataclasses.asdict(block) for block in blocks]


def blocks_of(described: list[dict[str, Any]]) -> tuple[Block, ...]:
    return tuple(Block(**entry) for entry in described)


def terms_of(arrays: dict[str, Any], dt: float) -> Terms:
    specs = _terms_of("spec", arrays, dt)
    if "costs" in arrays:
        return Terms(_terms_of("cost", arrays, dt), specs)
    return Terms(norm_costs(restored(arrays["h2"]), optional("hinf", arrays)), specs)


def _terms_of(kind: str, arrays: dict[str, Any], dt: float) -> tuple[Term, ...]:
    def term(prefix: str, entry: dict[str, Any]) -> Term:
        fields = dict.fromkeys(_SYSTEMS) | {own: optional(prefix + own, arrays) for own in _NUMBERS}
        for name in _SYSTEMS:
            if (system := saved_system(f"{prefix}{name}_", arrays)) is not None:
                fields[name] = with_sample_time(system, dt)
        fields |= {k: None if entry[k] is None else tuple(entry[k]) for k in ("outputs", "inputs")}
        fields |= {"time": entry["time"], "_adopts_dt": False, "_adopting_dt": ()}
        if entry["type"] == "MuCost":
            fields["blocks"] = as_blocks(blocks_of(entry["blocks"]))
        own = assembled(_TYPES[entry["type"]], fields)
        for name in ("factor", "bound"):
            if vars(own).get(name, 0) is None:
                raise KeyError(prefix + name)
        return own

    entries = json.loads(str(arrays[f"{kind}s"]))
    return tuple(term(f"{kind}{index}_", entry) for index, entry in enumerate(entries))
