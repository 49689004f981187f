"""A record of which variables the reader has taken, and of what it has to tell."""

import itertools
from collections.abc import Sequence
from typing import Any

from .conventions import affixes, names_a_model, unpacked
from .names import TIMES, Claim, Variable, candidates, dynamics_among, flattened, listed
from .variables import agree, folded


class Fields:
    """A file's variables by the model's `names`. Whatever is not taken is reported as ignored."""

    def __init__(self, variables: dict[str, Any], names: Sequence[str]) -> None:
        known = {folded(name): name for name in names}
        found, packed = flattened(variables, known), None
        if not names_a_model(folded(v.name) for v in found if v.field and not v.is_empty):
            found, packed = _by_convention(variables, known)
        self.variables = [v for v in found if v.field is None or not v.is_empty]
        self._home = dynamics_among(self.variables)
        self._left = candidates(self.variables, self._home)
        # Other numbers make it a workspace, where a short name may mean anything.
        self.is_workspace = sum(not v.is_text for v in self.variables) > len(self._left)
        self._taken: list[Variable] = []
        # What the reader has to tell: its assumptions, and what is likely a mistake.
        self.assumed: list[str] = []
        self.cautions: list[str] = []
        if packed:
            self.assumed.append(
                f"{packed} is taken as the packed matrix [A B; C D] of the mu-tools"
            )
        if packed and not self.peek(*TIMES):
            self.add("Ts", 0)
            self.assumed.append(f"no dt or Ts, so {packed} is taken as continuous")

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
        renamed = [v for v in self._taken if v.claim or v.spelling or v.place not in near]
        read = [f"{v.label} as {v.field}" for v in renamed]
        taken = {(v.place, v.name) for v in self._taken}
        ignored = [v.label for v in self.variables if (v.place, v.name) not in taken]
        lists = (("taking", read), ("ignoring", ignored))
        return [f"{verb} {listed(labels)}" for verb, labels in lists if labels] + self.assumed


def _by_convention(
    variables: dict[str, Any], known: dict[str, str]
) -> tuple[list[Variable], str | None]:
    """A packed matrix, or names that share an affix, count as a struct. Also the former's name."""
    found = flattened(variables, known)
    packed = {name: own for name, value in variables.items() if (own := unpacked(value))}
    named = affixes(variables)
    shapes = {v.name: v.shape for v in found if not v.place and v.name in named}
    matrices = [name for name, shape in shapes.items() if len(shape) == 2 and shape[0] == shape[1]]
    # Numbers are a model only if no matrices are.
    models = [*packed, *matrices] or [name for name, shape in shapes.items() if not shape]
    if len(models) > 1:
        raise ValueError(
            f"A is missing, and there is a model in each of {listed(models)}. Keep one, or save "
            "the plant's matrices as A and B."
        )
    if packed:
        return flattened(variables | packed, known), models[0]
    return [_without_affix(v, *named[models[0]], known) if models else v for v in found], None


def _without_affix(v: Variable, prefix: str, suffix: str, known: dict[str, str]) -> Variable:
    name = v.name.removeprefix(prefix).removesuffix(suffix)
    if v.place or v.field or prefix + name + suffix != v.name or folded(name) not in known:
        return v
    own = flattened({name: None}, known)[0]
    return own._replace(place=f"{prefix}{suffix}.", value=v.value, spelling=v.name)
