"""What `tune` returns."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._design.diagnosis import misses
from .._design.result import Design
from .._design.values import format_pole
from .._status import Status, require_single, summary_of
from .._systems.connect import close_loop
from .._systems.statespace import StateSpace
from .._tracing.settings import Finished, with_entry_points
from .pid import PID

_NO_PROOF = "The search is local, so this is no proof that none exists"
# A summary lists no more plants than this, from the worst down.
_LISTED = 8


@with_entry_points
class Tuned(eqx.Module, Finished):
    """A structure with the best values that were found, and what it achieves on each plant.

    `cost` is the largest among the `designs`, and `steps` counts the evaluations of all starts. For
    a schedule, `controller` is a tuple with one for each condition.
    """

    structure: Any
    controller: StateSpace | tuple[StateSpace, ...]
    cost: Float[Array, ""]
    designs: tuple[Design, ...]
    status: Int[Array, ""]
    steps: Int[Array, ""]

    @property
    def success(self) -> Bool[Array, "*batch"]:
        return self.status == Status.SUCCESS

    @property
    def message(self) -> str:
        """The status in words: which plant fails, by how much, and what to try."""
        require_single(self.cost.shape, "message")
        status = Status(int(self.status))
        if status == Status.SUCCESS:
            return status.message
        if status == Status.NOT_STABILIZED:
            faults = self._faults(lambda own: own.status == Status.UNSTABLE_GAIN, _instability)
            return (
                f"no stabilizing controller of this structure was found. The best leaves {faults}. "
                f"{_NO_PROOF}: raise restarts, start elsewhere, or give the structure more freedom."
            )
        if status == Status.SPECIFICATIONS_NOT_MET:
            faults = self._faults(
                lambda own: not own.success, lambda own: f"missing {misses(own.specs, own.margins)}"
            )
            return (
                f"no controller of this structure was found that meets specs. The best leaves "
                f"{faults}. {_NO_PROOF}: relax specs, raise restarts or horizon, or give the "
                "structure more freedom."
            )
        k = [int(design.status) for design in self.designs].index(status)
        return f"{self._name(k)}: {self.designs[k].message}"

    def __repr__(self) -> str:
        return summary_of(self, self._summary)

    def _summary(self) -> list[tuple[str, str]]:
        costs = np.array([float(design.cost) for design in self.designs])
        rows = [("structure", _described(self.structure, self.designs[0]))]
        if math.isfinite(self.cost):
            rows.insert(0, ("cost", f"{self.cost:.6g}  (the least that a local search found)"))
        if len(costs) > 1:
            worst = sorted(np.argsort(-costs, kind="stable")[:_LISTED].tolist())
            rows += [(self._name(k), f"{costs[k]:.6g}") for k in worst]
            rows += [("", f"and {len(costs) - _LISTED} that cost less")] * (len(costs) > _LISTED)
        return rows

    def _name(self, k: int) -> str:
        return f"plants[{k}]" if len(self.designs) > 1 else "the plant"

    def _faults(self, is_failed: Callable[[Design], Any], describe: Callable[[Design], str]) -> str:
        failed = [k for k, own in enumerate(self.designs) if is_failed(own)]
        listed = [f"{self._name(k)} {describe(self.designs[k])}" for k in failed[:_LISTED]]
        others = [f"{len(failed) - _LISTED} more plants alike"] * (len(failed) > _LISTED)
        return ", and ".join(listed + others)


def _instability(design: Design) -> str:
    A = np.asarray(close_loop(design.plant, design.controller).A)
    if not np.isfinite(A).all():
        return "with a loop that is not finite"
    poles = np.linalg.eigvals(A)
    worst = poles[np.argmax(np.abs(poles) if design._dt else poles.real)]
    radius = f" (radius {abs(worst):.6g})" if design._dt and worst.imag else ""
    return f"with a pole at {format_pole(worst)}{radius}"


def _described(structure: Any, design: Design) -> str:
    time_base = f"dt {design._dt:g}" if design._dt else "continuous"
    text = f"{type(structure).__name__} of order {design._order}, {time_base}"
    if not isinstance(structure, PID):
        return text
    gains = structure._gains()[: 3 + bool(np.any(structure.kd))]
    listed = (" ".join([name, *(f"{k:.5g}" for k in np.ravel(own))]) for name, own in gains)
    return f"{text}: {', '.join(listed)}"
