"""The cost H2 + H∞ from above, and the bound over all controllers from below, as poles are added.

No optimum is known here, so each side is measured from the best of the other.
"""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

import spajax
from spajax._analysis.certificate import global_problem
from spajax._bounds.relaxation import relax
from spajax._bounds.tightening import doubled
from spajax._poles.sections import sections_of
from spajax._riccati.level_search import Weights
from spajax._riccati.synthesis import synthesize
from spajax._systems.statespace import in_samples

from . import peers
from .problems import oscillators, satellite

STYLES = {
    "cost, spiral": "C0o-",
    "cost, certify's poles": "C1s-",
    "bound, spiral": "C0o--",
    "bound, certify's poles": "C1s--",
}


def study(plant: spajax.Plant, small: bool) -> dict[str, Any]:
    """Both families of designs build on the H2 gain."""
    weights, gain = Weights(np.float64(1), np.float64(1)), spajax.design(plant).controller.D
    central = synthesize(in_samples(plant), weights, np.float64(1e-4))
    problem, first = global_problem(in_samples(plant), weights, central)

    def cost(poles: Any) -> float:
        design = spajax.design(plant, poles, hinf=1, gain=gain, tol=1e-5)
        return peers.cost(peers.closed(plant, design.controller), 1, 1)

    curves: dict[str, dict[int, float]] = {name: {} for name in STYLES}
    for count in (8,) if small else (2, 4, 8, 16, 32, 64):
        poles = spajax.spiral(count)
        curves["cost, spiral"][count] = cost(poles)
        curves["bound, spiral"][count] = float(relax(problem, sections_of(poles), None).bound)
    sections, start = sections_of(first), None
    for _ in range(1 if small else 4):
        optimum = relax(problem, sections, start)
        curves["cost, certify's poles"][sections.count] = cost(sections.poles)
        curves["bound, certify's poles"][sections.count] = float(optimum.bound)
        sections, start = doubled(problem.form, sections, optimum), optimum.Q
    return curves | {"sum of the least norms": float(central.lower_bound)}


def draw(name: str, figures: dict[str, Any], values: Axes, distances: Axes) -> None:
    sides = {
        side: [value for key in STYLES if side in key for value in figures[key].values()]
        for side in ("cost", "bound")
    }
    best_cost, best_bound = min(sides["cost"]), max(sides["bound"])
    for key, style in STYLES.items():
        counts, own = np.array(list(figures[key].items())).T
        values.semilogx(counts, own, style, label=key)
        distance = own / best_bound - 1 if "cost" in key else 1 - own / best_cost
        distances.loglog(counts, distance, style)
    values.axhline(figures["sum of the least norms"], color="gray", label="without certify")
    # Theorem 1 has unknown constants, so its rate is drawn through the spiral's first point.
    counts, costs = np.array(list(figures["cost, spiral"].items())).T
    radii = np.array([spajax.covering_radius(spajax.spiral(int(count))) for count in counts])
    first = costs[0] / best_bound - 1
    distances.plot(counts, first * radii / radii[0], "k-.", label="rate: covering radius")
    rate = np.sqrt((counts[0] + 2) / (counts + 2))
    distances.plot(counts, first * rate, "k:", label="rate: 1/√poles")
    for ax, label in ((values, "H2 + H∞"), (distances, "share from the other side's best")):
        ax.set(xlabel="poles", ylabel=label, title=name)
        ax.set_xticks(counts, [f"{count:g}" for count in counts])
        ax.set_xticks([], minor=True)


def main(folder: Path, small: bool = False) -> dict[str, Any]:
    plants = {"two resonances": oscillators()} | ({} if small else {"satellite": satellite()})
    figures = {name: study(plant, small) for name, plant in plants.items()}
    figure, axes = plt.subplots(
        len(figures), 2, figsize=(10, 3.9 * len(figures)), layout="constrained", squeeze=False
    )
    for (name, own), row in zip(figures.items(), axes, strict=True):
        draw(name, own, *row)
    handles = [handle for ax in axes[0] for handle in ax.get_legend_handles_labels()[0]]
    figure.legend(handles=handles, loc="outside lower center", ncols=4)
    figure.savefig(folder / "convergence_mixed.png")
    return figures
