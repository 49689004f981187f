"""Taps, spiral poles and learned poles on a power grid, beside the local and central optimum."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg

import spajax

from . import command
from .networks import swing

RADIUS = 2


def main(folder: Path, small: bool = False) -> dict[str, Any]:
    """Costs are squared."""
    model = swing(4)
    network, (n, p) = model.network(), model.B.shape
    X = scipy.linalg.solve_discrete_are(model.A.toarray(), model.B.toarray(), np.eye(n), np.eye(p))
    local, central = float(spajax.design_local(network, radius=RADIUS).cost) ** 2, np.trace(X)

    def excess(poles: Any, learn: bool = False) -> float:
        design = spajax.design_local(network, poles, radius=RADIUS, learn_poles=learn)
        return float(design.cost) ** 2 / local - 1

    counts, few = ((7,), (2,)) if small else ((2, 3, 4, 7, 10, 20, 40), (2, 3, 4, 5))
    methods = {
        "taps": {count: excess([0] * count) for count in counts},
        "spiral poles": {count: excess(spajax.spiral(count)) for count in counts},
        "learned poles": {count: excess(spajax.spiral(count), learn=True) for count in few},
    }
    figure, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
    for (name, points), marker in zip(methods.items(), "^oD", strict=True):
        above = (1 + np.array(list(points.values()))) * local / central - 1
        ax.loglog(list(points), above, marker + "-", label=name)
    ax.axhline(local / central - 1, color="k", linestyle=":", label="local optimum")
    ax.set_xticks(counts, map(str, counts))
    ax.set_xticks([], minor=True)
    ax.set(xlabel="poles or taps", ylabel="squared cost / central optimum − 1")
    ax.set_title(f"16 generators, radius {RADIUS}")
    ax.legend()
    figure.savefig(folder / "locality.png")
    figures = {"central optimum": central, "local optimum": local, "excess": methods}
    return command.record(figures, folder / "locality.json")


if __name__ == "__main__":
    command.run(main, __doc__)
