"""How near the automatic mixed design is proven to be to the best of all controllers."""

import time
from pathlib import Path
from typing import Any

import numpy as np

import spajax

from .command import record, run
from .families import well_scaled
from .peers import arrays
from .problems import chain


def with_the_state_measured(plant: spajax.Plant) -> spajax.Plant:
    A, B, Bw, C, D, Dzw = arrays(plant, "A B Bw C D Dzw")
    return spajax.Plant(A, B, Bw, C, D, Dzw=Dzw)


def gaps_of(plant: spajax.Plant) -> dict[str, float]:
    design = spajax.design(plant, hinf=1)
    bound = float(spajax.certify(design).global_lower_bound)
    start = time.perf_counter()
    spajax.certify(design).global_lower_bound.block_until_ready()
    return {
        "seconds": time.perf_counter() - start,
        "plain gap": 1 - float(design.global_lower_bound / design.cost),
        "certified gap": 1 - bound / float(design.cost),
    }


def main(folder: Path, small: bool = False) -> dict[str, Any]:
    sensed = [well_scaled(seed) for seed in range(1 if small else 20)]
    groups = {"state feedback": [with_the_state_measured(plant) for plant in sensed]}
    if not small:
        groups |= {"output feedback": sensed, "chains": [chain(n) for n in (10, 20, 40)]}
    figures = {name: [gaps_of(plant) for plant in plants] for name, plants in groups.items()}
    for name, rows in figures.items():
        for key in rows[0]:
            values = [row[key] for row in rows]
            print(f"{name}, {key}: {np.median(values):.2g} (median), {max(values):.2g} (worst)")
    return record(figures, folder / "gaps.json")


if __name__ == "__main__":
    run(main, __doc__)
