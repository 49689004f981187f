"""Costs and limits on separate channels, against the LMI with one Lyapunov function."""

import time
from pathlib import Path
from typing import Any

import numpy as np

import spajax

from .command import record, run
from .multiobjective_peer import MixedProblem, attained, common_lyapunov
from .multiobjective_problems import published, terms_of
from .tables import publish, seconds, table
from .timing import timed


def by_lmi(problem: MixedProblem, **options: Any) -> tuple[float, float]:
    """What its controller costs, and the seconds that it took."""
    start = time.perf_counter()
    controller = common_lyapunov(problem, **options)
    spent = time.perf_counter() - start
    return np.inf if controller is None else attained(problem, controller), spent


def compared(problem: MixedProblem) -> dict[str, float]:
    design, times = timed(lambda: spajax.design(problem.plant, **terms_of(problem)))
    figures = times | {"cost": attained(problem, design.controller)}
    figures |= {"bound": float(spajax.certify(design).global_lower_bound)}
    names = ("one solve", "one solve, seconds", "rescaled", "rescaled, seconds")
    return figures | dict(zip(names, by_lmi(problem, rounds=1) + by_lmi(problem), strict=True))


def _row(name: str, own: dict[str, float]) -> list[str]:
    ours = [
        f"{own['cost']:.4g}",
        f"{own['bound']:.4g}",
        seconds(own["first"]),
        seconds(own["warm"]),
    ]
    ways = ("one solve", "rescaled")
    return [name, *ours, *(f"{own[way]:.4g} in {seconds(own[way + ', seconds'])}" for way in ways)]


def main(folder: Path, small: bool = False) -> dict[str, Any]:
    problems = list(published().items())[-1 if small else 0 :]
    figures = {name: compared(problem) for name, problem in problems}
    header = ("Problem", "Cost", "Bound", "First", "Warm", "LMI, one solve", "LMI, rescaled")
    print(text := table(header, (_row(*entry) for entry in figures.items())))
    if not small:
        publish("performance.md", {"multiobjective": text})
    return record(figures, folder / "multiobjective.json")


if __name__ == "__main__":
    run(main, __doc__)
