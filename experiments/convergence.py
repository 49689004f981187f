"""Theorem 1 and Corollary 1: suboptimality against the covering radius and the number of poles."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import spajax

from . import command, fir, mixed_convergence, peers
from .problems import converter, oscillators

ROUNDING = 1e-15


def study(plant: spajax.Plant, target: Any, small: bool) -> dict[str, list[dict[str, float]]]:
    least = peers.cost(peers.riccati(plant, target))

    def point(poles: Any, cost: float) -> dict[str, float]:
        radius = spajax.covering_radius(poles)
        return {"poles": len(poles), "covering_radius": radius, "excess": cost / least - 1}

    def spa(poles: Any, learn: bool = False) -> dict[str, float]:
        design = spajax.design(plant, poles, target=target, learn_poles=learn)
        return point(design.poles, peers.cost(peers.closed(plant, design.controller, target)))

    counts = (15,) if small else (6, 10, 16, 30, 60, 100, 200)
    baselines = {taps: fir.design(plant, taps, target) for taps in counts}
    return {
        "spiral": [spa(spajax.spiral(count)) for count in counts],
        "paper's recipe": [spa(spajax.paper_poles(plant, count, target)) for count in counts],
        "FIR": [point(np.zeros(taps), own.real_cost) for taps, own in baselines.items() if own],
        "learned": [spa(spajax.spiral(count), True) for count in (() if small else (2, 4, 6))],
    }


def main(folder: Path, small: bool = False) -> dict[str, Any]:
    figures = {"converter": study(*converter(), small)}
    if not small:
        figures["two resonances"] = study(oscillators(), None, small)
    figure, axes = plt.subplots(
        len(figures), 2, figsize=(10, 3.7 * len(figures)), layout="constrained", squeeze=False
    )
    for (name, methods), (by_count, by_radius) in zip(figures.items(), axes, strict=True):
        for (method, points), marker in zip(methods.items(), "os^D", strict=True):
            excess = [max(point["excess"], ROUNDING) for point in points]
            for ax, key in ((by_count, "poles"), (by_radius, "covering_radius")):
                ax.loglog([point[key] for point in points], excess, marker + "-", label=method)
        # The bounds have unknown constants, so they are drawn through the spiral's first point.
        spiral = methods["spiral"]
        counts, radii = (
            np.array([point[key] for point in spiral]) for key in ("poles", "covering_radius")
        )
        rate = np.sqrt((counts[0] + 2) / (counts + 2))
        by_count.plot(counts, spiral[0]["excess"] * rate, "k:", label="rate of the bound")
        by_radius.plot(radii, spiral[0]["excess"] * radii / radii[0], "k:")
        by_count.set(xlabel="poles or taps", ylabel="cost / optimum − 1", title=name)
        by_radius.set(xlabel="covering radius D(P)", xscale="linear", title=name)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(folder / "convergence.png")
    figures["mixed"] = mixed_convergence.main(folder, small)
    return command.record(figures, folder / "convergence.json")


if __name__ == "__main__":
    command.run(main, __doc__)
