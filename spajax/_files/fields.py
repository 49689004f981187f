"""Which of a file's variables are the model's, and which only share a name with one."""

import enum
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._problem.limits import MAX_SIGNALS
from .._systems.arguments import as_matrix
from .variables import agree, as_plain_numbers, checked_sparse, folded

TIMES = ("dt", "Ts")
DELAYS = ("InputDelay", "OutputDelay", "IODelay", "IODelayMatrix", "InternalDelay")
# These have a row or a column per state, so a number is a damping, a capacitance or the like.
_PER_STATE = {"A", "Ad", "E", "S", "N", "B", "Bd", "Bu", "B2", "Bw", "Bwd", "B1"}
_PER_STATE |= {"C", "Cd", "Cz", "C1", "Cy", "C2"}
# Beside A, a number with one of these names is more likely a mistake, which is reported.
_CORE = ("B", "Bw", "C", "Cy")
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

    @property
    def label(self) -> str:
        label = self.place + self.name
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


class Fields:
    """A file's variables by the model's `names`. Whatever is not taken is reported as ignored."""

    def __init__(self, variables: dict[str, Any], names: Sequence[str]) -> None:
        found = _flattened(variables, {folded(name): name for name in names})
        self.variables = [v for v in found if v.field is None or not v.is_empty]
        self._home = _dynamics_among(self.variables)
        places: dict[str, list[Variable]] = {}
        for variable in self.variables:
            places.setdefault(variable.place, []).append(variable)
        self._left = [v for place in places.values() for v in _candidates(place, self._home)]
        # Other numbers make it a workspace, where a short name may mean anything.
        self.is_workspace = sum(not v.is_text for v in self.variables) > len(self._left)
        self._taken: list[Variable] = []
        # What the reader has to tell: its assumptions, and what is likely a mistake.
        self.assumed: list[str] = []
        self.cautions: list[str] = []

    def rivals(self, *names: str) -> list[Variable]:
        found = [v for name in names for v in self._left if v.field == name]
        plainest = min((v.claim for v in found), default=None)
        return [v for v in found if v.claim == plainest]

    def peek(self, *names: str) -> Variable | None:
        return next(iter(self.rivals(*names)), None)

    def take(self, *names: str) -> Variable | None:
        """The variable with any of these names, which all mean the same."""
        rivals = self.rivals(*names)
        for first, other in itertools.pairwise(rivals):
            if not agree(first.numbers(), other.numbers()):
                raise ValueError(
                    f"{first.label} and {other.label} could each be {names[0]}, but they differ. "
                    "Remove or rename one."
                )
        self.use(*rivals)
        self.drop(*names)
        return next(iter(rivals), None)

    def use(self, *variables: Variable) -> None:
        self._taken += variables

    def add(self, name: str, value: Any) -> None:
        """One that the reader made of others."""
        self._left.append(Variable("", name, value, name, Claim.EXACT))

    def drop(self, *names: str) -> None:
        self._left = [v for v in self._left if v.field not in names]

    def notes(self) -> list[str]:
        near = ("", self._home.place if self._home else "")
        read = [f"{v.label} as {v.field}" for v in self._taken if v.claim or v.place not in near]
        taken = {(v.place, v.name) for v in self._taken}
        ignored = [v.label for v in self.variables if (v.place, v.name) not in taken]
        lists = (("taking", read), ("ignoring", ignored))
        return [f"{verb} {listed(labels)}" for verb, labels in lists if labels] + self.assumed


def listed(labels: list[str]) -> str:
    return ", ".join(labels[:_MOST_SHOWN]) + " and more" * (len(labels) > _MOST_SHOWN)


def _flattened(variables: dict[str, Any], fields: dict[str, str]) -> list[Variable]:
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


def _dynamics_among(variables: list[Variable]) -> Variable | None:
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


def _candidates(place: list[Variable], home: Variable | None) -> list[Variable]:
    """Those variables of one struct, or of the top level, that may be the model's."""
    named = [v for v in place if v.field]
    if home is None:
        return named
    is_home = place[0].place == home.place
    spelled_exactly = not home.claim and not (
        any(v.field == "B" and v.claim for v in named) and not any(v.name == "B" for v in named)
    )

    def is_stray(v: Variable) -> bool:
        is_number = not v.shape or v.is_text
        if v.claim and spelled_exactly and v.name.islower() and len(folded(v.name)) <= 2:
            return is_number or v.field in TIMES
        is_core = is_home and not v.claim and v.field in _CORE and home.field == "A"
        return is_number and v.field in _PER_STATE and math.prod(home.shape) > 1 and not is_core

    named = [v for v in named if not is_stray(v)]
    if (
        is_home
        or any(v.shape and not v.claim for v in named)
        or {"Q", "R"} <= {v.field for v in named}
        or len(named) >= sum(not v.is_text for v in place)
    ):
        return named
    # Among other things, as in a struct of parameters, only a telling name counts.
    telling = [v for v in named if v.field and len(v.field) > 2 and v.field[0].isupper()]
    return telling + [v._replace(claim=Claim.AMONG_OTHERS) for v in named if v.field in TIMES]
