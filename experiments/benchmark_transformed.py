"""Batches, gradients and warm starts: python -m experiments.benchmark_transformed [--small]."""

from pathlib import Path

from . import command
from .benchmark import Figures, cells, measure
from .tables import publish, seconds, table

TRANSFORMED = {
    "256 mixed designs by `vmap`": ("mixed_batch", {"count": 256, "way": "vmap"}),
    "The same by `lax.map`": ("mixed_batch", {"count": 256, "way": "map"}),
    "2,560 by `vmap`": ("mixed_batch", {"count": 2560, "way": "vmap"}),
    "Gradient: H2, 8 poles": ("first_gradient", {"sensed": False, "poles": 8, "hinf": 0}),
    "Gradient: mixed, 8 poles": ("first_gradient", {"sensed": False, "poles": 8, "hinf": 1}),
    "Gradient: mixed, output feedback, 4 poles": (
        "first_gradient",
        {"sensed": True, "poles": 4, "hinf": 1},
    ),
    "The same from a `start`": (
        "first_gradient",
        {"sensed": True, "poles": 4, "hinf": 1, "resume": True},
    ),
}
RESUMED = {
    **{
        f"{name}, `A` changed by {change:.1%}": (
            "changed_plant",
            {"sensed": sensed, "poles": poles, "change": change},
        )
        for name, sensed, poles in (
            ("8 poles", False, 8),
            ("Automatic, output feedback", True, None),
        )
        for change in (1e-3, 1e-2)
    },
    "Learning 4 poles": ("repeated_solves", {"task": "learning"}),
    "`design_robust`": ("repeated_solves", {"task": "robust"}),
    "80 steps of `examples.codesign`": ("co_design", {}),
}


def resumed_cells(cold: Figures, warm: Figures) -> list[str]:
    if "failed" in cold | warm:
        return [(cold | warm)["failed"]]
    each = [[f"{run['evaluations']:,}", seconds(run["warm"])] for run in (cold, warm)]
    return [*each[0], *each[1], f"{warm['cost'] / cold['cost'] - 1:+.0e}"]


def main(folder: Path, small: bool = False) -> Figures:
    transformed = {
        name: measure(workload, **arguments)
        for name, (workload, arguments) in ({} if small else TRANSFORMED).items()
    }
    resumed = {
        name: [measure(workload, **arguments, resume=resume) for resume in (False, True)]
        for name, (workload, arguments) in list(RESUMED.items())[: 1 if small else None]
    }
    header = ["Work", "Cold: evaluations", "Time", "Resumed: evaluations", "Time", "Its cost"]
    tables = {
        "transformed": table(
            ["Under `jit`", "First", "Warm", "Memory"],
            ([name, *cells(run)] for name, run in transformed.items()),
        ),
        "warm starts": table(
            header, ([name, *resumed_cells(*runs)] for name, runs in resumed.items())
        ),
    }
    print(*tables.values(), sep="\n\n")
    if not small:
        publish("performance.md", tables)
    results = {"transformed": transformed, "resumed": resumed}
    return command.record(results, folder / "benchmark_transformed.json")


if __name__ == "__main__":
    command.run(main, __doc__)
