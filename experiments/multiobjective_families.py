"""Automatic designs for seeded mixed problems, against the LMI, learned poles and the bound."""

from pathlib import Path
from typing import Any

import numpy as np

import spajax

from .command import record, run
from .multiobjective import by_lmi
from .multiobjective_peer import MixedProblem, attained
from .multiobjective_problems import FAMILIES, terms_of
from .tables import publish, table

_MEMBERS = 10
# A design is at fault if another is cheaper by this share.
_DEARER = 0.01


def costs_of(problem: MixedProblem) -> dict[str, float]:
    """As measured, and infinite for a design that fails or misses a limit."""
    terms = terms_of(problem) | {"throw": False}
    automatic = spajax.design(problem.plant, **terms)
    learned = spajax.design(problem.plant, learn_poles=True, **terms)
    figures = {
        name: attained(problem, design.controller) if design.success else np.inf
        for name, design in (("automatic", automatic), ("learned", learned))
    }
    bound = float(spajax.certify(automatic).global_lower_bound)
    return figures | {"lmi": by_lmi(problem)[0], "bound": bound}


def _row(name: str, members: list[dict[str, float]]) -> list[Any]:
    automatic, learned, lmi, bound = np.array([list(own.values()) for own in members]).T
    solved, least = np.isfinite(automatic), np.minimum.reduce([automatic, learned, lmi])
    counts = [solved, np.isfinite(lmi), automatic > (1 + _DEARER) * lmi]
    counts += [automatic > (1 + _DEARER) * learned, bound > least * (1 + 1e-6)]
    excess, gaps = automatic[solved] / learned[solved] - 1, 1 - bound[solved] / automatic[solved]
    shares = (f"{np.median(own):.2%}, {own.max():.2%}" for own in (excess, gaps))
    return [name, *(int(own.sum()) for own in counts), *shares]


def main(folder: Path, small: bool = False) -> dict[str, Any]:
    figures: dict[str, list[dict[str, float]]] = {}
    for name, family in list(FAMILIES.items())[: 1 if small else None]:
        for seed in range(1 if small else _MEMBERS):
            figures.setdefault(name, []).append(costs_of(family(seed)))
            print(name, seed, figures[name][-1], flush=True)
    header = ["Family", "Solved", "By the LMI", "1% above the LMI", "1% above learned poles"]
    header += ["Bound above a cost", "Above learned poles", "Gap to the bound"]
    print(text := table(header, (_row(*entry) for entry in figures.items())))
    if not small:
        publish("method.md", {"multiobjective": text})
    return record(figures, folder / "multiobjective_families.json")


if __name__ == "__main__":
    run(main, __doc__)
