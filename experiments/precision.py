"""What float32 achieves: each design's loop is measured in float64, against the float64 design."""

import warnings
from pathlib import Path
from typing import Any

import jax

import spajax

from . import command, peers
from .problems import chain, converter


def problem(name: str) -> tuple[spajax.Plant, Any, Any]:
    if name == "converter":
        plant, target = converter()
        return plant, spajax.paper_poles(plant, 15, target), target
    plant = chain(10)
    return (
        spajax.Plant(plant.A * (1.2 if "unstable" in name else 1), plant.B),
        spajax.spiral(10),
        None,
    )


def main(folder: Path, small: bool = False) -> dict[str, Any]:
    figures = {}
    for name in ("chain(10)",) if small else ("chain(10)", "unstable chain(10)", "converter"):
        for hinf in (0,) if small else (0, 1):
            with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
                plant, poles, target = problem(name)
                single = spajax.design(plant, poles, hinf=hinf, target=target, throw=False)
                controller = single.controller
            plant, poles, target = problem(name)
            double = spajax.design(plant, poles, hinf=hinf, target=target, tol=1e-6)
            achieved = peers.cost(peers.closed(plant, controller, target), 1, hinf)
            figures[f"{name}, {'mixed' if hinf else 'H2'}"] = {
                "status": spajax.Status(int(single.status)).name,
                "reported_error": float(single.cost) / achieved - 1,
                "excess": achieved / float(double.cost) - 1,
            }
    return command.record(figures, folder / "precision.json")


if __name__ == "__main__":
    command.run(main, __doc__)
