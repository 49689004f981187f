"""Which of a file's variables are the model's, and which only share a name with one."""

import enum
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._design.limits import MAX_SIGNALS
from .._systems.arguments import as_matrix
from .variables import agree, as_plain_numbers, checked_sparse, folded

TIMES = ("dt", "Ts")
INPUTS = ("B", "B2", "Bu")
DELAYS = ("InputDelay", "OutputDelay", "IODelay", "IODelayMatrix", "InternalDelay")
# These have a row or a column per state, so a number is a damping, a capacitance or the like.
_PER_STATE = {"A", "Ac", "Ad", "E", "S", "N", "B", "Bc", "Bd", "Bu", "B2", "Bw", "Bwd", "B1"}
_PER_STATE |= {"C", "Cd", "Cz", "C1", "Cy", "C2"}
# Beside A, a number with one of these names is more likely a mistake, which is reported.
_CORE = ("B", "Bw", "C", "Cy")
_WEIGHTS = {"Q", "R"}
_MOST_SHOWN = 40


class Claim(enum.IntEnum):
    """How plainly a variable is the model's. Only the plainest of rivals count."""

    EXACT = 0
    RESPELLED = 1
    AMONG_OTHERS = 2


class Variable(NamedTuple):
    place: str
    name: str
    value: Any
    # The model's name for it, if any.
    field: str | None
    claim: Claim
    # The file's own name for it, if that has a prefix or a suffix.
    spelling: str = ""

    @property
    def label(self) -> str:
        label = self.spelling or self.place + self.name
        return label if label.isprintable() else repr(label)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the axes longer than 1. A list is judged by its first entries."""
        value, shape = self.value, []
        while isinstance(value, list):
            shape.append(len(value))
            value = value[0] if value else None
        return tuple(size for size in (*shape, *getattr(value, "shape", ())) if size != 1)

    @property
    def is_text(self) -> bool:
        kind = getattr(getattr(self.value, "dtype", None), "kind", "")
        return isinstance(self.value, str) or kind in ("U", "S")

    @property
    def is_empty(self) -> bool:
        is_blank = self.is_text and not self.shape and not np.ravel(self.value)[0].strip()
        return self.value is None or 0 in self.shape or is_blank

    @property
    def description(self) -> str:
        if isinstance(self.value, dict):
            return f"{self.label} (a struct of {listed([*map(repr, self.value)]) or 'nothing'})"
        if self.is_text:
            return f"{self.label} (text)"
        is_cell = getattr(self.value, "dtype", None) == np.dtype(object)
        size = " by ".join(map(str, getattr(self.value, "shape", self.shape) or (1, 1)))
        return f"{self.label} ({size}{' cells' * is_cell})"

    def numbers(self) -> Any:
        """Dense or sparse, as it was saved."""
        if scipy.sparse.issparse(self.value):
            return checked_sparse(self.value, self.label)
        return as_plain_numbers(self.value, self.label)

    def dense(self) -> np.ndarray:
        """MATLAB has no 1-D arrays, so a row or a column becomes one, and a 1 by 1 a number."""
        if (size := max(self.shape, default=1)) > MAX_SIGNALS:
            raise ValueError(
                f"{self.label} has {size} rows or columns, past the limit of {MAX_SIGNALS}. Reduce "
                "the model, or design it as a network (--radius, or spajax.design_local)."
            )
        array = self.numbers()
        if scipy.sparse.issparse(array):
            array = as_plain_numbers(array.toarray(), self.label)
        return array.squeeze() if array.ndim <= 2 else array

    def matrix(self, rows: int | None, columns: int | None, layout: str) -> np.ndarray:
        return np.asarray(as_matrix(self.dense(), self.label, rows, columns, layout))


def listed(labels: list[str]) -> str:
    return ", ".join(labels[:_MOST_SHOWN]) + " and more" * (len(labels) > _MOST_SHOWN)


def flattened(variables: dict[str, Any], fields: dict[str, str]) -> list[Variable]:
    """With the fields of structs that hold any of the model's names."""

    def within(struct: dict[str, Any], place: str) -> list[Variable]:
        found = []
        for name, value in struct.items():
            inner = within(value, f"{place}{name}.") if isinstance(value, dict) else []
            field = fields.get(folded(name))
            claim = Claim.EXACT if field in (name.strip(), None) else Claim.RESPELLED
            own = Variable(place, name, value, field, claim)
            found += inner if any(v.field for v in inner) else [own]
        return found

    return within(variables, "")


def dynamics_among(variables: list[Variable]) -> Variable | None:
    """The plainest A or Ad: a matrix before a number, and then an exact name before another."""

    def doubt(variable: Variable) -> tuple[bool, Claim]:
        return len(variable.shape) != 2, variable.claim

    found = [v for v in variables if v.field in ("A", "Ad")]
    if not found:
        return None
    best = min(found, key=doubt)
    for other in found:
        is_rival = (other.field, doubt(other)) == (best.field, doubt(best))
        if is_rival and other.place != best.place and not agree(best.numbers(), other.numbers()):
            places = [v.place[:-1] or "the top level" for v in (best, other)]
            raise ValueError(
                f"there is a plant in each of {', '.join(places)}. Keep one; in MATLAB, "
                f"save('plant.mat', '-struct', '{(best.place or other.place)[:-1]}')."
            )
    return best


def candidates(variables: list[Variable], dynamics: Variable | None) -> list[Variable]:
    """Those that may be the model's, whose A is `dynamics`, unless it comes in parts."""
    home, has_states = (dynamics.place, bool(dynamics.shape)) if dynamics else ("", True)
    inputs = [v.claim for v in variables if v.field in (*INPUTS, "Bd", "B_data")]
    spelled_exactly = not (dynamics and dynamics.claim) and not min(inputs, default=0)

    def is_stray(v: Variable) -> bool:
        is_number = not v.shape or v.is_text
        if v.claim and spelled_exactly and v.name.islower() and len(folded(v.name)) <= 2:
            return is_number or v.field in TIMES
        is_core = v.place == home and not v.claim and v.field in _CORE
        return is_number and has_states and v.field in _PER_STATE and not is_core

    places: dict[str, list[Variable]] = {}
    for variable in variables:
        places.setdefault(variable.place, []).append(variable)
    found = []
    for place, held in places.items():
        named = [v for v in held if v.field and not is_stray(v)]
        others = [v for v in held if not v.is_text and (not v.field or is_stray(v))]
        if {v.field for v in others} <= _WEIGHTS <= {v.field for v in held}:
            # With no other numbers about, q and r are the weights.
            named, others = named + others, []
        # A struct that lacks A, or the top level, may hold the rest of the model or anything else.
        has_matrix = any(v.shape and not (v.claim and spelled_exactly) for v in named)
        is_part = place == home or has_matrix or not others or {v.field for v in named} >= _WEIGHTS
        found += named if is_part else _telling(named)
    return found


def _telling(named: list[Variable]) -> list[Variable]:
    """Among other things, as in a struct of parameters, only a name such as Dyw or Ts counts."""
    telling = [v for v in named if v.field and len(v.field) > 2 and v.field[0].isupper()]
    return telling + [v._replace(claim=Claim.AMONG_OTHERS) for v in named if v.field in TIMES]
