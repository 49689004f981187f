"""A record of which variables the reader has taken, and of what it has to tell."""

import itertools
from collections.abc import Sequence
from typing import Any

from .names import Claim, Variable, candidates, dynamics_among, flattened
from .variables import agree, folded

_MOST_SHOWN = 40


class Fields:
    """A file's variables by the model's `names`. Whatever is not taken is reported as ignored."""

    def __init__(self, variables: dict[str, Any], names: Sequence[str]) -> None:
        found = flattened(variables, {folded(name): name for name in names})
        self.variables = [v for v in found if v.field is None or not v.is_empty]
        self._home = dynamics_among(self.variables)
        self._left = candidates(self.variables, self._home)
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

    def rename(self, old: str, new: str) -> None:
        self._left = [v._replace(field=new) if v.field == old else v for v in self._left]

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
